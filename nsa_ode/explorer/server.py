"""The Bokeh application: one `Page` for each browser session, served on the loopback interface only."""

import base64
import io
import itertools
import logging
import socket
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column
from bokeh.models import CustomJS
from bokeh.models.widgets import Div, Slider
from bokeh.server.auth_provider import NullAuth
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.web import HTTPError, RequestHandler

import nsa_ode
from discretizations.core.errors import Error
from discretizations.core.progress import Progress
from nsa_ode.explorer.controls import FORMATS, Controls
from nsa_ode.explorer.panels import (
    TEXT_CSS,
    BatchedUpdate,
    Panels,
    code_html,
    equations_html,
    message_html,
    notes_html,
    table_html,
)
from nsa_ode.explorer.plot_data import PlotData, plot_data_of
from nsa_ode.explorer.request import CompareCall, Menu, PageRequest, resolve_request, script_for
from nsa_ode.explorer.worker import TimeLimitExceeded, Worker

_TEMPLATE = Path(__file__).with_name("page.html")
_DOTS_PER_INCH = 150
_PLACES_OF_X0 = 3  # digits of a dragged x0, relative to the plot's width; a mouse is no more precise
_DOWNLOAD = """
const {name, content} = cb_obj.tags[0]
const href = "data:application/octet-stream;base64," + content
Object.assign(document.createElement("a"), {download: name, href}).click()
"""

_LONGEST_MESSAGE = 100_000  # bytes from the page, which sends only the values of its widgets


def _div(name: str, math: bool = False) -> Div:
    return Div(
        name=name, css_classes=[name], disable_math=not math, stylesheets=[TEXT_CSS], margin=0, width_policy="max"
    )


class Page:
    def __init__(self, menu: Menu, document: Document) -> None:
        self._menu, self._document = menu, document
        self._controls = Controls(menu, self._ask)
        self._comparing, self._saving = Worker(), Worker()
        self._asked = self._shown = 0  # requests are numbered, since answers may come out of order
        self._files = itertools.count()
        self._data: PlotData | None = None
        self._shown_request: PageRequest | None = None

        self._time = Slider(name="time", css_classes=["time"], start=0, end=1, value=1, step=1, tooltips=False)
        self._time.update(sizing_mode="stretch_width", margin=(0, 44, 4, 56), title="time")
        self._message, self._script, self._numbers, self._notes = map(_div, ("message", "script", "numbers", "notes"))
        self._equations = _div("equations", math=True)
        self._script.visible = False
        words = column(self._message, self._script, self._numbers, self._equations, self._notes, name="words")
        words.update(sizing_mode="stretch_width", styles={"font-size": "inherit"})
        self._updates = BatchedUpdate(carrier=words)
        self._panels = Panels(self._updates)

        self._listen()
        document.title = "nsa-ode explorer"
        document.template = _TEMPLATE.read_text(encoding="utf-8")  # type: ignore[assignment]  # text extends Bokeh's
        for root in (self._controls.layout, *self._panels.plots, self._time, words):
            document.add_root(root)

    def _listen(self) -> None:
        self._document.on_event(DocumentReady, lambda event: self._ask())
        self._document.on_session_destroyed(lambda context: self._comparing.stop())
        self._panels.overlay.start.on_change("data", self._on_drag)
        self._time.on_change("value", self._on_time)
        self._controls.python.on_change("active", lambda attr, old, new: self._script.update(visible=new))
        self._controls.save.on_click(self._on_save)
        self._controls.save.js_on_change("tags", CustomJS(code=_DOWNLOAD))

    def _ask(self) -> None:
        self._asked += 1
        self._comparing.submit(partial(self._answer, self._asked, self._controls.request))
        self._updates.send(state="working")

    def _answer(self, number: int, request: PageRequest, progress: Progress) -> None:
        """Compute the comparison. This runs in the worker's thread, so it must not touch the document."""
        call = None
        try:
            call = resolve_request(self._menu, request)
            background = None if self._data is None else self._data.background
            data = plot_data_of(call.run(progress), request.problem_key, background)
        except (Exception, TimeLimitExceeded) as error:
            self._later(partial(self._show, number, call, _error_message(error)))
        else:
            self._later(partial(self._show, number, call, data))

    def _later(self, change: Callable[[], None]) -> None:
        if self._document.session_context is not None:  # otherwise the session has closed
            self._document.add_next_tick_callback(change)

    def _show(self, number: int, call: CompareCall | None, outcome: PlotData | str) -> None:
        """Show the plots, or an error message. An answer that is older than the one on display is dropped."""
        if number < self._shown:
            return
        self._shown, is_latest = number, number == self._asked
        with self._controls.silenced():
            self._updates.set(self._script, text="" if call is None else code_html(script_for(self._menu, call)))
            if call is not None:
                self._updates.set(self._equations, text=equations_html(call))
                if is_latest:
                    self._controls.show(call)
            if isinstance(outcome, str):
                self._write(message=message_html(outcome))
            else:
                self._shown_request = None if call is None else call.request
                self._show_data(outcome)
        self._controls.save.disabled = isinstance(outcome, str)
        if is_latest:
            self._updates.send(state="failed" if isinstance(outcome, str) else "ready", answer=number)
        else:
            self._updates.send()

    def _write(self, message: str = "", numbers: str = "", notes: str = "") -> None:
        for div, html in ((self._message, message), (self._numbers, numbers), (self._notes, notes)):
            self._updates.set(div, text=html)

    def _show_data(self, data: PlotData) -> None:
        self._data = data
        self._write(numbers=table_html(data), notes=notes_html(data))
        self._panels.show(data)
        last = len(data.result.k) - 1
        self._time.update(end=last, value=round(last * self._time.value / self._time.end))
        self._move()

    def _move(self) -> None:
        if self._data is not None:
            t = self._data.result.run.t
            k = int(np.clip(self._time.value, 0, len(t) - 1))
            self._panels.move_to(self._data, k)
            self._updates.set(self._time, title=f"time t = {t[k]:.4g}, at step k")

    def _on_time(self, attr: str, old: float, new: float) -> None:
        if self._controls.is_listening:
            self._move()
            self._updates.send()

    def _on_drag(self, attr: str, old: Any, new: Any) -> None:
        request = self._controls.request
        if not self._controls.is_listening or self._data is None or self._shown_request is None:
            return
        if self._shown_request.problem_key != request.problem_key:  # the plots still show another problem
            return
        if len(new["x"]) == 1:  # the tool can also delete the point, which the next answer brings back
            places = _PLACES_OF_X0 - np.floor(np.log10(self._data.background.window.size)).astype(int)
            point = np.array(
                [round(float(new[side][0]), int(digits)) for side, digits in zip("xy", places, strict=True)]
            )
            request = request._replace(x0=tuple(self._data.start_at(point).tolist()))
        self._controls.ask(request)

    def _on_save(self) -> None:
        if self._data is not None and self._controls.format.value in FORMATS:
            self._saving.submit(partial(self._draw, self._data, self._controls.format.value))

    def _draw(self, data: PlotData, suffix: str, progress: Progress) -> None:
        """Send the figure of `nsa-ode compare` as a download, so that the page never chooses a path on the server."""
        from matplotlib.figure import Figure

        file = io.BytesIO()
        try:
            nsa_ode.plot.summary(data.result, Figure()).savefig(file, format=suffix, dpi=_DOTS_PER_INCH)
        except Exception as error:
            self._later(partial(self._show, self._shown, None, _error_message(error)))
            return
        content = base64.b64encode(file.getvalue()).decode()
        # The count makes the tags differ even if the same figure is saved twice, so the callback fires.
        download = {"name": f"compare.{suffix}", "content": content, "count": next(self._files)}
        self._later(partial(self._controls.save.update, tags=[download]))


