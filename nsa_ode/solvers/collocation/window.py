"""The Radau IIA rule, and polynomials on one window, in barycentric form (Berrut and Trefethen, 2004)."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from discretizations.core.arrays import TINY, Array


class RadauRule(NamedTuple):
    """Radau IIA on [0, 1]. A polynomial is held as its values at `points`, one a row."""

    nodes: Array  # the last is 1
    points: Array  # 0, and then the nodes
    integral: Array  # from slopes at the nodes to their integral from 0 to each node
    identity: Array
    extrapolation: Array  # from values at the nodes to their least-squares line at 3/2, mid-way through the next step
    legendre: Array  # from values at the points to Legendre coefficients
    derivative: Array  # from values at the points to slopes there
    barycentric: Array  # the weights of the points in the barycentric formula


@cache
def radau(count: int) -> RadauRule:
    """The rule with this many nodes, which has order 2·count − 1 at its end."""
    # The inner nodes are the zeros of a Jacobi polynomial: the eigenvalues of its Jacobi matrix (Golub and Welsch).
    k = np.arange(count - 1.0)
    off_diagonal = np.sqrt(k[1:] * (k[1:] + 1)) / (2 * k[1:] + 1)
    jacobi_matrix = np.diag(-1 / ((2 * k + 1) * (2 * k + 3))) + np.diag(off_diagonal, -1)
    x = np.concatenate([[-1.0], np.linalg.eigvalsh(jacobi_matrix), [1.0]])

    values = legvander(x, count)
    at_nodes = values[1:]
    # From −1, P₀ integrates to P₁ + 1, and Pₖ to (Pₖ₊₁ − Pₖ₋₁)/(2k + 1).
    below = np.column_stack([-np.ones(count), at_nodes[:, : count - 1]])
    antiderivatives = (at_nodes[:, 1:] - below) / (2 * np.arange(count) + 1)
    integral = np.linalg.solve(at_nodes[:, :-1].T, antiderivatives.T).T / 2

    points = (x + 1) / 2
    barycentric = 1 / np.prod(2 * (x[:, None] - x) + np.eye(count + 1), axis=1)
    extrapolation = integral[-1] * (1 + 12 * (points[1:] - 0.5))
    derivative = barycentric / barycentric[:, None] / (points[:, None] - points + np.eye(count + 1))
    derivative -= np.diag(derivative.sum(axis=1))  # a constant has no slope
    return RadauRule(
        nodes=points[1:],
        points=points,
        integral=np.ascontiguousarray(integral),
        identity=np.eye(count),
        extrapolation=extrapolation,
        legendre=np.linalg.inv(values),
        derivative=derivative,
        barycentric=barycentric,
    )


@dataclass(frozen=True, slots=True)
class Window:
    """One step of collocation: an interval of time, with the rule that gives its nodes."""

    start: float
    end: float
    rule: RadauRule

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def count(self) -> int:
        return len(self.rule.nodes)

    @property
    def times(self) -> Array:
        """The times of the nodes."""
        return self.start + self.length * self.rule.nodes

    def weights(self, times: Array) -> Array:
        """The matrix that takes a polynomial's values at the points to its values at `times`."""
        offsets = np.subtract.outer((times - self.start) / self.length, self.rule.points)
        offsets += TINY  # a time that is a point then takes all the weight
        weights: Array = np.divide(self.rule.barycentric, offsets, out=offsets)
        weights /= weights.dot(_ones(self.count + 1))
        return weights

    def end_slopes(self, values: Array) -> Array:
        """A polynomial's slope at the start, and at the end."""
        slopes: Array = self.rule.derivative[:: self.count].dot(values - values[-1]) / self.length
        return slopes

    def spectrum(self, values: Array, squared_weights: Array) -> list[float]:
        """The weighted norm of each Legendre coefficient of a polynomial. The last ones estimate its error."""
        coefficients = self.rule.legendre.dot(values - values[-1])
        coefficients *= coefficients
        sizes: list[float] = np.sqrt(coefficients.dot(squared_weights)).tolist()
        return sizes


@cache
def _ones(count: int) -> Array:
    return np.ones((count, 1))
