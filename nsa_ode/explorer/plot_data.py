"""A comparison as the arrays that the page draws, with the same styles and masking as `nsa_ode.plot`."""

from typing import NamedTuple

import numpy as np
from contourpy import contour_generator

from discretizations.core.arrays import Array, Indices
from discretizations.core.layout import rows
from nsa_ode.plot.scene import Scene, contour_heights, scene_of
from nsa_ode.plot.time_series import gap_height, resolved_distances, trusted_energies
from nsa_ode.plot.tracks import series_of
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.projection import Viewport

_MIN_COVERAGE = 0.4  # the background is redrawn once the paths span less than this fraction of it


class Background(NamedTuple):
    """The contours, the feasible set and x⋆. `key` identifies the problem, or is None if they cannot be reused."""

    key: object
    window: Viewport
    is_to_scale: bool
    contours: list[Array]
    boundary: Array | None
    minimiser: Array | None
    axis_labels: tuple[str, str]


class PlotData(NamedTuple):
    """The data of all four plots. Each list has an array for each flow, then one for the iterates.

    Values below their error floor are NaN.
    """

    result: Comparison
    scene: Scene
    background: Background
    gaps: list[Array]
    distances: list[Array]
    energies: list[Array]

    def rows(self, index: int) -> Indices:
        """The indices of a curve's points at the times of the iterates. A flow's curve has more points in between."""
        count, plane = len(self.result.k), self.result.plane
        return plane.rows if plane is not None and len(self.scene.curves[index]) > count else np.arange(count)

    def start_at(self, point: Array) -> Array:
        """The x0 that projects to this point, reached by moving within the plane of the plot."""
        x0, frame = rows(self.result.run.x)[0], self.scene.frame
        if frame is None:
            return point[1:]
        return point if len(x0) == 2 else x0 + (point - frame.project(x0)) @ frame.basis


def plot_data_of(result: Comparison, problem_key: object, background: Background | None) -> PlotData:
    """The previous `background` is reused while the paths fit it, so that the view does not jump."""
    everything = series_of(result, "explore")
    scene = scene_of([series.track for series in everything], None)
    if background is None or not _can_reuse(background, scene, problem_key):
        background = _background_of(result, scene, problem_key)
    nothing = np.full(len(result.k), np.nan)
    energies = {id(series.samples): series.from_start(values) for series, values in trusted_energies(result)}
    return PlotData(
        result=result,
        scene=scene,
        background=background,
        gaps=[series.from_start(gap_height(series)) for series in everything],
        distances=[*resolved_distances(result).values(), nothing],
        energies=[energies.get(id(series.samples), nothing) for series in everything],
    )


def _can_reuse(background: Background, scene: Scene, problem_key: object) -> bool:
    if background.key is None or background.key != problem_key:
        return False
    drawn = Viewport.of(np.vstack(scene.curves))
    is_large_enough = (drawn.size / background.window.size).max() >= _MIN_COVERAGE
    return bool(is_large_enough and background.window.holds(np.array(drawn)).all())


def _background_of(result: Comparison, scene: Scene, problem_key: object) -> Background:
    n, names = result.problem.n, result.problem.variables
    if n == 1:
        labels = ("time t", names[0] if names else "x")
    elif n == 2:
        labels = (names[0], names[1]) if names else ("x₁", "x₂")
    else:
        labels = ("first principal direction", "second principal direction")
    return Background(
        key=problem_key if n == 2 else None,  # otherwise the plane depends on the iterates
        window=scene.window,
        is_to_scale=scene.is_to_scale,
        contours=_contours(scene) if scene.planes else [],
        boundary=scene.planes[0].boundary if scene.planes else None,
        minimiser=scene.minimiser,
        axis_labels=labels,
    )


def _contours(scene: Scene) -> list[Array]:
    u, v, height, levels = contour_heights(scene.planes, scene.window)
    tracer = contour_generator(u, v, height, line_type="Separate")
    return [np.asarray(line) for level in levels for line in tracer.lines(level)]
