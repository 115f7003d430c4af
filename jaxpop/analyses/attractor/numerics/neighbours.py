"""An orbit's nearest returns on either side of its start, on an invariant curve.

By the three-distance theorem they come at times a and b such that i/a and j/b are neighbouring
fractions around the rotation number, with a + b beyond the window. Interpolating between the two
returns closes the orbit, and a sum over a closed orbit is an average with an error near 1/N³. Near
a resonance this needs one slip round the curve, where smooth weights need about ten. It needs no
centre and no projection, so the curve may have any shape, in any dimension.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.record import Orbit
from jaxpop.analyses.criteria import fixed
from jaxpop.dynamics.flat import FlatSystem


class _Euclid(NamedTuple):
    """A step of the extended Euclidean algorithm. The factors are those of the first number."""

    remainder: Array
    divisor: Array
    factor: Array
    next_factor: Array


class Neighbours(NamedTuple):
    """Each field holds the return ahead of the start, and the one behind it."""

    squares: Array
    gaps: Array
    times: Array
    #: Some running sum, as it stood at each return.
    sums: Array

    @staticmethod
    def none() -> "Neighbours":
        return Neighbours(jnp.full(2, jnp.inf), jnp.zeros(2), jnp.ones(2), jnp.zeros(2))

    def is_line(self, years: Array, slope: float) -> Array:
        """Return whether both lie within `slope` of the heading, at times that fit a curve."""
        straight = jnp.all(self.squares <= (1 + fixed.ACROSS_WEIGHT * slope**2) * self.gaps**2)
        return straight & (jnp.sum(self.times) > years)

    def circumference(self) -> Array:
        """Return the curve's length, if the orbit were everywhere as dense as at the start."""
        return jnp.sum(self.times * self.gaps[::-1])

    def mean(self) -> Array:
        """Return the running sum per year, over the closed orbit."""
        return jnp.sum(shares(self.times, self.gaps) * self.sums)

    def rotation(self) -> tuple[Array, Array]:
        """The folded rotation number, and the number of pieces.

        A curve in m pieces returns only at multiples of m, and has no rotation number.
        """
        a, b = self.times

        def divide(now: _Euclid) -> _Euclid:
            quotient = jnp.floor(now.remainder / now.divisor)
            rest = now.remainder - quotient * now.divisor
            return _Euclid(
                now.divisor, rest, now.next_factor, now.factor - quotient * now.next_factor
            )

        start = _Euclid(a, b, jnp.ones(()), jnp.zeros(()))
        pieces, _, j, _ = jax.lax.while_loop(lambda now: now.divisor > 0, divide, start)
        # j·a − i·b = 1, so the rotation number lies a little below j/b.
        rotation = (j - shares(self.times, self.gaps)[0]) / b
        folded = jnp.abs(rotation - jnp.floor(rotation + 0.5))
        return jnp.where(pieces == 1, folded, jnp.nan), pieces


class Recurrence:
    """Watches for returns to an orbit's present state, along its present tangent."""

    def __init__(self, system: FlatSystem, orbit: Orbit) -> None:
        self._system, self._origin, self._per_unit = system, orbit.x, 1 / orbit.units
        heading = orbit.tangent * self._per_unit
        self._heading = heading / jnp.sqrt(jnp.sum(heading**2))

    def offset(self, x: Array) -> Array:
        return self._system.space.difference(x, self._origin) * self._per_unit

    def along(self, offset: Array) -> Array:
        return jnp.sum(offset * self._heading)

    def note(self, seen: Neighbours, x: Array, time: Array, total: Array) -> Neighbours:
        offset = self.offset(x)
        along = self.along(offset)
        square = fixed.ACROSS_WEIGHT * jnp.sum(offset**2) - (fixed.ACROSS_WEIGHT - 1) * along**2
        closer = jnp.stack([along >= 0, along < 0]) & (square < seen.squares)
        now = (square, jnp.abs(along), time, total)
        return Neighbours(*(jnp.where(closer, new, old) for new, old in zip(now, seen)))


def shares(times: Array, gaps: Array) -> Array:
    """Return the weight of each year up to each return, in the closed orbit's average."""
    return gaps[::-1] / jnp.sum(times * gaps[::-1])
