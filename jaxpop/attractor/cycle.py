"""The verdict on a candidate cycle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.approach import is_approaching
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.monodromy import DENSE_LIMIT, Iterate
from jaxpop.attractor.newton import Cycle, find_cycle
from jaxpop.attractor.record import Orbit, Task, choose, precision, trace_level
from jaxpop.attractor.rounds import next_round
from jaxpop.attractor.search import is_near_return
from jaxpop.attractor.stepping import generic_direction, is_present, nudged, units
from jaxpop.attractor.tally import Tally, reviewed
from jaxpop.attractor.turning import turn_counter
from jaxpop.systems.summary import Summary


class Tour(NamedTuple):
    """What one trip round a cycle shows."""

    period: jax.Array
    rotation: jax.Array
    summary: Summary


def polish(task: Task, orbit: Orbit) -> Orbit:
    """Finish an orbit that tends to a stable cycle; nudge one that is caught on an unstable one."""
    system, criteria, period = task.system, task.criteria, orbit.candidate
    tolerance = criteria.cycle_tolerance
    start = jnp.where(system.is_population & (orbit.x < trace_level()), 0, orbit.x)
    # A population is measured by its present size, so that a deep trough is not taken for zero.
    own = jnp.where(system.is_population, system.by_variable(start), orbit.peak)
    scale = jnp.where(own > trace_level(), own, units(orbit))
    # On a large state Newton's method costs as much as a round, so it waits for a near return.
    worthwhile = (system.size <= DENSE_LIMIT) | is_near_return(task, orbit)
    iterate = Iterate(system, orbit.theta, period * worthwhile, scale, is_present(system, orbit))
    aligned = jnp.any(jnp.abs(orbit.tangent) > 0)
    direction = jnp.where(aligned, orbit.tangent / scale, generic_direction(system, orbit))
    cycle = find_cycle(iterate, start, direction / jnp.max(jnp.abs(direction)), tolerance)
    # An estimate of the multiplier counts only if the orbit's own exponent bears it out.
    borne_out = jnp.abs(cycle.log_multiplier / period / orbit.exponent - 1) <= 0.1
    cycle = cycle._replace(converged=cycle.converged & (cycle.exact | borne_out))

    # What tends to zero has no size of its own: it is measured by what it once was.
    dying = system.by_variable(jnp.abs(cycle.state)) <= tolerance * cycle.scale
    dying &= orbit.peak <= 1e3 * cycle.scale
    offset = jnp.abs(system.difference(start, cycle.state)) / cycle.scale
    distance = jnp.max(jnp.where(dying, orbit.peak / units(orbit), offset))

    noise = 10 * system.noise
    margin = 10 * tolerance + noise
    stable = cycle.converged & (cycle.log_multiplier < -margin)
    unstable = cycle.converged & (cycle.log_multiplier > margin)
    neutral = cycle.converged & cycle.resting & (jnp.abs(cycle.log_multiplier) <= margin)
    caught = (unstable & (distance <= margin)) | (neutral & (orbit.nudged == 0))
    # A model that is 0/0 at zero has no multipliers there, but its orbit stays at the floor.
    gone = (orbit.vanished > 0) & (orbit.miss <= tolerance) & jnp.isnan(cycle.log_multiplier)
    on_it = distance <= 100 * tolerance + noise
    arrived = stable & (on_it | is_approaching(task, orbit, iterate, cycle, distance))
    accepted = arrived | (neutral & ~caught) | gone

    cycle = cycle._replace(state=jnp.where(gone, orbit.x, cycle.state))
    # Near a bifurcation, rounding moves the solution by more than the tolerance.
    blur = jnp.where(stable, precision().eps / jnp.abs(cycle.log_multiplier), 0)
    same = 100 * jnp.maximum(tolerance, blur) + noise + 10 * cycle.last_step
    tour = _tour(task, orbit, cycle, period * accepted, same)
    exponent = cycle.log_multiplier / period
    finished = orbit.finish(
        Kind.PERIODIC,
        period=tour.period,
        rotation=tour.rotation,
        lyapunov=exponent,
        state=cycle.state,
        summary=tour.summary,
    )
    orbit = orbit.update(cycle_exponent=jnp.where(cycle.converged, exponent, jnp.nan))
    freed = nudged(task, orbit, jnp.where(dying, units(orbit), orbit.peak)).update(described=False)
    return choose(
        accepted, reviewed(system, finished), next_round(task, choose(caught, freed, orbit))
    )


def _tour(task: Task, orbit: Orbit, cycle: Cycle, years: jax.Array, same: jax.Array) -> Tour:
    """Go round for `years`, a multiple of the least period. Phases within `same` are one."""
    system, origin = task.system, cycle.state
    turns_between = turn_counter(system, origin, orbit.theta)

    def year(carry: Any) -> Any:
        t, x, least, tally, turns, rose, first_rose, peaks, varies = carry
        raw, summary = system.survey(x, orbit.theta)
        following, t = system.wrapped(raw), t + 1
        apart = jnp.abs(system.difference(following, origin)) > same * cycle.scale
        divides = jnp.floor(years / t + 0.5) * t == years
        rises = following > x
        return (
            t,
            following,
            jnp.where(divides & ~jnp.any(apart), jnp.minimum(least, t), least),
            tally.add(summary),
            turns + turns_between(x, raw),
            rises,
            jnp.where(t == 1, rises, first_rose),
            peaks + (rose & ~rises),
            varies | apart,
        )

    zero, no = jnp.zeros(()), jnp.zeros(system.size, bool)
    start = (zero, origin, years, Tally.empty(system), zero, no, no, 0 * origin, no)
    _, _, least, tally, turns, rose, first_rose, peaks, varies = jax.lax.while_loop(
        lambda carry: carry[0] < years, year, start
    )
    if system.is_angle.any():
        turns = jnp.floor(turns + 0.5)
        turns -= years * jnp.floor(turns / years)
    else:
        # A variable that rises and falls once per turn peaks once per turn; others peak more.
        peaks += rose & ~first_rose
        turns = jnp.where(least > 1, jnp.min(jnp.where(varies, peaks, years)), 0)
    return Tour(least, turns / years, tally.summary(years))
