"""The verdict on a candidate cycle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.approach import is_approaching
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.monodromy import DENSE_LIMIT, Iterate
from jaxpop.attractor.newton import FLOW_NOISE, Cycle, find_cycle
from jaxpop.attractor.record import Orbit, Stage, Task, choose, precision, trace_level
from jaxpop.attractor.rhythm import Rhythm
from jaxpop.attractor.rounds import next_round
from jaxpop.attractor.search import is_near_return
from jaxpop.attractor.stepping import dithered, generic_direction, is_present, nudged, units
from jaxpop.attractor.tally import Tally, reviewed
from jaxpop.attractor.turning import first_turn, surveyor
from jaxpop.systems.flat import FlatSystem, hair
from jaxpop.systems.summary import Summary


class Tour(NamedTuple):
    """What one trip round a cycle shows."""

    period: jax.Array
    rotation: jax.Array
    summary: Summary


def polish(task: Task, orbit: Orbit) -> Orbit:
    """Finish an orbit that tends to a stable cycle; nudge one that is caught on an unstable one."""
    task = task._replace(system=_defined_at_zero(task.system, orbit))
    system, criteria, period = task.system, task.criteria, orbit.candidate
    tolerance = criteria.cycle_tolerance
    start = jnp.where(system.is_population & (orbit.x < trace_level()), 0, orbit.x)
    # A population is measured by its present size, so that a deep trough is not taken for zero.
    own = jnp.where(
        system.is_population, system.by_variable(start), jnp.maximum(orbit.peak, orbit.swing)
    )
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
    dying &= (orbit.peak <= 1e3 * cycle.scale) & ~system.is_angle & ~system.neutral.accumulates
    offset = jnp.abs(system.difference(start, cycle.state)) / cycle.scale
    # A class may also be empty in this year alone, and then has its own peak to be measured by.
    excess = jnp.maximum(jnp.abs(start), orbit.peak - system.by_variable(cycle.peak) * (period > 1))
    distance = jnp.max(jnp.where(dying, excess / units(orbit), offset))

    noise = 10 * system.noise
    margin = 10 * tolerance + noise * (FLOW_NOISE if system.is_flow else 1)
    stable = cycle.converged & (cycle.log_multiplier < -margin)
    unstable = cycle.converged & (cycle.log_multiplier > margin)
    neutral = cycle.converged & cycle.resting & (jnp.abs(cycle.log_multiplier) <= margin)
    trapped = unstable & (distance <= margin)
    caught = trapped | (neutral & ~cycle.isolated & (orbit.nudged == 0))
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
    if system.is_flow:
        # A spiral's returns close in on its equilibrium, which is no loop.
        extents = (
            system.by_entry(tour.summary.high - tour.summary.low) * ~system.neutral.accumulates
        )
        accepted &= jnp.any(extents > FLOW_NOISE * same * cycle.scale)
        accepted &= tour.summary.mean[system.miss_place] == 0
    if system.neutral.accumulates.any():
        # A running total that comes to rest must first be given the last of its gains.
        gains = tour.summary.mean[system.surveyed :]
        accepted &= on_it | neutral | jnp.all(system.is_angle[system.gaining] | (gains != 0))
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
    onward = next_round(task, choose(caught, choose(trapped, dithered(freed), freed), orbit))
    is_singular = jnp.isnan(cycle.log_multiplier) & (orbit.singular == 0)
    is_singular &= jnp.any(system.is_population & cycle.touches_zero)
    judged = choose(accepted, reviewed(system, finished), onward).update(singular=False)
    return choose(is_singular, orbit.update(stage=Stage.POLISH, singular=True), judged)


def _defined_at_zero(system: FlatSystem, orbit: Orbit) -> FlatSystem:
    """If the model is singular at zero, that is approached in the orbit's own proportions."""
    shares = jnp.where(system.is_population & (orbit.floor > 0), orbit.x / units(orbit), 0)
    shares = jnp.maximum(shares / jnp.maximum(jnp.max(shares), precision().tiny), hair() ** 0.25)
    return system.off_boundary(
        hair() * units(orbit) * shares * system.is_population * orbit.singular
    )


class _Touring(NamedTuple):
    year: jax.Array
    x: jax.Array
    least_period: jax.Array
    tally: Tally
    rhythm: Rhythm


def _tour(task: Task, orbit: Orbit, cycle: Cycle, years: jax.Array, same: jax.Array) -> Tour:
    """Go round for `years`, a multiple of the least period. Phases within `same` are one."""
    system, origin = task.system, cycle.state
    survey = surveyor(system, orbit.update(state=origin))

    def year(now: _Touring) -> _Touring:
        raw, summary = survey(now.x)
        following, t = system.wrapped(raw), now.year + 1
        offset = system.difference(following, origin)
        apart = jnp.abs(offset) > same * cycle.scale
        closes = (jnp.floor(years / t + 0.5) * t == years) & ~jnp.any(apart)
        least = jnp.where(closes, jnp.minimum(now.least_period, t), now.least_period)
        rhythm = now.rhythm.add(t, following > now.x, apart, offset / units(orbit))
        return _Touring(t, following, least, now.tally.add(summary), rhythm)

    start = _Touring(jnp.zeros(()), origin, years, Tally.empty(system), Rhythm.empty(system.size))
    end = jax.lax.while_loop(lambda now: now.year < years, year, start)
    is_turn = np.append(np.zeros(system.surveyed, bool), system.is_angle[system.gaining])
    totals = jnp.where(is_turn, jnp.floor(end.tally.total + 0.5), end.tally.total)
    if system.is_angle.any():
        turns = totals[first_turn(system)]
        turns -= years * jnp.floor(turns / years)
    else:
        turns = jnp.where(end.least_period > 1, end.rhythm.turns(years), 0)
    return Tour(end.least_period, turns / years, end.tally._replace(total=totals).summary(years))
