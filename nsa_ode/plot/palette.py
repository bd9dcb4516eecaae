"""Colours, dashes and markers. A flow has one colour, in every figure."""

import zlib
from collections.abc import Collection, Iterator, Mapping
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode import flows

Style: TypeAlias = dict[str, Any]  # keywords of a matplotlib line

# Safe for the colour-blind: six of Okabe and Ito's colours, and the rest from Paul Tol's schemes.
BLUE, ORANGE, GREEN, PINK, VERMILION, SKY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9"
WINE, OLIVE, INDIGO, PURPLE, BROWN = "#882255", "#999933", "#332288", "#AA4499", "#661100"
PALETTE = (BLUE, ORANGE, GREEN, PINK, VERMILION, SKY, WINE, OLIVE)
INK, GREY = "#1a1a1a", "#8c8c8c"
MARKERS = "os^vDP<>"
LINE_WIDTH = 1.5

# Flows that are drawn beside one method have different colours. Any other flow gets one from its name.
_FLOWS_BY_COLOUR = {
    BLUE: "nsa high-resolution-nesterov high-resolution-nesterov-sc din triple-momentum ogm dual-averaging "
    "polynomial-bregman speed-restart momentum restarted-fista high-resolution-extragradient fast-ogda",
    ORANGE: "nsa-second-order implicit-velocity implicit-velocity-sc gradient-restart din-avd ogm-g "
    "exponential-bregman proximal-gradient sgd high-resolution-ogda",
    GREEN: "su-boyd-candes strongly-convex accelerated-mirror-descent anchor",
    PINK: "nsa-modified well-conditioned heavy-ball regularised-newton",
    VERMILION: "nsa-sliding high-resolution-heavy-ball muehlebach-jordan tikhonov adam high-resolution-gda",
    SKY: "gradient-flow time-scaled unified-nag accelerated-forward-backward",
    WINE: "nsa-sliding-damped subcritical muehlebach-jordan-sc rmsprop operator-tikhonov",
    OLIVE: "derived-1",
    PURPLE: "derived derived-2",
    INDIGO: "derived-3",
    BROWN: "derived-4",
}
COLOURS = {name: colour for colour, names in _FLOWS_BY_COLOUR.items() for name in names.split()}
_DASHES = ("-", (0, (3, 3)), (0, (1, 1.5)), (0, (6, 2, 1, 2)))
_COVERS_ANOTHER = ("nsa-second-order",)  # it is the NSA system in other variables, and lies on top of it

_CELLS = 4  # grid cells per marker spacing; only the first point in a cell is considered, which bounds the work


def is_listed(name: str) -> bool:
    """Whether this names a flow of the catalogue or a derived flow."""
    return name in COLOURS or name in flows.CATALOGUE


def _colour_of(name: str) -> str:
    return COLOURS.get(name) or PALETTE[zlib.crc32(name.encode(errors="replace")) % len(PALETTE)]


def line_styles(names: Mapping[str, str]) -> dict[str, Style]:
    """A style for each label, given its flow's name.

    Two flows of one colour differ in their dashes. A flow that is drawn again, with other parameters, and a flow
    outside the catalogue whose colour is taken, get a colour that is free.
    """
    keys = {label: label if label in COLOURS else name for label, name in names.items()}
    colours: dict[str, str] = {}
    for label, key in keys.items():
        if is_listed(key) and key not in (keys[other] for other in colours):
            colours[label] = _colour_of(key)
    for label, key in keys.items():
        if label not in colours:
            own = _colour_of(key)
            colours[label] = own if own not in colours.values() else next(free_colours(colours.values()))

    styles: dict[str, Style] = {}
    for label, key in keys.items():
        taken = [style["linestyle"] for style in styles.values() if style["color"] == colours[label]]
        dashes = min(_DASHES[1:] if key in _COVERS_ANOTHER else _DASHES, key=taken.count)
        styles[label] = {"color": colours[label], "linewidth": LINE_WIDTH, "linestyle": dashes}
    return styles


def free_colours(taken: Collection[str]) -> Iterator[str]:
    """An endless cycle of colours, starting with those that occur least in `taken`."""
    return cycle(sorted((*PALETTE, INDIGO, PURPLE, BROWN), key=list(taken).count))


def dots(count: int) -> Style:
    """The style of a single run of `count` iterates."""
    size = 3.2 if count <= 150 else 2.6  # a long run is thinned too, and smaller dots keep more of its shape
    return {"color": INK, "linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "zorder": 3}


def run_style(index: int, colour: Any) -> Style:
    """The style of one run among several."""
    return dots(0) | {"color": colour, "marker": MARKERS[index % len(MARKERS)], "markersize": 3.8}


def thinned_indices(points: Array, spacing: float) -> list[int]:
    """Greedy thinning: the indices of points, earliest first, such that no two are closer than `spacing`."""
    cells = np.floor(points * _CELLS / spacing) @ [1, 1j]
    waiting, kept = np.sort(np.unique(cells, return_index=True)[1]), []
    while len(waiting):
        kept.append(int(waiting[0]))
        waiting = waiting[np.hypot(*(points[waiting] - points[waiting[0]]).T) >= spacing]
    return kept
