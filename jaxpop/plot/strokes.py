"""Lines that are solid where stable and dashed elsewhere, with their special points."""

from collections.abc import Collection, Mapping
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from jaxpop.plot.canvas import SMALL_TEXT
from jaxpop.plot.entries import Entries, keep_lines
from jaxpop.plot.labels import few_labels, label_lines

Events = bool | str | Collection[str]
"""Which special points to mark: all, none, or those with these names."""

_LINE: dict[str, Any] = {"color": "black", "linewidth": 1.0}
_DASHES = (0, (3, 2))


def draw_stretches(
    ax: Axes,
    x: NDArray,
    y: NDArray,
    stable: NDArray,
    style: Mapping[str, object],
    thinning: float = 1,
) -> None:
    """Draw a line that is solid between two stable points, and dashed elsewhere.

    A label goes to the first solid stretch if there is one, so that a legend shows a solid line.
    """
    whole = _LINE | normalize_kwargs(dict(style), Line2D)
    dashed = {"linestyle": _DASHES, "linewidth": thinning * whole["linewidth"]}
    solid, first = stable[:-1] & stable[1:], 0
    label = whole.pop("label", None)
    for is_stable, pieces in groupby(solid):
        last = first + len(list(pieces))
        own = whole if is_stable else whole | dashed
        if label is not None and first == solid.argmax():
            own = own | {"label": label}
        ax.plot(x[first : last + 1], y[first : last + 1], **own)
        first = last


def is_wanted(events: NDArray, wanted: Events) -> NDArray:
    if isinstance(wanted, Collection):
        return np.isin(events, [wanted] if isinstance(wanted, str) else list(wanted))
    return (events != "") & bool(wanted)


def mark_events(
    ax: Axes, x: NDArray, y: NDArray, events: NDArray, wanted: Events, names: NDArray | None = None
) -> None:
    """Mark the wanted events, and write their names: of all if they were listed, else of a few."""
    names = events if names is None else np.where(names != "", names, events)
    marked = np.flatnonzero((is_wanted(events, wanted) | is_wanted(names, wanted)) & (events != ""))
    if not marked.size:
        return
    ax.plot(x[marked], y[marked], "o", color="black", markerfacecolor="white", markersize=4)
    # The first of each name matters most.
    repeats = [np.sum(names[marked[:k]] == names[row]) for k, row in enumerate(marked)]
    points, rows = np.stack([x, y], axis=-1), marked[np.argsort(repeats, kind="stable")]
    most = np.inf if isinstance(wanted, Collection) else few_labels(ax)
    label_lines(ax, [(str(names[row]), points[[row]]) for row in rows], points, most)


def stability_entries(stable: NDArray, texts: tuple[str, str]) -> Entries:
    """Explain the dashes, if there are any."""
    handles = [Line2D([], [], color="black", linewidth=1, linestyle=s) for s in ("-", _DASHES)]
    return {} if stable.all() else dict(zip(texts, handles))


def add_inner_key(ax: Axes, entries: Entries) -> None:
    """Draw a short key inside the Axes, unless they have one."""
    keep_lines(ax, entries)
    if entries and ax.get_legend() is None:
        ax.legend(list(entries.values()), list(entries), frameon=False, fontsize=SMALL_TEXT)
