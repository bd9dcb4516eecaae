"""What the page displays: four Bokeh plots and the HTML beside them. They are built once, and only their data change.

All text that may come from a user is escaped here.
"""

import itertools
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from bokeh.model import Model
from bokeh.models import (
    AdaptiveTicker,
    BasicTicker,
    BasicTickFormatter,
    ColumnDataSource,
    CustomJS,
    CustomJSTickFormatter,
    PointDrawTool,
    Range1d,
    ResetTool,
    WheelZoomTool,
)
from bokeh.models.annotations import Span
from bokeh.plotting import figure

from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from nsa_ode.explorer.plot_data import Background, PlotData
from nsa_ode.explorer.request import CompareCall
from nsa_ode.plot.palette import BLUE, GREY, INK, VERMILION, thinned_indices
from nsa_ode.studies.projection import Viewport

# JavaScript that applies a batch. The state goes on <body>, where the style sheet fades plots that are out of date.
_APPLY = """
const {changes, state} = cb_obj.tags[0]
for (const [id, values] of changes)
    cb_obj.document.get_model_by_id(id).setv(values, {sync: false})
Object.assign(document.body.dataset, state)
"""

_LINE_WIDTH = 2.0  # pixels, which still show on a projector
_EXTRA_WIDTH = 0.7  # pixels by which a flow is wider than the next, so that it shows where they coincide
_DOT = 6  # pixels
_DOTS_ACROSS = 70  # markers that fit across the overlay with the flow still visible between them
_DOTS_IN_TIME = 100
_LOG_RANGE = 30  # values that span more than this factor are drawn by their logarithms
_MARGIN = 0.05
_FLOW_COLUMNS = ("xs", "ys", "colour", "dash", "width")
_POWER_OF_TEN = 'return "10" + [...String(Math.round(tick))].map(c => "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"["0123456789-".indexOf(c)]).join("")'

TEXT_CSS = """
:host { font-size: inherit; } .bk-clearfix { display: block !important; }
p { margin: 0 0 .4em; overflow-wrap: anywhere; } h2 { font-size: 1em; margin: .7em 0 .2em; overflow-wrap: anywhere; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th { color: #666; font-weight: normal; font-size: .9em; } th, td { text-align: right; padding: 0 0 0 .5em; }
td.number { white-space: nowrap; } .name, .verdict { text-align: left; padding: 0; overflow-wrap: anywhere; }
tbody { border-top: 1px solid #e4e4e4; } .name { padding-top: .25em; }
.verdict, .note { color: #555; font-size: .92em; } .rises { color: #b34700; font-weight: bold; }
.key { display: inline-block; width: 1.3em; margin-right: .4em; vertical-align: middle; }
.equation { display: flex; flex-wrap: wrap; align-items: baseline; gap: .2em 1em; margin-bottom: .4em; }
.equation span, .equation svg { max-width: 100%; }
.message { background: #fdeee3; border-left: 4px solid #d55e00; padding: .5em .7em; }
pre { margin: 0 0 .6em; font-size: .9em; padding: .8em; background: #f5f5f5;
  white-space: pre-wrap; overflow-wrap: anywhere; user-select: all; }
"""


class BatchedUpdate:
    """Collects changes to Bokeh models, and sends them as one message in the tags of the `carrier`.

    Bokeh would send each alone, and the browser would repaint between them, which takes twice as long.
    The server's models keep their old values, so this is only for properties that the user cannot change.
    """

    def __init__(self, carrier: Model) -> None:
        self._carrier, self._count = carrier, itertools.count()
        self._changes: list[tuple[str, dict[str, object]]] = []
        carrier.js_on_change("tags", CustomJS(code=_APPLY))

    def set(self, model: Model, **values: object) -> None:
        self._changes.append((model.id, values))  # a reference to the model would make Bokeh rescan the document

    def send(self, **state: object) -> None:
        changes, self._changes = self._changes, []
        self._carrier.tags = [{"count": next(self._count), "changes": changes, "state": state}]


def _figure(name: str, x_label: str) -> Any:
    plot = figure(
        name=name,
        sizing_mode="stretch_both",
        x_range=Range1d(),
        y_range=Range1d(),
        tools="",
        toolbar_location=None,
        x_axis_label=x_label,
        min_border_left=56,  # room for any tick label, so that the frame stays where it is
        min_border_right=14,
    )
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", major_label_text_font_size="12px", minor_tick_line_color=None)
    plot.xaxis.ticker = BasicTicker(desired_num_ticks=4)
    plot.grid.grid_line_color = "#eeeeee"
    return plot


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def _lines(curves: Sequence[Array]) -> dict[str, Any]:
    return {"xs": [curve[:, 0] for curve in curves], "ys": [curve[:, 1] for curve in curves]}


def _points(points: Array) -> dict[str, Any]:
    return {"x": points[:, 0].copy(), "y": points[:, 1].copy()}


def _flow_styles(data: PlotData) -> dict[str, Any]:
    styles = [track.props for track in data.scene.tracks[:-1]]
    return {
        "colour": [props["color"] for props in styles],
        "dash": ["solid" if props["linestyle"] == "-" else "dashed" for props in styles],
        "width": [_LINE_WIDTH + _EXTRA_WIDTH * later for later in reversed(range(len(styles)))],
    }


