"""The share of a scan's draws that have some outcome."""

import functools
import math
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from numpy.typing import NDArray

from jaxpop.analyses.kinds import Kind
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.numbers import whole_number
from jaxpop.plot import palette
from jaxpop.plot.cells import hatch
from jaxpop.plot.entries import Entries, kind_name
from jaxpop.plot.numeric import Scale, draw_variable, sides_of
from jaxpop.plot.raster import Side, read
from jaxpop.scans.drawn import DRAW, has_draws
from jaxpop.scans.variables import check_is_scan

Kinds = Kind | str | Iterable[Kind | str] | None
Periods = int | Iterable[int] | None

#: These say nothing of where the orbit ends up.
_UNDECIDED = (Kind.PENDING, Kind.UNRESOLVED, Kind.FAILED)
#: A map is hatched where a greater share of the draws is undecided, and could move its colour.
_NOTICEABLE = 0.05
_POINTS_PER_READ = 2**23
_TITLE_WIDTH = 24  # characters


def probability(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    kind: Kinds = None,
    period: Periods = None,
    legend: bool = True,
) -> Axes:
    """Draw the share of draws with some outcome, as a map over two axes or as a line along one.

    Draws that are unresolved, failed or pending are undecided, and the share is of the others.
    A line has a band from none to all of the undecided having the outcome. A map is hatched where
    over 5% are undecided, and its key gives the most that are anywhere.

    Args:
        ds: A result of `jp.scan` with `draws`.
        ax: Where to draw; a new figure by default.
        kind: A `jp.Kind` or its name, such as "chaotic"; or several, of which any will do.
        period: A least period, or several. Of the periodic draws, only those count.
        legend: Whether to draw the key, to the right of the axes.

    Examples:
        The logistic map has a 2-cycle for r from 3 to 3.449:

        >>> ds = jp.scan(
        ...     jp.models.logistic(),
        ...     {"kept": [0.5, 1.0]},
        ...     params={"r": lambda p: p.kept * p.r0},
        ...     draws={"r0": [2.8, 3.1, 3.2, 3.4]},
        ... )
        >>> jp.plot.probability(ds, period=2).lines[0].get_ydata().tolist()
        [0.0, 0.75]
    """
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"expected the Dataset of a scan, not {type(ds).__name__}; see jp.load")
    check_is_scan(ds)
    if not has_draws(ds):
        raise ValueError(
            "a share needs the dimension `draw`, which this scan lacks; scan with draws= "
            "(--draws), and select no single draw"
        )
    outcome = Outcome.of(kind, period)
    if ds["kind"].ndim == 1:
        raise ValueError(
            "this result has draws but no axis to draw along; the share is one number, such as "
            "(ds.period == 2).mean()"
        )
    plane, sides = sides_of(ds.isel({DRAW: 0}), "kind")
    ds = ds.squeeze([name for name in ds["kind"].dims if name not in (*plane.dims, DRAW)])
    counts = _counted(ds, sides, outcome)

    with np.errstate(invalid="ignore"):
        share = counts.matching / (counts.total - counts.undecided)
    kinds = np.where(counts.pending == counts.total, Kind.PENDING, Kind.UNRESOLVED)
    names = [each.name for each in sides]
    coords = {name: values for name, values in ds.coords.items() if not values.ndim}
    shares = xr.Dataset(
        {"share": (names, share), "kind": (names, kinds)},
        coords | {each.name: each.values for each in sides},
        ds.attrs,
    )
    title = f"share of {counts.total:,} draw{'s' * (counts.total > 1)}:\n"
    title += textwrap.fill(str(outcome), _TITLE_WIDTH, break_on_hyphens=False)
    mark = _hatch_undecided if len(sides) == 2 else _band_undecided
    # A line at 0 or 1 would hide behind the frame.
    limits = (0, 1) if len(sides) == 2 else (-0.02, 1.02)
    overlay = functools.partial(mark, sides=sides, counts=counts)
    scale = Scale(title, limits, missing="no draw decided", overlay=overlay)
    return draw_variable(shares, "share", ax, scale, legend)


