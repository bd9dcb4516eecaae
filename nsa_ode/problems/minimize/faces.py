"""The l1 norm, a box and the simplex are linear between their kinks. On each such face the problem is smooth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discretizations.core.arrays import EPS, Array, Indices, column
from nsa_ode.problems.losses import QuadraticModel

_CLEAR_PULL = 4  # a variable leaves its kink once it is pulled by this many times the gradient's rounding
_FEW = 5  # at least this many leave at a time, or a quarter of those that are free: most of a crowd would come back


@dataclass(frozen=True, eq=False)
class Face:
    """Where the `free` variables move between `lower` and `upper`, and the penalty is <linear, x>."""

    free: Indices
    linear: Array
    lower: Array
    upper: Array
    pivot: int | None = None  # on the simplex: the variable that takes up the others' moves

    def lift(self, move: Array) -> Array:
        """A move of the free variables as one of all."""
        whole = np.zeros((self.linear.size, *move.shape[1:]))
        whole[self.free] = move
        if self.pivot is not None:
            whole[self.pivot] = -move.sum(axis=0)
        return whole

    def restrict(self, slope: Array) -> Array:
        """The slopes along the free variables: the transpose of `lift`."""
        return slope[self.free] if self.pivot is None else slope[self.free] - slope[self.pivot]

    def combine(self, sizes: Array) -> Array:
        """Like `restrict` for sizes, which add as the sides of a right angle do."""
        return sizes[self.free] if self.pivot is None else np.hypot(sizes[self.free], sizes[self.pivot])


@dataclass(frozen=True, eq=False)
class PolyhedralPenalty:
    """The penalty Σ weights·|x| between `lower` and `upper`, where the entries may also have to sum to 1."""

    weights: Array
    lower: Array
    upper: Array
    sums_to_one: bool = False

    @classmethod
    def zero(cls, n: int) -> "PolyhedralPenalty":
        return cls(np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf))

    def value(self, x: Array) -> float:
        return float(self.weights @ abs(x))

    def face(self, local: QuadraticModel, leaving: Array | None = None) -> Face:
        """The face that holds the point. `leaving` is ±1 for a variable that is to go up or down from its kink."""
        x = local.x
        leaving = np.zeros(x.size) if leaving is None else leaving
        linear = self.weights * np.where(x == 0, leaving, np.sign(x))
        is_inside, pivot = self._is_inside(x), None
        if self.sums_to_one:
            # A stiff pivot would make all directions look alike.
            pivot = int(np.where(x > 0, local.scales, np.inf).argmin())
            is_inside[pivot] = False
        return Face(
            free=np.flatnonzero(is_inside | (leaving != 0)),
            linear=linear,
            lower=np.where(linear > 0, 0.0, self.lower),
            upper=np.where(linear < 0, 0.0, self.upper),
            pivot=pivot,
        )

    def _is_inside(self, x: Array) -> np.ndarray:
        return np.asarray((self.lower < x) & (x < self.upper) & ((x != 0) | (self.weights == 0)))

    def has_kink_at(self, x: Array) -> bool:
        return not self._is_inside(x).all()

    def leaving(self, local: QuadraticModel, face: Face, slope: Array) -> Array:
        """±1 for the variables at a kink whose optimality condition fails most, if f has this `slope`."""
        x, noise = local.x, local.total_noise
        if face.pivot is not None:
            slope, noise = slope - slope[face.pivot], noise + noise[face.pivot]
        upward = np.where(x < self.upper, -slope - self.weights, 0.0)
        downward = np.where(x > self.lower, slope - self.weights, 0.0)
        pull = np.where(self._is_inside(x), 0.0, np.maximum(upward, downward) - _CLEAR_PULL * noise)
        strongest = np.argsort(-pull / local.scales)[: max(_FEW, face.free.size // 4)]
        chosen = strongest[pull[strongest] > 0]
        sides = np.zeros(x.size)
        sides[chosen] = -np.sign(slope[chosen])
        return sides


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The quadratic model of the whole objective in the free variables of a face."""

    local: QuadraticModel
    face: Face

    @cached_property
    def grad(self) -> Array:
        return self.face.restrict(self.local.grad + self.face.linear)

    @cached_property
    def scales(self) -> Array:
        return self.face.combine(self.local.scales)

    @cached_property
    def noise(self) -> Array:
        return self.face.combine(self.local.total_noise)

    def noise_along(self, directions: Array, rounding_factor: float) -> Array:
        """The error of the slope along each column. `gain` is the share of the usual rounding to count."""
        local, face = self.local, self.face
        independent = face.combine(rounding_factor * local.grad_noise + EPS * abs(local.grad))
        noise: Array = np.sqrt(((directions * column(independent, directions)) ** 2).sum(axis=0))
        if local.noise_samples is not None:
            noise += abs(directions.T @ face.restrict(local.noise_samples)).max(axis=1)
        return noise

    def hvp(self, v: Array) -> Array:
        return self.face.restrict(self.local.hvp(self.face.lift(v)))

    def weak_hvp(self, v: Array) -> Array:
        return self.face.restrict(self.local.weak_hvp(self.face.lift(v)))

    def hessian(self) -> Array:
        free, pivot = self.face.free, self.face.pivot
        if pivot is None:
            return self.local.block(free)
        block = self.local.block(np.append(free, pivot))
        return np.asarray(block[:-1, :-1] - block[-1:, :-1] - block[:-1, -1:] + block[-1, -1])