def _error_message(error: BaseException) -> str:
    if isinstance(error, Error | TimeLimitExceeded):
        return str(error)
    logging.getLogger(__name__).error("A request failed.", exc_info=error)  # likely in the user's own code
    return f"{type(error).__name__}: {error}. The terminal has the traceback."


class _SameOriginAuth(NullAuth):
    """Checks the Host and Origin headers, against cross-site requests and DNS rebinding."""

    def __init__(self, hosts: list[str]) -> None:
        super().__init__()
        self._hosts = hosts

    @property
    def login_url(self) -> str:
        return "/"  # Bokeh asks for one, but nobody is sent there

    @property
    def get_user_async(self) -> Callable[..., Awaitable[Any]]:
        return self._authorise

    async def _authorise(self, handler: RequestHandler) -> str:
        host = handler.request.host
        if host not in self._hosts or handler.request.headers.get("Origin") not in (None, f"http://{host}"):
            raise HTTPError(403)
        return "local"


async def serve(menu: Menu, listening: socket.socket, until: Awaitable[None]) -> None:
    """Serve the page on a socket that is already bound."""

    def open_page(document: Document) -> None:
        Page(menu, document)  # the document's callbacks keep it alive

    address, port = listening.getsockname()
    hosts = [f"{address}:{port}", f"localhost:{port}"]
    application = BokehTornado(
        {"/": Application(FunctionHandler(open_page))},
        extra_websocket_origins=hosts,
        auth_provider=_SameOriginAuth(hosts),
        websocket_max_message_size_bytes=_LONGEST_MESSAGE,
    )
    http = HTTPServer(application)
    http.add_sockets([listening])
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    try:
        await until
    finally:
        server.stop()
        await http.close_all_connections()
