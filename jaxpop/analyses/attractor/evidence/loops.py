"""A few loops of a flow: how far its variables swing, and which of them marks the loops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.returns import is_near_return
from jaxpop.analyses.attractor.numerics.troughs import is_deep
from jaxpop.analyses.attractor.record import Orbit, Task, blank_orbit, population_floor, trace_level
from jaxpop.analyses.attractor.stepping import Position, advance, started, units
from jaxpop.analyses.criteria import Criteria
from jaxpop.dynamics.flat import FlatSystem

#: Loops enough for a variable to show that it turns or swings more than once.
SCOUTED = 4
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


class Scouted(NamedTuple):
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


class Marker(NamedTuple):
    #: With the entry that is to mark its loops, and no evidence from earlier ones.
    orbit: Orbit
    has_changed: Array
    #: The orbit keeps missing its section, and has spent its budget for that.
    is_hopeless: Array


def with_sizes(system: FlatSystem, orbit: Orbit, seen: Scouted) -> Orbit:
    sizes = system.scales(jnp.maximum(seen.high, -seen.low))
    swing = jnp.where(system.is_angle, system.circumference, sizes)
    floor = jnp.where(seen.high > 0, jnp.maximum(orbit.floor, population_floor()), orbit.floor)
    return orbit.update(swing=swing, reach=jnp.maximum(orbit.reach, swing), floor=floor)


def rests_on_the_floor(system: FlatSystem, seen: Scouted) -> Array:
    """Whether a population comes back from underflow, which closes a heteroclinic cycle."""
    has_returned = (seen.low <= trace_level()) & (seen.high > population_floor() ** 0.5)
    return seen.has_climbed & jnp.any(system.is_population & has_returned)


def marker(task: Task, orbit: Orbit, seen: Scouted) -> Marker:
    system, criteria, watched = task.system, task.criteria, orbit.result.watched
    fresh = orbit.update(tangent=0, growth=0, described=False, exponent=jnp.nan)
    if system.watches:
        # Where the solver's errors make the maxima, an orbit contracts but no cycle closes.
        is_ragged = (task.search_length >= criteria.max_period) | is_near_return(task, orbit)
        is_ragged &= (task.length > criteria.first_round) & (
            orbit.exponent * task.length < -_PULLED
        )
        following = jnp.where(watched + 1 < system.size, watched + 1, 0)
        watched = jnp.where(is_ragged, following, _marker(system, orbit, seen))
        fresh = fresh.update(watched=watched, theta=orbit.theta.at[-1].set(watched))
    spent = orbit.result.steps / (_BUDGET_WITHOUT_LOOPS * criteria.max_steps)
    has_changed = watched != orbit.result.watched
    is_hopeless = (seen.misses > 0) & (spent > jnp.where(has_changed, _WHILE_TRYING, 1))
    return Marker(fresh, has_changed, is_hopeless)


def marked(system: FlatSystem, start: Array, theta: Array) -> Array:
    """`theta`, with the entry that marks the loops of an orbit from this start."""
    if not system.watches:
        return theta
    task = Task(system, Criteria(), jnp.zeros((), int))
    orbit = jax.tree.map(jnp.asarray, blank_orbit(system)).update(state=start, theta=theta)
    orbit = started(task, orbit)
    return theta.at[-1].set(_marker(system, orbit, scouted(task, orbit)))


def scouted(task: Task, orbit: Orbit) -> Scouted:
    system, size = task.system, task.system.size

    def measure(x: Array) -> Array:
        if not system.is_population.any():
            return jnp.append(x, 0)
        return jnp.append(x, jnp.any(is_deep(system, x) & (system.rate(x, orbit.theta) > 0)))

    def loop(_: Array, seen: Scouted) -> Scouted:
        at, own = advance(task, orbit, seen.at, lambda x: system.scout(x, orbit.theta, measure))
        return Scouted(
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
    start = Scouted(Position.of(orbit), x, x, 0 * x, 0 * x, zero, zero, zero > 0)
    return jax.lax.fori_loop(0, SCOUTED, loop, start)


def _marker(system: FlatSystem, orbit: Orbit, seen: Scouted) -> Array:
    """The entry that marks the loops: the present one while it serves, or the first that can."""
    index, unit, now = jnp.arange(system.size), units(orbit), orbit.result.watched
    is_plain = (seen.variation > _LEAST_SWING * unit) & ~system.neutral.accumulates
    is_plain &= ~system.is_population | (seen.high > _LEAST_POPULATION * unit)
    turns = system.is_angle & (jnp.abs(seen.net) > _LEAST_TURNS * system.circumference)
    extent = jnp.where(system.is_angle, jnp.abs(seen.net), seen.high - seen.low)
    can = is_plain & (turns | (seen.variation > _LEAST_CROSSINGS * extent))
    is_flat = (index == now) & (_sharpness(system, orbit, seen) < _LEAST_SHARPNESS * extent)
    can, is_plain = can & ~is_flat, is_plain & ~is_flat
    first = jnp.min(jnp.where(can, index, system.size))
    choice = first + system.size * jnp.any(turns & (index == first))
    serves = (seen.misses == 0) & jnp.any(
        is_plain & ((index == now) | (index + system.size == now))
    )
    return jnp.where(serves | ~can.any(), now, choice)


def _sharpness(system: FlatSystem, orbit: Orbit, seen: Scouted) -> Array:
    """How far each entry would move in a loop by its slope and bend at the section."""
    x, time = seen.at.state, seen.time / SCOUTED
    slope = system.rate(x, orbit.theta)
    bend = jax.jvp(lambda x: system.rate(x, orbit.theta), (x,), (slope,))[1]
    return (jnp.abs(slope) + jnp.abs(bend) * time) * time
