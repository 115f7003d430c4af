"""Bessel functions of whole order, which JAX lacks. Orders beyond ±20 give NaN.

Bessel's integrals (DLMF 10.9.2, 10.9.7) serve up to x = 100, and Hankel's expansion
(DLMF 10.17.3, 10.17.4) beyond.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.types import Number

_HIGHEST_ORDER, _HANKEL_FROM = 20, 100.0


def first_kind(order: Number, x: Number) -> jax.Array:
    """Return Jₙ(x)."""
    n, size = _integer_order(order), jnp.abs(x)
    angles, weights = _quadrature(np.pi)
    near = jnp.sum(weights * jnp.cos(x * np.sin(angles) - n * angles)) / np.pi
    far = _hankel(n, jnp.maximum(size, _HANKEL_FROM))[0] * jnp.where(x < 0, _parity(n), 1)
    return jnp.where(size <= _HANKEL_FROM, near, far)


def second_kind(order: Number, x: Number) -> jax.Array:
    """Return Yₙ(x)."""
    n = _integer_order(order)
    angles, weights = _quadrature(np.pi)
    waves = jnp.sum(weights * jnp.sin(x * np.sin(angles) - n * angles))
    # The integral to infinity is cut off where its integrand falls below rounding error.
    t, weights = _quadrature(jax.lax.stop_gradient(jnp.arcsinh((50 + 6 * jnp.abs(n)) / x)))
    decay = x * jnp.sinh(t)
    tail = jnp.sum(weights * (jnp.exp(n * t - decay) + _parity(n) * jnp.exp(-n * t - decay)))
    near = jnp.where(x > 0, (waves - tail) / np.pi, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where(x <= _HANKEL_FROM, near, _hankel(n, jnp.maximum(x, _HANKEL_FROM))[1])


def modified(order: Number, x: Number) -> jax.Array:
    """Return Iₙ(x) by its power series.

    The terms all have one sign, and 512 of them suffice for any x at which the sum is finite.
    """
    n, k = jnp.abs(_integer_order(order)), np.arange(1.0, 513.0)
    first = jnp.prod(jnp.where(k[:_HIGHEST_ORDER] <= n, x / 2 / k[:_HIGHEST_ORDER], 1.0))
    return first * (1 + jnp.sum(jnp.cumprod(x * x / 4 / (k * (k + n)))))


def _integer_order(order: Number) -> jax.Array:
    n = jnp.trunc(order)
    return jnp.where(jnp.abs(n) <= _HIGHEST_ORDER, n, jnp.nan)


def _parity(n: jax.Array) -> jax.Array:
    """Return (−1)ⁿ."""
    return 1 - 2 * jnp.mod(n, 2)


def _hankel(n: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return Jₙ(x) and Yₙ(x) for large x."""
    k = np.arange(1.0, 29.0)
    terms = jnp.cumprod((4 * n * n - (2 * k - 1) ** 2) / (8 * k * x)) * (-1.0) ** (k // 2)
    even, odd = 1 + jnp.sum(terms[1::2]), jnp.sum(terms[::2])
    phase, size = x - (n / 2 + 0.25) * np.pi, jnp.sqrt(2 / (np.pi * x))
    cos, sin = size * jnp.cos(phase), size * jnp.sin(phase)
    return even * cos - odd * sin, even * sin + odd * cos


def _quadrature(end: Number) -> tuple[Number, Number]:
    """Return the Gauss–Legendre points and weights from 0 to `end`."""
    points, weights = _legendre()
    return (points + 1) / 2 * end, weights / 2 * end


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(160)
