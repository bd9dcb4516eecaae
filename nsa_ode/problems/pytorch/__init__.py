"""PyTorch functions as objectives: differentiated by autograd, in float64, on the CPU.

`model` makes a problem of a `torch.nn.Module`. PyTorch is imported only if the user has already imported it.
"""

import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from discretizations.core.arrays import Array, norm
from discretizations.core.errors import InputError
from discretizations.core.layout import Layout, tree_leaves, tree_map
from nsa_ode.problems.finite_differences import point_beside

if TYPE_CHECKING:
    import torch

# The user's x, which is any nesting of lists, tuples and dicts around arrays or tensors, and a function of such.
Tree = Any
Function = Callable[..., Any]
Evaluation = tuple[Tree, "torch.Tensor"]  # the tensors that hold x, and f(x)

# To check a Hessian product: the relative spacing of the difference, its tolerance, and the gradient's rounding.
_PROBE_LENGTH, _SAME_PRODUCT, _GRADIENT_ROUNDING = 1e-7, 1e-5, 1e-13


class StatefulLoss(ABC):
    """A loss that takes no argument, but reads x from tensors of its own, such as a model's parameters."""

    @abstractmethod
    def at(self, point: Tree) -> AbstractContextManager[Evaluation]:
        """Load the arrays of `point` and evaluate. They stay loaded within the block, for the backward pass."""

    def __call__(self, point: Tree) -> "torch.Tensor":
        with self.at(_arrays(point)) as (_, value):
            return value.detach()


def _tensors(tree: Tree, requires_grad: bool = False) -> Tree:
    import torch

    return tree_map(lambda leaf: torch.from_numpy(np.array(leaf, dtype=float)).requires_grad_(requires_grad), tree)


def _arrays(tree: Tree) -> Tree:
    return tree_map(lambda leaf: leaf.detach().numpy() if hasattr(leaf, "detach") else leaf, tree)


def widened_copy(tensor: "torch.Tensor") -> "torch.Tensor":
    """A copy on the CPU, in float64 if the tensor is real, that autograd can use even within inference mode."""
    import torch

    with torch.inference_mode(False), torch.enable_grad():
        return tensor.to("cpu", torch.float64 if tensor.is_floating_point() else tensor.dtype, copy=True)


class _Copy(NamedTuple):
    tensor: "torch.Tensor"
    version: int  # PyTorch's count of writes in place, when the copy was made
    original: "torch.Tensor"  # held so that its id is not used again


