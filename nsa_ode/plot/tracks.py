"""Any mix of results as a list of tracks, each of which is one path or one run with its look and its name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias, cast

from discretizations import Run
from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from discretizations.core.layout import rows
from discretizations.core.results import DynamicsInfo, ProblemInfo
from nsa_ode.plot import grids, palette, style, words
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.studies.projection import Plane
from nsa_ode.studies.sweep import Sweep

Drawable: TypeAlias = Comparison | Run | Trajectory | EnergyStudy | Sweep
Mix: TypeAlias = Drawable | Iterable[Drawable] | Mapping[str, Drawable]

_MOST_MEMBERS = 64  # of a sweep that are drawn, evenly spread; more would be a solid patch
_NO_POINTS = "This result kept no points to draw. Run it with keep='all'."


@dataclass(eq=False, kw_only=True)
class Track:
    """The samples `x`, in the user's layout, at the times `t`. A comparison's are also `projected` on its `plane`."""

    label: str  # its key in the result
    info: DynamicsInfo
    problem: ProblemInfo
    is_flow: bool
    t: Array  # beside a run these are the run's times, even if the flow's clock is shifted
    x: object
    source: Trajectory | Run | None = None  # None for a member of a sweep
    name: str = ""  # what the user calls it
    plane: Plane | None = None
    projected: Array | None = None
    first: int = 0  # the step from whose iterates a flow starts
    waiting: int = 0  # the samples before that step
    failed: bool = False
    look: palette.Style = field(default_factory=dict)
    caption: str = ""

    @cached_property
    def points(self) -> Array:
        """The samples as flat points, one a row."""
        if self.x is None:
            raise InputError(_NO_POINTS)
        return rows(self.x)

    @property
    def line_label(self) -> str:
        """A flow's label may be the user's words. Any other is ours, and has math text in it."""
        return words.text(self.label) if self.is_flow and self.source is not None else self.label


def tracks_of(mix: Mix, what: str, kinds: tuple[type, ...]) -> list[Track]:
    """The flows first, and then the runs, which are drawn over them. `what` is the plot, which takes these `kinds`."""
    if isinstance(mix, Mapping):
        named = [(str(name), result) for name, result in mix.items()]
    elif isinstance(mix, Iterable):
        named = [("", result) for result in cast("Iterable[Drawable]", mix)]
    else:
        named = [("", mix)]
    if not named:
        raise InputError(f"plot.{what} needs at least one result.")
    tracks: list[Track] = []
    for name, result in named:
        style.require(result, kinds, what)
        tracks += _tracks(result, name)

    singles = [track for track in tracks if track.source is not None]
    flows = [track for track in singles if track.is_flow]
    _dress_flows(flows)
    _dress_runs([track for track in singles if not track.is_flow], [track.look["color"] for track in flows])
    _dress_members([track for track in tracks if track.source is None])
    return sorted(tracks, key=lambda track: not track.is_flow)


def _tracks(result: Drawable, name: str) -> list[Track]:
    if isinstance(result, Sweep):
        return _members(result, name)
    if isinstance(result, Comparison):
        return _compared(result, name)
    if isinstance(result, EnergyStudy):  # a method's study holds its iterates as a path
        return [_single(result.path, name, is_flow=result.run is None)]
    return [_single(result, name, is_flow=isinstance(result, Trajectory))]


def _single(result: Trajectory | Run, name: str, is_flow: bool) -> Track:
    info = result.flow if isinstance(result, Trajectory) else result.method
    label = info.name if is_flow else words.ITERATES
    return Track(
        label=label,
        info=info,
        problem=result.problem,
        is_flow=is_flow,
        t=result.t,
        x=result.x,
        source=result,
        name=name,
    )


def _compared(result: Comparison, name: str) -> list[Track]:
    """The name that the user gives to a comparison is its run's."""
    plane, tracks = result.plane, []
    for label, path in result.paths.items():
        match, track = result.matches[label], _single(path, "", is_flow=True)
        track.label, track.t, track.x = label, result.run.t, path.state.get(match.variable, path.x)
        if match.t0 > 0:  # any other starts from x0, even if it is compared only later
            track.first, track.waiting = match.first, int(result.k.searchsorted(match.first))
        tracks.append(track)
    tracks.append(_single(result.run, name, is_flow=False))
    if plane is not None:
        for track, projected in zip(tracks, [*plane.paths.values(), plane.iterates], strict=True):
            track.plane, track.projected = plane, projected
    return tracks


def _members(sweep: Sweep, name: str) -> list[Track]:
    if sweep.x is None or sweep.t is None:
        raise InputError(_NO_POINTS)
    failed, is_flow = grids.failed_members(sweep), sweep.t.ndim == 1
    places = grids.spread_members(failed.shape, _MOST_MEMBERS)
    return [
        Track(
            label=caption,
            info=sweep.base,
            problem=sweep.problem,
            is_flow=is_flow,
            t=sweep.t if is_flow else sweep.t[place],
            x=sweep.x[place],
            name=name,
            failed=bool(failed[place]),
        )
        for place, caption in zip(places, grids.member_captions(grids.free_axes(sweep), places), strict=True)
    ]


def _dress_flows(tracks: list[Track]) -> None:
    """A flow that several results share, as for two step sizes of one method, is one entry of the legend."""

    def identity(track: Track) -> str:
        return repr((track.label, track.info, track.name))

    distinct = list({identity(track): track for track in tracks}.items())
    names = {key: track.label if track.label in palette.COLOURS else track.info.name for key, track in distinct}
    looks, captions = palette.line_styles(names), {}
    for key, track in distinct:
        namesakes = [other for _, other in distinct if other.label == track.label]
        differing = words.differences([other.info for other in namesakes])[namesakes.index(track)]
        captions[key] = ", ".join([words.caption(track.label, track.info), *differing])
    for track in tracks:
        track.look = looks[identity(track)]
        track.caption = words.text(track.name) or captions[identity(track)]


def _dress_runs(tracks: list[Track], taken: list[str]) -> None:
    """A lone run is black. Several get a colour and a marker each, and are named by what tells them apart."""
    differing, colours = words.differences([track.info for track in tracks]), palette.free_colours(taken)
    captions = [", ".join([words.text(track.info.title), *own]) for track, own in zip(tracks, differing, strict=True)]
    for index, (track, caption) in enumerate(zip(tracks, captions, strict=True)):
        if len(tracks) == 1:
            track.look, caption = palette.dots(len(track.t)), words.ITERATES
        else:
            track.look = palette.run_style(index, next(colours))
        if captions.count(caption) > 1:
            caption += f" ({captions[: index + 1].count(caption)})"
        track.caption = words.text(track.name) or caption


def _dress_members(tracks: list[Track]) -> None:
    """Colours run in the order of the grid, and a few members that are evenly spread stand for all in the legend."""
    if not tracks:
        return
    listed = [place[0] for place in grids.spread_members((len(tracks),), grids.MOST_CURVES)]
    several = len({(track.name, track.info.title) for track in tracks}) > 1
    for index, (track, colour) in enumerate(zip(tracks, grids.ordered_colours(len(tracks)), strict=True)):
        track.look = {"color": colour, "linewidth": 1.2} if track.is_flow else palette.run_style(index, colour)
        if index in listed:
            whose = [words.text(track.name or track.info.title)] if several or track.name else []
            track.caption = ", ".join([*whose, track.label]) + (" (failed)" if track.failed else "")
