"""The projection of paths on their principal plane, with the contours of f there, so that a figure needs no problem."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array, Indices, Mask
from discretizations.core.measuring import batch_size
from discretizations.core.solver_objective import SolverObjective
from nsa_ode.io import Record

_SAMPLED = 200  # points of a path that decide its principal plane

LARGEST_DRAWN = 1e100  # a run that diverges reaches numbers whose margins and ticks would overflow
_MARGIN = 0.1  # on each side, as a share of the extent
_SHAPE = np.array([1.25, 1.0])  # width and height of a picture that is to scale
_WORTH_STRETCHING = 1.6  # a path that fills the picture up to this factor both ways is drawn to scale
_SAME_SCALE = 1e-3  # rounding changes the sides of a window that is tiny beside its distance from the origin
_FLAT = 1e-12  # a width below this share of the length is rounding, which stretching would only magnify
_RESOLUTION = 1e-9  # the least extent, as a share of the distance from the origin, that ticks can still label

_ROUND = 4.0  # the ratio of two curvatures, and so 2 for the axes of a contour, up to which it passes for a circle
_RAYS = 360  # points of an outline
_REACH = 3.0  # how far an outline is followed, in diagonals of the window, which may yet grow
_HALVINGS = 14  # along each ray: to a ten-thousandth of the reach, which is less than a pixel
_NODES = 4  # of the cubic that interpolates along a side
_OVERHANG = 0.12  # the share of a side by which that cubic may be carried past the grid

_SMOOTHED_STEPS = 50  # later steps are short enough to be drawn straight
_FRACTIONS = (0.25, 0.5, 0.75)  # of each of those steps
_WORK = 2e9  # multiplications that the heights may cost: about a second
_GRID = (9, 49)  # the fewest and the most points along a side
_FINE_ZONE = 0.08  # the share of a side, around the focus, within which the grid is evenly fine
_NEAR_MINIMISER = 10.0  # x⋆ is in the picture unless that would shrink the path by more than this
_NEAR_CONSTRAINT = 2.5  # the same for the whole of a constraint, of which a part tells nearly as much


class Frame(NamedTuple):
    """A plane's place in space, with the share of the motion that lies in it."""

    centre: Array
    basis: Array
    share: float

    def project(self, points: Array) -> Array:
        """Flat points, one a row, as points of the plane."""
        return points @ self.basis.T - self.centre @ self.basis.T

    def lift(self, points: Array) -> Array:
        """Points of the plane, one a row, as a batch of flat points."""
        return self.centre[:, None] + self.basis.T @ points.T


def principal_frame(sequences: Sequence[Array], centre: Array | None) -> Frame:
    """The axes themselves in two dimensions. In more, the principal plane through `centre`, or the last point."""
    n = sequences[0].shape[1]
    if n == 2:
        return Frame(np.zeros(n), np.eye(n), 1.0)
    centre = sequences[0][-1] if centre is None else centre
    # Late points hardly move, so early ones are sampled more densely. The zero row makes sure of two directions.
    early = [points[np.unique(np.geomspace(1, len(points), _SAMPLED).astype(int) - 1)] for points in sequences]
    sample = np.vstack([np.vstack(early) - centre, np.zeros(n)])
    _, singular, directions = np.linalg.svd(np.nan_to_num(sample), full_matrices=False)
    if not singular[0]:
        return Frame(centre, np.eye(2, n), 1.0)
    signs = np.where(directions[:2] @ sample[0] > 0, -1, 1)  # every picture starts at the lower left
    return Frame(centre, directions[:2] * signs[:, None], float(np.sum(singular[:2] ** 2) / np.sum(singular**2)))


class Viewport(NamedTuple):
    low: Array
    high: Array

    @classmethod
    def of(cls, points: Array) -> "Viewport":
        """The bounding box of those points, one a row, that can be drawn."""
        shown = points[np.all(abs(points) < LARGEST_DRAWN, axis=1)]
        return cls(shown.min(axis=0), shown.max(axis=0)) if len(shown) else cls(np.zeros(2), np.zeros(2))

    @classmethod
    def centred(cls, centre: Array, size: Array) -> "Viewport":
        return cls(centre - size / 2, centre + size / 2)

    @property
    def size(self) -> Array:
        return self.high - self.low

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def is_to_scale(self) -> bool:
        """Whether it has the picture's own shape, and so is meant to have one unit of length on both axes."""
        across, up = self.size / _SHAPE
        return math.isclose(across, up, rel_tol=_SAME_SCALE)

    def holds(self, points: Array) -> Mask:
        return np.asarray(np.all((self.low <= points) & (points <= self.high), axis=-1))