@cache
def _widening() -> type[Any]:
    """A `TorchFunctionMode` that runs every operation in float64 on the CPU, whatever data the loss has captured.

    PyTorch will not multiply float32 data by float64 weights, and its default dtype is a global setting. The class is
    defined here because its base needs PyTorch.
    """
    import torch

    usual = (torch.Tensor, torch.nn.Parameter)
    narrow = (torch.float32, torch.float16, torch.bfloat16)
    narrowing_casts = (torch.Tensor.float, torch.Tensor.half, torch.Tensor.bfloat16)

    def is_unusable(tensor: torch.Tensor) -> bool:
        """Autograd cannot save a tensor that was made in inference mode."""
        return tensor.is_inference() and not torch.is_inference_mode_enabled()

    def wide(value: Any) -> Any:
        if isinstance(value, torch.Tensor) and (value.dtype in narrow or not value.is_cpu or is_unusable(value)):
            return widened_copy(value)
        return torch.float64 if isinstance(value, torch.dtype) and value in narrow else value

    class Widening(torch.overrides.TorchFunctionMode):
        def __init__(self) -> None:
            # One copy of each tensor, by its id, so that a loss can differentiate with respect to its data.
            self.copies: dict[int, _Copy] = {}

        def _argument(self, value: Any) -> Any:
            if type(value) in usual and value.dtype is torch.float64 and value.is_cpu and not value.is_inference():
                return value
            if type(value) in (list, tuple, dict):
                return tree_map(self._argument, value)
            if id(value) in self.copies:
                return self.copies[id(value)].tensor
            widened = wide(value)
            if widened is not value and isinstance(widened, torch.Tensor):
                self.copies[id(value)] = _Copy(widened, widened._version, value)
            return widened

        def __torch_function__(self, func: Function, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            args, kwargs = map(self._argument, args), self._argument(kwargs) if kwargs else {}
            return wide((torch.Tensor.double if func in narrowing_casts else func)(*args, **kwargs))

    return Widening


@contextmanager
def _in_float64() -> Iterator[None]:
    """A scope with autograd on, in which every operation works in float64 on the CPU."""
    import torch

    with torch.inference_mode(False), torch.enable_grad(), _widening()() as scope:
        yield
    if any(copy.tensor._version != copy.version for copy in scope.copies.values()):  # such a write would be lost
        raise InputError(
            "The function writes into a float32 tensor from outside it, so it cannot be run in float64. "
            "Make that tensor inside the function, or in float64."
        )


def loss_in_float64(f: Function, argument: object) -> "torch.Tensor":
    import torch

    with _in_float64():
        value = f(argument)
    if not isinstance(value, torch.Tensor):
        raise InputError(f"The loss must be a tensor, not {type(value).__name__}. Return it without .item().")
    if value.numel() != 1:
        raise InputError(f"The loss must be one number, but it has shape {tuple(value.shape)}. Take its mean or sum.")
    return value.reshape(())


@contextmanager
def _evaluated(f: Function, point: Tree) -> Iterator[Evaluation]:
    """f at a point, in a block in which it can be differentiated."""
    import torch

    with torch.inference_mode(False), torch.enable_grad():
        if isinstance(f, StatefulLoss):
            with f.at(point) as evaluation:
                yield evaluation
        else:
            x = _tensors(point, requires_grad=True)
            yield x, loss_in_float64(f, tree_map(torch.clone, x))  # f may overwrite its argument, but not a leaf


def _derivative(of: "torch.Tensor", x: Tree, again: bool = False) -> Tree | None:
    """The gradient in the shape of x, or None if no part of x was used. With `again` it can be differentiated."""
    import torch
    from torch.autograd.graph import get_gradient_edge

    if not of.requires_grad:
        return None
    # A checkpoint reruns part of f in the backward pass, so that needs the float64 mode too. `grad` stays in the mode
    # only if it is given edges, not tensors. The graph is retained because part of it may be the user's.
    output, inputs = get_gradient_edge(of), [get_gradient_edge(leaf) for leaf in tree_leaves(x)]
    one = torch.ones_like(of)
    with _in_float64():
        parts = torch.autograd.grad([output], inputs, [one], retain_graph=True, create_graph=again, allow_unused=True)
    if all(part is None for part in parts):
        return None
    remaining = iter(parts)
    return tree_map(lambda leaf: torch.zeros_like(leaf) if (part := next(remaining)) is None else part.to_dense(), x)


def gradient_of(value: "torch.Tensor", x: Tree, again: bool = False) -> Tree:
    gradient = _derivative(value, x, again)
    if gradient is None:
        raise InputError(
            "The loss does not depend on its argument, as far as autograd can see. Use the argument, "
            "not a model from outside, and leave out detach(), no_grad() and torch.tensor(...) around it."
        )
    return gradient


@dataclass(frozen=True, eq=False)
class _OnArrays:
    """Wraps the PyTorch function `f`, so that it takes and returns NumPy arrays."""

    f: Function

    traceable: ClassVar[bool] = False

    def __call__(self, *points: Tree) -> Tree:
        with _in_float64():
            result = self.f(*_tensors(points))
        return _arrays(result)


class _Value(_OnArrays):
    def __call__(self, *points: Tree) -> Tree:
        with _evaluated(self.f, points[0]) as (_, value):
            return _arrays(value).copy()


class _Gradient(_OnArrays):
    from_autograd = True

    def __call__(self, *points: Tree) -> Tree:
        with _evaluated(self.f, points[0]) as (x, value):
            gradient = gradient_of(value, x)
        return _arrays(gradient)


class _HessianProduct(_OnArrays):
    def __call__(self, *points: Tree) -> Tree:
        import torch

        v = _tensors(points[1])
        with _evaluated(self.f, points[0]) as (x, value):
            gradient = gradient_of(value, x, again=True)
            slopes = [(g * direction).sum() for g, direction in zip(tree_leaves(gradient), tree_leaves(v), strict=True)]
            product = _derivative(torch.stack(slopes).sum(), x)
        return _arrays(tree_map(torch.zeros_like, v) if product is None else product)  # a linear f has none


def _attempt(evaluate: Callable[[], object]) -> object:
    """The result, or None if the call fails. Its warnings are dropped: they concern our trial, not the user's run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return evaluate()
    except Exception:  # one library's code fails on another's arrays in more ways than can be listed
        return None


def is_torch_function(f: object, x0: Tree) -> bool:
    """Whether f is written for tensors: x0 holds one, or else only autograd can make sense of f."""
    if "torch" not in sys.modules or not callable(f):
        return False
    import torch

    if any(isinstance(leaf, torch.Tensor) for leaf in tree_leaves(x0)):
        return True
    layout = Layout(x0)
    start = layout.restore(layout.flatten(x0))
    on_arrays = _attempt(lambda: f(deepcopy(start)))
    if on_arrays is not None and not isinstance(on_arrays, torch.Tensor):
        return False

    def has_graph() -> bool:
        with _evaluated(f, start) as (_, value):
            return value.requires_grad

    return bool(_attempt(has_graph))


def _differentiates_twice(gradient: Function, product: Function, x0: Tree) -> bool:
    """Whether autograd's Hessian product matches differences of the gradient.

    Fused attention has no second derivative, and detach() or a custom backward pass may give a wrong one.
    """
    layout = Layout(x0)

    def agrees(x: Array) -> bool:
        move = _PROBE_LENGTH * (abs(x) + 1) * np.cos(np.arange(x.size) ** 2)
        ahead, behind = (layout.flatten(gradient(layout.restore(point))) for point in (x + move, x - move))
        claimed = layout.flatten(product(layout.restore(x), layout.restore(2 * move)))
        allowed = _SAME_PRODUCT * norm(claimed) + _GRADIENT_ROUNDING * norm(ahead)
        return bool(norm(ahead - behind - claimed) <= allowed)

    start = layout.flatten(x0)
    return agrees(start) and agrees(point_beside(start))  # weights that start at zero hide terms


def on_arrays(
    f: Function, grad: Function | None, hvp: Function | None, x0: Tree
) -> tuple[Function, Function, Function | None]:
    """f, its gradient and its Hessian product as functions of NumPy arrays.

    Autograd supplies those that are None. If its Hessian product is wrong, None is returned, for finite differences.
    """
    gradient = _Gradient(f) if grad is None else _OnArrays(grad)
    if hvp is not None:
        return _Value(f), gradient, _OnArrays(hvp)
    product = _HessianProduct(f)
    return _Value(f), gradient, product if _attempt(lambda: _differentiates_twice(gradient, product, x0)) else None
