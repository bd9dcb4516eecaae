"""The four plots of the page. They are made once, and only their data change."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import (
    AdaptiveTicker,
    BasicTicker,
    BasicTickFormatter,
    ColumnDataSource,
    CustomJSTickFormatter,
    PointDrawTool,
    Range1d,
    ResetTool,
    WheelZoomTool,
)
from bokeh.models.annotations import Span
from bokeh.plotting import figure

from discretizations.core.arrays import Array
from nsa_ode.explorer.delivery import Delivery
from nsa_ode.explorer.picture import Ground, Picture
from nsa_ode.plot.palette import BLUE, GREY, INK, VERMILION
from nsa_ode.plot.thinning import spaced
from nsa_ode.studies.projection import Viewport

_LINE_WIDTH = 2.0  # pixels, which still show on a projector
_RIM = 0.7  # pixels by which a flow is wider than the next, so that it shows where they coincide
_DOT = 6  # pixels
_DOTS_ACROSS = 70  # that fit side by side across the overlay, with the flow showing between them
_DOTS_IN_TIME = 100
_LOG_RANGE = 30  # values that span more than this factor are drawn by their logarithms
_MARGIN = 0.05
_FLOW_COLUMNS = ("xs", "ys", "colour", "dash", "width")
_POWER_OF_TEN = 'return "10" + [...String(Math.round(tick))].map(c => "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"["0123456789-".indexOf(c)]).join("")'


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


def _flow_looks(picture: Picture) -> dict[str, Any]:
    looks = [track.look for track in picture.scene.tracks[:-1]]
    return {
        "colour": [look["color"] for look in looks],
        "dash": ["solid" if look["linestyle"] == "-" else "dashed" for look in looks],
        "width": [_LINE_WIDTH + _RIM * later for later in reversed(range(len(looks)))],
    }


def _draw_flows(plot: Any, source: ColumnDataSource, width: str | float = "width", alpha: float = 1.0) -> None:
    plot.multi_line("xs", "ys", source=source, color="colour", line_dash="dash", line_width=width, alpha=alpha)


class Overlay:
    """The iterates on the flows, up to a chosen step. The rest of each flow is faint, and x0 can be dragged."""

    def __init__(self, delivery: Delivery) -> None:
        self._delivery = delivery
        self.plot = plot = _figure("overlay", "")
        self.start = _source("start", "x", "y")
        self._contours, self._feasible = _source("contours", "xs", "ys"), _source("feasible", "xs", "ys")
        self._whole, self._trails = (_source(name, *_FLOW_COLUMNS) for name in ("flows", "trails"))
        self._dots, self._minimiser = _source("iterates", "x", "y"), _source("minimiser", "x", "y")
        self._heads = _source("heads", "x", "y", "colour")
        self._ground: Ground | None = None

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

    def show(self, picture: Picture) -> None:
        if picture.ground is not self._ground:
            self._lay(picture.ground)
        *flows, iterates = picture.scene.curves
        self._delivery.set(self._whole, data=_lines(flows) | _flow_looks(picture))
        self.start.data = {"x": [iterates[0, 0]], "y": [iterates[0, 1]]}

    def move_to(self, picture: Picture, k: int) -> None:
        so_far = [curve[: picture.rows(index)[k] + 1] for index, curve in enumerate(picture.scene.curves)]
        *flows, iterates = so_far
        looks, window = _flow_looks(picture), picture.ground.window
        self._delivery.set(self._trails, data=_lines(flows) | looks)
        self._delivery.set(
            self._dots, data=_points(iterates[spaced((iterates - window.low) / window.size, 1 / _DOTS_ACROSS)])
        )
        self._delivery.set(
            self._heads, data=_points(np.array([curve[-1] for curve in so_far])) | {"colour": [*looks["colour"], INK]}
        )

    def _lay(self, ground: Ground) -> None:
        self._ground = ground
        self._delivery.set(self._contours, data=_lines(ground.contours))
        self._delivery.set(self._feasible, data=_lines([] if ground.boundary is None else [ground.boundary]))
        self._delivery.set(
            self._minimiser, data=_points(np.empty((0, 2)) if ground.minimiser is None else ground.minimiser[None])
        )
        self.plot.xaxis.axis_label, self.plot.yaxis.axis_label = ground.axis_labels
        self._frame()

    def _on_resize(self, attr: str, old: int, new: int) -> None:
        self._pixels[attr] = new
        self._frame()
        self._delivery.send()

    def _frame(self) -> None:
        """Show the ground's window, widened to the plot's own shape if it is to scale."""
        if self._ground is None:
            return
        window, pixels = self._ground.window, np.array(list(self._pixels.values()))
        if self._ground.is_to_scale and pixels.all():
            window = Viewport.centred(window.centre, pixels * (window.size / pixels).max())
        for shown, low, high in zip((self.plot.x_range, self.plot.y_range), window.low, window.high, strict=True):
            self._delivery.set(shown, start=low, end=high, reset_start=low, reset_end=high)


class Timeline:
    """One quantity against time, with a rule at the chosen step."""

    def __init__(self, name: str, delivery: Delivery) -> None:
        self._delivery = delivery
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

    def show(self, picture: Picture, title: str, series: Sequence[Array]) -> None:
        t, values = picture.result.run.t, np.array(series)
        known = values[np.isfinite(values)]
        is_log = bool(known.size and 0 < _LOG_RANGE * known.min() < known.max())
        if is_log:
            values, known = np.log10(values), np.log10(known)
        *flows, iterates = (np.column_stack([t, one]) for one in values)
        self._delivery.set(self._flows, data=_lines(flows) | _flow_looks(picture))
        self._delivery.set(self._dots, data=_points(iterates[:: max(len(t) // _DOTS_IN_TIME, 1)]))

        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        margin = _MARGIN * ((high - low) or abs(high) or 1.0)
        self._delivery.set(self.plot.x_range, start=0.0, end=t[-1])
        self._delivery.set(self.plot.y_range, start=low - margin, end=high + margin)
        self.plot.yaxis.ticker, self.plot.yaxis.formatter = self._ticks[is_log]
        self.plot.title.text = title if known.size else f"{title}: none to show"

    def move_to(self, t: float) -> None:
        self._delivery.set(self._now, location=t)


class Panels:
    def __init__(self, delivery: Delivery) -> None:
        self.overlay = Overlay(delivery)
        self._timelines = [Timeline(name, delivery) for name in ("gap", "distance", "energy")]
        self._gap, self._distance, self._energy = self._timelines
        self.plots = [self.overlay.plot, *(timeline.plot for timeline in self._timelines)]

    def show(self, picture: Picture) -> None:
        self.overlay.show(picture)
        self._gap.show(picture, "value f" if picture.result.run.gap is None else "gap f − f⋆", picture.gaps)
        self._distance.show(picture, "distance |xₖ − X(tₖ)|", picture.distances)
        self._energy.show(picture, "energy E", picture.energies)

    def move_to(self, picture: Picture, k: int) -> None:
        self.overlay.move_to(picture, k)
        for timeline in self._timelines:
            timeline.move_to(float(picture.result.run.t[k]))
