"""Values on the attractor at each point of a grid: the dots of a bifurcation diagram."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.kinds import ESCAPES, Kind
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Axes, Values
from jaxpop.model.base import Model
from jaxpop.placement import on_host
from jaxpop.runtime.choices import Choices
from jaxpop.scans.coexistence.attractors import attractors
from jaxpop.scans.grid import Grid
from jaxpop.scans.limits import check_fits
from jaxpop.scans.recall import study_of_scan
from jaxpop.scans.resolution import by_resolution, error_after_start
from jaxpop.scans.scan import scan
from jaxpop.scans.study import CriteriaLike, Study
from jaxpop.scans.variables import LAYERS, rename_reserved_axes
from jaxpop.scans.yearly_path import follow

#: Moments of a season. With a parabola through the top three, a peak is right to about 1e-5.
_MOMENTS = 128
#: Newton's method finds a cycle before the orbit has reached it, which takes this much longer.
_AGAIN = 8
#: An ODE's cycle of up to so many years is sampled for no longer, since it only repeats.
_SHORT = 16


def maxima(
    model: Model,
    axes: Axes,
    *,
    years: int = 32,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    seed: int = 0,
    device: str = "auto",
    kernel: str = "auto",
) -> xr.Dataset:
    """Scan, and add the local maxima of each variable and observable in `years` further years.

    They are in `maxima_<x>` along `peak`, in order of time and padded with NaN. A quantity that
    stays constant has its one value. The other arguments are those of `scan`.

    Examples:
        The logistic map's 2-cycle peaks at (r + 1 + √((r − 3)(r + 1))) / 2r:

        >>> ds = jp.maxima(jp.models.logistic(), {"r": [3.2]}, years=8)
        >>> print(f"{ds.maxima_x[0, 0]:.4f}")
        0.7995
    """
    where = Choices(device=device, kernel=kernel)
    result, study = _scanned(model, axes, None, years, params, initial, criteria, where, seed)
    return _with_maxima(result, study, years, seed)


def sampled(
    model: Model,
    axes: Axes | xr.Dataset,
    years: int,
    takes_maxima: bool,
    *,
    starts: Mapping[str, ArrayLike] | None,
    params: Values,
    initial: Values,
    criteria: CriteriaLike,
    device: str,
) -> xr.Dataset:
    """Return a scan with the maxima in further years, or each year's start along `sample`.

    With `starts` it is a result of `attractors`, and `axes` may be one already.
    """
    years = whole_number("the number of years", years)
    if isinstance(axes, xr.Dataset):
        if "attractor" not in axes.dims or starts is not None:
            raise ValueError("in place of axes and starts, give a result of jp.attractors")
        names = [str(dim) for dim in axes["kind"].dims if dim != "attractor"]
        result, study = axes.load(), study_of_scan(axes, names, model, params, initial)
    else:
        where = Choices(device=device)
        result, study = _scanned(model, axes, starts, years, params, initial, criteria, where, 0)
    if takes_maxima:
        return _with_maxima(result, study, years, 0)
    table = np.full((result.kind.size, years, len(study.system.quantities)), np.nan)
    for row, (_, values) in zip(table, _paths(result, study, years, 0, 0)):
        row[: len(values)] = values
    dims, shape = (*result.kind.dims, "sample"), (*result.kind.shape, -1)
    # The start of a variable may itself be an axis, whose name is then taken.
    names = [f"{name}_sample" if name in dims else name for name in study.system.quantities]
    return result.assign({n: (dims, table[..., k].reshape(shape)) for k, n in enumerate(names)})


def _with_maxima(result: xr.Dataset, study: Study, years: int, seed: int) -> xr.Dataset:
    paths = _paths(result, study, years, _MOMENTS, seed)
    system = study.system
    flat = 1e-9 + 100 * float(system.noise)
    peaks = [
        [_peaks(times, series, flat, system.is_continuous) for series in values.T]
        for times, values in paths
    ]
    most = max(len(each) for point in peaks for each in point)
    table = np.full((len(peaks), len(system.quantities), most), np.nan)
    for point, quantities in enumerate(peaks):
        for k, found in enumerate(quantities):
            table[point, k, : len(found)] = found
    dims, shape = (*result.kind.dims, "peak"), (*result.kind.shape, most)
    return result.assign(
        {f"maxima_{n}": (dims, table[:, k].reshape(shape)) for k, n in enumerate(system.quantities)}
    )


def _scanned(
    model: Model,
    axes: Axes,
    starts: Mapping[str, ArrayLike] | None,
    years: int,
    params: Values,
    initial: Values,
    criteria: CriteriaLike,
    where: Choices,
    seed: int,
) -> tuple[xr.Dataset, Study]:
    axes, params = rename_reserved_axes(axes, params)
    years, grid = whole_number("the number of years", years), Grid(axes, held=model)
    study = Study(model, params, initial, grid.axes, criteria)
    size = 8 * grid.size * years * len(study.system.quantities)
    check_fits(size, f"{years:,} years at {grid.size:,} points", "use fewer of either")
    given = {"params": params, "initial": initial, "criteria": criteria, **vars(where)}
    if starts is None:
        return scan(model, axes, seed=seed, **given), study
    return attractors(model, axes, starts, **given), study


def _paths(
    result: xr.Dataset, study: Study, years: int, moments: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each point the times and quantities that follow its final state."""
    system, kind = study.system, result["kind"]
    axes = [dim for dim in kind.dims if dim not in LAYERS]
    values = {str(n): result[n].broadcast_like(kind).transpose(*kind.dims) for n in axes}
    starts, thetas = study.points({n: v.values.ravel() for n, v in values.items()}, kind.size)
    is_lost = np.isin(kind.values.ravel(), (*ESCAPES, Kind.PENDING))
    if system.space.layout.nodes:
        if "attractor" in kind.dims:
            raise ValueError(
                "a result holds no history, so the attractors of a delay equation cannot be "
                "sampled; draw the result of jp.attractors alone, for their extremes"
            )
        # A result holds no history, so the orbit takes the scan's years again.
        groups = by_resolution(study, (starts, thetas), error_after_start)
        runs = {k: (g.study.system, x) for g in groups for k, x in zip(g.rows, g.batch[0])}
        skipped = _AGAIN * result.steps.values.ravel()
    else:
        finals = (result[f"final_{name}"].transpose(*kind.dims, ...) for name in system.model.state)
        states = np.hstack([each.values.reshape(kind.size, -1) for each in finals])
        runs, skipped = {k: (system, x) for k, x in enumerate(states)}, np.zeros(kind.size, int)
    period = result["period"].transpose(*kind.dims).values.ravel()
    is_short = ((period > 0) & (period <= _SHORT) | is_lost) & system.is_continuous & (not moments)
    for k, theta in enumerate(thetas):
        own, start = runs[k][0], np.where(is_lost[k], np.nan, runs[k][1])
        count = min(years, _SHORT) if is_short[k] else years
        # One orbit at a time is no work for a GPU.
        with jax.enable_x64(True), on_host():
            times, _, measures, _ = follow(own, count, moments, int(skipped[k]), start, theta, seed)
        yield np.ravel(times), np.asarray(measures).reshape(times.size, -1)


def _peaks(times: np.ndarray, values: np.ndarray, flat: float, is_smooth: bool) -> np.ndarray:
    if not np.ptp(values) > flat * np.abs(values).max():
        return values[:1]
    # A plateau counts once, and only if it falls away on both sides.
    changes = np.flatnonzero(np.diff(values))
    rises = np.diff(values)[changes] > 0
    top = changes[:-1][rises[:-1] & ~rises[1:]] + 1
    left, middle, right = values[top - 1], values[top], values[top + 1]
    before, after = times[top] - times[top - 1], times[top + 1] - times[top]
    # Beside a jump, or in discrete time, the sample itself is the peak.
    evenly = is_smooth & np.isclose(before, after, atol=0) & (right < middle)
    return middle + evenly * (right - left) ** 2 / (8 * (2 * middle - left - right))
