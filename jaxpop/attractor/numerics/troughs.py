"""Counting the deep troughs that populations climb out of, and those that the floor cut short."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.attractor.record import population_floor, trace_level
from jaxpop.systems.flat import FlatSystem


def is_deep(system: FlatSystem, x: Array) -> Array:
    """Between the floor and its square root. What others refill leaps over this range."""
    return system.is_population & (x > trace_level()) & (x < population_floor() ** 0.5)


class Troughs(NamedTuple):
    #: For each entry, whether its present trough has reached the floor.
    has_touched: Array
    #: The climbs from the floor, less those from above it.
    excess: Array

    @staticmethod
    def none(system: FlatSystem) -> "Troughs":
        return Troughs(jnp.zeros(system.size, bool), jnp.zeros(()))

    def add(self, system: FlatSystem, before: Array, after: Array) -> "Troughs":
        if not system.is_population.any():
            return self
        is_out = after >= population_floor() ** 0.5
        climbs = jnp.where(is_out & is_deep(system, before), jnp.where(self.has_touched, 1, -1), 0)
        has_touched = (self.has_touched & ~is_out) | (after <= population_floor())
        return Troughs(has_touched, self.excess + jnp.sum(climbs))

    @property
    def rest_on_the_floor(self) -> Array:
        """Whether the floor ends most of them, as it does on a heteroclinic cycle."""
        return self.excess > 0
