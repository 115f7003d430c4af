"""A few loops of a flow: how far its variables swing, and which of them marks the loops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.returns import is_near_return
from jaxpop.analyses.attractor.numerics.troughs import is_deep
from jaxpop.analyses.attractor.orbits import (
    orbit_at,
    started,
)
from jaxpop.analyses.attractor.record import (
    Orbit,
    Task,
)
from jaxpop.analyses.criteria import Criteria
from jaxpop.analyses.precision import floor_level, population_floor
from jaxpop.analyses.stepping import Position, sizes_of
from jaxpop.dynamics.flat import FlatSystem

#: Loops enough for a variable to show that it turns or swings more than once.
OBSERVED_LOOPS = 4
#: An angle marks the loops if it makes more turns than this in them; another variable, if it
#: crosses its range more often than this.
_LEAST_TURNS, _LEAST_CROSSINGS = 1.5, 2.5
#: A loop with no crossing may take thousands of steps, so it gets this share of the budget,
_BUDGET_WITHOUT_LOOPS = 1 / 256
#: and so many times that while other variables are still being tried.
_WHILE_TRYING = 4
#: A variable that swings by less than the first, or a population below the second, marks no loops.
_LEAST_SWING, _LEAST_POPULATION = 1e-6, 1e-3
#: An orbit that has contracted by this many e-folds should be on its cycle.
_PULLED = 50.0
#: Of the variable's range. On a flatter plateau, rounding decides when the maximum comes.
_LEAST_SHARPNESS = 1e-3


class LoopRanges(NamedTuple):
    """What each entry did in a few loops."""

    at: Position
    low: Array
    high: Array
    variation: Array
    net: Array
    misses: Array
    time: Array
    #: A population has climbed from a deep trough by its own growth.
    has_climbed: Array


class SectionChoice(NamedTuple):
    #: With the entry that is to mark its loops, and no evidence from earlier ones.
    orbit: Orbit
    has_changed: Array
    #: The orbit keeps missing its section, and has spent its budget for that.
    is_hopeless: Array


def with_sizes(system: FlatSystem, orbit: Orbit, seen: LoopRanges) -> Orbit:
    old, in_loops = orbit.sizes, sizes_of(system, jnp.maximum(seen.high, -seen.low))
    floor = jnp.where(seen.high > 0, jnp.maximum(old.floor, population_floor()), old.floor)
    greatest = jnp.maximum(old.greatest, in_loops)
    return orbit.update(sizes=old._replace(in_loops=in_loops, greatest=greatest, floor=floor))


def rests_on_the_floor(system: FlatSystem, seen: LoopRanges) -> Array:
    """Return whether a population comes back from underflow, which closes a heteroclinic cycle."""
    has_returned = (seen.low <= floor_level()) & (seen.high > population_floor() ** 0.5)
    return seen.has_climbed & jnp.any(system.is_population & has_returned)


def chosen_section(task: Task, orbit: Orbit, seen: LoopRanges) -> SectionChoice:
    """Choose the entry whose maxima mark the loops, from what the last few showed."""
    system, criteria, section_entry = task.system, task.criteria, orbit.result.section_entry
    fresh = orbit.update(
        tangent=0,
        chaos=orbit.chaos.unsuspected(),
        window=orbit.window.without_exponent(),
    )
    if system.needs_section:
        # Where the solver's errors make the maxima, an orbit contracts but no cycle closes.
        is_ragged = (task.search_length >= criteria.max_period) | is_near_return(task, orbit)
        is_ragged &= (task.length > criteria.first_round) & (
            orbit.window.exponent * task.length < -_PULLED
        )
        following = jnp.where(section_entry + 1 < system.size, section_entry + 1, 0)
        section_entry = jnp.where(is_ragged, following, _section_entry(task, orbit, seen))
        fresh = fresh.update(section_entry=section_entry)
    spent = orbit.result.steps / (_BUDGET_WITHOUT_LOOPS * criteria.max_steps)
    has_changed = section_entry != orbit.result.section_entry
    is_hopeless = (seen.misses > 0) & (spent > jnp.where(has_changed, _WHILE_TRYING, 1))
    return SectionChoice(fresh, has_changed, is_hopeless)


def with_section(system: FlatSystem, start: Array, theta: Array) -> Array:
    """Return `theta` with the entry that marks the loops of an orbit from this start."""
    if not system.needs_section:
        return theta
    task = Task(system, theta, Criteria(), jnp.zeros((), int))
    orbit = started(task, orbit_at(system, start))
    return theta.at[-1].set(_section_entry(task, orbit, ranges_in_loops(task, orbit)))


def ranges_in_loops(task: Task, orbit: Orbit) -> LoopRanges:
    system, size = task.system, task.system.size

    def measure(x: Array) -> Array:
        if not system.is_population.any():
            return jnp.append(x, 0)
        return jnp.append(x, jnp.any(is_deep(system, x) & (system.rate(x, task.theta) > 0)))

    def loop(_: Array, seen: LoopRanges) -> LoopRanges:
        at, own = task.year_map(orbit).advance(
            seen.at, lambda x: system.survey_of(x, task.theta, measure)
        )
        return LoopRanges(
            at,
            jnp.minimum(seen.low, own.low[:size]),
            jnp.maximum(seen.high, own.high[:size]),
            seen.variation + jnp.asarray(own.variation)[:size],
            seen.net + at.proposed - seen.at.state,
            seen.misses + own.mean[-1],
            seen.time + own.mean[-2],
            seen.has_climbed | (own.high[size] > 0),
        )

    x, zero = orbit.x, jnp.zeros(())
    start = LoopRanges(Position.at(orbit.x), x, x, 0 * x, 0 * x, zero, zero, zero > 0)
    return jax.lax.fori_loop(0, OBSERVED_LOOPS, loop, start)


def _section_entry(task: Task, orbit: Orbit, seen: LoopRanges) -> Array:
    """Return the entry that marks the loops: the present one, or else the first that can."""
    system = task.system
    index, unit, now = jnp.arange(system.size), orbit.units, orbit.result.section_entry
    is_plain = (seen.variation > _LEAST_SWING * unit) & ~system.neutral.accumulates
    is_plain &= ~system.is_population | (seen.high > _LEAST_POPULATION * unit)
    turns = system.is_angle & (jnp.abs(seen.net) > _LEAST_TURNS * system.circumference)
    extent = jnp.where(system.is_angle, jnp.abs(seen.net), seen.high - seen.low)
    can = is_plain & (turns | (seen.variation > _LEAST_CROSSINGS * extent))
    is_flat = (index == now) & (_sharpness(task, seen) < _LEAST_SHARPNESS * extent)
    can, is_plain = can & ~is_flat, is_plain & ~is_flat
    first = jnp.min(jnp.where(can, index, system.size))
    choice = first + system.size * jnp.any(turns & (index == first))
    serves = (seen.misses == 0) & jnp.any(
        is_plain & ((index == now) | (index + system.size == now))
    )
    return jnp.where(serves | ~can.any(), now, choice)


def _sharpness(task: Task, seen: LoopRanges) -> Array:
    """Return how far each entry would move in a loop by its slope and curvature at the section."""
    system, x, time = task.system, seen.at.state, seen.time / OBSERVED_LOOPS
    slope = system.rate(x, task.theta)
    curvature = jax.jvp(lambda x: system.rate(x, task.theta), (x,), (slope,))[1]
    return (jnp.abs(slope) + jnp.abs(curvature) * time) * time
