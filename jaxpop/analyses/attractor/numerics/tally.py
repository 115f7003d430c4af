"""Statistics over many years, from the summary of each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.precision import floor_level
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.state.summary import Summary


class Tally(NamedTuple):
    total: Array
    low: Array
    high: Array
    variation: Array | None

    @staticmethod
    def empty(system: FlatSystem) -> "Tally":
        zeros = jnp.zeros(system.surveyed + len(system.gaining))
        return Tally(
            zeros, zeros + jnp.inf, zeros - jnp.inf, zeros if system.is_continuous else None
        )

    def add(self, year: Summary[Array], weight: ArrayLike = 1) -> "Tally":
        # Extremes that ignore NaN take a third of the work, and the total still shows it.
        return Tally(
            self.total + weight * year.mean,
            jnp.where(year.low < self.low, year.low, self.low),
            jnp.where(year.high > self.high, year.high, self.high),
            jax.tree.map(lambda old, new: old + weight * new, self.variation, year.variation),
        )

    def summary(self, total_weight: ArrayLike) -> Summary[Array]:
        variation = None if self.variation is None else self.variation / total_weight
        low, high = (jnp.where(jnp.isnan(self.total), jnp.nan, v) for v in (self.low, self.high))
        summary = Summary(self.total / total_weight, low, high, variation)
        return jax.tree.map(lambda v: jnp.where(jnp.abs(v) < floor_level(), 0, v), summary)
