"""The period at which a noisy orbit's spectrum peaks.

The spectrum is that of an autoregressive model, fitted by the Yule–Walker equations, whose order
has the least Bayesian information criterion. That needs only a few autocovariances of each orbit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.response.record import Orbit, Task
from jaxpop.analyses.stepping import Position, YearMap
from jaxpop.dynamics.environment import Memory

#: The frequencies at which a spectrum is compared, before Newton's steps refine its peak.
_FREQUENCIES, _NEWTON_STEPS = np.pi * np.linspace(0, 1, 97) ** 1.5, 4
#: Spectra that are worked on at once, within a processor's cache.
_BLOCK = 2048


class _Lagging(NamedTuple):
    at: Position
    memory: Memory
    #: For each lag from 1 up: the deviations from the means so many years ago.
    earlier: tuple[Array, ...]
    #: For each lag from 0 up.
    sums: tuple[Array, ...]


def years_after(measured: Array) -> Array:
    """Return the years to take after so many of statistics: a power of two, as a tile shares it."""
    wanted = jnp.maximum(measured * fixed.SPECTRUM_SHARE, fixed.LEAST_SPECTRUM_YEARS)
    return jnp.round(2 ** jnp.floor(jnp.log2(wanted) + 0.5))


def lagged_products(task: Task, orbit: Orbit) -> tuple[Array, Array]:
    """Return the sums of products of yearly means, by lag and quantity; and the years summed."""
    system, count = task.system, len(task.system.quantities)
    means, own = orbit.own.averages.values[1:], orbit.own

    def year(number: Array, now: _Lagging) -> _Lagging:
        theta, memory = task.environment.year(number, now.memory)
        year_map = YearMap(system, theta, task.criteria.escape, orbit.presence.floor, orbit.units)
        at, summary = year_map.advance(now.at, lambda x: system.survey(x, theta))
        recent = (summary.mean[:count] - means, *now.earlier)
        sums = tuple(total + recent[0] * each for total, each in zip(now.sums, recent))
        return _Lagging(at, memory, recent[:-1], sums)

    zeros = (jnp.zeros(count),) * (fixed.LAGS + 1)
    first = _Lagging(Position.at(own.x), own.memory, zeros[1:], zeros)
    end: _Lagging = jax.lax.fori_loop(0, task.length, year, first)
    return jnp.stack(end.sums), task.length + jnp.zeros(())


@np.errstate(all="ignore")
def peak_periods(sums: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the period of each spectrum's peak, or NaN. `sums` is by orbit, lag and quantity."""
    correlations = np.moveaxis(sums / sums[:, :1], 1, 0).reshape(fixed.LAGS + 1, -1)
    counts = np.repeat(years, sums.shape[2])
    blocks = (slice(first, first + _BLOCK) for first in range(0, len(counts), _BLOCK))
    periods = [_peak_period(correlations[:, each], counts[each]) for each in blocks]
    return np.concatenate([np.zeros(0), *periods]).reshape(len(sums), sums.shape[2])


def _peak_period(correlations: np.ndarray, years: np.ndarray) -> np.ndarray:
    polynomial, order = _autoregression(np.ascontiguousarray(correlations), years)
    lags = np.arange(len(polynomial))
    # One over the spectrum is a sum of cosines, with these weights.
    weights = np.stack([(polynomial[k:] * polynomial[: len(lags) - k]).sum(0) for k in lags])
    weights[1:] *= 2
    inverse = weights.T @ np.cos(np.outer(lags, _FREQUENCIES))
    place = inverse.argmin(axis=1)
    least = inverse[np.arange(len(place)), place]
    # A hump within the spectrum's own sampling error is no peak.
    is_peak = inverse[:, 0] > least * np.exp(fixed.PEAK_MARGIN * np.sqrt(order / years))
    frequency = _FREQUENCIES[place]
    inner = np.flatnonzero(is_peak & (place < len(_FREQUENCIES) - 1))
    low, high = _FREQUENCIES[place[inner] - 1], _FREQUENCIES[place[inner] + 1]
    for _ in range(_NEWTON_STEPS):
        turn = np.exp(1j * frequency[inner])
        slope, curvature = (
            np.polyval((weights[:, inner] * lags[:, None] ** k)[::-1], turn) for k in (1, 2)
        )
        frequency[inner] = np.clip(frequency[inner] - slope.imag / curvature.real, low, high)
    return np.where(is_peak, 2 * np.pi / frequency, np.nan)


def _autoregression(correlations: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the best polynomial, by power and series, and its order. This is Levinson's method."""
    now = np.zeros_like(correlations)
    now[0] = 1
    best, best_order = now.copy(), np.zeros(len(years))
    variance, least = np.ones(len(years)), np.zeros(len(years))
    for order in range(1, len(correlations)):
        reflection = -(now[:order] * correlations[order:0:-1]).sum(0) / variance
        now[: order + 1] += reflection * now[order::-1]
        variance = variance * (1 - reflection**2)
        information = years * np.log(variance) + order * np.log(years)
        is_better = information < least
        best = np.where(is_better, now, best)
        best_order[is_better], least[is_better] = order, information[is_better]
    return best, best_order
