"""Where attractors coexist: their number over two parameters, and their basins over two starts."""

import itertools
import json
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.plot import palette
from jaxpop.plot.canvas import literal
from jaxpop.plot.cells import paint
from jaxpop.plot.entries import Entries, Key, kind_entries, kind_name, swatch
from jaxpop.plot.key import add_key
from jaxpop.plot.raster import Side, read, scan_sides
from jaxpop.scans.coexistence.sameness import Statistics, alike
from jaxpop.scans.variables import is_array

#: Counts from this up share a colour.
_MANY = 6
_COUNT_COLOURS = ("#DCDCDC", "#A9C8E8", "#E69F00", "#A3195B", "#5B3FB5", "#116633", "#000000")
_MOST_BASINS = 12


def attractors(ds: xr.Dataset, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw how many attractors `jp.attractors` found, over its two axes.

    Examples:
        >>> model = jp.models.prey_predator(case=3)
        >>> axes = {"beta": [0.28, 0.35], "F": [19, 20]}
        >>> starts = {"x1": [0.05, 2.7], "x2": [0.05, 2.7]}
        >>> ax = jp.plot.attractors(jp.attractors(model, axes, starts))
    """
    if isinstance(ds, xr.Dataset) and "attractor" in ds.dims:
        ds = ds.isel(attractor=0, drop=True)
    ds, (x, y) = scan_sides(ds, 2, ("kind", "count"))
    kind, count = read(ds["kind"], x, y), np.minimum(read(ds["count"], x, y), _MANY)
    colours = palette.Palette().classes(kind, 0 * kind)
    known = ~np.isin(kind, (Kind.PENDING, Kind.UNRESOLVED, palette.MASKED))
    colours[known] = palette.as_bytes(_COUNT_COLOURS)[count[known]]
    names = {0: "no attractor", 1: "1 attractor", _MANY: f"{_MANY} or more"}
    entries = {
        names.get(each, f"{each} attractors"): swatch(_COUNT_COLOURS[each])
        for each in np.unique(count[known]).tolist()
    }
    ax = paint(ax, ds, x, y, colours)
    add_key(ax, Key(entries | kind_entries(kind[~known])), legend)
    return ax


def basins(ds: xr.Dataset, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw a scan over two start values, with a colour for each attractor that they reach.

    Attractors are told apart by kind, period and statistics, and steady states by their place
    too. The legend gives each one's mean and its share of the picture.

    Examples:
        >>> model = jp.models.prey_predator(case=3)
        >>> starts = {"x1": np.linspace(0.05, 4, 4), "x2": np.linspace(0.05, 4, 4)}
        >>> ax = jp.plot.basins(jp.scan(model, starts, params={"beta": 0.28}))
    """
    ds, (x, y) = scan_sides(ds, 2, ("kind", "period"))
    names = json.loads(ds.attrs.get("variables", "[]"))
    if not shows_basins(ds):
        raise ValueError(
            f"basins need a scan whose axes change only the start, not one over {x.name} and "
            f"{y.name}; scan over two of {', '.join(names)}, or use jp.plot.tongues"
        )
    cells = _cell_statistics(ds, names, x, y)
    colours = palette.Palette().classes(cells.kind, 0 * cells.period)
    entries: Entries = {}
    ungrouped = np.flatnonzero(np.isin(cells.kind, ATTRACTORS))
    typical = np.nanmax(np.abs(cells.high[ungrouped]), axis=0, initial=0)
    typical = np.maximum(typical, 1e-3 * min(np.abs(side.values).max() for side in (x, y)))
    # Points are taken in a fixed, scattered order, so that the large basins are met first.
    ungrouped = np.random.default_rng(0).permutation(ungrouped)
    groups: list[NDArray] = []
    while len(ungrouped) and len(groups) < _MOST_BASINS:
        joins = alike(cells.at(ungrouped), cells.at(ungrouped[:1]), typical)
        groups.append(ungrouped[joins])
        ungrouped = ungrouped[~joins]
    groups.sort(key=len, reverse=True)
    for number, (group, colour) in enumerate(zip(groups, _basin_colours(cells, groups)), 1):
        colours[group] = palette.as_bytes([colour])
        title = f"{number}: {_title(cells.at(group), names[0], typical[0])}"
        entries[f"{title} ({len(group) / len(colours):.1%})"] = swatch(colour)
    if len(ungrouped):
        colours[ungrouped] = palette.as_bytes(["black"])
        entries["other attractors"] = swatch("black")
    ax = paint(ax, ds, x, y, colours.reshape(len(x.values), len(y.values), 4))
    others = cells.kind[~np.isin(cells.kind, ATTRACTORS)]
    add_key(ax, Key(entries | kind_entries(others)), legend)
    return ax


def shows_basins(ds: xr.Dataset) -> bool:
    """Return whether the axes that are left change nothing but the start."""
    axes = {name for name, size in ds["kind"].sizes.items() if size > 1}
    return axes <= set(json.loads(ds.attrs.get("start_axes", "[]")))


def _cell_statistics(ds: xr.Dataset, names: list[str], x: Side, y: Side) -> Statistics:
    def flat(name: str) -> NDArray:
        return read(ds[name], x, y).reshape(len(x.values) * len(y.values), -1)

    kind, period = flat("kind")[:, 0], flat("period")[:, 0]
    is_steady = (period == 1) | (kind == Kind.EQUILIBRIUM)
    # Statistics are of a vector's total, which mirror images share.
    vectors = [flat(f"final_{n}") for n in names if is_array(n, ds.dims)]
    places = [np.where(is_steady[:, None], state, 0) for state in vectors]
    # An angle that is spread nearly evenly has a mean of any direction.
    angles = json.loads(ds.attrs.get("angles", "{}"))

    def comparable(statistic: str, name: str) -> NDArray:
        is_undefined = (statistic == "mean") & (name in angles) & ~is_steady[:, None]
        return np.where(is_undefined, np.nan, flat(f"{statistic}_{name}"))

    statistics = (
        np.hstack([*(comparable(statistic, n) for n in names), *places])
        for statistic in ("mean", "min", "max")
    )
    return Statistics(kind, period, *statistics)


def _basin_colours(cells: Statistics, groups: list[NDArray]) -> Iterator[str]:
    """Yield its period's colour for the first cycle of each, and an absent period's for others."""
    periods = [int(cells.period[group[0]]) for group in groups]
    spare = (period for period in itertools.count(2) if period not in periods)
    for place, period in enumerate(periods):
        is_first = period > 0 and period not in periods[:place]
        yield palette.period_colour(period if is_first else next(spare))


def _title(members: Statistics, name: str, typical: float) -> str:
    kind, period = Kind(members.kind[0]), members.period[0]
    if kind == Kind.EXTINCT:
        return kind_name(kind)
    what = f"period {period}" if kind == Kind.PERIODIC else kind_name(kind)
    mean = float(np.median(members.mean[:, 0]))
    if np.isnan(mean):
        return what
    return f"{what},\nmean {literal(name)} = {mean if abs(mean) > 1e-9 * typical else 0:.3g}"