class Outcome(NamedTuple):
    kinds: tuple[Kind, ...]
    #: If there are any, a periodic draw must have one of them.
    periods: tuple[int, ...]

    @staticmethod
    def of(kind: Kinds, period: Periods) -> "Outcome":
        """Check the arguments of `probability`."""
        periods = tuple(sorted({whole_number("a period", each) for each in _several(period)}))
        kinds = tuple(dict.fromkeys(map(_kind, _several(kind))))
        if not (kinds or periods):
            raise ValueError("name the outcome to count, as in period=2 or kind='chaotic'")
        if kinds and periods and Kind.PERIODIC not in kinds:
            raise ValueError(
                "a period chooses among the periodic draws; add 'periodic' to the kinds, to count "
                "those cycles too, or leave the period out"
            )
        return Outcome(kinds or (Kind.PERIODIC,), periods)

    def __str__(self) -> str:
        words = {kind: kind_name(kind) for kind in self.kinds}
        if self.periods:
            first, last = self.periods[0], self.periods[-1]
            is_run = last - first + 1 == len(self.periods) > 2
            listed = f"{first} to {last}" if is_run else " or ".join(map(str, self.periods))
            words[Kind.PERIODIC] = f"period {listed}"
        return " or ".join(words.values())


def _several(given: object) -> list[object]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _kind(given: object) -> Kind:
    names = {kind.name.lower(): kind for kind in Kind}
    if isinstance(given, str) and (name := given.lower().replace("-", "")) in names:
        return names[name]
    if type(given) is Kind or (type(given) is int and given in names.values()):
        return Kind(given)
    raise ValueError(unknown_name("kind", given, names, "jp.Kind"))


class _Counts(NamedTuple):
    """Numbers of draws: in all, and at each cell."""

    total: int
    matching: NDArray
    undecided: NDArray
    #: Those of the undecided that are not computed yet.
    pending: NDArray


def _counted(ds: xr.Dataset, sides: list[Side], outcome: Outcome) -> _Counts:
    """Count a few draws at a time, since a store may be larger than memory."""
    shape, total = [len(each.values) for each in sides], ds.sizes[DRAW]
    matching, undecided, pending = np.zeros((3, *shape), np.int64)
    decided = [kind for kind in Kind if kind not in _UNDECIDED or kind in outcome.kinds]
    step = max(1, _POINTS_PER_READ // math.prod(shape))
    for first in range(0, total, step):
        part = ds.isel({DRAW: slice(first, first + step)})
        kind = read(part["kind"], *sides)
        matches = np.isin(kind, outcome.kinds)
        if outcome.periods:
            period = read(part["period"], *sides)
            matches &= (kind != Kind.PERIODIC) | np.isin(period, outcome.periods)
        matching += matches.sum(axis=-1)
        undecided += np.isin(kind, decided, invert=True).sum(axis=-1)
        pending += ((kind == Kind.PENDING) & ~matches).sum(axis=-1)
    return _Counts(total, matching, undecided, pending)


def _hatch_undecided(ax: Axes, sides: list[Side], counts: _Counts) -> Entries:
    # Cells with no decided draw have their own colour.
    share = np.where(counts.undecided < counts.total, counts.undecided / counts.total, 0)
    entries: Entries = {}
    if (marked := share > _NOTICEABLE).any():
        entries[f"over {_NOTICEABLE:.0%} undecided"] = hatch(ax, sides[0], sides[1], marked)
    if most := round(share.max() * counts.total):
        entries[f"up to {most:,} undecided\nat a point, left out"] = Patch(visible=False)
    return entries


def _band_undecided(ax: Axes, sides: list[Side], counts: _Counts) -> Entries:
    is_shown = counts.undecided < counts.total
    if not counts.undecided[is_shown].any():
        return {}
    least, most = (
        np.where(is_shown, count / counts.total, np.nan)
        for count in (counts.matching, counts.matching + counts.undecided)
    )
    band = ax.fill_between(sides[0].values, least, most, color=palette.LINE_COLOURS[0])
    band.set(alpha=0.25, linewidth=0)
    return {"range that undecided\ndraws allow": band}
