"""Time averages with their errors, from rounds of years that are each cut into batches.

Under noise, the scatter of the batches' means gives a standard error that allows for correlation
in time (Flegal and Jones 2010, Annals of Statistics 38). Under a rhythm, a round is a weighted
Birkhoff average, whose error is far less than its change from the round before.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.criteria import fixed
from jaxpop.state.summary import Numbers


class Estimate(NamedTuple, Generic[Numbers]):
    value: Numbers
    error: Numbers


def in_whole_batches(years: int) -> int:
    """Return the years, rounded up so that a round's batches are of one length."""
    return fixed.BATCHES * -(-years // fixed.BATCHES)


class Batches(NamedTuple):
    """Sums over the means of batches, each less the first, so that rounding hides no scatter."""

    first: Array
    last: Array
    total: Array
    squares: Array
    #: Of each with the one before it.
    products: Array

    @staticmethod
    def none(size: int) -> "Batches":
        return Batches(*[jnp.zeros(size)] * len(Batches._fields))

    def add(self, number: Array, means: Array) -> "Batches":
        first = jnp.where(number == 0, means, self.first)
        new = means - first
        return Batches(
            first, new, self.total + new, self.squares + new**2, self.products + new * self.last
        )

    @property
    def mean(self) -> Array:
        return self.first + self.total / fixed.BATCHES

    @property
    def correlation(self) -> Array:
        """Of successive batches, if it is positive. Long batches have none."""
        centre = self.total / fixed.BATCHES
        lagged = self.products - centre * (2 * self.total - self.last)
        lagged += (fixed.BATCHES - 1) * centre**2
        ratio = lagged / jnp.where(self.scatter > 0, self.scatter, 1)
        return jnp.clip(ratio, 0, 1 - 1 / fixed.BATCHES)

    @property
    def error(self) -> Array:
        inflation = (1 + self.correlation) / (1 - self.correlation)
        return jnp.sqrt(self.scatter * inflation / (fixed.BATCHES * (fixed.BATCHES - 1)))

    @property
    def scatter(self) -> Array:
        return jnp.maximum(self.squares - self.total**2 / fixed.BATCHES, 0)


class Averages(NamedTuple):
    """Estimates from all the rounds that agree with the last."""

    values: Array
    errors: Array
    #: How many years they are of. It is zero after a round that only lets transients pass.
    years: Array

    def with_round(
        self, batches: Batches, years: Array, is_random: bool, margin: Array | float
    ) -> "Averages":
        mean, error = batches.mean, batches.error
        change = jnp.abs(mean - self.values)
        if not is_random:
            return Averages(mean, change, years + jnp.zeros(()))
        # Earlier years that disagree held a transient.
        allowed = margin * error * jnp.sqrt(1 + years / self.years)
        earlier = jnp.where(jnp.any(change > allowed), 0, self.years)
        share = years / (years + earlier)
        values = jnp.where(earlier > 0, self.values + share * (mean - self.values), mean)
        return Averages(values, error * jnp.sqrt(share), years + earlier)

    def forgotten(self) -> "Averages":
        return self._replace(years=jnp.zeros(()))
