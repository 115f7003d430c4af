"""From a scan, which may be lazy and huge, to arrays no larger than a picture."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxpop.plot.palette import MASKED
from jaxpop.scans.drawn import DRAW, check_one_draw, has_draws
from jaxpop.scans.variables import LAYERS, check_is_scan

MOST_CELLS = 2048  # along one side
_ROWS_PER_READ = 256
#: How the names of a scan's counts and truth values begin.
_WHOLE = ("kind", "period", "count", "hysteresis", "present_")


@dataclass(frozen=True)
class Side:
    """The cells that are drawn along one axis of a scan, in ascending order."""

    name: Hashable
    picks: NDArray[np.intp]
    """Where each cell lies in the scan."""
    values: NDArray[np.float64]
    edges: NDArray[np.float64]
    scale: str
    """matplotlib's name: "log" for geometric spacing, else "linear"."""

    @property
    def even(self) -> bool:
        return _evenly_spaced(self.values)

    def stretches(self, chosen: NDArray) -> NDArray:
        """Return the ends of each run of chosen cells."""
        changes = np.diff(chosen.astype(bool), prepend=False, append=False)
        return self.edges[np.flatnonzero(changes)].reshape(-1, 2)


def side(name: Hashable, coordinate: NDArray) -> Side:
    """Sort an axis and, if it is long, keep every n-th value: classes cannot be averaged."""
    if coordinate.dtype.kind not in "iuf" or not coordinate.size:
        raise ValueError(f"cannot draw along {name!r}: it needs at least one value, all numbers")
    values, picks = np.unique(coordinate.astype(float), return_index=True)
    geometric = values[0] > 0 and not _evenly_spaced(values) and _evenly_spaced(np.log(values))
    stride = -(-values.size // MOST_CELLS)
    kept = slice((values.size - 1) % stride // 2, None, stride)
    values, picks = values[kept], picks[kept]
    edges = np.exp(_edges(np.log(values))) if geometric else _edges(values)
    return Side(name, picks, values, edges, "log" if geometric else "linear")


def scan_sides(ds: xr.Dataset, count: int, needs: Iterable[str]) -> tuple[xr.Dataset, list[Side]]:
    """Check that `ds` is a scan over `count` axes, after dropping spare axes of one value."""
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"expected the Dataset of a scan, not {type(ds).__name__}; see jp.load")
    check_is_scan(ds)
    if missing := [name for name in needs if name not in ds]:
        raise ValueError(f"this Dataset is not a whole scan: it lacks {', '.join(missing)}")
    ds = one_draw(ds)
    for name in reversed(ds["kind"].dims):
        if ds.sizes[name] == 1 and ds["kind"].ndim > count:
            ds = ds.squeeze(name)
    names = ds["kind"].dims
    if len(names) != count:
        if len(names) > count:
            remedy = f"choose a slice, as in ds.sel({names[-1]}=..., method='nearest')"
        else:
            remedy = "use jp.plot.bifurcation for one" if names else "select fewer values"
        raise ValueError(
            f"this figure needs {('one axis', 'two axes')[count - 1]}, and the scan has "
            f"{', '.join(map(str, names)) or 'none'}; {remedy}"
        )
    return ds, [side(name, ds[name].values) for name in names]


def one_draw(ds: xr.Dataset) -> xr.Dataset:
    """Return a result without the dimension `draw`, which may have one value at most."""
    check_one_draw(ds)
    return ds.squeeze(DRAW) if has_draws(ds) else ds


def layers(ds: xr.Dataset) -> list[xr.Dataset]:
    """Split a result along `direction` or `attractor`, if it has either."""
    for name in LAYERS:
        if isinstance(ds, xr.Dataset) and name in ds.dims:
            return [ds.isel({name: k}, drop=name == "attractor") for k in range(ds.sizes[name])]
    return [ds]


def read_values(array: xr.DataArray, *sides: Side) -> NDArray:
    """Return the picked cells of `array`, with its dimensions in the order of `sides`."""
    first, *others = sides
    blocks = []
    for start in range(0, first.picks.size, _ROWS_PER_READ):
        picks = {first.name: first.picks[start : start + _ROWS_PER_READ]}
        picks |= {other.name: other.picks for other in others}
        block = array.variable.isel({name: _indexer(each) for name, each in picks.items()})
        blocks.append(block.compute().transpose(*picks, ...).values)
    return np.concatenate(blocks)


def read(array: xr.DataArray, *sides: Side) -> NDArray:
    """Do the same for a variable that the scan has named, and so may be known to be whole."""
    values = read_values(array, *sides)
    # `ds.where` turns whole numbers into floats, with NaN at the points that it leaves out.
    if values.dtype.kind in "fO" and (name := str(array.name)).startswith(_WHOLE):
        values = values.astype(float)
        return np.where(np.isnan(values), MASKED * (name == "kind"), values).astype(np.int64)
    return values


def _indexer(picks: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Return a slice where one will do, because stores read slices much faster than lists."""
    steps = np.unique(np.diff(picks))
    if steps.size == 1 and steps[0] > 0:
        return slice(int(picks[0]), int(picks[-1]) + 1, int(steps[0]))
    return picks


def _evenly_spaced(values: NDArray) -> bool:
    """Return whether no value is further from an even grid than a hundredth of a cell."""
    if values.size < 3:
        return True
    grid, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    return bool(np.abs(values - grid).max() <= 0.01 * step)


def _edges(values: NDArray) -> NDArray:
    if values.size == 1:
        return values[0] + np.array([-0.05, 0.05]) * (abs(values[0]) or 1)
    middles = (values[:-1] + values[1:]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])
