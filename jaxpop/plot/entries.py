"""What a key lists. Each Axes keeps its own, drawn or not, so that panels can share one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from numpy.typing import NDArray

from jaxpop.analyses.kinds import ESCAPES, Kind
from jaxpop.plot.palette import KIND_COLOURS, MASKED, MASKED_COLOUR, PENDING_STYLE, Palette

Handle = Artist | tuple[Patch, ...]
Entries = dict[str, Handle]
"""Legend text → handle."""
Scales = Sequence[tuple[str, ScalarMappable]]

_KEY = "_jaxpop_key"


class Key(NamedTuple):
    entries: Entries
    scales: Scales = ()
    #: How many points have each period, and its colour.
    periods: Mapping[int, int] = {}
    colours: Mapping[int, str] = {}
    #: Of curves that are drawn over a map.
    lines: Mapping[str, Handle] = {}

    def with_periods(self, kind: NDArray, period: NDArray, palette: Palette) -> "Key":
        periods, counts = np.unique(period[kind == Kind.PERIODIC], return_counts=True)
        counted = dict(zip(periods.astype(int).tolist(), counts.tolist()))
        return self._replace(periods=counted, colours={p: palette.period(p) for p in counted})


def key_of(ax: Axes) -> Key:
    return getattr(ax, _KEY, Key({}))


def keep_key(ax: Axes, key: Key) -> None:
    setattr(ax, _KEY, key)


def keep_lines(ax: Axes, lines: Entries) -> None:
    keep_key(ax, key_of(ax)._replace(lines={**key_of(ax).lines, **lines}))


def swatch(*colours: ColorType) -> Handle:
    """Return a legend handle: one colour, or stripes of several."""
    if len(colours) == 1:
        return Patch(facecolor=colours[0], edgecolor="#808080", linewidth=0.4)
    return tuple(Patch(facecolor=colour, linewidth=0) for colour in colours)


def shades_swatch(shades: Colormap) -> Handle:
    return swatch(*shades(np.linspace(0, 1, 6)))


def kind_name(kind: Kind) -> str:
    return "quasi-periodic" if kind == Kind.QUASIPERIODIC else kind.name.lower()


def period_entries(key: Key, rows: int) -> Entries:
    """List the commonest periods in ascending order, with one entry for all beyond `rows`."""
    ranked = sorted(key.periods, key=lambda period: (-key.periods[period], period))
    listed = rows - 1 if len(ranked) > rows else len(ranked)
    entries = {f"period {each}": swatch(key.colours[each]) for each in sorted(ranked[:listed])}
    if rest := ranked[listed:]:
        entries[f"{len(rest)} other periods"] = swatch(*(key.colours[each] for each in rest[:4]))
    return entries


def kind_entries(kind: NDArray, colours: Mapping[Kind, str] = KIND_COLOURS) -> Entries:
    """List the kinds that occur, other than cycles: attractors first, and pending last."""
    counts = np.bincount(kind.ravel(), minlength=MASKED + 1)
    order = [Kind.EQUILIBRIUM, Kind.QUASIPERIODIC, Kind.FLUCTUATING, Kind.CHAOTIC]
    order += [Kind.EXTINCT, *ESCAPES, Kind.UNRESOLVED]
    entries = {kind_name(each): swatch(colours[each]) for each in order if counts[each]}
    if counts[MASKED]:
        entries["masked"] = swatch(MASKED_COLOUR)
    if counts[Kind.PENDING]:
        entries[kind_name(Kind.PENDING)] = Patch(**PENDING_STYLE)
    return entries
