"""Flows and iterates moving together."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from discretizations.core.errors import InputError
from nsa_ode.plot import style
from nsa_ode.plot.paths import overlay
from nsa_ode.storage import atomically
from nsa_ode.studies.compare import Comparison


def animate(result: Comparison, path: str | os.PathLike[str], *, frames: int = 60) -> Path:
    """Write the overlay as a GIF, in which the paths and the iterates grow on one clock."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    style.require(result, (Comparison,), "animate")
    if Path(path).suffix.lower() != ".gif" or frames < 2:
        raise InputError("An animation needs a path that ends in .gif, and at least two frames.")
    canvas: Any = FigureCanvasAgg(Figure(figsize=(6.0, 5.0), dpi=100, layout="constrained"))
    ax = overlay(result, canvas.figure.subplots())
    moving = {line: np.array(line.get_data()) for line in ax.lines if line.get_gid()}
    heads = {
        line: ax.plot([], [], "o", color=line.get_color(), markersize=6, zorder=line.get_zorder())[0] for line in moving
    }
    title = ax.set_title("k = 0", fontsize=10)
    artists = [*moving, *heads.values(), title]
    canvas.draw()
    canvas.figure.set_layout_engine("none")
    for artist in artists:
        artist.set_animated(True)
    title.set_text("")
    canvas.draw()  # only what stands still, so that each frame draws just what moves
    background, pictures = canvas.copy_from_bbox(canvas.figure.bbox), []
    for i in np.unique(np.round(np.linspace(0, 1, frames) ** 2 * (len(result.k) - 1)).astype(int)):  # slow at first
        canvas.restore_region(background)
        for line, points in moving.items():
            end = i if result.plane is None or line.get_gid() == "iterates" else result.plane.rows[i]
            line.set_data(*points[:, : end + 1])
            heads[line].set_data(*points[:, end : end + 1])
        title.set_text(f"k = {result.k[i]},  t = {result.run.t[i]:.3g}")
        for artist in artists:
            ax.draw_artist(artist)
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    with atomically(Path(path)) as scratch:
        pictures[0].save(
            scratch, save_all=True, append_images=pictures[1:], duration=[90] * (len(pictures) - 1) + [1500], loop=0
        )
    return Path(path)
