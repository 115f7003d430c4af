"""One key below a figure: for several panels, or for one too narrow to have a key beside it."""

from collections import Counter
from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend_handler import HandlerTuple

from jaxpop.plot.canvas import PANELS_HEIGHT, SMALL_TEXT
from jaxpop.plot.entries import Entries, Key, Scales, key_of, period_entries

#: The figure's attribute for the artists of its key.
_DRAWN = "_jaxpop_key_artists"
#: Periods are listed in up to so many rows.
_PERIOD_ROWS = 3
_TEXT = SMALL_TEXT - 1  # points
#: In letters' heights: the width of a letter, and of a handle with its spaces.
_LETTER, _HANDLE = 0.56, 3.0
#: The scales that shade one kind of attractor, with that kind and a shorter title.
_SHADED = {"rotation number": ("quasi-periodic", "rotation"), "Lyapunov exponent": ("chaotic", "λ")}


def draw_below(panels: Sequence[Axes]) -> None:
    """Draw all that the panels' keys hold, in place of any key that was drawn so before."""
    figure = panels[0].figure.figure
    assert isinstance(figure, Figure)
    for artist in getattr(figure, _DRAWN, ()):
        artist.remove()
    if not isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        figure.set_layout_engine("constrained")
    key = _merged(list(map(key_of, panels)))
    entries, bars = dict(key.entries), []
    for title, shading in key.scales:
        if title in _SHADED:
            # Beside the colours of periods, a shade only needs its range.
            (kind, word), (low, high) = _SHADED[title], shading.get_clim()
            places = max(0, 2 - int(np.ceil(np.log10(high - low))))
            text = f"{kind},\n{word} {low:.{places}f}–{high:.{places}f}"
            entries = {text if each == kind else each: handle for each, handle in entries.items()}
        else:
            bars.append(figure.colorbar(shading, ax=list(panels), aspect=30, pad=0.02))
            bars[-1].set_label(title.replace("\n", " "), fontsize=SMALL_TEXT)
            bars[-1].ax.tick_params(labelsize=_TEXT)
    width = figure.get_figwidth() * 72 / _TEXT
    periods = period_entries(key, _PERIOD_ROWS * _columns(["00 other periods"], width))
    entries = {**periods, **entries, **key.lines}
    legend = entries and figure.legend(
        cast(list[Artist], list(entries.values())),
        list(entries),
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        loc="outside lower center",
        ncols=_columns(list(entries), width),
        frameon=False,
        fontsize=_TEXT,
        handlelength=1.5,
        handletextpad=0.5,
        columnspacing=1,
        labelspacing=0.3,
        borderpad=0,
    )
    setattr(figure, _DRAWN, [*bars, legend] if legend else bars)
    if legend and (height := getattr(figure, PANELS_HEIGHT, None)):
        figure.set_figheight(height + legend.get_window_extent().height / figure.dpi)
    engine = figure.get_layout_engine()
    assert engine
    engine.execute(figure)


def _columns(texts: list[str], width: float) -> int:
    """Return the most columns in which these texts fit a width, given in letters' heights."""
    lengths = [max(map(len, text.split("\n"))) for text in texts]
    for count in range(8, 1, -1):
        parts = np.array_split(lengths * (count if len(lengths) == 1 else 1), count)
        if sum(_LETTER * part.max(initial=0) + _HANDLE for part in parts) < width:
            return count
    return 1


def _merged(keys: Sequence[Key]) -> Key:
    entries: Entries = {}
    lines: Entries = {}
    for key in keys:
        entries, lines = entries | key.entries, {**lines, **key.lines}
    colours = {period: colour for key in keys for period, colour in key.colours.items()}
    periods = sum((Counter(key.periods) for key in keys), Counter[int]())
    return Key(entries, _common_scales(keys), periods, colours, lines)


def _common_scales(keys: Sequence[Key]) -> Scales:
    """Widen the scales of one quantity to the range of all, which shades their panels anew."""
    groups: list[tuple[str, list[ScalarMappable]]] = []
    for title, shading in (scale for key in keys for scale in key.scales):
        for known, members in groups:
            first = members[0]
            if (known, first.cmap, type(first.norm)) == (title, shading.cmap, type(shading.norm)):
                members.append(shading)
                break
        else:
            groups.append((title, [shading]))
    for _, members in groups:
        limits = np.array([each.get_clim() for each in members])
        for each in members:
            each.set_clim(limits.min(), limits.max())
    return [(title, members[0]) for title, members in groups]
