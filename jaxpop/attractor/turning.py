"""Rotation numbers, from an angle's increments or from the order of an orbit's returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.systems.flat import FlatSystem

_PROBES = 8


def turn_counter(
    system: FlatSystem, x: jax.Array, theta: jax.Array
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A function of a state and its successor: the turns that the first angle made."""
    if not system.is_angle.any():
        return lambda before, after: jnp.zeros(())
    place = int(np.argmax(system.is_angle))
    circumference = float(system.circumference[place])
    once_round = circumference * (np.arange(system.size) == place)

    def increment(before: jax.Array, after: jax.Array) -> jax.Array:
        return (after[place] - before[place]) / circumference

    # A model that wraps its own angle hides whole turns. Going once round the circle shows
    # whether it does, and gives the mean increment, near which to restore them.
    def probe(k: Any, carry: Any) -> Any:
        first, _, previous, total = carry
        there = x + once_round * (k * jnp.ones(()) / _PROBES)
        raw = increment(there, system.lift(there, theta))
        smooth = raw - jnp.where(k == 0, 0, jnp.floor(raw - previous + 0.5))
        return jnp.where(k == 0, raw, first), raw, smooth, total + jnp.where(k == 0, 0, smooth)

    first, last, _, total = jax.lax.fori_loop(0, _PROBES + 1, probe, (jnp.zeros(()),) * 4)
    wraps_itself = jnp.abs(last - first) > 0.5

    def turns(before: jax.Array, after: jax.Array) -> jax.Array:
        raw = increment(before, after)
        return raw - jnp.where(wraps_itself, jnp.floor(raw - total / _PROBES + 0.5), 0)

    return turns


def rotation_from_neighbours(times: jax.Array, gaps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The folded rotation number, and the number of pieces, of an invariant curve.

    An orbit's nearest returns on either side of its start come at times a and b such that
    i/a and j/b are neighbouring fractions around the rotation number (the three-distance
    theorem), and the two gaps say where between them it lies. This needs no centre and no
    projection, so a curve may have any shape, in any dimension. A curve in m pieces returns
    only at multiples of m, and has no rotation number of its own.
    """
    a, b = times

    def divide(carry: Any) -> Any:
        remainder, following, factor, next_factor = carry
        quotient = jnp.floor(remainder / following)
        return (
            following,
            remainder - quotient * following,
            next_factor,
            factor - quotient * next_factor,
        )

    start = (a, b, jnp.ones(()), jnp.zeros(()))
    pieces, _, j, _ = jax.lax.while_loop(lambda carry: carry[1] > 0, divide, start)
    # j·a − i·b = 1, so the rotation number lies below j/b by this much.
    rotation = (j - gaps[1] / (a * gaps[1] + b * gaps[0])) / b
    folded = jnp.abs(rotation - jnp.floor(rotation + 0.5))
    return jnp.where(pieces == 1, folded, jnp.nan), pieces
