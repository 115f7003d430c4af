"""Counting the deep troughs that populations climb out of, and those that the floor cut short."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.precision import floor_level, population_floor
from jaxpop.dynamics.space import StateSpace


def is_deep(space: StateSpace, x: Array) -> Array:
    """Return which populations lie between the floor and its root. A refill leaps that range."""
    return space.is_population & (x > floor_level()) & (x < population_floor() ** 0.5)


class Troughs(NamedTuple):
    #: For each entry, whether its present trough has reached the floor.
    has_touched: Array
    #: The climbs from the floor, less those from above it.
    excess: Array

    @staticmethod
    def none(space: StateSpace) -> "Troughs":
        return Troughs(jnp.zeros(space.size, bool), jnp.zeros(()))

    def add(self, space: StateSpace, before: Array, after: Array) -> "Troughs":
        if not space.is_population.any():
            return self
        top = population_floor() ** 0.5

        def counted() -> Troughs:
            is_out = after >= top
            has_touched = self.has_touched | (before <= population_floor())
            climbs = jnp.where(is_out & is_deep(space, before), jnp.where(has_touched, 1, -1), 0)
            return Troughs(has_touched & ~is_out, self.excess + jnp.sum(climbs))

        return jax.lax.cond(jnp.any(space.is_population & (before < top)), counted, lambda: self)

    @property
    def rest_on_the_floor(self) -> Array:
        """Whether the floor ends most of them, as it does on a heteroclinic cycle."""
        return self.excess > 0
