"""One trip round a cycle: its least period, its rotation number and its statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.newton import Cycle
from jaxpop.analyses.attractor.numerics.peaks import PeakCount
from jaxpop.analyses.attractor.numerics.tally import Tally
from jaxpop.analyses.attractor.numerics.turning import first_turns, surveyor
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.state.summary import Summary


class CycleStatistics(NamedTuple):
    least_period: Array
    rotation: Array
    summary: Summary[Array]


class _Trip(NamedTuple):
    year: Array
    x: Array
    least_period: Array
    tally: Tally
    peaks: PeakCount


def statistics_of(
    task: Task, orbit: Orbit, cycle: Cycle, years: Array, tolerance: Array
) -> CycleStatistics:
    """Go round for `years`, a multiple of the least period. States within `tolerance` are one."""
    space, origin, units = task.space, cycle.state, orbit.units
    survey = surveyor(task, origin)

    def year(now: _Trip) -> _Trip:
        raw, summary = survey(now.x)
        following, t = space.wrapped(raw), now.year + 1
        offset = space.difference(following, origin)
        apart = jnp.abs(offset) > tolerance * cycle.scale
        closes = (jnp.floor(years / t + 0.5) * t == years) & ~jnp.any(apart)
        least = jnp.where(closes, jnp.minimum(now.least_period, t), now.least_period)
        peaks = now.peaks.add(t, following > now.x, apart, offset / units)
        return _Trip(t, following, least, now.tally.add(summary), peaks)

    start = _Trip(jnp.zeros(()), origin, years, Tally.empty(orbit), PeakCount.empty(space.size))
    end = jax.lax.while_loop(lambda now: now.year < years, year, start)
    tally = end.tally
    if space.is_angle.any() and tally.gains is not None:
        is_turn = space.is_angle[space.gaining]
        tally = tally._replace(gains=jnp.where(is_turn, jnp.floor(tally.gains + 0.5), tally.gains))
        turns = first_turns(space, tally.gains)
        turns -= years * jnp.floor(turns / years)
    else:
        turns = jnp.where(end.least_period > 1, end.peaks.turns(years), 0)
    return CycleStatistics(end.least_period, turns / years, tally.summary(years))
