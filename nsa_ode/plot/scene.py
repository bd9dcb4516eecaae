"""The geometry of an overlay: projection on a plane, axis limits, contours of f, and the zoomed inset."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, Mask
from discretizations.core.errors import InputError
from discretizations.core.layout import finite_array
from discretizations.core.results import ProblemInfo
from discretizations.core.solver_objective import require_problem
from nsa_ode.plot import labels, style
from nsa_ode.plot.palette import INK, Style
from nsa_ode.plot.tracks import Track
from nsa_ode.problems import Problem
from nsa_ode.studies.projection import Frame, Plane, Viewport, plane_of, principal_frame, resampled, viewport_around

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ROOM = 1.1  # the extent of a picture of x against time, over that of its curves
_FINE = 300  # points along a side from which contours are traced
_LEVELS = np.linspace(0.06, 0.97, 13) ** 2  # the share of the picture that lies under each contour
_THINNEST = 0.25  # a contour is left out if no more than this share of the area under it is clear of its edge

Zoom: TypeAlias = bool | Sequence[float]

_LATE = 0.3  # the share of each track after which the inset follows it
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.16  # of the picture's side that it then shows
_INSET_MARGIN = 1.2  # the inset's extent over that of what it follows
# As shares of the axes: the sides that an inset may have, its distance from their frame, and that from any curve.
_SIDES, _PAD, _CLEAR = (0.5, 0.42, 0.35, 0.28), 0.025, 0.05
_ANCHORS = ((0, 1), (1, 0), (1, 1), (0, 0), (0.5, 1), (0.5, 0), (0, 0.5), (1, 0.5))  # corners first, then edges
_SAMPLES = 300  # points along a curve, by which to count how much of it an inset would hide


class Relief(NamedTuple):
    """`height[j, i]` is f at (u[i], v[j]), or NaN where that is unknown."""

    u: Array
    v: Array
    height: Array
    levels: list[float]


@dataclass(frozen=True, eq=False)
class Scene:
    """`curves` has each track's points in the picture. In one dimension those are (t, x), and there is no `frame`.

    `planes` know f on the frame, the widest first. Results that kept none are drawn on a blank ground.
    """

    tracks: list[Track]
    curves: list[Array]
    window: Viewport
    frame: Frame | None
    planes: list[Plane]

    @property
    def is_to_scale(self) -> bool:
        if self.frame is None:
            return False
        return (_window_of(self.planes[0]) if self.planes else self.window).is_to_scale

    def samples(self, index: int) -> Array:
        """A track's curve at its own samples, without the points that a comparison puts between them."""
        track, curve = self.tracks[index], self.curves[index]
        return curve[track.plane.rows] if track.plane is not None and len(curve) > len(track.t) else curve

    @property
    def minimiser(self) -> Array | None:
        """x⋆, if it is known and in the picture."""
        point = self.planes[0].minimiser if self.planes else None
        return point if point is not None and self.window.holds(point) else None


def scene_of(tracks: list[Track], problem: Problem | None) -> Scene:
    """On the plane of `problem` if that is given, else on the widest that a comparison kept, else on their own."""
    n, *others = sorted({track.problem.n for track in tracks})
    if others:
        raise InputError(f"These results have {n} and {others[0]} variables, so they share no plane. Draw them apart.")
    if problem is not None:
        require_problem(problem)
        if problem.n != n:
            raise InputError(f"The problem has {problem.n} variables, and the results have {n}. Pass their own.")
    if n == 1:
        curves = [np.column_stack([track.t, track.points]) for track in tracks]
        box = Viewport.of(_sound_points(tracks, curves))
        return Scene(
            tracks, curves, Viewport.centred(box.centre, _ROOM * np.where(box.size > 0, box.size, 1.0)), None, []
        )

    kept = list({id(track.plane): track.plane for track in tracks if track.plane is not None}.values())
    kept.sort(key=lambda plane: -_window_of(plane).size.max())
    if problem is None and kept:
        frame = Frame(kept[0].centre, kept[0].basis, kept[0].share)
    else:
        sound = [track.points for track in tracks if not track.failed] or [tracks[0].points[:1]]
        frame = principal_frame(sound, None if problem is None else problem.objective().x_star)
    planes = [plane for plane in kept if _lies_on(plane, frame)]
    curves = [_on_frame(track, frame, planes) for track in tracks]
    points = _sound_points(tracks, curves)

    if problem is not None:
        planes = [plane_of(problem.objective(), frame, points, {}, np.arange(len(points)))]
    elif len({_landscape(track.problem) for track in tracks}) > 1:
        planes = []  # one problem's contours would mislead under another's path
    if not planes:
        return Scene(tracks, curves, viewport_around(points, may_stretch=True), frame, [])
    window = _window_of(planes[0])
    if not window.holds(points).all():
        window = Viewport.of(np.vstack([*window, *viewport_around(points, may_stretch=not window.is_to_scale)]))
    return Scene(tracks, curves, window, frame, planes)


