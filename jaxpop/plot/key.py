"""The key to the right of a figure: a legend of what occurs, and colour scales beneath it."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerTuple
from matplotlib.ticker import Locator, LogLocator, MaxNLocator
from matplotlib.transforms import Bbox, ScaledTranslation
from numpy.typing import NDArray

from jaxpop.plot.canvas import SMALL_TEXT
from jaxpop.plot.entries import Entries, Key, keep_key, keep_lines, key_of, period_entries
from jaxpop.plot.shared_key import draw_below

#: In inches: a figure of less width has its key below.
_NARROW = 4.5
_PERIOD_ROWS = (5, 15)  # the least and the most
_ROW_PITCH = 11  # points
_GAP, _SCALE_WIDTH, _SCALE_HEIGHT, _SCALE_PITCH = 10, 80, 6, 38  # points
# Where a legend holds its entries: matplotlib itself keeps only the first stripe of a swatch.
_ENTRIES = "_jaxpop_entries"


Panels = TypeVar("Panels", bound=Axes | Iterable[Axes])


def legend(ax: Panels) -> Panels:
    """Add whatever was drawn with a `label` to the key on the right of `ax`.

    The periods, kinds and scales that are there stay, whereas `ax.legend()` would replace them.
    Several Axes of one figure get one key, below them all, and their colour scales become one.

    Examples:
        >>> ax = jp.plot.bifurcation(jp.scan(jp.models.logistic(), {"r": [2.8, 3.2]}))
        >>> lines = ax.plot(3, 0.6, "k*", label="our lake")
        >>> [text.get_text() for text in jp.plot.legend(ax).get_legend().get_texts()]
        ['period 1', 'period 2', 'mean', 'our lake']
    """
    if not isinstance(ax, Axes) or is_narrow(ax):
        _share(list(np.ravel(np.array(ax, object))))
        return ax
    handles, texts = ax.get_legend_handles_labels()
    before = ax.get_legend()
    entries: Entries = {}
    if before is not None:
        plain = zip((text.get_text() for text in before.get_texts()), before.legend_handles)
        entries = getattr(before, _ENTRIES, dict(plain))
    after = _draw_legend(ax, entries | {t: h for t, h in zip(texts, handles) if t not in entries})
    places = [bar.get_axes_locator() for bar in ax.child_axes]
    scales = [place for place in places if isinstance(place, _ScaleLocator)]
    for scale in scales:
        scale.legend = after
    if not hasattr(before, _ENTRIES):
        _make_room(ax, after, bool(scales))
    return ax


def add_key(ax: Axes, key: Key, is_shown: bool = True) -> None:
    """Keep the key for `legend`, and draw it if it `is_shown`."""
    keep_key(ax, key := key._replace(lines=key_of(ax).lines))
    if not (is_shown and (key.entries or key.periods or key.scales)):
        return
    if is_narrow(ax):
        draw_below([ax])
        return
    height = ax.bbox.height * 72 / ax.figure.dpi
    rows = int((height - len(key.scales) * _SCALE_PITCH) / _ROW_PITCH) - len(key.entries)
    legend = _draw_legend(ax, period_entries(key, int(np.clip(rows, *_PERIOD_ROWS))) | key.entries)
    for place, (title, shading) in enumerate(key.scales):
        _draw_scale(ax, legend, place, title, shading)
    _make_room(ax, legend, bool(key.scales))


def is_narrow(ax: Axes) -> bool:
    """Return whether it is alone in a figure that has no room for a key beside it."""
    figure = ax.figure.figure
    panels = [each for each in figure.axes if each.get_label() != "<colorbar>"]
    return figure.get_figwidth() < _NARROW and len(panels) == 1


def _share(panels: list[Axes]) -> None:
    if not panels or not all(isinstance(each, Axes) for each in panels):
        raise TypeError("expected an Axes, or several of one figure")
    if len({id(each.figure.figure) for each in panels}) > 1:
        raise ValueError("panels that share a key must be of one figure; see jp.plot.subplots")
    for ax in panels:
        handles, texts = ax.get_legend_handles_labels()
        keep_lines(ax, dict(zip(texts, handles)))
        scales = [bar for bar in ax.child_axes if isinstance(bar.get_axes_locator(), _ScaleLocator)]
        for own in (*scales, *(each for each in ax.get_children() if isinstance(each, Legend))):
            own.remove()
    draw_below(panels)


def _draw_legend(ax: Axes, entries: Entries) -> Legend:
    legend = ax.legend(
        list(entries.values()),
        list(entries),
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        loc="upper left",
        bbox_to_anchor=(1, 1),
        bbox_transform=ax.transAxes + ScaledTranslation(_GAP / 72, 0, ax.figure.dpi_scale_trans),
        borderaxespad=0,
        borderpad=0,
        frameon=False,
        fontsize=SMALL_TEXT,
        handlelength=1.6,
        handleheight=0.9,
        labelspacing=0.35,
    )
    setattr(legend, _ENTRIES, entries)
    return legend


def _draw_scale(ax: Axes, legend: Legend, place: int, title: str, shading: ScalarMappable) -> None:
    bar = ax.inset_axes((1, 0, 0.1, 0.1))
    is_log = isinstance(shading.norm, LogNorm)
    ticks, form = _ticks(*shading.get_clim(), is_log), "%g" if is_log else None
    ax.figure.colorbar(shading, cax=bar, orientation="horizontal", ticks=ticks, format=form)
    bar.minorticks_off()
    bar.set_axes_locator(_ScaleLocator(legend, place, title.count("\n")))
    bar.set_title(title, fontsize=SMALL_TEXT, loc="left", pad=3, y=1)
    bar.tick_params(labelsize=SMALL_TEXT - 1, length=2, width=0.4, pad=1.5)
    bar.xaxis.get_offset_text().set_fontsize(SMALL_TEXT - 1)
    bar.spines["outline"].set_linewidth(0.4)


def _ticks(least: float, most: float, is_log: bool) -> NDArray:
    if (least, most) == (0, 1):
        return np.array([0, 0.5, 1])
    # Ticks keep clear of the ends, where their text would stick out.
    low, high = (LogNorm if is_log else Normalize)(least, most).inverse(np.array([0.06, 0.94]))
    locator: Locator = MaxNLocator(4, steps=[1, 2, 5, 10])
    if is_log and high > 5 * low:
        locator = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=99)
    ticks = np.array(locator.tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    while len(ticks) > 2 and len(ticks) * max(len(f"{tick:.6g}") for tick in ticks) > 14:
        # Long numbers would run into each other. Zero stays, if it is among them.
        ticks = ticks[int(np.argmax(ticks == 0)) % 2 * (len(ticks) > 3) :: 2]
    return ticks


class _ScaleLocator:
    """Places a scale under the legend at each drawing, so that it follows any later layout."""

    def __init__(self, legend: Legend, place: int, further_lines: int) -> None:
        self.legend = legend
        #: In points. The last scale's title may have further lines.
        self.drop = 28 + place * _SCALE_PITCH + further_lines * _ROW_PITCH

    def __call__(self, bar: Artist, renderer: RendererBase) -> Bbox:
        point = bar.figure.dpi / 72
        box = self.legend.get_window_extent(renderer)
        bottom = box.y0 - self.drop * point
        pixels = Bbox.from_bounds(box.x0, bottom, _SCALE_WIDTH * point, _SCALE_HEIGHT * point)
        return pixels.transformed(bar.figure.transSubfigure.inverted())


def _make_room(ax: Axes, legend: Legend, has_scales: bool) -> None:
    """Settle the size of the axes, taking the key's width from them if no layout engine will."""
    figure = ax.figure.figure
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        return
    point = figure.dpi / 72
    width = max(legend.get_window_extent().width, has_scales * _SCALE_WIDTH * point) + _GAP * point
    box = ax.get_position()
    kept = max(0.5, 1 - width / ax.bbox.width)
    ax.set_position((box.x0, box.y0, kept * box.width, box.height))
    ax.set_in_layout(True)  # set_position opts out of a later tight_layout
