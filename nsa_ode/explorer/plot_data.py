"""A comparison as the arrays that the page draws. The looks and the rules are those of `plot`."""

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

_SMALLEST_SHARE = 0.4  # of the ground, which the paths must span for it to stay


class Background(NamedTuple):
    """What lies under the paths. `key` says whose it is, and is None if it suits no other comparison."""

    key: object
    window: Viewport
    is_to_scale: bool
    contours: list[Array]
    boundary: Array | None
    minimiser: Array | None
    axis_labels: tuple[str, str]


class PlotData(NamedTuple):
    """Each list has an entry for each flow, and then one for the iterates. NaN marks what is not to be trusted."""

    result: Comparison
    scene: Scene
    ground: Background
    gaps: list[Array]
    distances: list[Array]
    energies: list[Array]

    def rows(self, index: int) -> Indices:
        """Which points of a curve belong to the iterates. A flow's has more between them."""
        count, plane = len(self.result.k), self.result.plane
        return plane.rows if plane is not None and len(self.scene.curves[index]) > count else np.arange(count)

    def start_at(self, point: Array) -> Array:
        """x0, moved within the picture's plane until it is drawn at this point."""
        x0, frame = rows(self.result.run.x)[0], self.scene.frame
        if frame is None:
            return point[1:]
        return point if len(x0) == 2 else x0 + (point - frame.project(x0)) @ frame.basis


def plot_data_of(result: Comparison, problem_key: object, ground: Background | None) -> PlotData:
    """The `ground` of the last picture stays while it suits the paths, so that the view does not jump."""
    everything = series_of(result, "explore")
    scene = scene_of([series.track for series in everything], None)
    if ground is None or not _suits(ground, scene, problem_key):
        ground = _ground_of(result, scene, problem_key)
    nothing = np.full(len(result.k), np.nan)
    energies = {id(series.samples): series.begun(values) for series, values in trusted_energies(result)}
    return PlotData(
        result=result,
        scene=scene,
        ground=ground,
        gaps=[series.begun(gap_height(series)) for series in everything],
        distances=[*resolved_distances(result).values(), nothing],
        energies=[energies.get(id(series.samples), nothing) for series in everything],
    )


def _suits(ground: Background, scene: Scene, problem_key: object) -> bool:
    if ground.key is None or ground.key != problem_key:
        return False
    drawn = Viewport.of(np.vstack(scene.curves))
    is_large_enough = (drawn.size / ground.window.size).max() >= _SMALLEST_SHARE
    return bool(is_large_enough and ground.window.holds(np.array(drawn)).all())


def _ground_of(result: Comparison, scene: Scene, problem_key: object) -> Background:
    n, names = result.problem.n, result.problem.variables
    if n == 1:
        labels = ("time t", names[0] if names else "x")
    elif n == 2:
        labels = (names[0], names[1]) if names else ("x₁", "x₂")
    else:
        labels = ("first principal direction", "second principal direction")
    return Background(
        key=problem_key if n == 2 else None,  # any other plane turns with the iterates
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
