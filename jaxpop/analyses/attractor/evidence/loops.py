"""A few loops of a flow: how far its variables swing, and which of them marks the loops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.cycle import CycleEvidence
from jaxpop.analyses.attractor.evidence.returns import is_near_return
from jaxpop.analyses.attractor.numerics.troughs import is_deep
from jaxpop.analyses.attractor.orbits import orbit_at, started
from jaxpop.analyses.attractor.record import Orbit, Task, choose
from jaxpop.analyses.criteria import Criteria, fixed
from jaxpop.analyses.precision import floor_level, population_floor
from jaxpop.analyses.stepping import Position, sizes_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace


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


def with_sizes(space: StateSpace, orbit: Orbit, seen: LoopRanges) -> Orbit:
    old, in_loops = orbit.sizes, sizes_of(space, jnp.maximum(seen.high, -seen.low))
    floor = jnp.where(seen.high > 0, jnp.maximum(old.floor, population_floor()), old.floor)
    greatest = jnp.maximum(old.greatest, in_loops)
    return orbit.update(sizes=old._replace(in_loops=in_loops, greatest=greatest, floor=floor))


def rests_on_the_floor(space: StateSpace, seen: LoopRanges) -> Array:
    """Return whether a population comes back from underflow, which closes a heteroclinic cycle."""
    has_returned = (seen.low <= floor_level()) & (seen.high > population_floor() ** 0.5)
    return seen.has_climbed & jnp.any(space.is_population & has_returned)


def is_limit_cycle(task: Task, found: CycleEvidence) -> Array:
    """Return whether it is a closed loop. A spiral's returns close in on its equilibrium too."""
    space, summary = task.space, found.figures.summary
    extents = space.by_entry(summary.high - summary.low)
    if space.is_apart.any():  # The summary has only their sum.
        ways = jnp.abs(task.system.rate(found.figures.state, task.theta)) * summary.year_time
        extents = jnp.where(space.is_apart, ways, extents)
    extents *= ~space.accumulates
    return jnp.any(extents > task.system.closure_noise * found.resolution) & (summary.misses == 0)


def chosen_section(task: Task, orbit: Orbit, seen: LoopRanges) -> SectionChoice:
    """Choose the entry whose maxima mark the loops, from what the last few showed."""
    entry = orbit.result.section_entry
    if task.system.needs_section:
        entry = _section_entry(task, orbit, seen)
    spent = orbit.result.steps / (fixed.BUDGET_WITHOUT_LOOPS * task.criteria.max_steps)
    has_changed = entry != orbit.result.section_entry
    is_hopeless = (seen.misses > 0) & (spent > jnp.where(has_changed, fixed.WHILE_TRYING, 1))
    return SectionChoice(_on_section(orbit, entry), has_changed, is_hopeless)


def off_a_ragged_section(task: Task, orbit: Orbit) -> Orbit:
    """Return an orbit whose cycle was not accepted, on the next section if its own is to blame.

    Where the solver's errors make the maxima, an orbit contracts but no cycle closes.
    """
    system, criteria, entry = task.system, task.criteria, orbit.result.section_entry
    if not system.needs_section:
        return orbit
    is_searched = (task.longest_period_sought >= criteria.max_period) | is_near_return(task, orbit)
    has_contracted = orbit.window.exponent * task.length < -fixed.CONTRACTED_E_FOLDS
    following = _on_section(orbit, jnp.where(entry + 1 < system.size, entry + 1, 0))
    return choose(is_searched & has_contracted, following, orbit)


def _on_section(orbit: Orbit, entry: Array) -> Orbit:
    return orbit.update(
        section_entry=entry,
        tangent=0,
        chaos=orbit.chaos.unsuspected(),
        window=orbit.window.without_exponent(),
    )


def on_own_section(system: FlatSystem, start: Array, theta: Array) -> FlatSystem:
    """Return the system with the section that suits an orbit from this start."""
    if not system.needs_section:
        return system
    task = Task(system, theta, Criteria(), jnp.zeros((), int))
    orbit = started(task, orbit_at(system, start))
    return system.on_section(_section_entry(task, orbit, ranges_in_loops(task, orbit)))


def ranges_in_loops(task: Task, orbit: Orbit) -> LoopRanges:
    system, layout = task.system, task.space.layout
    # A node passes through the same values as the present does.
    present, every = (
        (layout.present_entries, layout.declared_entries)
        if layout.nodes
        else (slice(None), slice(-1))
    )

    def measure(x: Array) -> Array:
        if not system.space.is_population.any():
            return jnp.append(x[present], 0)
        climbs = is_deep(system.space, x) & (system.rate(x, task.theta) > 0)
        return jnp.append(x[present], jnp.any(climbs[present]))

    def loop(_: Array, seen: LoopRanges) -> LoopRanges:
        at, own = task.year_map(orbit).advance(
            seen.at, lambda x: system.survey(x, task.theta, measure)
        )
        return LoopRanges(
            at,
            jnp.minimum(seen.low, own.low[every]),
            jnp.maximum(seen.high, own.high[every]),
            seen.variation + jnp.asarray(own.variation)[every],
            seen.net + at.proposed - seen.at.state,
            seen.misses + jnp.asarray(own.misses),
            seen.time + own.year_time,
            seen.has_climbed | (own.high[-1] > 0),
        )

    x, zero = orbit.x, jnp.zeros(())
    start = LoopRanges(Position.at(orbit.x), x, x, 0 * x, 0 * x, zero, zero, zero > 0)
    return jax.lax.fori_loop(0, fixed.OBSERVED_LOOPS, loop, start)


def _section_entry(task: Task, orbit: Orbit, seen: LoopRanges) -> Array:
    """Return the entry that marks the loops: the present one, or else the first that can."""
    space = task.space
    index, unit, now = jnp.arange(space.size), orbit.units, orbit.result.section_entry
    is_plain = (seen.variation > fixed.LEAST_SWING * unit) & ~space.accumulates
    is_plain &= ~space.is_population | (seen.high > fixed.LEAST_POPULATION * unit)
    turns = space.is_angle & (jnp.abs(seen.net) > fixed.LEAST_TURNS * space.circumference)
    extent = jnp.where(space.is_angle, jnp.abs(seen.net), seen.high - seen.low)
    can = is_plain & (turns | (seen.variation > fixed.LEAST_CROSSINGS * extent))
    is_flat = (index == now) & (_sharpness(task, seen) < fixed.LEAST_SHARPNESS * extent)
    can, is_plain = can & ~is_flat, is_plain & ~is_flat
    first = jnp.min(jnp.where(can, index, space.size))
    choice = first + space.size * jnp.any(turns & (index == first))
    serves = (seen.misses == 0) & jnp.any(is_plain & ((index == now) | (index + space.size == now)))
    return jnp.where(serves | ~can.any(), now, choice)


def _sharpness(task: Task, seen: LoopRanges) -> Array:
    """Return how far each entry would move in a loop by its slope and curvature at the section."""
    system, x, time = task.system, seen.at.state, seen.time / fixed.OBSERVED_LOOPS
    slope = system.rate(x, task.theta)
    curvature = jax.jvp(lambda x: system.rate(x, task.theta), (x,), (slope,))[1]
    return (jnp.abs(slope) + jnp.abs(curvature) * time) * time
