"""An explicit Runge–Kutta step, several times faster than diffrax's own loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: d(state)/d(phase), where the phase runs from 0 to 1 through the season.
Slope = Callable[[Any, Any], Any]


class Tableau(NamedTuple):
    """The stages after the first. The last is the solution, so its slope starts the next step."""

    offsets: Sequence[float]
    rows: Sequence[Sequence[float]]
    errors: Sequence[float]


# fmt: off
#: Tsitouras (2011), Computers and Mathematics with Applications 62: order 5, with one of 4 inside.
TSITOURAS = Tableau(
    (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0),
    (
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383),
        (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
         2.324710524099774),
    ),
    (0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
     -0.5823571654525552, 0.45808210592918686, -1 / 66),
)
# fmt: on
#: Kutta's, with no estimate of the error.
THIRD_ORDER = Tableau((0.5, 1, 1), ((0.5,), (-1, 2), (1 / 6, 2 / 3, 1 / 6)), (0, 0, 0, 0))
#: Written out, the stages of more variables than this take minutes to compile. A loop over them
#: runs up to three times as long.
_MOST_UNROLLED = 8


class Point(NamedTuple):
    phase: Array
    state: Any
    slope: Any
    #: What the solver keeps between steps.
    memory: Any = None


def explicit_step(
    tableau: Tableau, field: Slope, start: Point, size: Any, is_compact: bool
) -> tuple[Point, Any]:
    """The next point, and an estimate of its error."""
    is_compact |= len(jax.tree.leaves(start.state)) > _MOST_UNROLLED
    stages = _rolled if is_compact else _unrolled
    state, slope, error = stages(*tableau, field, start, size)
    return Point(start.phase + size, state, slope), error


def _unrolled(offsets: Any, rows: Any, errors: Any, field: Slope, start: Point, size: Any) -> Any:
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


def _rolled(offsets: Any, rows: Any, errors: Any, field: Slope, start: Point, size: Any) -> Any:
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
