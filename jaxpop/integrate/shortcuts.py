"""Cheaper arithmetic for a field in rough years. The waves are right to 1e-9."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """A polynomial in the square of the turns, up to half a turn."""
    fit = np.polynomial.Chebyshev.interpolate(lambda z: function(np.sqrt(z)), degree, (0, 0.25))
    return fit.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


_SINE = _fitted(lambda turns: np.sin(math.tau * turns) / turns, 7)
_COSINE = _fitted(lambda turns: np.cos(math.tau * turns), 7)


def _wave(angle: Array, series: list[float]) -> tuple[Array, Array]:
    turns = angle * (1 / math.tau)
    turns -= jnp.round(turns)
    square = turns * turns
    total = series[-1] * square + series[-2]
    for term in series[-3::-1]:
        total = total * square + term
    return turns, total


@jax.custom_jvp
def sin(angle: Array) -> Array:
    return jnp.multiply(*_wave(angle, _SINE))


@jax.custom_jvp
def cos(angle: Array) -> Array:
    return _wave(angle, _COSINE)[1]


sin.defjvps(lambda change, _, angle: change * cos(angle))
cos.defjvps(lambda change, _, angle: -change * sin(angle))


@jax.custom_jvp
def div(a: Array, b: Array) -> Array:
    """One division serves the quotient and its derivative, and none a divisor that stays."""
    return a * (1 / b)


def _div_rule(operands: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient, (by_top, by_bottom) = div(*operands), changes
    if isinstance(by_bottom, SymbolicZero):
        return quotient, jnp.broadcast_to(div(by_top, operands[1]), quotient.shape)
    if isinstance(by_top, SymbolicZero):
        return quotient, div(-quotient * by_bottom, operands[1])
    return quotient, div(by_top - quotient * by_bottom, operands[1])


div.defjvp(_div_rule, symbolic_zeros=True)
SHORTCUTS: dict[str, Callable[..., Array]] = {"sin": sin, "cos": cos, "div": div}
