"""An explicit Runge–Kutta step, several times faster than diffrax's own loop."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.integrate.stepper import RightHandSide, SizesOf, SolutionPoint, State

#: Unrolled, the stages of more variables than this take minutes to compile. A loop over them
#: runs up to three times as long.
_MOST_UNROLLED = 12


class ButcherTableau(NamedTuple):
    """An explicit method whose last stage is the solution ("first same as last").

    The first stage is the slope at the start, so `c` and the rows of `a` begin with the second.
    """

    c: Sequence[float]
    a: Sequence[Sequence[float]]
    #: The weights of the embedded error estimate, for all stages.
    b_error: Sequence[float]

    def init(self, rhs: RightHandSide, phase: Array, state: State) -> None:
        return None

    def step(
        self,
        rhs: RightHandSide,
        start: SolutionPoint,
        size: Array,
        is_compact: bool,
        sizes_of: SizesOf | None = None,
    ) -> tuple[SolutionPoint, State]:
        stages = _looped if is_compact or len(start.state) > _MOST_UNROLLED else _unrolled
        state, slope, error = stages(self, rhs, start, size)
        return SolutionPoint(start.phase + size, state, slope), error


# fmt: off
#: Tsitouras (2011), Computers and Mathematics with Applications 62: an embedded 5(4) pair.
TSITOURAS = ButcherTableau(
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
#: Kutta's method of order 3, with no error estimate.
_KUTTA = ButcherTableau((0.5, 1, 1), ((0.5,), (-1, 2), (1 / 6, 2 / 3, 1 / 6)), (0, 0, 0, 0))


def short_step(rhs: RightHandSide, start: SolutionPoint, size: Array) -> SolutionPoint:
    """Take a third-order step, for a size so small that it needs no error control."""
    return _KUTTA.step(rhs, start, size, is_compact=True)[0]


def _unrolled(
    tableau: ButcherTableau, rhs: RightHandSide, start: SolutionPoint, size: Array
) -> tuple[State, State, State]:
    """Return the state, its slope and the error estimate, with each stage written out."""
    slopes = [start.slope]
    # This traces the field once and copies its equations to each stage, which is faster.
    rhs = jax.jit(rhs, inline=True)

    def increment(weights: Sequence[float]) -> State:
        of_variable = functools.partial(_increment, tuple(map(float, weights)), size)
        return jax.tree.map(of_variable, *slopes)

    for node, weights in zip(tableau.c, tableau.a):
        state = jax.tree.map(jnp.add, start.state, increment(weights))
        slopes.append(rhs(start.phase + float(node) * size, state))
    return state, slopes[-1], increment(tableau.b_error)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _increment(weights: tuple[float, ...], size: Array, *slopes: Array) -> Array:
    """Return the step size times a weighted sum of slopes. All variables share its trace."""
    terms = [weight * slope for weight, slope in zip(weights, slopes) if weight]
    return size * sum(terms[1:], terms[0])


class _Stages(NamedTuple):
    #: The state of the latest stage, and then the partial sums of those that follow it.
    sums: list[State]
    slope: State
    error: State


def _looped(
    tableau: ButcherTableau, rhs: RightHandSide, start: SolutionPoint, size: Array
) -> tuple[State, State, State]:
    """Return the same as `_unrolled`, by a loop over the stages.

    Each slope is added at once to the sums of all later stages, so that none is stored.
    """
    a, count = tableau.a, len(tableau.a)
    diagonals = [[a[k + j][k] if k + j < count else 0 for k in range(count)] for j in range(count)]

    def plus(total: State, weight: Array | float, slope: State) -> State:
        return jax.tree.map(lambda x, f: x + (weight * size) * f, total, slope)

    def stage(now: _Stages, coefficients: Sequence[Array | float]) -> tuple[_Stages, None]:
        node, error_weight, *weights = coefficients
        pending = [*now.sums[1:], start.state]
        sums = [plus(total, weight, now.slope) for total, weight in zip(pending, weights)]
        error = plus(now.error, error_weight, now.slope)
        return _Stages(sums, rhs(start.phase + node * size, sums[0]), error), None

    columns = [np.array(each, float) for each in (tableau.c, tableau.b_error[:-1], *diagonals)]
    first = _Stages([start.state] * count, start.slope, jax.tree.map(jnp.zeros_like, start.state))
    last, _ = jax.lax.scan(stage, first, columns)  # type: ignore[arg-type]
    return last.sums[0], last.slope, plus(last.error, float(tableau.b_error[-1]), last.slope)
