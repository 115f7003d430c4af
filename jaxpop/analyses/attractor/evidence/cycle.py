"""Evidence of a cycle: Newton's method finds one, it is stable, and the orbit tends to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.evidence.approach import is_approaching
from jaxpop.analyses.attractor.evidence.returns import is_near_return
from jaxpop.analyses.attractor.numerics.monodromy import DENSE_LIMIT, Iterate
from jaxpop.analyses.attractor.numerics.newton import FLOW_NOISE, Cycle, find_cycle
from jaxpop.analyses.attractor.numerics.rhythm import Rhythm
from jaxpop.analyses.attractor.numerics.tally import Tally
from jaxpop.analyses.attractor.numerics.turning import first_turn, surveyor
from jaxpop.analyses.attractor.record import Orbit, Task, precision, trace_level
from jaxpop.analyses.attractor.stepping import generic_direction, is_present, solver_noise, units
from jaxpop.dynamics.flat import FlatSystem, hair
from jaxpop.state.summary import Summary

#: In `cycle_tolerance`: how far from 0 a multiplier's logarithm must be to have a sign, and how
#: near two states must be to count as one.
MARGIN, ON_IT = 10, 100
#: Newton's method leaves an error of up to this many of its last step, where it converges slowly.
_LAST_STEPS = 10
#: An estimate of the multiplier counts only if the orbit's own exponent is within this share of it.
_BORNE_OUT = 0.1
#: An entry that was this many times its present size a moment ago is in a trough, and not dying.
_TROUGH = 1e3


class Findings(NamedTuple):
    period: Array
    rotation: Array
    lyapunov: Array
    state: Array
    summary: Summary[Array]


class Judgement(NamedTuple):
    is_accepted: Array
    findings: Findings
    #: Of the cycle that was found, whether stable or not; else NaN.
    exponent: Array
    #: The orbit sits on a cycle that does not attract it; and on one that repels.
    is_caught: Array
    is_trapped: Array
    #: What a nudge of each entry is measured by.
    sizes: Array
    #: The model has no slope where a population is zero, which was not known yet.
    is_singular: Array
    #: The cycle neither attracts nor repels.
    is_neutral: Array


class Tour(NamedTuple):
    """What one trip round a cycle shows."""

    period: Array
    rotation: Array
    summary: Summary[Array]


def judged(task: Task, orbit: Orbit) -> Judgement:
    task = task._replace(system=_defined_at_zero(task.system, orbit))
    system, criteria, period = task.system, task.criteria, orbit.candidate
    tolerance = criteria.cycle_tolerance
    start = jnp.where(system.is_population & (orbit.x < trace_level()), 0, orbit.x)
    # A population is measured by its present size, so that a deep trough is not taken for zero.
    own = jnp.where(
        system.is_population, system.scales(start), jnp.maximum(orbit.peak, orbit.swing)
    )
    scale = jnp.where(own > trace_level(), own, units(orbit))
    # On a large state Newton's method costs as much as a round, so it waits for a near return.
    worthwhile = (system.size <= DENSE_LIMIT) | is_near_return(task, orbit)
    iterate = Iterate(system, orbit.theta, period * worthwhile, scale, is_present(system, orbit))
    aligned = jnp.any(jnp.abs(orbit.tangent) > 0)
    direction = jnp.where(
        aligned, orbit.tangent / system.by_mesh(scale), generic_direction(system, orbit)
    )
    cycle = find_cycle(iterate, start, direction / jnp.max(jnp.abs(direction)), tolerance)
    borne_out = jnp.abs(cycle.log_multiplier / period / orbit.exponent - 1) <= _BORNE_OUT
    cycle = cycle._replace(converged=cycle.converged & (cycle.exact | borne_out))

    # What tends to zero has no size of its own: it is measured by what it once was.
    dying = system.scales(jnp.abs(cycle.state)) <= tolerance * cycle.scale
    dying &= (orbit.peak <= _TROUGH * cycle.scale) & ~system.is_angle & ~system.neutral.accumulates
    offset = jnp.abs(system.difference(start, cycle.state)) / cycle.scale
    # A class may also be empty in this year alone, and then has its own peak to be measured by.
    excess = jnp.maximum(jnp.abs(start), orbit.peak - system.scales(cycle.peak) * (period > 1))
    distance = jnp.max(jnp.where(dying, excess / units(orbit), offset))

    noise = solver_noise(system)
    margin = MARGIN * tolerance + noise * (FLOW_NOISE if system.is_flow else 1)
    stable = cycle.converged & (cycle.log_multiplier < -margin)
    unstable = cycle.converged & (cycle.log_multiplier > margin)
    neutral = cycle.converged & cycle.resting & (jnp.abs(cycle.log_multiplier) <= margin)
    trapped = unstable & (distance <= margin)
    caught = trapped | (neutral & ~cycle.isolated & (orbit.nudged == 0))
    # A model that is 0/0 at zero has no multipliers there, but its orbit stays at the floor.
    gone = (orbit.vanished > 0) & (orbit.miss <= tolerance) & jnp.isnan(cycle.log_multiplier)
    on_it = distance <= ON_IT * tolerance + noise
    arrived = stable & (on_it | is_approaching(task, orbit, iterate, cycle, distance))
    accepted = arrived | (neutral & ~caught) | gone

    cycle = cycle._replace(state=jnp.where(gone, orbit.x, cycle.state))
    # Near a bifurcation, rounding moves the solution by more than the tolerance.
    blur = jnp.where(stable, precision().eps / jnp.abs(cycle.log_multiplier), 0)
    same = ON_IT * jnp.maximum(tolerance, blur) + noise + _LAST_STEPS * cycle.last_step
    tour = _tour(task, orbit, cycle, period * accepted, same)
    if system.is_flow:
        # A spiral's returns close in on its equilibrium, which is no loop.
        extents = system.by_entry(tour.summary.high - tour.summary.low)
        if system.is_apart.any():  # The summary has only their sum.
            time = tour.summary.mean[system.loop_time_place]
            ways = jnp.abs(system.rate(cycle.state, orbit.theta)) * time
            extents = jnp.where(system.is_apart, ways, extents)
        extents *= ~system.neutral.accumulates
        accepted &= jnp.any(extents > FLOW_NOISE * same * cycle.scale)
        accepted &= tour.summary.mean[system.miss_place] == 0
    if system.neutral.accumulates.any():
        # A running total that comes to rest must first be given the last of its gains.
        gains = tour.summary.mean[system.surveyed :]
        accepted &= on_it | neutral | jnp.all(system.is_angle[system.gaining] | (gains != 0))
    exponent = cycle.log_multiplier / period
    is_singular = jnp.isnan(cycle.log_multiplier) & (orbit.singular == 0)
    return Judgement(
        is_accepted=accepted,
        findings=Findings(tour.period, tour.rotation, exponent, cycle.state, tour.summary),
        exponent=jnp.where(cycle.converged, exponent, jnp.nan),
        is_caught=caught,
        is_trapped=trapped,
        sizes=jnp.where(dying, units(orbit), orbit.peak),
        is_singular=is_singular & jnp.any(system.is_population & cycle.touches_zero),
        is_neutral=neutral,
    )


def _defined_at_zero(system: FlatSystem, orbit: Orbit) -> FlatSystem:
    """If the model is singular at zero, that is approached in the orbit's own proportions."""
    shares = jnp.where(system.is_population & (orbit.floor > 0), orbit.x / units(orbit), 0)
    # The fourth root keeps the square of the smallest stand-in a float.
    shares = jnp.maximum(shares / jnp.maximum(jnp.max(shares), precision().tiny), hair() ** 0.25)
    return system.off_boundary(
        hair() * units(orbit) * shares * system.is_population * orbit.singular
    )


class _Touring(NamedTuple):
    year: Array
    x: Array
    least_period: Array
    tally: Tally
    rhythm: Rhythm


def _tour(task: Task, orbit: Orbit, cycle: Cycle, years: Array, same: Array) -> Tour:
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
