"""Ratios whose formula is 0/0 at zero, with right values and derivatives there."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp


def exprel(x: jax.Array) -> jax.Array:
    """(eˣ − 1)/x."""
    series = [1 / math.factorial(k + 1) for k in range(9)]
    return _bridged(x, lambda x: (jnp.exp(x) - 1) / x, series, radius=0.05)


def log1prel(x: jax.Array) -> jax.Array:
    """ln(1 + x)/x."""
    series = [(-1) ** k / (k + 1) for k in range(8)]
    return _bridged(x, lambda x: jnp.log1p(x) / x, series, radius=0.01)


def _bridged(
    x: jax.Array, exact: Callable[[jax.Array], jax.Array], series: Sequence[float], radius: float
) -> jax.Array:
    near = jnp.abs(x) < radius
    total = jnp.zeros_like(x)
    for coefficient in reversed(series):
        total = total * x + coefficient
    # The unused branch gets a harmless argument, or its NaN would reach reverse-mode gradients.
    return jnp.where(near, total, exact(jnp.where(near, radius, x)))
