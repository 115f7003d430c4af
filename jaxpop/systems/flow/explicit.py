"""A Runge–Kutta step from one of diffrax's tableaus, several times faster than its own loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

#: d(state)/d(phase), where the phase runs from 0 to 1 through the season.
Field = Callable[[Any, Any], Any]


class Point(NamedTuple):
    phase: Any
    state: Any
    slope: Any
    #: What the solver keeps between steps.
    memory: Any = None


def explicit_step(tableau: Any, field: Field, start: Point, size: Any) -> tuple[Point, Any]:
    """The next point, and an estimate of its error."""
    slopes = [start.slope]

    def weighted(weights: Any) -> Any:
        def total(*values: Any) -> Any:
            terms = [float(weight) * value for weight, value in zip(weights, values) if weight]
            return size * sum(terms[1:], terms[0])

        return jax.tree.map(total, *slopes)

    def moved(weights: Any) -> Any:
        return jax.tree.map(jnp.add, start.state, weighted(weights))

    # A loop over the stages would compile in half the time, and run three times as long.
    for offset, weights in zip(tableau.c, tableau.a_lower):
        state = moved(weights)
        slopes.append(field(start.phase + float(offset) * size, state))
    phase = start.phase + size
    if tableau.fsal:
        return Point(phase, state, slopes[-1]), weighted(tableau.b_error)
    state = moved(tableau.b_sol)
    return Point(phase, state, field(phase, state)), weighted(tableau.b_error)
