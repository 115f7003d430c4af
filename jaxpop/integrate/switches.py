"""The operations at which a field jumps or bends.

Each has a whole number, its mode, which stays the same while some value stays between two bounds.
With the modes held fixed the field is smooth, so a step can end exactly where one changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.jaxprs.interpreter import is_search


class Kind(NamedTuple):
    """Each function takes the operands; the last two take the mode before them."""

    value: Callable[..., Array]
    #: None if the operation's own result is its mode.
    mode: Callable[..., Array] | None
    bounds: Callable[..., tuple[Any, Any]]
    result: Callable[..., Array]
    #: The result is continuous.
    is_kink: bool = False


def _sides(mode: Array, *_: Array) -> tuple[Array, Array]:
    return jnp.where(mode > 0, 0, -jnp.inf), jnp.where(mode > 0, jnp.inf, 0)


def _towards_zero(mode: Array, *_: Array) -> tuple[Array, Array]:
    return mode - (mode <= 0), mode + (mode >= 0)


def _neighbouring_knots(mode: Array, knots: Array, _: Array) -> tuple[Array, Array]:
    place = mode.astype(int)
    low, high = (jnp.take(knots, k, mode="clip").astype(float) for k in (place - 1, place))
    return jnp.where(place > 0, low, -jnp.inf), jnp.where(place < len(knots), high, jnp.inf)


def _stair(below: float) -> Kind:
    return Kind(lambda x: x, None, lambda m, _: (m - below, m - below + 1), lambda m, _: m)


def _kink(value: Callable[..., Array], result: Callable[..., Array]) -> Kind:
    return Kind(value, lambda *operands: value(*operands) >= 0, _sides, result, is_kink=True)


ABOVE = Kind(jnp.subtract, None, _sides, lambda m, *_: m > 0)
BELOW = ABOVE._replace(value=lambda a, b: b - a)
KINDS = {
    "gt": ABOVE,
    "ge": ABOVE,
    "lt": BELOW,
    "le": BELOW,
    "abs": _kink(lambda x: x, lambda m, x: jnp.where(m > 0, x, -x)),
    "max": _kink(jnp.subtract, lambda m, a, b: jnp.where(m > 0, a, b)),
    "min": _kink(jnp.subtract, lambda m, a, b: jnp.where(m > 0, b, a)),
    "floor": _stair(0),
    "ceil": _stair(1),
    "round": _stair(0.5),
    "convert_element_type": _stair(0)._replace(bounds=_towards_zero),
    "rem": Kind(
        jnp.divide,
        lambda a, b: jnp.round((a - lax.rem(a, b)) / b),
        _towards_zero,
        lambda m, a, b: a - m * b,
    ),
    "searchsorted": Kind(lambda _, x: x, None, _neighbouring_knots, lambda m, *_: m),
}


def kind_of(equation: Any) -> Kind | None:
    name, (first, *_), (result, *_) = equation.primitive.name, equation.invars, equation.outvars
    if is_search(equation):
        return KINDS["searchsorted"]
    is_cut = name != "convert_element_type" or jnp.issubdtype(result.aval.dtype, jnp.integer)
    return KINDS.get(name) if is_cut and jnp.issubdtype(first.aval.dtype, jnp.floating) else None
