"""Following an orbit year by year, and noticing when it is lost.

An orbit is lost when it escapes, when a population goes below zero, or when the model gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.precision import population_floor, rounding
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace

Extra = TypeVar("Extra")


class Position(NamedTuple):
    """A lost orbit stays at its last good `state`, with the bad one in `proposed`."""

    state: Array
    proposed: Array

    @staticmethod
    def at(state: Array) -> "Position":
        return Position(state, state)


class YearMap(NamedTuple):
    """A model's year at one parameter point, made safe to iterate."""

    system: FlatSystem
    theta: Array
    #: A state beyond this has escaped.
    escape: ArrayLike
    #: The least value of each population: just above zero, or zero if it is absent.
    floor: Array
    #: A positive size for each entry.
    units: Array
    #: The share that is taken off the state each year. A slope of 2 shifts a float's digits out,
    #: until it sits on a cycle, and this supplies more.
    dither: Array | None = None

    @staticmethod
    def for_start(system: FlatSystem, theta: Array, escape: ArrayLike, start: Array) -> "YearMap":
        units = positive(sizes_of(system.space, jnp.abs(start)))
        return YearMap(system, theta, escape, floor_under(start), units)

    def advance(
        self, at: Position, year: Callable[[Array], tuple[Array, Extra]]
    ) -> tuple[Position, Extra]:
        """Take one year. `year(x)` gives the next state and anything else, which is passed on."""
        system = self.system
        if system.is_continuous:
            # A solver gives up at once on NaN, so a lost orbit does not hold up its neighbours.
            alive = self.is_good(at)
            proposed, extra = year(jnp.where(alive, at.state, jnp.nan))
            proposed = jnp.where(alive, proposed, at.proposed)
        else:
            proposed, extra = year(at.state)
        good, kept = self.is_good(Position(at.state, proposed)), proposed
        if system.traced.has_kinks and self.dither is not None:
            kept -= self.dither * proposed
        kept = system.space.wrapped(kept)
        kept = jnp.where(system.space.is_population & (kept < self.floor), self.floor, kept)
        return Position(jnp.where(good, kept, at.state), proposed), extra

    def next(self, at: Position) -> Position:
        """Take one year, and measure nothing."""
        return self.advance(at, lambda x: (self.system.lift(x, self.theta), None))[0]

    def is_good(self, at: Position) -> Array:
        """Return whether the orbit has not been lost."""
        is_population = self.system.space.is_population
        size = jnp.where(is_population, at.proposed, jnp.abs(at.proposed))
        is_feasible = ~is_population | (at.proposed >= self._least_population(at))
        return jnp.all((size < self.escape) & is_feasible)

    def kind_of_loss(self, at: Position) -> Array:
        overflowed = jnp.max(jnp.abs(at.state)) > jnp.sqrt(self.escape)
        failed = jnp.any(jnp.isnan(at.proposed)) & ~overflowed
        negative = self.system.space.is_population & (at.proposed < self._least_population(at))
        return jnp.where(
            jnp.any(negative), Kind.INFEASIBLE, jnp.where(failed, Kind.FAILED, Kind.DIVERGENT)
        )

    def _least_population(self, at: Position) -> Array:
        size, slack = at.state, negative_slack(self.system)
        if self.system.is_continuous:
            # A solver's error in any cell goes with the whole mesh, which may just have bloomed.
            size = self.system.space.scales(jnp.maximum(at.state, at.proposed))
        return -slack * self.units - slack * size


def kind_of_start(space: StateSpace, start: Array, theta: Array) -> Array:
    """Return the kind of an orbit that is lost from the start, and else `Kind.PENDING`."""
    is_negative = jnp.any(space.is_population & (start < 0))
    is_usable = jnp.all(jnp.isfinite(start)) & ~jnp.any(jnp.isnan(jnp.append(theta, 0)))
    return jnp.where(is_usable, jnp.where(is_negative, Kind.INFEASIBLE, Kind.PENDING), Kind.FAILED)


def floor_under(x: Array) -> Array:
    return jnp.where(x > 0, population_floor(), 0)


def sizes_of(space: StateSpace, magnitudes: Array) -> Array:
    """Return the size that measures each entry. An angle's is its whole circle."""
    return jnp.where(space.is_angle, space.circumference, space.scales(magnitudes))


def positive(sizes: Array) -> Array:
    """Return the sizes, with the largest in the place of any zero."""
    largest = jnp.max(sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1.0))


def solver_noise(system: FlatSystem) -> Array | float:
    """Return how much a year varies, for the state's size, with no change in the state to match."""
    return fixed.SOLVER_SLACK * system.noise


def negative_slack(system: FlatSystem) -> Array | float:
    """Return how far below zero, for its size, rounding or the solver may take a population."""
    return rounding() + fixed.SOLVER_SLACK * system.error
