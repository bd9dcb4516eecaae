"""A PyTorch model as a problem.

The loss is run on the user's own model, whose parameters hold x for the length of one evaluation. A copy would not
do: a closure, a hook or a global would still reach the weights of the original.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from copy import deepcopy
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError, warn
from discretizations.core.fingerprint import fingerprint
from discretizations.core.layout import Layout
from discretizations.core.parameters import require_signature
from discretizations.core.verification import AGREEMENT, agree
from nsa_ode.problems.finite_differences import point_beside
from nsa_ode.problems.problem import Problem
from nsa_ode.problems.pytorch import Evaluation, Function, StatefulLoss, gradient_of, loss_in_float64
from nsa_ode.problems.pytorch.snapshot import ModelSnapshot
from nsa_ode.problems.user_code import dumps, loads

if TYPE_CHECKING:
    import torch

Weights = Mapping[str, Array]

_SAME_LOSS = 1e-12  # relative: shuffling the data changes a sum by less, and a random draw by far more
_GRADIENT_CHECK_PERIOD = 16  # state that affects only the gradient is rare, and the check costs two backward passes
# Prefixes of autograd's names for operations whose derivative is discontinuous.
_KINKED = ("Relu", "LeakyRelu", "Prelu", "Hardtanh", "Threshold", "Abs", "Clamp", "Max", "Min", "Amax", "AdaptiveMax")
_LOCK = threading.RLock()  # a model holds the weights of one evaluation at a time

_NOT_A_FUNCTION = (
    "So it has no flow. It draws random numbers, as dropout does, or depends on earlier calls, as spectral norm and "
    "a counter do. Turn those off, as with model.eval(), and compute the loss on fixed data."
)


class _Evaluator:
    """Runs loss(model) from the state in which the model was given, and puts the user's state back each time.

    Buffers, attributes and the random generator carry over from call to call, as in a training loop. Once a call has
    changed any of them, every value is checked against one from the initial state.
    """

    def __init__(self, model: "torch.nn.Module", loss: Function) -> None:
        self.model, self.loss = model, loss
        with _LOCK:
            self.parameters = {name: weights for name, weights in model.named_parameters() if weights.requires_grad}
            self.initial = ModelSnapshot.of(model).widened_copy()
        self.x0 = {name: self.initial.data_of(weights).numpy() for name, weights in self.parameters.items()}
        self._current, self._has_changed = self.initial.widened_copy(), False
        self._checks = 0
        # Tolerances are relative to the results at x0: near a minimum, terms of that size cancel.
        with self.loaded(self.initial.widened_copy()):
            value = self._value(self.x0)
            _refuse_reentrant_checkpoints(value)
            self._value_scale = abs(value.item())
            largest = float(abs(self._flat_gradient(value)).max())
        # The gradient of a trained model is all rounding error, so the loss sets a floor for its scale.
        self._gradient_scale = largest + _SAME_LOSS / AGREEMENT * self._value_scale

    @contextmanager
    def loaded(self, state: ModelSnapshot) -> Iterator[None]:
        """A block in which the model has this state. The user's state is restored afterwards."""
        import torch

        with _LOCK, torch.inference_mode(False), torch.enable_grad():
            users = state.retaken()
            try:
                state.restore()
                yield
            finally:
                users.restore()

    @contextmanager
    def at(self, point: Weights) -> Iterator[Evaluation]:
        with self.loaded(self._current):
            value = self._value(point)
            yield self.parameters, value
            after = self._current.retaken()
            self._has_changed = self._has_changed or not after.equals(self.initial, ignoring=self.parameters.values())
            if self._has_changed:
                self._current = after
                self._require_no_memory(point, value)

    def _require_no_memory(self, point: Weights, value: "torch.Tensor") -> None:
        """Check the value that was just computed against one computed from the initial state."""
        self._checks += 1
        gradient = self._flat_gradient(value) if self._checks % _GRADIENT_CHECK_PERIOD == 0 else None
        self.initial.widened_copy().restore()
        expected = self._value(point)
        self.require_same(expected.item(), value.item())
        if gradient is not None and not self.is_same_gradient(self._flat_gradient(expected), gradient):
            raise InputError(f"The gradient differs from call to call at the same weights. {_NOT_A_FUNCTION}")

    def value_and_gradient(self, point: Weights) -> tuple[float, Array]:
        with self.at(point) as (_, value):
            return value.item(), self._flat_gradient(value)

    def _flat_gradient(self, value: "torch.Tensor") -> Array:
        return np.concatenate([part.detach().numpy().ravel() for part in gradient_of(value, self.parameters).values()])

    def _value(self, point: Weights) -> "torch.Tensor":
        import torch

        for name, weights in self.parameters.items():
            weights.data = torch.from_numpy(np.array(point[name], dtype=float))
        value = loss_in_float64(self.loss, self.model)
        for name, weights in self.parameters.items():
            if weights.detach().numpy().tobytes() != np.asarray(point[name], dtype=float).tobytes():
                raise InputError(
                    f"Computing the loss overwrites the parameter {name}, as an Embedding with max_norm does, so "
                    "training does not follow its gradient. Leave that out, or rescale a copy of the weights instead."
                )
        return value

    def is_same_value(self, first: float, second: float) -> bool:
        return bool(np.isclose(first, second, rtol=_SAME_LOSS, atol=_SAME_LOSS * self._value_scale, equal_nan=True))

    def is_same_gradient(self, first: Array, second: Array) -> bool:
        return agree(first, second, scale=self._gradient_scale)

    def require_same(self, first: float, second: float) -> None:
        if not self.is_same_value(first, second):
            raise InputError(f"The loss was {first:.13g} and then {second:.13g} at the same weights. {_NOT_A_FUNCTION}")


