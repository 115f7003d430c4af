"""Following an orbit year by year, and noticing when it leaves."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.attractor.record import Orbit, Task, population_floor, precision, rounding
from jaxpop.analyses.attractor.schedule import capped
from jaxpop.analyses.kinds import Kind
from jaxpop.dynamics.flat import FlatSystem

Extra = TypeVar("Extra")

#: A year's error is at most this many of a solver's tolerances.
_SOLVER_SLACK = 10


class Position(NamedTuple):
    """An orbit that leaves stays at its last good `state`, with the bad one in `proposed`."""

    state: Array
    proposed: Array

    @staticmethod
    def of(orbit: Orbit) -> "Position":
        return Position(orbit.x, orbit.x)


def advance(
    task: Task, orbit: Orbit, at: Position, year: Callable[[Array], tuple[Array, Extra]]
) -> tuple[Position, Extra]:
    """One guarded year. `year(x)` gives the next state and anything else, which is passed on."""
    system = task.system
    if system.is_continuous:
        # A solver gives up at once on NaN, so a lost orbit does not hold up its neighbours.
        alive = is_good(task, orbit, at)
        proposed, extra = year(jnp.where(alive, at.state, jnp.nan))
        proposed = jnp.where(alive, proposed, at.proposed)
    else:
        proposed, extra = year(at.state)
    good = is_good(task, orbit, Position(at.state, proposed))
    kept = system.wrapped(proposed - orbit.dither * proposed if system.folds else proposed)
    kept = jnp.where(system.is_population & (kept < orbit.floor), orbit.floor, kept)
    return Position(jnp.where(good, kept, at.state), proposed), extra


def plain(task: Task, orbit: Orbit, at: Position) -> Position:
    return advance(task, orbit, at, lambda x: (task.system.lift(x, orbit.theta), None))[0]


def plain_years(task: Task, orbit: Orbit, years: Array) -> Position:
    return jax.lax.fori_loop(0, years, lambda _, at: plain(task, orbit, at), Position.of(orbit))


def moved(orbit: Orbit, at: Position, years: ArrayLike) -> Orbit:
    return orbit.update(state=at.state, steps=orbit.result.steps + years)


def kind_of_loss(task: Task, orbit: Orbit, at: Position) -> Array:
    """How an orbit that is no longer good has left."""
    overflowed = jnp.max(jnp.abs(at.state)) > jnp.sqrt(task.criteria.escape)
    failed = jnp.any(jnp.isnan(at.proposed)) & ~overflowed
    negative = task.system.is_population & (at.proposed < _least_population(task.system, orbit, at))
    return jnp.where(
        jnp.any(negative), Kind.INFEASIBLE, jnp.where(failed, Kind.FAILED, Kind.DIVERGENT)
    )


def started(task: Task, orbit: Orbit) -> Orbit:
    """A blank orbit that has only its start and parameters, made ready for its first round."""
    system, x = task.system, task.system.wrapped(orbit.x)
    size = jnp.where(system.is_angle, system.circumference, system.scales(jnp.abs(x)))
    return orbit.update(
        length=capped(task.criteria, task.criteria.first_round),
        state=x,
        floor=jnp.where(x > 0, population_floor(), 0),
        peak=size,
        reach=jnp.maximum(orbit.reach, size),
        start=x if system.may_loosen else None,
        exponent=jnp.nan,
        cycle_exponent=jnp.nan,
        least_exponent=jnp.inf,
    )


def nudged(task: Task, orbit: Orbit, size: Array) -> Orbit:
    """The orbit pushed off an unstable set. Populations go up, and absent ones stay absent."""
    push = task.criteria.nudge * size * generic_direction(task.system, orbit)
    pushed = task.system.neutral.rebalanced(orbit.x + push, orbit.x)
    return orbit.update(state=task.system.wrapped(pushed), nudged=True)


def dithered(orbit: Orbit) -> Orbit:
    """A slope of 2 shifts a float's digits out, until it sits on a cycle. This supplies more."""
    return orbit.update(dither=dither(precision()))


def dither(precision: np.finfo) -> float:
    """An irrational share that fills the last quarter of a float's digits."""
    return float(precision.eps) ** 0.75 * (np.sqrt(5) - 1) / 2


def generic_direction(system: FlatSystem, orbit: Orbit) -> Array:
    """A positive vector with no symmetry, and no part in absent populations."""
    return jnp.where(is_present(system, orbit), generic_entries(system), 0.0)


def generic_entries(system: FlatSystem) -> Array:
    """Multiples of the golden ratio, which share no pattern with any model's."""
    return jnp.asarray(0.5 + np.modf(np.arange(1, system.size + 1) ** 2 * (np.sqrt(5) - 1) / 2)[0])


def unit_tangent(system: FlatSystem, orbit: Orbit) -> Array:
    """The orbit's tangent if it has one, or else a generic one; of length 1 in its units."""
    unit = units(orbit)
    length = jnp.sum(jnp.abs(orbit.tangent / unit))
    usable = (length > precision().eps) & jnp.isfinite(length)
    tangent = jnp.where(usable, orbit.tangent, unit * generic_direction(system, orbit))
    return tangent / jnp.sqrt(jnp.sum((tangent / unit) ** 2))


def is_present(system: FlatSystem, orbit: Orbit) -> Array:
    is_there = (orbit.floor > 0) | (orbit.removed > 0)
    return (is_there | ~system.is_population) & ~system.neutral.accumulates


def is_removed(orbit: Orbit) -> Array:
    """For each entry, whether it was removed and has not come back."""
    return (orbit.removed > 0) & (orbit.floor == 0)


def units(orbit: Orbit) -> Array:
    """A positive size for each entry of the state, by which distances are measured."""
    largest = jnp.max(orbit.reach)
    return jnp.where(orbit.reach > 0, orbit.reach, jnp.where(largest > 0, largest, 1.0))


def scarcest(system: FlatSystem, orbit: Orbit, x: Array) -> Array:
    """The size of the smallest population that is there at all, in its units; at most 1."""
    shares = system.scales(x) * (1 / units(orbit))
    is_there = system.is_population & (orbit.floor > 0) & ~system.neutral.accumulates
    return jnp.min(jnp.where(is_there, shares, 1))


def solver_noise(system: FlatSystem) -> Array | float:
    """How much a year varies, for the state's size, with no change in the state to match."""
    return _SOLVER_SLACK * system.noise


def negative_slack(system: FlatSystem) -> Array | float:
    """How far below zero, for its size, rounding or the solver may take a population."""
    return rounding() + _SOLVER_SLACK * system.error


def is_good(task: Task, orbit: Orbit, at: Position) -> Array:
    system, proposed = task.system, at.proposed
    size = jnp.where(system.is_population, proposed, jnp.abs(proposed))
    is_feasible = ~system.is_population | (proposed >= _least_population(system, orbit, at))
    return jnp.all((size < task.criteria.escape) & is_feasible)


def _least_population(system: FlatSystem, orbit: Orbit, at: Position) -> Array:
    size, slack = at.state, negative_slack(system)
    if system.is_continuous:
        # A solver's error in any cell goes with the whole mesh, which may just have bloomed.
        size = system.scales(jnp.maximum(at.state, at.proposed))
    return -slack * units(orbit) - slack * size
