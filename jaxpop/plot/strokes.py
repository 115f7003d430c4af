"""Lines that are solid where stable and dashed elsewhere, with their special points."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from jaxpop.plot.canvas import SMALL_TEXT

_LINE: dict[str, Any] = {"color": "black", "linewidth": 1.0}
_DASHES = (0, (3, 2))
_LETTER = 0.012  # about the width of one, as a share of the axes
_HALO = withStroke(linewidth=2, foreground="white")  # keeps text legible over a map


def draw_stretches(
    ax: Axes, x: NDArray, y: NDArray, stable: NDArray, style: Mapping[str, Any]
) -> None:
    """A piece between two points is stable if both of them are."""
    style = _LINE | normalize_kwargs(dict(style), Line2D)
    first = 0
    for is_stable, pieces in groupby(stable[:-1] & stable[1:]):
        last = first + len(list(pieces))
        own = style if is_stable else style | {"linestyle": _DASHES}
        ax.plot(x[first : last + 1], y[first : last + 1], **own)
        style.pop("label", None)
        first = last


def mark_events(ax: Axes, x: NDArray, y: NDArray, events: NDArray) -> None:
    marked = np.flatnonzero(events != "")
    if marked.size:
        ax.plot(x[marked], y[marked], "o", color="black", markerfacecolor="white", markersize=4)
    left, right = ax.get_xlim()
    for index in marked:
        is_cramped = (x[index] - left) / (right - left) < _LETTER * len(events[index])
        label = ax.annotate(
            str(events[index]),
            (x[index], y[index]),
            xytext=(6, 0) if is_cramped else (-4, 3),
            textcoords="offset points",
            ha="left" if is_cramped else "right",
            fontsize=SMALL_TEXT,
            path_effects=[_HALO],
        )
        label.set_in_layout(False)


def stability_key(ax: Axes, stable: NDArray, texts: tuple[str, str]) -> None:
    """Explain the dashes, if there are any."""
    if not stable.all():
        handles = [Line2D([], [], color="black", linewidth=1, linestyle=s) for s in ("-", _DASHES)]
        ax.legend(handles, texts, frameon=False, fontsize=SMALL_TEXT)