def viewport_around(points: Array, may_stretch: bool) -> Viewport:
    """A window with a margin around the points. It is to scale, unless they are a thin strip and it `may_stretch`."""
    box = Viewport.of(points)
    extent = np.maximum(box.size, _RESOLUTION * abs(box.centre)) if box.size.any() else np.ones(2)
    narrow, wide = sorted(extent / _SHAPE)
    if not (may_stretch and _FLAT * wide < narrow < wide / _WORTH_STRETCHING):
        extent = _SHAPE * wide
    return Viewport.centred(box.centre, (1 + 2 * _MARGIN) * extent)


def contour_grid(problem: SolverObjective, frame: Frame, u: Array, v: Array) -> tuple[Array, Array | None]:
    """f + φ on the grid. If a constraint makes some of it infinite, also the same with φ taken at the nearest point."""
    points = np.stack(np.meshgrid(u, v), axis=-1).reshape(-1, 2)
    height, size = np.full(len(points), np.nan), batch_size(problem)
    continued, is_constrained = height.copy(), False
    for start in range(0, len(points), size):
        batch = slice(start, start + size)
        # The plane may reach outside the domain of a user's f, and stays blank there.
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            x = frame.lift(points[batch])
            smooth, penalty = problem.smooth.value(x), problem.penalty_value(x)
            height[batch] = smooth + penalty
            if np.isinf(penalty).any():
                is_constrained, penalty = True, problem.penalty_value(problem.penalty_prox(x, 0.0))
            continued[batch] = smooth + penalty
    return height.reshape(len(v), len(u)), continued.reshape(len(v), len(u)) if is_constrained else None


def is_round(problem: SolverObjective, frame: Frame, point: Array) -> bool:
    """Whether f curves about as much along both axes, so that stretching one would misdraw its contours."""
    x = frame.lift(point[None])[:, 0]
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        gentle, steep = sorted(abs(float(axis @ problem.hvp(x, axis))) for axis in frame.basis)
        return steep <= _ROUND * gentle
    return False


def constraint_outline(problem: SolverObjective, frame: Frame, window: Viewport) -> Array | None:
    """The edge of the feasible set in the plane, as a polygon. None if no constraint is near."""
    if problem.penalty is None:
        return None
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    ring = window.centre + _REACH * np.hypot(*window.size) * np.column_stack([np.cos(angles), np.sin(angles)])
    if _is_feasible(problem, frame, ring).all():
        return None
    # The set is convex, so from a point inside it each ray crosses its edge once.
    inside = _inner_point(problem, frame, window)
    if inside is None:
        if len(frame.centre) > 2:
            return None
        return frame.project(problem.penalty_prox(frame.lift(ring), 0.0).T)  # it has no width, as a simplex in 2-D
    near, far = np.tile(inside, (_RAYS, 1)), ring
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        feasible = _is_feasible(problem, frame, middle)[:, None]
        near, far = np.where(feasible, middle, near), np.where(feasible, far, middle)
    return near


def _is_feasible(problem: SolverObjective, frame: Frame, points: Array) -> Mask:
    size = batch_size(problem)
    with np.errstate(all="ignore"):
        values = [problem.penalty_value(frame.lift(points[i : i + size])) for i in range(0, len(points), size)]
    feasible: Mask = np.isfinite(np.hstack(values))
    return feasible


def _inner_point(problem: SolverObjective, frame: Frame, window: Viewport) -> Array | None:
    """The mean of the feasible points among some that are strewn over the window."""
    strewn = np.random.default_rng(0).uniform(window.low, window.high, (_RAYS, 2))
    feasible = strewn[_is_feasible(problem, frame, strewn)]
    return np.asarray(feasible.mean(axis=0)) if len(feasible) else None


def resampled(u: Array, v: Array, height: Array, new_u: Array, new_v: Array) -> Array:
    """The heights on a finer grid, by cubics. Straight lines would break a narrow curved valley into islands."""
    (across, beyond_u), (up, beyond_v) = _cubic_weights(u, new_u), _cubic_weights(v, new_v)
    unknown = ~np.isfinite(height)
    fine: Array = up @ np.where(unknown, 0.0, height) @ across.T
    fine[abs(up) @ unknown @ abs(across).T > 0] = np.nan
    fine[beyond_v] = fine[:, beyond_u] = np.nan
    return fine


