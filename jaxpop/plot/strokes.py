"""Lines that are solid where stable and dashed elsewhere, with their special points."""

from collections.abc import Collection, Mapping
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from jaxpop.plot.canvas import SMALL_TEXT

Events = bool | str | Collection[str]
"""Which special points to mark: all, none, or those with these names."""

_LINE: dict[str, Any] = {"color": "black", "linewidth": 1.0}
_DASHES = (0, (3, 2))
_LETTER = 0.012  # about the width of one, as a share of the axes
_HALO = withStroke(linewidth=2, foreground="white")  # keeps text legible over a map


def draw_stretches(
    ax: Axes, x: NDArray, y: NDArray, stable: NDArray, style: Mapping[str, object]
) -> None:
    """Draw a line that is solid between two stable points, and dashed elsewhere.

    A label goes to the first solid stretch if there is one, so that a legend shows a solid line.
    """
    style = _LINE | normalize_kwargs(dict(style), Line2D)
    solid, first = stable[:-1] & stable[1:], 0
    label = style.pop("label", None)
    for is_stable, pieces in groupby(solid):
        last = first + len(list(pieces))
        own = style if is_stable else style | {"linestyle": _DASHES}
        if label is not None and first == solid.argmax():
            own = own | {"label": label}
        ax.plot(x[first : last + 1], y[first : last + 1], **own)
        first = last


def mark_events(ax: Axes, x: NDArray, y: NDArray, events: NDArray, wanted: Events) -> None:
    if isinstance(wanted, Collection):
        is_wanted = np.isin(events, [wanted] if isinstance(wanted, str) else list(wanted))
    else:
        is_wanted = np.full(events.shape, bool(wanted))
    marked = np.flatnonzero(is_wanted & (events != ""))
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
