"""A small convex problem with no symmetry, on which a reading is replayed."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.objective import Objective
from nsa_ode.problems import CustomPenalty, Problem
from nsa_ode.symbolic.tracing.setting import Function

DIMENSION = 5


class Specimen:
    """An L-smooth f that is not quadratic, perhaps with a smooth penalty. Each is known here in its tilted form."""

    def __init__(self, L: float, centred: bool, composite: bool) -> None:
        random = np.random.default_rng(0)
        mixing = random.normal(size=(DIMENSION, DIMENSION))
        self._mixing = mixing / np.linalg.norm(mixing, 2)
        self._penalty_weights = L * random.uniform(0.5, 1.5, DIMENSION)
        self._scale = L / 2  # each of f's two terms has a curvature of at most 1
        self.x_star = np.zeros(DIMENSION) if centred else random.normal(size=DIMENSION)
        self.slope = L * random.normal(size=DIMENSION) if composite else np.zeros(DIMENSION)
        self.f_star = L * random.normal()
        self.x0 = self.x_star + random.normal(size=DIMENSION)
        self._objective = Problem(
            lambda x: self.f_star + self.gap("f", x) + self._tilt(x),
            self.x0,
            grad=lambda x: self.gradient("f", x) + self.slope,
            hvp=self.hvp,
            penalty=self._penalty() if composite else None,
            x_star=self.x_star,
            L=L,
        ).objective()

    def objective(self, mu: float) -> Objective:
        """With arrays of its own, since a hook may change them in place and the specimen is kept."""
        return replace(self._objective, mu=mu, x0=self.x0.copy(), x_star=self.x_star.copy())

    def gap(self, function: Function, x: Array) -> float:
        e = x - self.x_star
        if function == "penalty":
            return float(self._penalty_weights @ e**2 / 2)
        return float(self._scale * (np.sum(np.hypot(1, self._mixing @ e) - 1) + e @ e / 2))

    def gradient(self, function: Function, x: Array) -> Array:
        e = x - self.x_star
        if function == "penalty":
            return self._penalty_weights * e
        mixed = self._mixing @ e
        return self._scale * (self._mixing.T @ (mixed / np.hypot(1, mixed)) + e)

    def hvp(self, x: Array, v: Array) -> Array:
        mixed = self._mixing @ (x - self.x_star)
        product: Array = self._scale * (self._mixing.T @ (self._mixing @ v / np.hypot(1, mixed) ** 3) + v)
        return product

    def _tilt(self, x: Array) -> float:
        return float(self.slope @ (x - self.x_star))

    def _penalty(self) -> CustomPenalty:
        def prox(v: Array, step: float) -> Array:
            return self.x_star + (v - self.x_star + step * self.slope) / (1 + step * self._penalty_weights)

        return CustomPenalty(lambda x: self.gap("penalty", x) - self._tilt(x), prox)


specimen = lru_cache(maxsize=8)(Specimen)
