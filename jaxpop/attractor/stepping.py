"""Following an orbit year by year, and noticing when it leaves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, Task, choose, population_floor, precision
from jaxpop.attractor.rounds import capped
from jaxpop.systems.flat import FlatSystem


class Position(NamedTuple):
    """An orbit that leaves stays at its last good `state`, with the bad one in `proposed`."""

    state: jax.Array
    proposed: jax.Array


def advance(
    task: Task, orbit: Orbit, at: Position, year: Callable[[jax.Array], tuple[jax.Array, Any]]
) -> tuple[Position, Any]:
    """One guarded year. `year(x)` gives the next state and anything else, which is passed on."""
    system = task.system
    if system.is_continuous:
        # A solver gives up at once on NaN, so a lost orbit does not hold up its neighbours.
        alive = _is_good(task, orbit, at)
        proposed, extra = year(jnp.where(alive, at.state, jnp.nan))
        proposed = jnp.where(alive, proposed, at.proposed)
    else:
        proposed, extra = year(at.state)
    good = _is_good(task, orbit, Position(at.state, proposed))
    kept = system.wrapped(proposed - orbit.dither * proposed if system.folds else proposed)
    kept = jnp.where(system.is_population & (kept < orbit.floor), orbit.floor, kept)
    return Position(jnp.where(good, kept, at.state), proposed), extra


def plain(task: Task, orbit: Orbit, at: Position) -> Position:
    return advance(task, orbit, at, lambda x: (task.system.lift(x, orbit.theta), None))[0]


def moved(orbit: Orbit, at: Position, years: Any) -> Orbit:
    return orbit.update(state=at.state, steps=orbit.result.steps + years)


def unless_lost(task: Task, orbit: Orbit, at: Position) -> Orbit:
    """The orbit as it is, or with the verdict on how it left."""
    overflowed = jnp.max(jnp.abs(at.state)) > jnp.sqrt(task.criteria.escape)
    failed = jnp.any(jnp.isnan(at.proposed)) & ~overflowed
    kind = jnp.where(failed, Kind.FAILED, Kind.DIVERGENT)
    negative = task.system.is_population & (at.proposed < _least_population(task.system, orbit, at))
    kind = jnp.where(jnp.any(negative), Kind.INFEASIBLE, kind)
    return choose(_is_good(task, orbit, at), orbit, orbit.finish(kind, state=at.state))


def begin(task: Task, orbit: Orbit) -> Orbit:
    """Set up a blank orbit that has only its start and parameters."""
    system, x = task.system, task.system.wrapped(orbit.x)
    size = jnp.where(system.is_angle, system.circumference, system.by_variable(jnp.abs(x)))
    orbit = orbit.update(
        stage=Stage.SEARCH if system.is_flow else Stage.SETTLE,
        length=capped(task.criteria, task.criteria.first_round),
        state=x,
        floor=jnp.where(x > 0, population_floor(), 0),
        peak=size,
        reach=size,
        exponent=jnp.nan,
        cycle_exponent=jnp.nan,
    )
    orbit = choose(jnp.any(system.is_population & (x < 0)), orbit.finish(Kind.INFEASIBLE), orbit)
    usable = jnp.all(jnp.isfinite(x)) & ~jnp.any(jnp.isnan(jnp.append(orbit.theta, 0)))
    return choose(usable, orbit, orbit.finish(Kind.FAILED))


def settle(task: Task, orbit: Orbit) -> Orbit:
    """Let a round pass without measuring anything."""
    start, years = Position(orbit.x, orbit.x), task.length
    end = jax.lax.fori_loop(0, years, lambda _, at: plain(task, orbit, at), start)
    return unless_lost(task, moved(orbit, end, years).update(stage=Stage.SEARCH, tangent=0), end)


def nudged(task: Task, orbit: Orbit, size: jax.Array) -> Orbit:
    """The orbit pushed off an unstable set. Populations go up, and absent ones stay absent."""
    push = task.criteria.nudge * size * generic_direction(task.system, orbit)
    pushed = task.system.neutral.rebalanced(orbit.x + push, orbit.x)
    return orbit.update(state=task.system.wrapped(pushed), nudged=True)


def dithered(orbit: Orbit) -> Orbit:
    """A slope of 2 shifts a float's digits out, until it sits on a cycle. This supplies more."""
    return orbit.update(dither=4 * precision().eps)


def generic_direction(system: FlatSystem, orbit: Orbit) -> jax.Array:
    """A positive vector with no symmetry, and no part in absent populations."""
    return jnp.where(is_present(system, orbit), generic_entries(system), 0.0)


def generic_entries(system: FlatSystem) -> jax.Array:
    return jnp.asarray(0.5 + np.modf(np.arange(1, system.size + 1) ** 2 * (np.sqrt(5) - 1) / 2)[0])


def unit_tangent(system: FlatSystem, orbit: Orbit) -> jax.Array:
    """The orbit's tangent if it has one, or else a generic one; of length 1 in its units."""
    unit = units(orbit)
    length = jnp.sum(jnp.abs(orbit.tangent / unit))
    usable = (length > precision().eps) & jnp.isfinite(length)
    tangent = jnp.where(usable, orbit.tangent, unit * generic_direction(system, orbit))
    return tangent / jnp.sqrt(jnp.sum((tangent / unit) ** 2))


def is_present(system: FlatSystem, orbit: Orbit) -> jax.Array:
    return ((orbit.floor > 0) | ~system.is_population) & ~system.neutral.accumulates


def units(orbit: Orbit) -> jax.Array:
    """A positive size for each entry of the state, by which distances are measured."""
    largest = jnp.max(orbit.reach)
    return jnp.where(orbit.reach > 0, orbit.reach, jnp.where(largest > 0, largest, 1.0))


def scarcest(system: FlatSystem, orbit: Orbit, x: jax.Array) -> jax.Array:
    """The size of the smallest population that is there at all, in its units; at most 1."""
    shares = system.by_variable(x) * (1 / units(orbit))
    return jnp.min(jnp.where(system.is_population & is_present(system, orbit), shares, 1))


def negative_slack(system: FlatSystem) -> Any:
    """How far below zero, for its size, rounding or the solver may take a population."""
    return 64 * float(precision().eps) + 10 * system.error


def _is_good(task: Task, orbit: Orbit, at: Position) -> jax.Array:
    system, proposed = task.system, at.proposed
    size = jnp.where(system.is_population, proposed, jnp.abs(proposed))
    is_feasible = ~system.is_population | (proposed >= _least_population(system, orbit, at))
    return jnp.all((size < task.criteria.escape) & is_feasible)


def _least_population(system: FlatSystem, orbit: Orbit, at: Position) -> jax.Array:
    size, slack = at.state, negative_slack(system)
    if system.is_continuous:
        # A solver's error in any class goes with the whole variable, which may just have bloomed.
        size = system.by_variable(jnp.maximum(at.state, at.proposed))
    return -slack * units(orbit) - slack * size
