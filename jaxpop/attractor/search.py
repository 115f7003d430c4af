"""The closest return: a candidate for the period."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.record import Orbit, Stage, Task, choose, population_floor, trace_level
from jaxpop.attractor.rounds import is_long, next_round
from jaxpop.attractor.stepping import Position, moved, plain, units, unless_lost
from jaxpop.attractor.window import is_adrift


def search(task: Task, orbit: Orbit) -> Orbit:
    """Find the candidate period, and take the attractor's size on the way."""
    system, years, per_unit = task.system, task.search_length, 1 / units(orbit)

    def year(t: Any, carry: Any) -> Any:
        at, peak, best, candidate, nearest, chord = carry
        at, period = plain(task, orbit, at), t + jnp.ones(())
        way = system.difference(at.state, orbit.x)
        miss = jnp.sum(jnp.abs(way) * per_unit)
        nearest, chord = choose(miss < nearest, (miss, way), (nearest, chord))
        # A spiral or a curve also comes close again, by chance, at about 1/period. The square
        # discounts that, and keeps Newton's method on the short periods until a long one is real.
        score = miss * period**2
        better = score < best
        peak = jnp.maximum(peak, jnp.abs(at.state))
        return at, peak, *choose(better, (score, period), (best, candidate)), nearest, chord

    far = jnp.full((), jnp.inf)
    start = (Position(orbit.x, orbit.x), jnp.abs(orbit.x), far, jnp.ones(()), far, orbit.x)
    end, sizes, best, candidate, nearest, chord = jax.lax.fori_loop(0, years, year, start)
    peak = jnp.where(system.is_angle, system.circumference, system.by_variable(sizes))
    vanished = (orbit.peak < trace_level()) & (peak <= orbit.peak)
    searched = moved(orbit, end, years).update(
        stage=Stage.POLISH,
        candidate=candidate,
        miss=best / candidate**2,
        peak=peak,
        reach=jnp.maximum(orbit.reach, peak),
        floor=jnp.where(sizes > 0, population_floor(), orbit.floor),
        vanished=system.is_population.any() & jnp.all(vanished | ~system.is_population),
        tangent=jnp.where(is_adrift(task, orbit) & (nearest > 0), chord / nearest, orbit.tangent),
        # A tangent that has lined up with a curve is worth more than these few years.
        state=jnp.where(jnp.any(orbit.tangent != 0), orbit.x, end.state),
    )
    # A cycle that is still far off can be accepted only on the word of a negative exponent.
    contracts = (orbit.growth == 0) & ((orbit.exponent < -jnp.abs(orbit.drift) / 2) | is_long(task))
    wanders = ~contracts & ~is_near_return(task, searched)
    onward = next_round(task, searched.update(cycle_exponent=jnp.nan))
    return unless_lost(task, choose(wanders, onward, searched), end)


def is_near_return(task: Task, orbit: Orbit) -> jax.Array:
    return orbit.miss < 10 * task.criteria.cycle_reach * task.system.size
