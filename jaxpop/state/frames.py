"""An orthonormal frame of tangents, for the whole Lyapunov spectrum.

This is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980), Meccanica 15.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class TangentFrame(NamedTuple):
    #: One array for each variable, with a leading axis of tangents.
    tangents: Iterable[Array]
    #: For each tangent, the sum of the logarithms of the lengths by which it has been divided.
    growth: Array


def orthonormalised(rows: Array) -> tuple[Array, Array]:
    """Return the rows after Gram–Schmidt, and the log of each one's length before scaling."""
    index, tiny = jnp.arange(len(rows)), jnp.finfo(rows.dtype).tiny

    def next_row(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, logs = carry
        row = jnp.sum(jnp.where((index == k)[:, None], rows, 0), axis=0)
        size = jnp.maximum(jnp.max(jnp.abs(row)), tiny)
        row, done = row / size, jnp.where((index < k)[:, None], rows, 0)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            row -= (done @ row) @ done
        length = jnp.linalg.norm(row)
        # What is left of a row that the others span is only rounding.
        is_dependent = length < 8 * jnp.finfo(rows.dtype).eps
        log = jnp.where(is_dependent, -jnp.inf, jnp.log(size * length))
        row = row / jnp.maximum(length, tiny)
        return jnp.where((index == k)[:, None], row, rows), jnp.where(index == k, log, logs)

    return jax.lax.fori_loop(0, len(rows), next_row, (rows, jnp.zeros(len(rows))))
