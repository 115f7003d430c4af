"""Weighted averages along an orbit.

With weights that fade smoothly at both ends, an average over an invariant curve converges like a
high power of the window's length, and over chaos no faster than usual. The weights here are
(4u(1 − u))⁸. Down to rounding error they converge sooner than exp(−1/(u(1 − u))).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Average(NamedTuple):
    """A weighted mean, and about how much its late half exceeds its early half."""

    mean: jax.Array
    drift: jax.Array

    @staticmethod
    def empty(shape: tuple[int, ...] = ()) -> "Average":
        return Average(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, value: Any, year: Any, years: Any) -> "Average":
        share = weight(year, years)
        # The factor 6 turns the first moment into a difference between halves.
        lean = 6 * _centred(year, years) * share
        return Average(self.mean + share * value, self.drift + lean * value)


def weight(year: Any, years: Any) -> jax.Array:
    """The share of one year in a window. The shares sum to one, to rounding from 64 years up."""
    return (1 - _centred(year, years) ** 2) ** 8 * (109395 / 32768 / years)


def _centred(year: Any, years: Any) -> jax.Array:
    # A GPU would launch a kernel for each year's quotient; this one is the same in every year.
    return (2 * year + jnp.ones(())) * (1 / years) - 1
