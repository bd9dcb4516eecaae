"""Flows and iterates moving together."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from discretizations.core.errors import InputError
from nsa_ode.io import atomically
from nsa_ode.plot import style
from nsa_ode.plot.paths import ITERATES_ID, overlay
from nsa_ode.studies.compare import Comparison

if TYPE_CHECKING:
    from PIL.Image import Image

_FRAME_MILLISECONDS, _LAST_FRAME_MILLISECONDS = 90, 1500


def animate(result: Comparison, path: str | os.PathLike[str], *, frames: int = 60) -> Path:
    """Write the overlay as a GIF, in which the paths and the iterates grow on one clock.

    Args:
        result: A comparison that kept its points.
        path: The file to write, which ends in .gif.
        frames: The most frames to draw. The early steps, in which most happens, get more of them.

    Example:
        >>> import tempfile
        >>> import discretizations as dz
        >>> from nsa_ode import compare, plot, problems
        >>> result = compare(dz.GradientDescent(0.1), problems.quadratic([[1.0]]), 10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plot.animate(result, f"{folder}/descent.gif", frames=2).name
        'descent.gif'
    """
    style.require(result, (Comparison,), "animate")
    if Path(path).suffix.lower() != ".gif" or frames < 2:
        raise InputError("An animation needs a path that ends in .gif, and at least two frames.")
    first, *rest = _pictures(result, frames)
    durations = [_FRAME_MILLISECONDS] * len(rest) + [_LAST_FRAME_MILLISECONDS]
    with atomically(Path(path)) as scratch:
        first.save(scratch, save_all=True, append_images=rest, duration=durations, loop=0)
    return Path(path)


def _pictures(result: Comparison, frames: int) -> "Iterator[Image]":
    """What stands still is drawn once, and each frame draws only what moves over it."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL.Image import fromarray

    figure = Figure(figsize=(6.0, 5.0), dpi=100, layout="constrained")
    canvas: Any = FigureCanvasAgg(figure)  # matplotlib gives its methods no types
    ax = overlay(result, figure.subplots())
    curves = {line: np.array(line.get_data()) for line in ax.lines if line.get_gid()}
    heads = {line: ax.plot([], [], "o", color=line.get_color(), markersize=6)[0] for line in curves}
    title = ax.set_title("$k = 0$", fontsize=10)
    moving = [*curves, *heads.values(), title]

    canvas.draw()  # lays the figure out, with room for the title
    figure.set_layout_engine("none")
    for artist in moving:
        artist.set_animated(True)
    title.set_text("")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    slow_at_first = np.linspace(0, 1, frames) ** 2
    for i in np.unique(np.round(slow_at_first * (len(result.k) - 1)).astype(int)):
        canvas.restore_region(background)
        for line, points in curves.items():
            end = i if result.plane is None or line.get_gid() == ITERATES_ID else result.plane.rows[i]
            line.set_data(*points[:, : end + 1])
            heads[line].set_data(*points[:, end : end + 1])
        title.set_text(f"$k = {result.k[i]}$,  $t = {result.run.t[i]:.3g}$")
        for artist in moving:
            ax.draw_artist(artist)
        yield fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
