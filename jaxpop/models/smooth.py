"""Ratios whose formula is 0/0 at zero, with right values and derivatives there."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp


def exprel(x: jax.Array) -> jax.Array:
    """(eˣ − 1)/x."""
    series = [1 / math.factorial(k + 1) for k in range(9)]
    return _over_x(x, jnp.exp(x) - 1, series, radius=0.05)


def log1prel(x: jax.Array) -> jax.Array:
    """ln(1 + x)/x."""
    series = [(-1) ** k / (k + 1) for k in range(8)]
    return _over_x(x, jnp.log1p(x), series, radius=0.01)


def _over_x(
    x: jax.Array, numerator: jax.Array, series: Sequence[float], radius: float
) -> jax.Array:
    near = jnp.abs(x) < radius
    total = jnp.zeros_like(x)
    for coefficient in reversed(series):
        total = total * x + coefficient
    # The unused branch gets a harmless divisor, or its NaN would reach reverse-mode gradients.
    return jnp.where(near, total, numerator / jnp.where(near, 1, x))
