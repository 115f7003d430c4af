"""Statistics of a season, from the cubic through each step's end values and slopes."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.integrate.explicit import Point
from jaxpop.integrate.integrate import Watcher
from jaxpop.state.summary import Measure, Summary

#: A cubic is of lower order than most solvers, so it is given shorter steps than they might take.
_LONGEST_STEP = 1 / 16


def summarising(measure: Measure, start: Any) -> Watcher:
    """A watcher whose value is the summary so far, with the phase as its time."""

    def note(total: Summary, start: Point, end: Point) -> Summary:
        size = end.phase - start.phase
        first, first_slope = jax.jvp(measure, (start.state,), (start.slope,))
        last, last_slope = jax.jvp(measure, (end.state,), (end.slope,))
        # A square root has no finite slope at zero.
        a, b = (jnp.where(jnp.isfinite(v), size * v, 0) for v in (first_slope, last_slope))
        rise = last - first
        square, cube = 3 * rise - 2 * a - b, a + b - 2 * rise
        # The slope changes sign once. This form of the root holds as the cubic term vanishes.
        root = jnp.sqrt(jnp.maximum(square**2 - 3 * cube * a, 0))
        turns = a * b < 0
        u = jnp.clip(a / jnp.where(turns, jnp.sign(a) * root - square, 1), 0, 1)
        extreme = jnp.where(turns, first + u * (a + u * (square + u * cube)), last)
        assert total.variation is not None
        return Summary(
            total.mean + size * ((first + last) / 2 + (a - b) / 12),
            jnp.minimum(total.low, jnp.minimum(extreme, last)),
            jnp.maximum(total.high, jnp.maximum(extreme, last)),
            total.variation + jnp.abs(extreme - first) + jnp.abs(last - extreme),
        )

    values = measure(start)
    zeros = jnp.zeros_like(values)
    return Watcher(note, Summary(zeros, values, values, zeros), _LONGEST_STEP)
