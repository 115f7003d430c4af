"""Statistics of a season, from the dense output of each step.

That is a Taylor step's own polynomial, and for any other method the cubic Hermite interpolant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.integrate.integrator import Accumulator, DenseOutput
from jaxpop.integrate.stepper import SolutionPoint, State
from jaxpop.state.summary import Summary

#: A cubic is of lower order than most solvers, so it is given shorter steps than they might take.
_MAX_STEP = 1 / 16


class Cubic(NamedTuple):
    """The Hermite interpolant first + a u + c2 u² + c3 u³, whose slope at u = 1 is b."""

    first: Array
    a: Array
    b: Array
    c2: Array
    c3: Array

    @staticmethod
    def through(first: Array, last: Array, a: Array, b: Array) -> "Cubic":
        rise = last - first
        return Cubic(first, a, b, 3 * rise - 2 * a - b, a + b - 2 * rise)

    def at(self, u: Array) -> Array:
        return self.first + u * (self.a + u * (self.c2 + u * self.c3))

    def turning_point(self) -> Array:
        """Return the u of its extremum. That means nothing unless a and b differ in sign."""
        _, a, b, c2, c3 = self
        # The slope then changes sign once. This form of the root holds as c3 vanishes.
        radical = jnp.sqrt(jnp.maximum(c2**2 - 3 * c3 * a, 0))
        return jnp.clip(a / jnp.where(a * b < 0, jnp.sign(a) * radical - c2, 1), 0, 1)


def summary_accumulator(
    measure: Callable[[Array, State], Array], start: State
) -> Accumulator[Summary[Array]]:
    """Accumulate the extremes and total variation of `measure(phase, state)`, and its mean."""

    def update(
        total: Summary[Array], start: SolutionPoint, end: SolutionPoint, dense: DenseOutput | None
    ) -> Summary[Array]:
        size = end.phase - start.phase
        (first, first_slope), (last, last_slope) = (
            jax.jvp(measure, (at.phase, at.state), (jnp.ones_like(size), at.slope))
            for at in (start, end)
        )
        # The slopes by u, which runs from 0 to 1. A square root has no finite slope at zero.
        a, b = (jnp.where(jnp.isfinite(v), size * v, 0) for v in (first_slope, last_slope))
        cubic, has_extremum = Cubic.through(first, last, a, b), a * b < 0
        u = cubic.turning_point()
        if dense is None:
            peak = cubic.at(u)
            mean = (first + last) / 2 + (a - b) / 12
        else:
            # The cubic then only says where to look, and with the middle the rule is of order 6.
            def measured(share: Array) -> Array:
                return measure(start.phase + share * size, dense(share))

            peak, middle = jnp.diagonal(jax.vmap(measured)(u)), measured(jnp.full((), 0.5))
            mean = (first + last) * (7 / 30) + middle * (8 / 15) + (a - b) * (1 / 60)
        extremum = jnp.where(has_extremum, peak, last)
        assert total.variation is not None
        return Summary(
            total.mean + size * mean,
            jnp.minimum(total.low, jnp.minimum(extremum, last)),
            jnp.maximum(total.high, jnp.maximum(extremum, last)),
            total.variation + jnp.abs(extremum - first) + jnp.abs(last - extremum),
        )

    values = measure(jnp.zeros(()), start)
    zeros = jnp.zeros_like(values)
    return Accumulator(update, Summary(zeros, values, values, zeros), _MAX_STEP)