def _landscape(problem: ProblemInfo) -> tuple[object, ...]:
    """What tells one objective from another in a result, and does not depend on the start."""
    return (problem.name,) if problem.L_is_local else (problem.name, problem.L, problem.f_star)


def _window_of(plane: Plane) -> Viewport:
    return Viewport(np.array([plane.u[0], plane.v[0]]), np.array([plane.u[-1], plane.v[-1]]))


def _lies_on(plane: Plane, frame: Frame) -> bool:
    return np.array_equal(plane.centre, frame.centre) and np.array_equal(plane.basis, frame.basis)


def _on_frame(track: Track, frame: Frame, planes: list[Plane]) -> Array:
    """A comparison's own projection is smoother, for it has points between the iterates."""
    if track.projected is not None and track.plane in planes:
        return track.projected
    with np.errstate(all="ignore"):
        return frame.project(track.points)


def _sound_points(tracks: list[Track], curves: list[Array]) -> Array:
    """What the window must hold. Of a member that diverged, that is only its start."""
    points = np.vstack([curve[:1] if track.failed else curve for track, curve in zip(tracks, curves, strict=True)])
    finite: Array = points[np.isfinite(points).all(axis=1)]
    return finite


def draw_ground(ax: "Axes", scene: Scene, window: Viewport) -> None:
    """The contours of f, the feasible set and x⋆, within this window."""
    if not scene.planes:
        return
    _contours(ax, scene.planes, window)
    boundary = scene.planes[0].boundary
    if boundary is not None:
        look: Style = {"facecolor": "#0072B212", "edgecolor": "#555555", "linewidth": 1.0, "zorder": 0.5}
        (region,) = ax.fill(*boundary.T, **look, label="constraint")
        labels.set_caption(
            region, "feasible set" if len(scene.planes[0].centre) == 2 else "feasible set, in this plane"
        )
    if scene.minimiser is not None:
        ax.plot(*scene.minimiser, "*", color="white", markeredgecolor=INK, markersize=10, zorder=5, label=r"$x^\star$")


def _contours(ax: "Axes", planes: list[Plane], window: Viewport) -> None:
    u, v, height, levels = contour_heights(planes, window)
    if len(levels) > 1:
        look: Style = {"colors": "#c9c9c9", "linewidths": 0.6, "linestyles": "solid", "zorder": 0}
        ax.contour(u, v, np.ma.masked_invalid(height), levels, **look)


def contour_heights(planes: list[Plane], window: Viewport) -> Relief:
    """f on a fine grid over the window, from the first of the planes that knows it, and the levels worth drawing."""
    u, v = np.linspace(window.low, window.high, _FINE).T
    height = np.full((_FINE, _FINE), np.nan)
    for plane in planes:
        known = plane.height if plane.continued is None else plane.continued
        height = np.where(np.isnan(height), resampled(plane.u, plane.v, known, u, v), height)
    finite = height[np.isfinite(height)]
    levels = np.unique(np.quantile(finite, _LEVELS)).tolist() if finite.size else []
    return Relief(u, v, height, [level for level in levels if _is_resolved(height < level)])


def _is_resolved(under: Mask) -> bool:
    """Whether a region is thick enough for the grid. The contour of a thinner one would break into false islands."""
    inner = under[1:-1, 1:-1] & under[:-2, 1:-1] & under[2:, 1:-1] & under[1:-1, :-2] & under[1:-1, 2:]
    return bool(inner.sum() > _THINNEST * under.sum())