def _draw_flows(plot: Any, source: ColumnDataSource, width: str | float = "width", alpha: float = 1.0) -> None:
    plot.multi_line("xs", "ys", source=source, color="colour", line_dash="dash", line_width=width, alpha=alpha)


class Overlay:
    """The iterates on the flows, up to a chosen step. The rest of each flow is faint, and x0 can be dragged."""

    def __init__(self, updates: BatchedUpdate) -> None:
        self._updates = updates
        self.plot = plot = _figure("overlay", "")
        self.start = _source("start", "x", "y")
        self._contours, self._feasible = _source("contours", "xs", "ys"), _source("feasible", "xs", "ys")
        self._whole, self._trails = (_source(name, *_FLOW_COLUMNS) for name in ("flows", "trails"))
        self._dots, self._minimiser = _source("iterates", "x", "y"), _source("minimiser", "x", "y")
        self._heads = _source("heads", "x", "y", "colour")
        self._background: Background | None = None

        plot.grid.visible = False
        plot.multi_line("xs", "ys", source=self._contours, color="#cfcfcf")
        plot.patches("xs", "ys", source=self._feasible, fill_color=BLUE, fill_alpha=0.07, line_color="#555555")
        _draw_flows(plot, self._whole, alpha=0.18)
        _draw_flows(plot, self._trails)
        plot.scatter(source=self._dots, size=_DOT, color=INK, line_color=None)
        plot.scatter(source=self._heads, size=2 * _DOT, fill_color="colour", line_color="white")
        plot.scatter(source=self._minimiser, marker="star", size=14, fill_color="white", line_color=INK)
        handle = plot.scatter(source=self.start, size=22, color=VERMILION, fill_alpha=0.25, line_width=2)

        drag, zoom = PointDrawTool(renderers=[handle], add=False), WheelZoomTool(zoom_on_axis=False)
        plot.add_tools(drag, zoom, ResetTool())
        plot.toolbar.update(active_drag=drag, active_scroll=zoom, logo=None)
        plot.toolbar_location = "right"
        self._pixels = {"inner_width": 0, "inner_height": 0}  # until the browser has laid the page out
        for side in self._pixels:
            plot.on_change(side, self._on_resize)

    def show(self, data: PlotData) -> None:
        if data.background is not self._background:
            self._set_background(data.background)
        *flows, iterates = data.scene.curves
        self._updates.set(self._whole, data=_lines(flows) | _flow_styles(data))
        self.start.data = {"x": [iterates[0, 0]], "y": [iterates[0, 1]]}

    def move_to(self, data: PlotData, k: int) -> None:
        so_far = [curve[: data.rows(index)[k] + 1] for index, curve in enumerate(data.scene.curves)]
        *flows, iterates = so_far
        styles, window = _flow_styles(data), data.background.window
        self._updates.set(self._trails, data=_lines(flows) | styles)
        self._updates.set(
            self._dots, data=_points(iterates[thinned_indices((iterates - window.low) / window.size, 1 / _DOTS_ACROSS)])
        )
        self._updates.set(
            self._heads, data=_points(np.array([curve[-1] for curve in so_far])) | {"colour": [*styles["colour"], INK]}
        )

    def _set_background(self, background: Background) -> None:
        self._background = background
        self._updates.set(self._contours, data=_lines(background.contours))
        self._updates.set(self._feasible, data=_lines([] if background.boundary is None else [background.boundary]))
        self._updates.set(
            self._minimiser,
            data=_points(np.empty((0, 2)) if background.minimiser is None else background.minimiser[None]),
        )
        self.plot.xaxis.axis_label, self.plot.yaxis.axis_label = background.axis_labels
        self._set_ranges()

    def _on_resize(self, attr: str, old: int, new: int) -> None:
        self._pixels[attr] = new
        self._set_ranges()
        self._updates.send()

    def _set_ranges(self) -> None:
        """Set the axis ranges to the background's window, widened to the plot's aspect ratio if scales are equal."""
        if self._background is None:
            return
        window, pixels = self._background.window, np.array(list(self._pixels.values()))
        if self._background.is_to_scale and pixels.all():
            window = Viewport.centred(window.centre, pixels * (window.size / pixels).max())
        for shown, low, high in zip((self.plot.x_range, self.plot.y_range), window.low, window.high, strict=True):
            self._updates.set(shown, start=low, end=high, reset_start=low, reset_end=high)


