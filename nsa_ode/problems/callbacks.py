"""A user's function as a loss: called on copies in the user's own shape, and differentiated if need be."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, namespace, norm
from discretizations.core.errors import InputError, warn
from discretizations.core.functions import Smooth
from discretizations.core.layout import Layout, real_array
from discretizations.core.tracing import float64, float64_if_loaded, is_traced
from nsa_ode.problems.loss import Loss

_SINGLE = float(np.finfo(np.float32).eps)


def over_samples(function: Callable[..., Any], *arguments: Any) -> Any:
    """A function of single points, applied to arguments of which some may be batches."""
    axes = [1 if np.ndim(argument) == 2 else None for argument in arguments]
    if not any(axes):
        return function(*arguments)
    if namespace(*arguments) is not np:
        import jax

        return jax.vmap(function, in_axes=axes, out_axes=-1)(*arguments)
    count = max(argument.shape[1] for argument, axis in zip(arguments, axes, strict=True) if axis)
    pick = lambda i: (a[:, i % a.shape[1]] if axis else a for a, axis in zip(arguments, axes, strict=True))
    return np.stack([function(*pick(i)) for i in range(count)], axis=-1)


def call_flat(function: Callable[..., Any], layout: Layout, *points: Array, rest: tuple[Any, ...] = ()) -> Any:
    """Call a user's function on flat points. It gets copies, so it may overwrite or return them."""
    if namespace(*points) is not np:
        return function(*map(layout.restore, points), *rest)
    with float64_if_loaded():
        return function(*(layout.restore(point.copy()) for point in points), *rest)


def one_number(value: Any, what: str) -> Scalar:
    value = value if is_traced(value) else real_array(value, what)
    if value.size != 1:
        raise InputError(f"{what} must be one number, but it has shape {value.shape}. Sum it.")
    return value.reshape(())[()]


def traced_program(function: Callable[..., Any], *examples: Any) -> str | None:
    """The text of the function's JAX program, or None if it cannot be traced."""
    import jax

    try:
        with float64():
            return str(jax.make_jaxpr(function)(*examples))
    except Exception:  # NumPy code fails on a tracer in more ways than can be listed
        return None


def _leaves(value: Any) -> list[Any]:
    return [leaf for part in value.values() for leaf in _leaves(part)] if isinstance(value, dict) else [value]