def zoom_window(scene: Scene, zoom: Zoom) -> Viewport | None:
    """The window of the inset: as given, or around the late part of the tracks."""
    if isinstance(zoom, bool | np.bool_):
        return _late_window(scene) if zoom else None
    limits = finite_array(zoom, "zoom").ravel()
    if len(limits) != 4 or not np.all(limits[::2] < limits[1::2]):
        raise InputError(f"zoom must be True, or (left, right, bottom, top) in increasing pairs, not {zoom!r}.")
    return Viewport(limits[::2], limits[1::2])


def _late_window(scene: Scene) -> Viewport:
    sound = [scene.samples(index) for index, track in enumerate(scene.tracks) if not track.failed] or scene.curves
    whole = scene.window.size
    late = Viewport.of(np.vstack([curve[int(_LATE * len(curve)) :] for curve in sound]))
    if scene.frame is None:  # x against time: the late times whole, and x stretched
        return Viewport.centred(
            late.centre, np.maximum(np.array([1, _INSET_MARGIN]) * late.size, _LEAST_SHARE**2 * whole)
        )
    share = _INSET_MARGIN * float(np.max(late.size / whole))
    if share <= _MOST_SHARE:
        return Viewport.centred(late.centre, max(share, _LEAST_SHARE) * whole)
    ends = Viewport.of(np.vstack([curve[-1:] for curve in sound]))
    around_ends = Viewport.centred(ends.centre, _MOST_SHARE * whole)
    if scene.minimiser is not None and around_ends.holds(scene.minimiser):
        return Viewport.centred(scene.minimiser, around_ends.size)
    if around_ends.holds(ends.low):
        return around_ends
    return Viewport.centred(sound[-1][-1], around_ends.size)  # the tracks end far apart, so it follows the last


def inset(ax: "Axes", scene: Scene, window: Viewport) -> "Axes":
    """Empty axes for this window, where they hide least, with a frame around what they magnify."""
    place = _free_place(scene, window)
    is_left, is_low = (place.centre <= 0.5).tolist()
    small = ax.inset_axes((*place.low.tolist(), *place.size.tolist()))
    small.set(xlim=(window.low[0], window.high[0]), ylim=(window.low[1], window.high[1]))
    if scene.is_to_scale:
        small.set_aspect("equal", anchor=(0.0 if is_left else 1.0, 0.0 if is_low else 1.0))
    if is_left:  # the labels face the middle, where there is room
        small.yaxis.tick_right()
    if is_low:
        small.xaxis.tick_top()
    small.tick_params(labelsize=7, length=2, pad=1.5)
    for axis in (small.xaxis, small.yaxis):
        style.space_ticks(axis)
        axis.get_offset_text().set_fontsize(7)
        for label in (axis.majorTicks[0].label1, axis.majorTicks[0].label2):  # later ticks copy the first
            label.set_path_effects(style.halo())
    ax.indicate_inset_zoom(small, edgecolor="#555555", linewidth=0.7, label="_zoom")
    return small


def _free_place(scene: Scene, window: Viewport) -> Viewport:
    """As shares of the axes: the largest inset along their edge among those that hide least."""
    magnified = np.linspace(window.low, window.high, _SAMPLES)
    points = (np.vstack([*map(_evenly, scene.curves), magnified]) - scene.window.low) / scene.window.size
    places = []
    for side in _SIDES:
        far = 1 - _PAD - side
        places += [Viewport(low, low + side) for low in _PAD + (far - _PAD) * np.array(_ANCHORS)]
    return min(places, key=lambda place: Viewport(place.low - _CLEAR, place.high + _CLEAR).holds(points).sum())


def _evenly(curve: Array) -> Array:
    """Points at equal distances along a curve, whose own points crowd where it is slow."""
    curve = curve[np.isfinite(curve).all(axis=1)]
    if not len(curve):
        return curve
    travelled = np.append(0, np.cumsum(np.hypot(*np.diff(curve, axis=0).T)))
    at = np.linspace(0, travelled[-1], _SAMPLES)
    return np.column_stack([np.interp(at, travelled, side) for side in curve.T])
