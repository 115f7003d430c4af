"""Counting the turns of an angle."""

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
