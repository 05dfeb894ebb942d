"""What the reports of all commands share. Import it inside `deliver`, so that only the root loads Matplotlib."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter

from mpidict.errors import reporting

_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titley": 1.0,  # finding each title a place would take a third of the time
    "legend.frameon": False,
    "text.parse_math": False,  # a dollar sign in a file name is a dollar sign
}


@contextmanager
def report(path: Path, title: str, size: tuple[float, float] = (12, 8)) -> Iterator[Figure]:
    """A figure that is saved to `path` when the block ends."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, dpi=110, layout="constrained")
        figure.suptitle(title, fontsize=13)
        yield figure
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log":  # its usual labels are formulas, which the style above turns off
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(LogFormatter())
        for text in figure.findobj(
            Text
        ):  # The name of a file need not be UTF-8, and no font can draw it then.
            text.set_text(text.get_text().encode(errors="replace").decode())
        with reporting(path):
            figure.savefig(path, pil_kwargs={"compress_level": 1})


def fixed_panels(figure: Any, mosaic: str, **margins: float) -> dict[str, Any]:
    """Fixed margins: fitting them draws the figure twice, while the other ranks have nothing to do."""
    figure.set_layout_engine(None)
    return figure.subplot_mosaic(mosaic, gridspec_kw={"right": 0.98, **margins})


def show_picture(axes: Any, pixels: np.ndarray, title: str) -> None:
    """`pixels` is (height, width, channels) from 0 to 1. Other than three channels show as their mean."""
    shown = np.clip(pixels if pixels.shape[2] == 3 else pixels.mean(axis=2), 0, 1)
    axes.imshow(
        shown,
        cmap="gray",
        vmin=0,
        vmax=1,
        interpolation="nearest" if max(shown.shape) < 450 else "antialiased",
    )
    axes.set_title(title)
    axes.set_axis_off()


def mosaic(tiles: np.ndarray) -> np.ndarray:
    """Atoms of (count, height, width, channels) side by side, each at full contrast, for `show_picture`."""
    count, height, width, channels = tiles.shape
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    peaks = np.abs(tiles).max(axis=(1, 2, 3), keepdims=True)
    framed = np.ones((down * across, height + 1, width + 1, channels))
    framed[:count, :height, :width] = 0.5 + 0.5 * tiles / np.where(peaks > 0, peaks, 1)
    rows = framed.reshape(down, across, height + 1, width + 1, channels).swapaxes(1, 2)
    return rows.reshape(down * (height + 1), across * (width + 1), channels)[:-1, :-1]