class Timeline:
    """A plot of one quantity against time, with a vertical line at the chosen step."""

    def __init__(self, name: str, updates: BatchedUpdate) -> None:
        self._updates = updates
        self.plot = plot = _figure(name, "time t")
        self._flows, self._dots = _source(f"{name} of flows", *_FLOW_COLUMNS), _source("", "x", "y")
        self._now = Span(dimension="height", line_color=GREY)
        _draw_flows(plot, self._flows, width=_LINE_WIDTH)
        plot.scatter(source=self._dots, size=_DOT - 2, color=INK, line_color=None)
        plot.add_layout(self._now)
        # Bokeh cannot change a plot's scale, so logarithms are drawn on a linear one, with ticks that say so.
        self._ticks = {
            True: (AdaptiveTicker(min_interval=1, desired_num_ticks=5), CustomJSTickFormatter(code=_POWER_OF_TEN)),
            False: (BasicTicker(desired_num_ticks=5), BasicTickFormatter(precision=2)),
        }

    def show(self, data: PlotData, title: str, series: Sequence[Array]) -> None:
        t, values = data.result.run.t, np.array(series)
        known = values[np.isfinite(values)]
        is_log = bool(known.size and 0 < _LOG_RANGE * known.min() < known.max())
        if is_log:
            values, known = np.log10(values), np.log10(known)
        *flows, iterates = (np.column_stack([t, one]) for one in values)
        self._updates.set(self._flows, data=_lines(flows) | _flow_styles(data))
        self._updates.set(self._dots, data=_points(iterates[:: max(len(t) // _DOTS_IN_TIME, 1)]))

        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        margin = _MARGIN * ((high - low) or abs(high) or 1.0)
        self._updates.set(self.plot.x_range, start=0.0, end=t[-1])
        self._updates.set(self.plot.y_range, start=low - margin, end=high + margin)
        self.plot.yaxis.ticker, self.plot.yaxis.formatter = self._ticks[is_log]
        self.plot.title.text = title if known.size else f"{title}: none to show"

    def move_to(self, t: float) -> None:
        self._updates.set(self._now, location=t)


class Panels:
    def __init__(self, updates: BatchedUpdate) -> None:
        self.overlay = Overlay(updates)
        self._timelines = [Timeline(name, updates) for name in ("gap", "distance", "energy")]
        self._gap, self._distance, self._energy = self._timelines
        self.plots = [self.overlay.plot, *(timeline.plot for timeline in self._timelines)]

    def show(self, data: PlotData) -> None:
        self.overlay.show(data)
        gap = "|T|²" if data.result.problem.is_operator else "gap f − f⋆"
        self._gap.show(data, "value f" if data.result.run.gap is None else gap, data.gaps)
        self._distance.show(data, "distance |xₖ − X(tₖ)|", data.distances)
        self._energy.show(data, "energy E", data.energies)

    def move_to(self, data: PlotData, k: int) -> None:
        self.overlay.move_to(data, k)
        for timeline in self._timelines:
            timeline.move_to(float(data.result.run.t[k]))


def table_html(data: PlotData) -> str:
    """The table and the notes of `compare`, with each flow's colour."""
    result = data.result
    heading, (_, of_iterates, *of_flows) = result._summary()
    verdicts = [*result.verdicts.values(), result.method_verdict]
    blocks = []
    for track, row, verdict in zip(data.scene.tracks, [*of_flows, of_iterates], verdicts, strict=True):
        label, *measured, judged = map(escape, row)
        cells = "".join(f'<td class="number">{cell}</td>' for cell in measured)
        line = "solid" if track.props["linestyle"] == "-" else "dashed" if track.is_flow else "dotted"
        key = f'<span class="key" style="border-top: 4px {line} {track.props["color"]}"></span>'
        kind = "verdict rises" if verdict is not None and verdict.monotone is False else "verdict"
        blocks.append(
            f'<tbody><tr><td class="name">{key}{label}</td>{cells}</tr>'
            f'<tr><td colspan="4" class="{kind}">energy: {judged}</td></tr></tbody>'
        )
    header = (
        "<thead><tr><th></th><th>largest<br>distance</th><th>final<br>distance</th><th>final<br>gap</th></tr></thead>"
    )
    return "".join(f"<p>{escape(line)}</p>" for line in heading) + f"<table>{header}{''.join(blocks)}</table>"


def notes_html(data: PlotData) -> str:
    return "".join(f'<p class="note">Note: {escape(note)}</p>' for note in data.result.notes)


def equations_html(call: CompareCall) -> str:
    """The method's step and each flow's ODE, for MathJax."""
    entries: list[Dynamics] = [call.method, *call.solved.values()]
    return "".join(_equation(entry) for entry in entries)


def _equation(entry: Dynamics) -> str:
    math = entry._repr_latex_()
    if math is None:
        return ""
    # With no angle brackets, nothing in it can be read as HTML, even if it ends the mathematics early.
    latex = math.replace("$", "").removeprefix(r"\displaystyle").replace("<", r"\lt ").replace(">", r"\gt ")
    title = escape(entry.describe().title).replace("$", "&#36;").replace("\\", "&#92;")
    typeset = "".join(rf"<span>\({part}\)</span>" for part in _parts(latex))
    return f'<h2>{title}</h2><div class="equation">{typeset}</div>'


def _parts(latex: str) -> list[str]:
    """The equations of a system, between which the line may break."""
    parts = latex.split(r"\quad")
    is_whole = all(part.count("{") == part.count("}") and r"\begin" not in part for part in parts)
    return parts if is_whole else [latex]


def message_html(text: str) -> str:
    return f'<p class="message" role="alert">{escape(text)}</p>'


def code_html(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"
