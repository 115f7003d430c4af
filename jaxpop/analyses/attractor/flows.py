"""A flow's results in its own time. The classifier counts its loops as years."""

from collections.abc import Callable
from operator import itemgetter

import jax
import numpy as np

from jaxpop.analyses.attractor.classifier import InitialValues
from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.spectrum import OnAttractor
from jaxpop.dynamics.flat import FlatSystem

#: Of a count, a number of loops and some orbits: so many of their exponents, per loop.
MeasuredExponents = Callable[[int, int, OnAttractor[np.ndarray]], np.ndarray]

_PERIODS = 16
#: A loop that contracts by this share of the e-folds that floats span may have underflowed.
_STEEP = 0.8


def per_unit_time(system: FlatSystem, result: Result[np.ndarray]) -> Result[np.ndarray]:
    """Return the result with its sums over a loop divided by the loop's time, which stays."""
    summary = result.summary
    time = summary.mean[:, system.loop_time_place]
    assert summary.variation is not None
    with np.errstate(all="ignore"):
        mean, variation = summary.mean / time[:, None], summary.variation / time[:, None]
        lyapunov, invasion = result.lyapunov / time, result.invasion / time
    mean[:, system.loop_time_place] = time
    summary = summary._replace(mean=mean, variation=variation)
    return result._replace(lyapunov=lyapunov, invasion=invasion, summary=summary)


def limit_cycle_exponents(
    system: FlatSystem,
    given: InitialValues[np.ndarray],
    result: Result[np.ndarray],
    floats: np.finfo,
    measured: MeasuredExponents,
) -> np.ndarray:
    """Return the exponents per unit time, with those of strongly contracting cycles measured.

    Newton's tangent may underflow within one loop, but a spectrum's are rescaled at every step.
    """
    count, times = system.neutral.dimension + 2, result.summary.mean[:, system.loop_time_place]
    is_free = ~system.is_population | (given.start > 0) | (result.state > 0)
    is_cycle, is_line = result.kind == Kind.PERIODIC, is_free.sum(axis=1) < count
    is_steep = (result.lyapunov * times < _STEEP * np.log(floats.tiny)) & is_cycle & ~is_line
    # On a line there is no direction across the flow.
    exponents = np.where(is_cycle & is_line, -np.inf, result.lyapunov)
    orbits = OnAttractor(result.state, given.theta, is_free, times, np.zeros(len(times), bool))
    for period in np.unique(result.period[is_steep]):
        now = is_steep & (result.period == period)
        spectra = measured(count, _PERIODS * int(period), jax.tree.map(itemgetter(now), orbits))
        exponents[now] = np.fmax(spectra.min(axis=1) / times[now], -np.inf)
    return exponents
