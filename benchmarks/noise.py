"""Random drivers, beside Numba loops that draw their own numbers."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numba
import numpy as np
import xarray as xr

import jaxpop as jp
from benchmarks.report import Row
from benchmarks.timing import peak_megabytes, seconds

#: The loop's years before it measures, and the batches from which it takes its errors.
_SETTLE, _BATCHES = 512, 64
_YEARS, _REPLICATES, _LEVEL = 100, 1000, 0.01
_WINDOW = {"r": (0.5, 3.0), "sigma": (0.02, 0.5)}
_CAPACITIES = {"r": (0.5, 3.0), "K": (10.0, 200.0)}


def _ricker() -> jp.Model:
    return jp.Map(
        lambda s, p: s.x * jnp.exp(p.r * (1 - s.x) + p.sigma * p.z),
        state={"x": 0.5},
        params={"r": 1.0, "sigma": 0.1},
        populations="x",
        drivers={"z": jp.Noise()},
    )


def _whole_ricker() -> jp.Model:
    return jp.Map(
        lambda s, p: jax.random.poisson(p.key, s.x * jnp.exp(p.r * (1 - s.x / p.K))),
        state={"x": 10.0},
        params={"r": 1.0, "K": 10.0},
        populations="x",
        drivers={"key": jp.Noise("key")},
    )


@numba.njit(parallel=True, error_model="numpy")
def _statistics(r: np.ndarray, sigma: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the exponent and the mean, each with its error, from so many years of each point."""
    found = np.empty((len(r), 4))
    for k in numba.prange(len(r)):
        x, sums, length = 0.5, np.zeros((2, _BATCHES)), years[k] // _BATCHES
        for _ in range(_SETTLE):
            x *= math.exp(r[k] * (1 - x) + sigma[k] * np.random.standard_normal())
        for batch in range(_BATCHES):
            growth = total = 0.0
            for _ in range(length):
                factor = math.exp(r[k] * (1 - x) + sigma[k] * np.random.standard_normal())
                growth, total = growth + math.log(abs(factor * (1 - r[k] * x))), total + x
                x *= factor
            sums[0, batch], sums[1, batch] = growth / length, total / length
        for j in range(2):
            found[k, 2 * j] = sums[j].mean()
            found[k, 2 * j + 1] = sums[j].std() / math.sqrt(_BATCHES - 1)
    return found


@numba.njit(parallel=True, error_model="numpy")
def _risks(r: np.ndarray, other: np.ndarray, is_whole: bool) -> np.ndarray:
    """A replicate ends as soon as it falls."""
    found = np.zeros(len(r))
    for k in numba.prange(len(r)):
        for _ in range(_REPLICATES):
            x = 10.0 if is_whole else 0.5
            for _ in range(_YEARS):
                if is_whole:
                    x = np.random.poisson(x * math.exp(r[k] * (1 - x / other[k])))
                else:
                    x *= math.exp(r[k] * (1 - x) + other[k] * np.random.standard_normal())
                if x < _LEVEL:
                    found[k] += 1 / _REPLICATES
                    break
    return found


def _sample(ds: xr.Dataset, count: int) -> dict[str, np.ndarray]:
    table = ds.to_dataframe().reset_index()
    return {name: column.to_numpy() for name, column in table.sample(count, random_state=0).items()}


def noise(scale: float) -> Iterator[Row]:
    side, model, found = max(8, round(512 * scale)), _ricker(), {}
    axes = {name: np.linspace(*ends, side) for name, ends in _WINDOW.items()}
    jp.scan(model, {name: values[:: side // 4] for name, values in axes.items()}, progress=False)
    ours = seconds(lambda: found.update(ds=jp.scan(model, axes, progress=False)))
    points = _sample(found["ds"], count := min(4096, side**2))
    # A pilot run finds the years in which the loop has the same error in the exponent.
    pilot = _statistics(points["r"], points["sigma"], np.full(count, 8192))
    years = np.maximum(8192 * (pilot[:, 1] / points["error_lyapunov"]) ** 2, _BATCHES).astype(int)
    with numba.parallel_chunksize(8):
        theirs = seconds(
            lambda: found.update(loop=_statistics(points["r"], points["sigma"], years))
        )
    theirs *= side**2 / count
    ratio = np.median(found["loop"][:, 1] / points["error_lyapunov"])
    details = f"{side}² points in {ours:.1f} s; {theirs:.0f} s; its errors are {ratio:.2f} of ours"
    yield Row("Noisy Ricker map", "Numba loop", theirs / ours, details, is_headline=True)


def risk(scale: float) -> Iterator[Row]:
    side = max(8, round(96 * scale))
    cases = ("normal noise", _ricker(), _WINDOW), ("Poisson births", _whole_ricker(), _CAPACITIES)
    for title, model, window in cases:
        yield _risk_row(title, model, {n: np.linspace(*ends, side) for n, ends in window.items()})


def risk_memory(scale: float) -> Iterator[Row]:
    side = max(8, round(16 * scale))
    axes = {name: np.linspace(*ends, side) for name, ends in _WINDOW.items()}
    usual = {"years": _YEARS, "replicates": 100}
    run = functools.partial(jp.risk, _ricker(), axes, below={"x": _LEVEL}, progress=False, **usual)
    run()
    least = peak_megabytes(run)
    for name, count in usual.items():
        peak = peak_megabytes(functools.partial(run, **{name: 100 * count}))
        work, details = (
            f"Peak memory of risk, {100 * count:,} {name}",
            f"{peak:.1f} MB; {least:.1f} MB",
        )
        yield Row(work, f"{count} {name}", peak / least, details, is_cost=True)


def _risk_row(title: str, model: jp.Model, axes: dict[str, np.ndarray]) -> Row:
    found, is_whole = {}, "K" in axes

    def run(replicates: int) -> None:
        found["ds"] = jp.risk(
            model, axes, below={"x": _LEVEL}, replicates=replicates, progress=False
        )

    run(1)
    ours = seconds(lambda: run(_REPLICATES))
    points = _sample(found["ds"], count := min(512, found["ds"].probability.size))
    given = *(points[name] for name in axes), is_whole
    _risks(given[0][:1], given[1][:1], is_whole)
    theirs = (
        seconds(lambda: found.update(loop=_risks(*given))) * found["ds"].probability.size / count
    )
    gap = np.abs(found["loop"] - points["probability"]).max()
    details = f"{ours:.1f} s; {theirs:.1f} s; the probabilities differ by at most {gap:.3f}"
    return Row(f"Risk under {title}", "Numba loop", theirs / ours, details)
