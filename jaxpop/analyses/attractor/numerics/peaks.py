"""How many turns a cycle with no angle makes, from the way that its variables rise and fall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class PeakCount(NamedTuple):
    """Each field has a value for each entry of the state."""

    rose: Array
    first_rose: Array
    peaks: Array
    varies: Array
    #: Sums of the offset from the start: plain, with alternating signs, and squared.
    plain: Array
    alternating: Array
    squares: Array

    @staticmethod
    def empty(size: int) -> "PeakCount":
        no, zero = jnp.zeros(size, bool), jnp.zeros(size)
        return PeakCount(no, no, zero, no, zero, zero, zero)

    def add(self, year: Array, rises: Array, apart: Array, offset: Array) -> "PeakCount":
        return PeakCount(
            rises,
            jnp.where(year == 1, rises, self.first_rose),
            self.peaks + (self.rose & ~rises),
            self.varies | apart,
            self.plain + offset,
            offset - self.alternating,
            self.squares + offset**2,
        )

    def turns(self, years: Array) -> Array:
        # A variable that rises and falls once per turn peaks once per turn; others peak more.
        peaks = self.peaks + (self.rose & ~self.first_rose)
        fewest = jnp.min(jnp.where(self.varies, peaks, years))
        # After a 2-cycle doubles, a slow variable may peak only once in four years.
        variance = jnp.sum(years * self.squares - self.plain**2)
        alternates = (2 * jnp.floor(years / 2) == years) & (
            2 * jnp.sum(self.alternating**2) > variance
        )
        return jnp.where(alternates, years / 2, fewest)
