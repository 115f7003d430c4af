"""Cheap approximations for a field whose tolerance is loose. Sine and cosine are right to 1e-9."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import results_of
from jaxpop.jaxprs.tracing import evaluate_equation


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """Fit a function of turns, up to half a turn, by a polynomial in their square."""
    fit = np.polynomial.Chebyshev.interpolate(lambda z: function(np.sqrt(z)), degree, (0, 0.25))
    return fit.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


_SINE = _fitted(lambda turns: np.sin(math.tau * turns) / turns, 7)
_COSINE = _fitted(lambda turns: np.cos(math.tau * turns), 7)


def _reduce_and_evaluate(angle: Array, series: list[float]) -> tuple[Array, Array]:
    """Return the angle in turns, reduced to [−½, ½], and the polynomial in its square."""
    turns = angle * (1 / math.tau)
    turns -= jnp.round(turns)
    square = turns * turns
    total = series[-1] * square + series[-2]
    for term in series[-3::-1]:
        total = total * square + term
    return turns, total


@jax.custom_jvp
def sin(angle: Array) -> Array:
    return jnp.multiply(*_reduce_and_evaluate(angle, _SINE))


@jax.custom_jvp
def cos(angle: Array) -> Array:
    return _reduce_and_evaluate(angle, _COSINE)[1]


sin.defjvps(lambda tangent, _, angle: tangent * cos(angle))
cos.defjvps(lambda tangent, _, angle: -tangent * sin(angle))


@jax.custom_jvp
def div(a: Array, b: Array) -> Array:
    """Multiply by the reciprocal, which the derivative shares, and which can leave a loop."""
    return a * (1 / b)


def _div_jvp(operands: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient, (da, db) = div(*operands), tangents
    if isinstance(db, SymbolicZero):
        return quotient, jnp.broadcast_to(div(da, operands[1]), quotient.shape)
    if isinstance(da, SymbolicZero):
        return quotient, div(-quotient * db, operands[1])
    return quotient, div(da - quotient * db, operands[1])


div.defjvp(_div_jvp, symbolic_zeros=True)

#: Functions to use in the place of primitives, by their names.
Substitutes = Mapping[str, Callable[..., Array]]
#: In a Taylor series, JAX's own derivative of a quotient would take five convolutions, and not two.
SHARED_RECIPROCAL: Substitutes = {"div": div}
APPROXIMATIONS: Substitutes = {"sin": sin, "cos": cos, "div": div}


def evaluate_with(
    substitutes: Substitutes | None, equation: JaxprEqn, operands: list[Array]
) -> Sequence[Array]:
    """Evaluate an equation, by its substitute if it has one. Those are made for float64."""
    substitute = substitutes and substitutes.get(equation.primitive.name)
    if substitute and aval_of(equation.outvars[0]).dtype == np.float64:
        return [substitute(*operands)]
    return evaluate_equation(equation, operands)


def approximated(function: Callable[..., Sequence[Array]], *arguments: object) -> tuple[Array, ...]:
    """Return the function's arrays, with the `APPROXIMATIONS` for its outermost operations."""
    program = jax.make_jaxpr(lambda: function(*arguments))()
    return tuple(results_of(program, [], functools.partial(evaluate_with, APPROXIMATIONS)))
