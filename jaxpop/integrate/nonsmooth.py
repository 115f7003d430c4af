"""The operations at which a field has a jump or a kink.

Each has a *mode*, a whole number that stays the same while its *switching function* stays between
two bounds. For `a > b` the mode is 0 or 1, the function is a − b, and one bound is 0. With all
modes held fixed the field is smooth, so a step can end exactly where one of them changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import is_search


class NonsmoothOp(NamedTuple):
    #: Of the operands.
    switching_function: Callable[..., Array]
    #: Of the operands. None if the operation's own result is its mode.
    mode: Callable[..., Array] | None
    #: Of the mode and the operands: the switching function's lower and upper bound.
    bounds: Callable[..., tuple[Array, Array]]
    #: Of the mode and the operands: the operation's result, continued smoothly past the bounds.
    result: Callable[..., Array]
    #: The result is continuous, and only its derivative jumps.
    is_kink: bool = False


def _half_line(mode: Array, *_: Array) -> tuple[Array, Array]:
    return jnp.where(mode > 0, 0, -jnp.inf), jnp.where(mode > 0, jnp.inf, 0)


def _truncation_bounds(mode: Array, *_: Array) -> tuple[Array, Array]:
    return mode - (mode <= 0), mode + (mode >= 0)


def _neighbouring_knots(mode: Array, knots: Array, _: Array) -> tuple[Array, Array]:
    index = mode.astype(int)
    low, high = (jnp.take(knots, k, mode="clip").astype(float) for k in (index - 1, index))
    return jnp.where(index > 0, low, -jnp.inf), jnp.where(index < len(knots), high, jnp.inf)


def _rounding(offset: float) -> NonsmoothOp:
    """Describe a rounding that gives m from m − offset to m − offset + 1."""
    return NonsmoothOp(lambda x: x, None, lambda m, _: (m - offset, m - offset + 1), lambda m, _: m)


def _kink(function: Callable[..., Array], result: Callable[..., Array]) -> NonsmoothOp:
    return NonsmoothOp(function, lambda *xs: function(*xs) >= 0, _half_line, result, is_kink=True)


_GREATER = NonsmoothOp(jnp.subtract, None, _half_line, lambda m, *_: m > 0)
_LESS = _GREATER._replace(switching_function=lambda a, b: b - a)
_SEARCH = NonsmoothOp(lambda _, x: x, None, _neighbouring_knots, lambda m, *_: m)
_BY_PRIMITIVE = {
    "gt": _GREATER,
    "ge": _GREATER,
    "lt": _LESS,
    "le": _LESS,
    "abs": _kink(lambda x: x, lambda m, x: jnp.where(m > 0, x, -x)),
    "max": _kink(jnp.subtract, lambda m, a, b: jnp.where(m > 0, a, b)),
    "min": _kink(jnp.subtract, lambda m, a, b: jnp.where(m > 0, b, a)),
    "floor": _rounding(0),
    "ceil": _rounding(1),
    "round": _rounding(0.5),
    "convert_element_type": _rounding(0)._replace(bounds=_truncation_bounds),
    "rem": NonsmoothOp(
        jnp.divide,
        lambda a, b: jnp.round((a - lax.rem(a, b)) / b),
        _truncation_bounds,
        lambda m, a, b: a - m * b,
    ),
}


def nonsmooth_op(equation: core.JaxprEqn) -> NonsmoothOp | None:
    """Return how the equation switches, or None if it is smooth in its real operands."""
    if is_search(equation):
        return _SEARCH
    name = equation.primitive.name
    if name not in _BY_PRIMITIVE:
        return None
    operand, result = aval_of(equation.invars[0]), aval_of(equation.outvars[0])
    if name == "convert_element_type" and not jnp.issubdtype(result.dtype, jnp.integer):
        return None
    return _BY_PRIMITIVE[name] if jnp.issubdtype(operand.dtype, jnp.floating) else None
