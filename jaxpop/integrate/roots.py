"""Where a function first rises through zero, within a Taylor step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.taylor import PIECES

_NEWTON_STEPS = 2


class _Bracket(NamedTuple):
    low: Array
    high: Array
    #: The function's values there.
    below: Array
    above: Array


def first_rise(
    function: Callable[[Array], Array], end: Array, first_value: Array
) -> tuple[Array, Array]:
    """Return how far to go from 0 towards `end`, and whether that is to a root.

    A function that begins above zero is followed only to where it is below, so that every rise is
    from a negative start.
    """
    places = [end * (k / PIECES) for k in range(PIECES + 1)]
    values = [first_value, *map(function, places[1:])]
    rises, bracket = jnp.zeros((), bool), _Bracket(end, end, values[-1], values[-1])
    for k in reversed(range(PIECES)):
        is_here = (values[k] < 0) & (values[k + 1] >= 0)
        here = (*places[k : k + 2], *values[k : k + 2])
        bracket = _Bracket(*(lax.select(is_here, *pair) for pair in zip(here, bracket)))
        rises |= is_here
    is_root = rises & (first_value < 0)
    return lax.cond(is_root, lambda: _root(function, bracket), lambda: bracket.low), is_root


def _root(function: Callable[[Array], Array], bracket: _Bracket) -> Array:
    """Take the secant rule, and then Newton's steps; or bisect where one leaves the bracket."""

    def improved(_: int, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, guess = now
        value, slope = jax.jvp(function, (guess,), (jnp.ones_like(guess),))
        low, high = jnp.where(value < 0, guess, low), jnp.where(value < 0, high, guess)
        newton = guess - value / slope
        return low, high, jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)

    low, high, below, above = bracket
    secant = low + (high - low) * below / (below - above)
    return lax.fori_loop(0, _NEWTON_STEPS, improved, (low, high, secant))[2]