class _ModelLoss(StatefulLoss):
    """loss(model) as a function of the trainable parameters.

    A sweep store knows the problem by a digest of this class's name and its attributes, so those must not change.
    `model` is a record for that digest, and plays no part in any result.
    """

    def __init__(self, evaluator: _Evaluator, record: object) -> None:
        self.model, self.loss, self.evaluator = record, evaluator.loss, evaluator

    @cached_property
    def evaluator(self) -> _Evaluator:
        """Declared as a cached property since a digest leaves those out."""
        raise AttributeError("set by __init__")

    def at(self, point: Weights) -> AbstractContextManager[Evaluation]:
        return self.evaluator.at(point)

    def __reduce__(self) -> tuple[Function, tuple[bytes]]:
        """The model travels as it was given, whatever the user has done to it since."""
        with self.evaluator.loaded(self.evaluator.initial):
            return _unpickled, (dumps((self.evaluator.model, self.loss, self.model)),)


def _unpickled(packed: bytes) -> _ModelLoss:
    model, loss, record = loads(packed)
    return _ModelLoss(_Evaluator(model, loss), record)


def _record(evaluator: _Evaluator) -> object:
    """The object that a sweep store fingerprints: a float64 copy of the model, after one call at a point near x0.

    Stores written by release 0.2 hold the digest of exactly this. The call matters for a model that keeps something
    from it, as a recurrent layer keeps its weights.
    """
    import torch

    layout = Layout(evaluator.x0)
    beside = layout.restore(point_beside(layout.flatten(evaluator.x0)))
    try:
        copy = deepcopy(evaluator.model).cpu().double()
    except Exception:  # pruned weights, stored activations and locks each raise a different error
        return fingerprint(evaluator.model)
    holder = torch.nn.ModuleDict({"model": copy})  # `functional_call` runs a module's forward, not a loss
    holder.forward = partial(loss_in_float64, evaluator.loss, copy)
    tensors = {f"model.{name}": buffer.clone() for name, buffer in copy.named_buffers()}
    tensors |= {f"model.{name}": torch.tensor(weights) for name, weights in beside.items()}
    # The loss may still reach the original, and need not work on a copy.
    with evaluator.loaded(evaluator.initial.widened_copy()), suppress(Exception):
        torch.func.functional_call(holder, tensors)
    return copy


def _graph_nodes(value: "torch.Tensor") -> list[Any]:
    waiting, seen = [value.grad_fn], dict[Any, None]()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen[node] = None
            waiting += [parent for parent, _ in node.next_functions]
    return list(seen)


def _refuse_reentrant_checkpoints(value: "torch.Tensor") -> None:
    """Only `backward()` reaches the weights inside one, and that would add to the `grad` of the user's tensors."""
    from torch.utils.checkpoint import CheckpointFunction

    if any(getattr(node, "_forward_cls", None) is CheckpointFunction for node in _graph_nodes(value)):
        raise InputError("A reentrant checkpoint hides its weights from torch.autograd.grad. Pass use_reentrant=False.")


