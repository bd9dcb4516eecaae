"""The widgets, and the `PageRequest` that their values make up."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from numbers import Real
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import CustomJSTickFormatter
from bokeh.models.widgets import Button, MultiChoice, Select, Slider, TextInput, Toggle

from nsa_ode.explorer.request import (
    FORMULA,
    MAX_FLOWS,
    MAX_FORMULA_LENGTH,
    MAX_STEPS,
    CompareCall,
    Menu,
    PageRequest,
    accepts,
    initial_request,
)
from nsa_ode.studies.pairing.parameters import EQUIVALENTS

FORMATS = ("png", "pdf", "svg")

_DIGITS = 3  # significant digits of a slider's value, so that the script and the page show the same number
# In units of 1/L: from where iterates and flow coincide to where every explicit method diverges.
_ETA_RANGE = (1e-3, 4.0)
_P_RANGE = (0.5, 10.0)  # on both sides of p = 2, below which the energy can rise
_MAX_BETA = 3.0  # in units of 1/√L, in which a gradient step of 1/L has β = 1
_SLIDER_POSITIONS = 100  # positions of the β slider
_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (4, 0)}


def _log_slider(name: str, title: str, shown: str, start: float, end: float) -> Slider:
    formatter = CustomJSTickFormatter(code=f"return String({shown})")
    return Slider(name=name, title=title, start=start, end=end, value=start, step=0.02, format=formatter, **_WIDE)


class Controls:
    """Calls `changed` whenever the user has altered the `request`."""

    def __init__(self, menu: Menu, changed: Callable[[], None]) -> None:
        self.request = initial_request(menu)
        self._menu, self._changed, self._is_listening = menu, changed, True
        self._moved: set[str] = set()  # the sliders that the user has touched

        self._problem = Select(name="problem", title="Problem", **_WIDE)
        self._problem.update(options=list(menu.problem_titles.items()))
        self._formula = TextInput(name="formula", title="Formula, then Enter", max_length=MAX_FORMULA_LENGTH, **_WIDE)
        self._method = Select(name="method", title="Method", **_WIDE)
        self._flows = MultiChoice(name="chosen flows", title="Flows", max_items=MAX_FLOWS, **_WIDE)
        self._eta = _log_slider("eta", "step size η", f"Number((10 ** tick).toPrecision({_DIGITS}))", -3, 0)
        self._steps = _log_slider("steps", "steps", "Math.round(10 ** tick)", 1, math.log10(MAX_STEPS))
        self._p = Slider(name="p", title="damping p = r − 1", start=0, end=1, value=0, step=0.1, **_WIDE)
        self._beta = Slider(name="beta", title="Hessian damping β", start=0, end=1, value=0, **_WIDE)
        self._beta.format = CustomJSTickFormatter(code=f"return String(Number(tick.toPrecision({_DIGITS})))")
        self._reset = Button(name="reset", label="Reset", **_WIDE)
        self.save = Button(name="save", label="Save the figure", button_type="primary", **_WIDE)
        self.format = Select(name="format", width=68, margin=(4, 0, 4, 6))
        self.format.update(options=list(FORMATS), value=FORMATS[0])
        self.python = Toggle(name="python", label="Show the Python", **_WIDE)
        for widget in (self._problem, self._formula, self._method, self._flows, *self._sliders()):
            widget.css_classes = [str(widget.name).replace(" ", "-")]
            widget.stylesheets = [".bk-input { font-size: inherit; }"]  # it grows on a large screen

        for slider in self._sliders():
            slider.tooltips = False  # the title shows the value

        self._problem.value, self._formula.value = self.request.problem, self.request.formula
        self._steps.value = math.log10(self.request.steps)
        self._listen(self._problem, lambda key: self._on_problem(key, self.request.formula))
        self._listen(self._formula, lambda formula: self._on_problem(FORMULA, formula))
        self._listen(self._method, self._on_method)
        self._listen(self._flows, lambda keys: self.request._replace(flows=tuple(keys)))
        self._listen(self._eta, lambda power: self._with("eta", _rounded(10.0**power)))
        self._listen(self._p, lambda p: self._with("p", _rounded(p)))
        self._listen(self._beta, lambda beta: self._with("beta", _rounded(beta)))
        self._listen(self._steps, lambda power: self.request._replace(steps=round(10.0**power)))
        self._reset.on_click(lambda: self.ask(self.request._replace(x0=None, flows=None, values={})))

        saving = row(self.save, self.format, sizing_mode="stretch_width")
        choices = (self._problem, self._formula, self._method, self._flows)
        self.layout = column(*choices, *self._sliders(), self._reset, saving, self.python, sizing_mode="stretch_width")
        self.layout.name = "controls"

    def ask(self, request: PageRequest) -> None:
        self.request = request
        with self.silenced():
            self._problem.value = request.problem  # typing a formula chooses it
        self._changed()

    def show(self, call: CompareCall) -> None:
        """Update the widgets to the resolved parameters. A slider that the user has set is not moved."""
        problem, values, given = call.problem.entry, call.values, self.request.values
        with self.silenced():
            methods, flows = self._menu.methods.items(), self._menu.flows.items()
            self._method.update(options=[(key, item.title) for key, item in methods if accepts(item.entry, problem)])
            # This widget alone reads its labels as HTML.
            self._flows.options = [(key, escape(item.title)) for key, item in flows if accepts(item.entry, problem)]
            self._method.value, self._flows.value = call.method_key, call.flow_keys

            L = problem.L or 1.0
            ranges = {
                self._eta: (math.log10(_ETA_RANGE[0] / L), math.log10(_ETA_RANGE[1] / L)),
                self._p: _P_RANGE,
                self._beta: (0.0, _rounded(_MAX_BETA / L**0.5)),
            }
            self._beta.step = ranges[self._beta][1] / _SLIDER_POSITIONS
            for slider, (low, high) in ranges.items():
                value = values.get(str(slider.name))
                slider.disabled = not isinstance(value, Real)
                slider.styles = {"opacity": "0.35" if slider.disabled else "1"}
                if isinstance(value, Real) and not (slider.name in given and slider.name in self._moved):
                    place = math.log10(value) if slider is self._eta else float(value)
                    slider.update(start=min(low, place), end=max(high, place), value=place)

    @contextmanager
    def silenced(self) -> Iterator[None]:
        """Change widgets from code without triggering a new request."""
        before, self._is_listening = self._is_listening, False
        try:
            yield
        finally:
            self._is_listening = before

    @property
    def is_listening(self) -> bool:
        return self._is_listening

    def _sliders(self) -> tuple[Slider, ...]:
        return self._eta, self._p, self._beta, self._steps

    def _listen(self, widget: Any, request_for: Callable[[Any], PageRequest]) -> None:
        def changed(attr: str, old: Any, new: Any) -> None:
            if self._is_listening:
                self.ask(request_for(new))

        widget.on_change("value", changed)

    def _on_problem(self, key: str, formula: str) -> PageRequest:
        """Switch problem, and drop η, s and β, whose scale depends on L."""
        kept = {name: value for name, value in self.request.values.items() if name not in ("eta", "s", "beta")}
        return self.request._replace(problem=key, formula=formula, x0=None, values=kept)

    def _on_method(self, key: str) -> PageRequest:
        """Switch method. The step size is kept, and the flows and the damping return to the method's defaults."""
        kept = {name: value for name, value in self.request.values.items() if name not in EQUIVALENTS}
        return self.request._replace(method=key, flows=None, values=kept)

    def _with(self, name: str, value: float) -> PageRequest:
        self._moved.add(name)
        others = {other: old for other, old in self.request.values.items() if other != EQUIVALENTS.get(name)}
        return self.request._replace(values=others | {name: value}, method=self._method.value or self.request.method)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
