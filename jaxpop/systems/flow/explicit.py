"""A Runge–Kutta step from one of diffrax's tableaus, several times faster than its own loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

#: d(state)/d(phase), where the phase runs from 0 to 1 through the season.
Field = Callable[[Any, Any], Any]

#: Written out, the stages of more variables than this take minutes to compile. A loop over them
#: runs up to three times as long.
_MOST_UNROLLED = 8


class Point(NamedTuple):
    phase: Any
    state: Any
    slope: Any
    #: What the solver keeps between steps.
    memory: Any = None


def explicit_step(
    tableau: Any, field: Field, start: Point, size: Any, is_compact: bool
) -> tuple[Point, Any]:
    """The next point, and an estimate of its error."""
    offsets, rows, errors = list(tableau.c), list(tableau.a_lower), list(tableau.b_error)
    if not tableau.fsal:
        # The slope at the end is always wanted, so the solution is one more stage.
        offsets, rows, errors = [*offsets, 1.0], [*rows, tableau.b_sol], [*errors, 0.0]
    is_compact |= len(jax.tree.leaves(start.state)) > _MOST_UNROLLED
    stages = _rolled if is_compact else _unrolled
    state, slope, error = stages(offsets, rows, errors, field, start, size)
    return Point(start.phase + size, state, slope), error


def _unrolled(offsets: Any, rows: Any, errors: Any, field: Field, start: Point, size: Any) -> Any:
    slopes = [start.slope]

    def weighted(weights: Any) -> Any:
        def total(*values: Any) -> Any:
            terms = [float(weight) * value for weight, value in zip(weights, values) if weight]
            return size * sum(terms[1:], terms[0])

        return jax.tree.map(total, *slopes)

    for offset, weights in zip(offsets, rows):
        state = jax.tree.map(jnp.add, start.state, weighted(weights))
        slopes.append(field(start.phase + float(offset) * size, state))
    return state, slopes[-1], weighted(errors)


def _rolled(offsets: Any, rows: Any, errors: Any, field: Field, start: Point, size: Any) -> Any:
    """Each slope is added at once to all the stages that wait for it, so none is kept."""
    count = len(rows)
    shares = [[rows[k + j][k] if k + j < count else 0 for k in range(count)] for j in range(count)]

    def plus(total: Any, weight: Any, slope: Any) -> Any:
        return jax.tree.map(lambda a, b: a + (weight * size) * b, total, slope)

    def stage(carry: Any, numbers: Any) -> Any:
        (_, *waiting), slope, error = carry
        offset, error_weight, *weights = numbers
        sums = [plus(*pair, slope) for pair in zip([*waiting, start.state], weights)]
        error = plus(error, error_weight, slope)
        return (sums, field(start.phase + offset * size, sums[0]), error), None

    columns = [np.array(column, float) for column in (offsets, errors[:-1], *shares)]
    carry = ([start.state] * count, start.slope, jax.tree.map(jnp.zeros_like, start.state))
    (sums, slope, error), _ = jax.lax.scan(stage, carry, columns)
    return sums[0], slope, plus(error, float(errors[-1]), slope)
