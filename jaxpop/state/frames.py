"""Several tangents that are kept at right angles, for the whole Lyapunov spectrum.

This is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980), Meccanica 15.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Frame(NamedTuple):
    #: A named state, with a leading axis of tangents.
    tangents: Any
    #: The e-folds by which each has been shrunk back to length 1.
    growth: Array


def orthonormalised(rows: Array) -> tuple[Array, Array]:
    """Gram and Schmidt's rows, and the logarithm of each one's length before it was scaled."""
    index, tiny = jnp.arange(len(rows)), jnp.finfo(rows.dtype).tiny

    def one(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, logs = carry
        row = jnp.sum(jnp.where((index == k)[:, None], rows, 0), axis=0)
        size = jnp.maximum(jnp.max(jnp.abs(row)), tiny)
        row, done = row / size, jnp.where((index < k)[:, None], rows, 0)
        for _ in range(2):
            row -= (done @ row) @ done
        length = jnp.linalg.norm(row)
        # What is left of a row that the others span is only rounding.
        is_lost = length < 8 * jnp.finfo(rows.dtype).eps
        log = jnp.where(is_lost, -jnp.inf, jnp.log(size * length))
        row = row / jnp.maximum(length, tiny)
        return jnp.where((index == k)[:, None], row, rows), jnp.where(index == k, log, logs)

    return jax.lax.fori_loop(0, len(rows), one, (rows, jnp.zeros(len(rows))))
