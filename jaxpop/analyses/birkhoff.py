"""Weighted averages along an orbit.

With weights that fade smoothly at both ends, an average over an invariant curve converges like a
high power of the window's length, and over chaos no faster than usual. The weights here are
(4u(1 − u))⁸. Down to rounding error they converge sooner than exp(−1/(u(1 − u))).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

#: The weights' power, and one over their mean.
_POWER, _NORM = 8, 109395 / 32768
#: Turns the weights' first moment into about the difference between the window's halves.
_HALVES = 6


class Average(NamedTuple):
    """A weighted mean, and about how much its late half exceeds its early half."""

    mean: Array
    drift: Array

    @staticmethod
    def empty(shape: tuple[int, ...] = ()) -> "Average":
        return Average(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, value: Array | float, year: Array, years: Array) -> "Average":
        share = weight(year, years)
        lean = _HALVES * _centred(year, years) * share
        return Average(self.mean + share * value, self.drift + lean * value)


def weight(year: Array, years: Array) -> Array:
    """The share of one year in a window. The shares sum to one, to rounding from 64 years up."""
    return (1 - _centred(year, years) ** 2) ** _POWER * (_NORM / years)


def _centred(year: Array, years: Array) -> Array:
    # Division is slow, and this quotient is the same in every year.
    return (2 * year + jnp.ones(())) * (1 / years) - 1