class Callback(Loss):
    convex = None
    exact_excess = False

    def __init__(self, f: Any, grad: Any, hvp: Any, layout: Layout, x0: Array) -> None:
        for name, function in (("f", f), ("grad", grad), ("hvp", hvp)):
            if not callable(function) and (function is not None or name == "f"):
                raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        self.f, self.given_grad, self.given_hvp, self.layout, self.x0 = f, grad, hvp, layout, x0
        self.length = min(float(abs(x0).max()) or 1.0, 1.0) ** 0.5  # the scale on which f is taken to vary
        with np.errstate(all="ignore"):
            outputs = [leaf for g in (f, grad) if g for leaf in _leaves(call_flat(g, layout, x0))]
            if not np.isfinite(one_number(outputs[0], "f(x0)")):
                raise InputError(f"f(x0) is {outputs[0]}. Start where f is finite.")
            uses_jax = any(type(output).__module__.startswith("jax") for output in outputs)
            self.compiled = (uses_jax or grad is None) and self._program is not None
            self.notes = tuple(map(warn, self._shortcomings(outputs)))
            if not np.isfinite(self.grad(x0)).all():
                raise InputError("The gradient at x0 is NaN or infinite. Start where f is differentiable.")
            if grad is not None:
                self._check("grad", "f", self.value, lambda x, v: self.grad(x) @ v)
            if hvp is not None:
                self._check("hvp", "the gradient", self.grad, self.hvp)

    def _shortcomings(self, outputs: list[Any]) -> list[str]:
        found = []
        if any(getattr(output, "dtype", None) in (np.float32, np.float16) for output in outputs):
            self.precision = _SINGLE
            found.append("A callback works in float32, which is coarser than the tolerance, so the floor is raised.")
        elif self.compiled and "f32[" in str(self._program):
            found.append("f holds float32 constants, which have only 7 digits. Build them in float64 with NumPy.")
        if self.is_differenced:
            found.append(
                "f has no gradient and JAX cannot trace it, so finite differences are used and the floor is "
                "raised to match. Pass grad=, or write f with jax.numpy."
            )
        return found

    @property
    def is_differenced(self) -> bool:
        return self.given_grad is None and not self.compiled

    @cached_property
    def _program(self) -> str | None:
        return traced_program(lambda x: (self._value(x), self._grad(x), self._hvp(x, x)), self.x0)

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self._program is not None

    @cached_property
    def _jitted(self) -> dict[str, Any]:
        import jax

        return {name: jax.jit(getattr(self, name)) for name in ("_value", "_grad", "_hvp")}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_jitted"}

    def _evaluate(self, name: str, *points: Array) -> Any:
        if self.compiled and namespace(*points) is np:
            with float64():
                return over_samples(lambda *one: np.asarray(self._jitted[name](*one), float)[()], *points)
        return over_samples(getattr(self, name), *points)

    def value(self, x: Array) -> Scalar:
        return self._evaluate("_value", x)

    def grad(self, x: Array) -> Array:
        return self._evaluate("_grad", x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self._evaluate("_hvp", x, v)

    def _value(self, x: Array) -> Scalar:
        return one_number(call_flat(self.f, self.layout, x), "f(x)")

    def _grad(self, x: Array, widen: float = 1.0) -> Array:
        if self.given_grad is not None:
            return self.layout.flatten(call_flat(self.given_grad, self.layout, x), "The gradient")
        if namespace(x) is np:
            axis = lambda i: np.eye(1, x.size, i)[0]
            return np.array([self._slope(self._value, x, axis(i), widen) for i in range(x.size)])
        import jax

        return jax.grad(self._value)(x)

    def _hvp(self, x: Array, v: Array) -> Array:
        if self.given_hvp is not None:
            return self.layout.flatten(call_flat(self.given_hvp, self.layout, x, v), "The Hessian-vector product")
        if namespace(x, v) is np:
            size = abs(v).max()
            return size * self._slope(self._grad, x, v / size, 5.0 if self.is_differenced else 1.0) if size else 0 * v
        import jax

        return jax.jvp(self._grad, (x,), (v,))[1]

    def _slope(self, function: Callable[[Array], Any], x: Array, direction: Array, widen: float) -> Any:
        """A central difference of fourth order, whose spacing balances truncation against rounding."""
        far = max(abs(x * direction).max() / self.length, 1.0)
        spacing = widen * self.length * max((self.precision * far) ** 0.2 / 3, far * self.precision**0.5)
        spacing = 2.0 ** round(np.log2(spacing)) if np.isfinite(spacing) else spacing
        spread = lambda h: function(x + h * direction) - function(x - h * direction)
        return (8 * spread(spacing) - spread(2 * spacing)) / (12 * spacing)

    def _check(self, name: str, of: str, function: Callable[[Array], Any], claim: Callable[..., Any]) -> None:
        """Compare a supplied derivative with differences, at x0 and beside it in case x0 is stationary."""
        rng = np.random.default_rng(0)
        for x in (self.x0, self.x0 + 0.01 * (abs(self.x0) + 0.1) * rng.uniform(size=self.x0.size)):
            v = rng.uniform(0.5, 1, x.size) * rng.choice([-1, 1], x.size)
            claimed, measured = (claim(x, v), [self._slope(function, x, v, widen) for widen in (1, 1 / 16, 1 / 256)])
            size = lambda value: float(np.max(np.abs(value)))
            rounding = 100 * self.precision**0.8 * size(function(x)) / self.length
            doubt = 10 * size(measured[0] - measured[1]) + rounding + 1e-5 * size(claimed) + 1e-200
            if all(size(claimed - estimate) > doubt for estimate in measured):
                ratio = np.sum(claimed * measured[0]) / (np.sum(measured[0] ** 2) or np.nan)
                raise InputError(
                    f"{name} is not the derivative of {of}: along a test direction it is {ratio:.5g} times "
                    f"the finite difference. Look for a lost factor or sign in the gradient, or leave {name} out."
                )

    def size(self, n: int) -> tuple[int, int]:
        return n, 10 * n

    def difference(self, u: Array, v: Array, size: Scalar) -> Scalar:
        return Smooth.difference(self, u, v, 0.0 if self.is_differenced else size)

    def grad_noise(self, x: Array) -> float:
        noise = super().grad_noise(x)
        if self.is_differenced:
            rounding = self.precision**0.8 * (abs(self.value(x)) + abs(self.value(self.x0)) / 100) / self.length
            noise += 3 * rounding * x.size**0.5 + float(norm(self._grad(x) - self._grad(x, 2.0))) / 10
        elif self.precision > EPS:
            noise += self.precision * float(norm(self.grad(self.x0)))
        return noise

    def value_noise(self, x_star: Array) -> float:
        size = abs(self.value(x_star)) + abs(self.value(self.x0))
        return 4 * self.precision * float(size) if self.is_differenced or self.precision > EPS else 0.0
