"""The state of a PyTorch model, saved and restored in place, so that every reference into the model stays valid.

This is swapped at every evaluation, so it holds references and compares by identity. The `Snapshot` of
`discretizations.core` hashes and copies all the data, and does not restore tensors.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from operator import is_
from types import FunctionType, ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from nsa_ode.problems.pytorch import widened_copy

if TYPE_CHECKING:
    import torch

Container = dict[Any, Any] | list[Any] | set[Any]


class _TensorState(NamedTuple):
    tensor: "torch.Tensor"
    data: "torch.Tensor"
    grad: "torch.Tensor | None"
    requires_grad: bool


class _ModuleState(NamedTuple):
    """What a module keeps outside its `__dict__`. A parametrization changes its class; TorchScript holds its mode."""

    module: "torch.nn.Module"
    kind: type
    training: bool


@dataclass(frozen=True, eq=False)
class ModelSnapshot:
    """What a model's containers and tensors hold, and the state of PyTorch's random generator.

    It refers to the tensors' memory, so only a `widened_copy` is safe from writes in place.
    """

    containers: list[Container]
    contents: dict[int, tuple[Container, list[Any]]]  # by id, of the few that are not empty
    modules: list[_ModuleState]
    tensors: list[_TensorState]
    generator: "torch.Tensor"

    @classmethod
    def of(cls, model: "torch.nn.Module") -> Self:
        import torch

        parts = list(_reachable(model))
        return cls._taken(
            [part for part in parts if isinstance(part, dict | list | set)],
            [part for part in parts if isinstance(part, torch.nn.Module)],
            [part for part in parts if isinstance(part, torch.Tensor) and _can_swap_data(part)],
        )

    @classmethod
    def _taken(
        cls, containers: list[Container], modules: Iterable["torch.nn.Module"], tensors: Iterable["torch.Tensor"]
    ) -> Self:
        import torch

        return cls(
            containers,
            {id(container): (container, _items(container)) for container in filter(None, containers)},
            [_ModuleState(module, type(module), module.training) for module in modules],
            [_TensorState(tensor, tensor.data, tensor.grad, tensor.requires_grad) for tensor in tensors],
            torch.get_rng_state(),
        )

    def retaken(self) -> Self:
        """A snapshot of the same objects, as they are now."""
        return self._taken(
            self.containers,
            (state.module for state in self.modules),
            (state.tensor for state in self.tensors),
        )

    def widened_copy(self) -> Self:
        """The same state in memory of its own, in float64 on the CPU, and with no gradients."""
        return replace(self, tensors=[one._replace(data=widened_copy(one.data), grad=None) for one in self.tensors])

    def data_of(self, tensor: "torch.Tensor") -> "torch.Tensor":
        return next(state.data for state in self.tensors if state.tensor is tensor)

    def restore(self) -> None:
        import torch

        for container in filter(None, self.containers):
            if id(container) not in self.contents:
                container.clear()
        for container, items in self.contents.values():
            if not _are_identical(_items(container), items):
                _refill(container, items)
        for module, kind, training in self.modules:
            if type(module) is not kind:
                module.__class__ = kind
            if module.training != training:
                module.training = training
        for tensor, data, grad, requires_grad in self.tensors:
            tensor.data = data  # first, since a gradient must have its dtype
            if tensor.grad is not grad:
                tensor.grad = grad
            tensor.requires_grad = requires_grad
        torch.set_rng_state(self.generator)

    def equals(self, other: Self, ignoring: Iterable["torch.Tensor"]) -> bool:
        """Whether two snapshots of the same objects are alike, but for the data of some tensors."""
        ignored = set(map(id, ignoring))
        tensors = zip(self.tensors, other.tensors, strict=True)
        return (
            self.contents.keys() == other.contents.keys()
            and all(_are_identical(items, other.contents[key][1]) for key, (_, items) in self.contents.items())
            and all(id(ours.tensor) in ignored or ours.data.equal(theirs.data) for ours, theirs in tensors)
            and self.generator.numpy().tobytes() == other.generator.numpy().tobytes()
        )


def _reachable(model: "torch.nn.Module") -> Iterator[object]:
    """The model and all that it holds, through attributes and containers, each once."""
    import torch

    waiting: list[Any] = [model]
    seen: dict[int, object] = {}
    while waiting:
        part = waiting.pop()
        if id(part) in seen:
            continue
        seen[id(part)] = part
        yield part
        if isinstance(part, dict):
            waiting += part.values()
        elif isinstance(part, list | tuple | set):
            waiting += part
        elif isinstance(part, torch.nn.Module):  # TorchScript keeps its members outside `vars`
            waiting += [vars(part), *part.children(), *part.parameters(recurse=False), *part.buffers(recurse=False)]
        elif _is_plain_object(part) and not isinstance(part, torch.Tensor):
            waiting.append(vars(part))


def _is_plain_object(value: object) -> bool:
    """Whether its attributes are its whole state. A logger is not: it is global, and is pickled by name."""
    if isinstance(value, type | FunctionType | ModuleType) or not isinstance(getattr(value, "__dict__", None), dict):
        return False
    return isinstance(value, SimpleNamespace) or type(value).__reduce__ is object.__reduce__


def _can_swap_data(tensor: "torch.Tensor") -> bool:
    import torch

    return tensor.is_leaf and tensor.layout is torch.strided and not tensor.is_inference()


def _items(container: Container) -> list[Any]:
    """The items, or a dict's keys and then its values."""
    return [*container, *container.values()] if isinstance(container, dict) else [*container]


def _refill(container: Container, items: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        half = len(items) // 2
        for key, value in zip(items[:half], items[half:], strict=True):
            container[key] = value
    elif isinstance(container, list):
        container.extend(items)
    else:
        container.update(items)


def _are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))