def _require_function_of_parameters(evaluator: _Evaluator) -> None:
    """Refuse a loss that differs from call to call, or that reads the weights through an alias of their memory.

    An alias follows an optimiser, which writes in place, but would not follow x. To detect one, the weights' memory is
    changed in place while the parameters are still given x0.
    """
    value, gradient = evaluator.value_and_gradient(evaluator.x0)
    evaluator.require_same(value, evaluator.value_and_gradient(evaluator.x0)[0])
    with _LOCK:
        originals = [(weights.data, weights.data.clone()) for weights in evaluator.parameters.values()]
        try:
            for data, _ in originals:
                data += 1
            overlap = any((data != original + 1).any() for data, original in originals)
            moved = _Evaluator(evaluator.model, evaluator.loss).value_and_gradient(evaluator.x0)
        finally:
            for data, original in originals:
                data.copy_(original)
    if overlap or not evaluator.is_same_value(value, moved[0]) or not evaluator.is_same_gradient(gradient, moved[1]):
        raise InputError(
            "A parameter shares its memory with another tensor that the loss uses, such as weight.data, "
            "weight.detach() or weight.t() kept from before. To tie weights, use the one parameter in both places. "
            "To keep their present values, clone() them."
        )


def _warn_of_kinks(evaluator: _Evaluator) -> None:
    """A solver shortens its steps at every kink, of which a network has one for each unit and each row of data."""
    with evaluator.at(evaluator.x0) as (_, value):
        names = [node.name() for node in _graph_nodes(value)]
    if kink := next((name for name in names if name.startswith(_KINKED)), None):
        warn(
            f"The loss has kinks ({kink.partition('Backward')[0]}), so at the default tolerance a flow is "
            "very slow to solve. Pass rtol=1e-4 to the study, or use a smooth activation such as GELU."
        )


def from_torch(
    model: "torch.nn.Module",
    loss: Callable[["torch.nn.Module"], "torch.Tensor"],
    *,
    convex: bool | None = False,
    f_star: float | None = None,
    name: str | None = None,
) -> Problem:
    """The problem of training a PyTorch model, from its present weights. The model itself is left as it is.

    x is a dict of the parameters that require a gradient, under the names of `model.named_parameters()`.

    Args:
        model: A `torch.nn.Module`. It is run in float64, from the state in which it is given.
        loss: A function that takes the model and returns one number as a tensor. Its data may be float32.
        convex: Whether the loss is convex in the weights. A minimiser is sought only if this is True or None.
        f_star: The least value of the loss, if it is known.
        name: The problem's name in tables and figures, by default that of the model's class.

    Example:
        >>> import torch
        >>> from nsa_ode import problems
        >>> X = torch.linspace(-1, 1, 20)[:, None]
        >>> problem = problems.from_torch(torch.nn.Linear(1, 1), lambda model: ((model(X) - 2 * X) ** 2).mean())
        >>> list(problem.x0)
        ['weight', 'bias']
    """
    if not hasattr(model, "named_parameters"):
        raise InputError(f"model must be a torch.nn.Module, not {type(model).__name__}. For a function, use Problem.")
    import torch

    require_signature(loss, "model", "The loss")
    if any(map(torch.nn.parameter.is_lazy, model.parameters())):
        raise InputError("The model has lazy parameters, which have no shape yet. Run it once on your data first.")
    trainable = [weights for weights in model.parameters() if weights.requires_grad]
    if not trainable:
        raise InputError("The model has no parameter that requires a gradient. Unfreeze at least one.")
    if any(weights.is_inference() for weights in trainable):
        raise InputError("The model was made in inference mode, so it cannot be trained. Make it outside that mode.")
    if not all(weights.is_floating_point() and weights.isfinite().all() for weights in trainable):
        raise InputError("The weights must be real and finite. Store a complex one as its real and imaginary parts.")
    try:
        evaluator = _Evaluator(model, loss)
        _require_function_of_parameters(evaluator)
    except RuntimeError as error:
        raise InputError(
            f"PyTorch failed on the loss: {str(error).strip().splitlines()[-1]}. If it runs in your own loop, the "
            "cause is float64: TorchScript and custom kernels get their data unconverted, so pass them data.double()."
        ) from error
    _warn_of_kinks(evaluator)
    x0 = {key: torch.tensor(weights) for key, weights in evaluator.x0.items()}
    f = _ModelLoss(evaluator, _record(evaluator))
    return Problem(f, x0, convex=convex, f_star=f_star, name=name or type(model).__name__)
