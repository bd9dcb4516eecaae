"""A zoomed inset: what it shows, and where it hides least."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from discretizations.core.layout import finite_array
from nsa_ode.plot import style
from nsa_ode.plot.scene import Scene
from nsa_ode.studies.projection import Viewport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Zoom: TypeAlias = bool | Sequence[float]

_LATE = 0.3  # the share of each track after which the inset follows it
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.16  # of the picture's side that it then shows
_ROOM = 1.2  # the inset's extent over that of what it follows
# As shares of the axes: the sides that an inset may have, its distance from their frame, and that from any curve.
_SIDES, _PAD, _CLEAR = (0.5, 0.42, 0.35, 0.28), 0.025, 0.05
_ANCHORS = ((0, 1), (1, 0), (1, 1), (0, 0), (0.5, 1), (0.5, 0), (0, 0.5), (1, 0.5))  # corners first, then edges
_SAMPLES = 300  # points along a curve, by which to count how much of it an inset would hide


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
        return Viewport.centred(late.centre, np.maximum(np.array([1, _ROOM]) * late.size, _LEAST_SHARE**2 * whole))
    share = _ROOM * float(np.max(late.size / whole))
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
