"""Values on the attractor at each point of a grid: the dots of a bifurcation diagram."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.kinds import ESCAPES
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Axes, Values
from jaxpop.model.base import Model
from jaxpop.placement import on_host
from jaxpop.runtime.choices import Choices
from jaxpop.scans.grid import Grid
from jaxpop.scans.limits import check_fits
from jaxpop.scans.resolution import by_resolution, error_after_start
from jaxpop.scans.scan import scan
from jaxpop.scans.study import CriteriaLike, Study
from jaxpop.scans.variables import rename_reserved_axes
from jaxpop.scans.yearly_path import follow

#: Moments of a season. With a parabola through the top three, a peak is right to about 1e-5.
_MOMENTS = 128
#: Newton's method finds a cycle before the orbit has reached it, which takes this much longer.
_AGAIN = 8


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
    result, study, paths = _paths(
        model, axes, years, _MOMENTS, params, initial, criteria, where, seed
    )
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


def attractor_samples(
    model: Model,
    axes: Axes,
    *,
    samples: int,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    device: str = "auto",
) -> xr.Dataset:
    """A scan, with each quantity at the start of `samples` further years, along `sample`."""
    where = Choices(device=device)
    result, study, paths = _paths(model, axes, samples, 0, params, initial, criteria, where)
    table = np.array([values for _, values in paths])
    dims, shape = (*result.kind.dims, "sample"), (*result.kind.shape, -1)
    # The start of a variable may itself be an axis, whose name is then taken.
    names = [f"{name}_sample" if name in axes else name for name in study.system.quantities]
    return result.assign({n: (dims, table[..., k].reshape(shape)) for k, n in enumerate(names)})


def _paths(
    model: Model,
    axes: Mapping[str, ArrayLike],
    years: int,
    moments: int,
    params: Values,
    initial: Values,
    criteria: CriteriaLike,
    where: Choices,
    seed: int = 0,
) -> tuple[xr.Dataset, Study, Iterator[tuple[np.ndarray, np.ndarray]]]:
    """The scan, and for each point the times and quantities that follow its final state."""
    axes, params = rename_reserved_axes(axes, params)
    years, grid = whole_number("the number of years", years), Grid(axes, held=model)
    study = Study(model, params, initial, grid.axes, criteria)
    system = study.system
    size = 8 * grid.size * years * len(system.quantities)
    check_fits(size, f"{years:,} years at {grid.size:,} points", "use fewer of either")
    result = scan(
        model, axes, params=params, initial=initial, criteria=criteria, seed=seed, **vars(where)
    )
    starts, thetas = study.points(grid.values((slice(None),) * len(grid.shape)), grid.size)
    is_lost = np.isin(result.kind.values.ravel(), ESCAPES)
    if system.space.layout.nodes:
        # A result holds no history, so the orbit takes the scan's years again.
        groups = by_resolution(study, (starts, thetas), error_after_start)
        runs = {k: (g.study.system, x) for g in groups for k, x in zip(g.rows, g.batch[0])}
        skipped = _AGAIN * result.steps.values.ravel()
    else:
        finals = [result[f"final_{name}"].values.reshape(grid.size, -1) for name in model.state]
        runs = {k: (system, x) for k, x in enumerate(np.hstack(finals))}
        skipped = np.zeros(grid.size, int)

    def each() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for k, theta in enumerate(thetas):
            own, start = runs[k][0], np.where(is_lost[k], np.nan, runs[k][1])
            # One orbit at a time is no work for a GPU.
            with jax.enable_x64(True), on_host():
                times, _, measures, _ = follow(
                    own, years, moments, int(skipped[k]), start, theta, seed
                )
            yield np.ravel(times), np.asarray(measures).reshape(times.size, -1)

    return result, study, each()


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
