"""Statistics over many years, from the summary of each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.attractor.record import Orbit
from jaxpop.analyses.precision import floor_level
from jaxpop.state.summary import Summary


class Tally(NamedTuple):
    """The fields of a `Summary`, with weighted sums in the place of its means."""

    total: Array
    low: Array
    high: Array
    variation: Array | None
    gains: Array | None
    loop_time: Array | None
    misses: Array | None

    @staticmethod
    def empty(orbit: Orbit) -> "Tally":
        return Tally.like(orbit.result.summary)

    @staticmethod
    def like(summary: Summary[Array]) -> "Tally":
        zeros = Tally(*jax.tree.map(lambda field: jnp.zeros(field.shape), summary))
        return zeros._replace(low=zeros.low + jnp.inf, high=zeros.high - jnp.inf)

    def add(self, year: Summary[Array], weight: ArrayLike = 1) -> "Tally":
        def added(old: Array | None, new: Array | None, weight: ArrayLike) -> Array | None:
            return None if old is None or new is None else old + weight * new

        # Extremes that ignore NaN take a third of the work, and the total still shows it.
        return Tally(
            self.total + weight * year.mean,
            jnp.where(year.low < self.low, year.low, self.low),
            jnp.where(year.high > self.high, year.high, self.high),
            added(self.variation, year.variation, weight),
            added(self.gains, year.gains, weight),
            added(self.loop_time, year.loop_time, weight),
            added(self.misses, year.misses, 1),
        )

    def joined(self, later: "Tally") -> "Tally":
        return self.add(Summary(*later))

    def between(self, one: "Tally", other: "Tally", weights: Array) -> "Tally":
        """Return the tally with a weighted sum of two others' sums, and its own extremes."""
        mixed = jax.tree.map(lambda a, b: weights[0] * a + weights[1] * b, one, other)
        return mixed._replace(low=self.low, high=self.high, misses=self.misses)

    def summary(self, total_weight: ArrayLike) -> Summary[Array]:
        sums = self.total, self.variation, self.gains, self.loop_time
        mean, variation, gains, time = jax.tree.map(lambda each: each / total_weight, sums)
        low, high = (jnp.where(jnp.isnan(self.total), jnp.nan, v) for v in (self.low, self.high))
        summary = Summary(mean, low, high, variation, gains, time, self.misses)
        return jax.tree.map(lambda v: jnp.where(jnp.abs(v) < floor_level(), 0, v), summary)
