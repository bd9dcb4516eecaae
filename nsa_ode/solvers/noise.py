"""The error in a noisy gradient: how it is drawn, and the objective that has it.

A draw has one column for each path. It is the error itself or, `by_rows`, the change in each row's weight from 1.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias, cast

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.errors import InputError
from discretizations.core.objective import Objective, Smooth
from nsa_ode.problems.losses import SumOfTerms


@dataclass(frozen=True)
class Additive:
    """∇f + σξ, for a standard normal ξ in n dimensions."""

    sigma: float
    n: int

    by_rows: ClassVar[bool] = False

    def normal(self, rng: np.random.Generator, paths: int) -> Array:
        return self.sigma * rng.standard_normal((self.n, paths))

    def for_a_step(self, rng: np.random.Generator, paths: int) -> Array:
        return self.normal(rng, paths)


@dataclass(frozen=True)
class Minibatch:
    """The gradient of `batch` different rows, drawn afresh at each step and scaled up to all the `rows`."""

    batch: int
    rows: int

    by_rows: ClassVar[bool] = True

    def normal(self, rng: np.random.Generator, paths: int) -> Array:
        """Normal weights with the mean and the covariance of a batch's: the noise of Li, Tai and E's SDE."""
        shrinkage = (self.rows - self.batch) / (self.batch * max(self.rows - 1, 1))
        weights = rng.standard_normal((self.rows, paths))
        scaled: Array = np.sqrt(shrinkage * self.rows) * (weights - weights.mean(axis=0))
        return scaled

    def for_a_step(self, rng: np.random.Generator, paths: int) -> Array:
        chosen = rng.random((paths, self.rows)).argpartition(self.batch - 1, axis=1)[:, : self.batch]
        weights = np.full((self.rows, paths), -1.0)
        weights[chosen.T, np.arange(paths)] += self.rows / self.batch
        return weights


Noise: TypeAlias = Additive | Minibatch


@dataclass(eq=False)
class Disturbed(Smooth):
    """f with the present `draw` in all its gradients and proximal steps. Values and Hessian products stay exact."""

    exact: Objective
    draw: Array
    by_rows: bool

    def value(self, x: Array) -> Array:
        return self.exact.smooth.value(x)

    def grad(self, x: Array) -> Array:
        if self.by_rows:
            return cast(SumOfTerms, self.exact.smooth).weighted_grad(x, 1 + self.draw)
        return self.exact.grad(x) + self.draw

    def hvp(self, x: Array, v: Array) -> Array:
        return self.exact.hvp(x, v)

    def prox(self, v: Array, step: Scalar, noise: Scalar) -> Array:
        if self.by_rows:
            raise InputError("This method takes proximal steps on f, which no batch has. Give noise in place of batch.")
        return self.exact.smooth.prox(v - step * self.draw, step, noise)


def disturbed(problem: Objective, draw: Array, by_rows: bool = False) -> Objective:
    """The problem with this one draw in its gradients."""
    return replace(problem, smooth=Disturbed(problem, draw, by_rows))
