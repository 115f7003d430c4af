"""Directions in which a model neither pulls nor pushes: conserved totals, and running totals.

The orbit itself is never changed by them: only its tangents, its distances, and the classifier's
own pushes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Neutral(NamedTuple):
    #: For each entry, whether it only accumulates: nothing reads it, not even its own change.
    accumulates: np.ndarray
    #: Each row holds the weights of a sum of the other entries that never changes.
    totals: np.ndarray

    @staticmethod
    def none(size: int) -> "Neutral":
        return Neutral(np.zeros(size, bool), np.zeros((0, size)))

    @property
    def dimension(self) -> int:
        return int(self.accumulates.sum()) + len(self.totals)

    def rebalanced(self, x: Array, like: Array) -> Array:
        """x with the totals of `like`. Entries move by their size, so zeros and troughs stay."""
        size = lax.stop_gradient(jnp.abs(x))
        done: list[tuple[Array, Array]] = []
        for weights in map(jnp.asarray, self.totals):
            # Each correction is at right angles to the earlier totals, and so leaves them alone.
            way = size * weights
            for other, other_way in done:
                way -= jnp.sum(other * way) * other_way
            pull = jnp.sum(weights * way)
            is_movable = pull > 1e-6 * jnp.sum(weights**2 * size)
            way = jnp.where(is_movable, way / jnp.where(is_movable, pull, 1), 0)
            x += jnp.sum(weights * (like - x)) * way
            done.append((weights, way))
        return x

    def leaks(self, before: Array, after: Array, noise: float | Array) -> Array:
        """Return whether a year changed a total by more than its errors could."""
        tolerance = 1e4 * float(jnp.finfo(jnp.result_type(float)).eps) + noise
        changes = jnp.abs(jnp.sum(self.totals * (after - before), axis=1))
        return jnp.any(changes > tolerance * jnp.sum(jnp.abs(self.totals * before), axis=1))