def _cubic_weights(known: Array, wanted: Array) -> tuple[Array, Mask]:
    """Lagrange's weights of the nearest known places for each wanted one, and which of those lie too far outside."""
    first = np.clip(known.searchsorted(wanted) - _NODES // 2, 0, len(known) - _NODES)
    weights = np.zeros((len(wanted), len(known)))
    for node in range(_NODES):
        others = known[first[:, None] + np.delete(np.arange(_NODES), node)]
        factors = (wanted[:, None] - others) / (known[first + node, None] - others)
        weights[np.arange(len(wanted)), first + node] = factors.prod(axis=1)
    overhang = _OVERHANG * (known[-1] - known[0])
    return weights, (wanted < known[0] - overhang) | (wanted > known[-1] + overhang)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plane(Record):
    """The point (a, b) is `centre + a·basis[0] + b·basis[1]`, and `height[j, i]` is f at (u[i], v[j]).

    `share` is how much of the iterates' squared distance from the centre lies in the plane. The `paths` have
    points between the early iterates too, and `rows` are those of their points that belong to the iterates.
    Under a constraint, `boundary` is the outline of the feasible set, and `continued` is `height` carried past it.
    """

    centre: Array
    basis: Array
    share: float
    u: Array
    v: Array
    height: Array
    minimiser: Array | None
    iterates: Array
    paths: dict[str, Array]
    rows: Indices
    boundary: Array | None = None
    continued: Array | None = None


def intermediate_steps(count: int) -> Array:
    """Fractional places among `count` iterates at which to draw a path too: early steps would show as corners."""
    places: Array = np.add.outer(np.arange(min(count - 1, _SMOOTHED_STEPS)), _FRACTIONS)
    return places.ravel()


def best_plane(problem: SolverObjective, frame: Frame, iterates: Array, paths: Mapping[str, Array]) -> Plane:
    """The plane of these iterates. Each path is projected already: at the iterates, then at `intermediate_steps`."""
    order = np.argsort(np.append(np.arange(len(iterates)), intermediate_steps(len(iterates))))
    curves = {label: points[order] for label, points in paths.items()}
    return plane_of(problem, frame, frame.project(iterates), curves, np.flatnonzero(order < len(iterates)))


def plane_of(problem: SolverObjective, frame: Frame, iterates: Array, paths: dict[str, Array], rows: Indices) -> Plane:
    """The plane of this frame, wide enough for iterates and paths that are given as points of it."""
    minimiser = None if problem.x_star is None else frame.project(problem.x_star)
    seen = _with_nearby(np.vstack([iterates, *paths.values()]), minimiser, _NEAR_MINIMISER)
    focus = iterates[-1] if minimiser is None or not Viewport.of(seen).holds(minimiser) else minimiser
    boundary = constraint_outline(problem, frame, viewport_around(seen, may_stretch=False))
    if boundary is None:
        window = viewport_around(seen, may_stretch=not is_round(problem, frame, focus))
    else:
        window = viewport_around(_with_nearby(seen, boundary, _NEAR_CONSTRAINT), may_stretch=False)

    u, v = _grid(window, focus, count=int(np.clip((_WORK / problem.cost) ** 0.5, *_GRID)))
    height, continued = contour_grid(problem, frame, u, v)
    return Plane(
        centre=frame.centre,
        basis=frame.basis,
        share=frame.share,
        u=u,
        v=v,
        height=height,
        minimiser=minimiser,
        iterates=iterates,
        paths=paths,
        rows=rows,
        boundary=boundary,
        continued=continued,
    )


def _with_nearby(points: Array, others: Array | None, most: float) -> Array:
    """The points, and the others too unless that would widen the picture more than `most` times."""
    if others is None:
        return points
    together, extent = np.vstack([points, others]), Viewport.of(points).size.max()
    return together if not extent or Viewport.of(together).size.max() <= most * extent else points


def _grid(window: Viewport, focus: Array, count: int) -> Array:
    """The places along each side. They are finer near the focus, where contours are small and a zoom may look."""
    scale = _FINE_ZONE * window.size
    first, last = np.arcsinh((window.low - focus) / scale), np.arcsinh((window.high - focus) / scale)
    places: Array = (focus + scale * np.sinh(np.linspace(first, last, count))).T
    return places
