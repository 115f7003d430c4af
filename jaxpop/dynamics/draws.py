"""Random numbers as a pure function of a seed and of counters, so that any year can be drawn alone.

The generator is Threefry-2x32 with 13 rounds, which passes BigCrush (Salmon, Moraes, Dror and Shaw
2011). It needs only 32-bit integers, and gives the same bits on every device.
"""

import math
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_ROUNDS = 13
_ROTATIONS, _PARITY = (13, 15, 26, 6, 17, 29, 16, 24), 0x1BD11BDA
#: A seed travels as floats, and float32 holds 16 bits exactly.
_SEED_PARTS, _PART_BITS = 4, 16
MOST_SEED = 2 ** (_SEED_PARTS * _PART_BITS) - 1


class Words(NamedTuple):
    """Two arrays of 32 bits: a key, a counter, or the random bits that those give."""

    high: Array
    low: Array


def seed_parts(seed: int) -> list[float]:
    return [float(seed >> _PART_BITS * k & 2**_PART_BITS - 1) for k in range(_SEED_PARTS)]


def key_of(seed: list[Array], name: str, replicate: ArrayLike) -> Words:
    """Return the key of one driver in one replicate. Other drivers do not change its draws."""
    a, b, c, d = map(_word, seed)
    own = np.uint32(zlib.crc32(name.encode()))
    return threefry(Words(d << _PART_BITS | c, b << _PART_BITS | a), own, replicate)


def bits(key: Words, year: ArrayLike, shape: tuple[int, ...] = ()) -> Words:
    return threefry(key, year, np.arange(math.prod(shape), dtype=np.uint32).reshape(shape))


def uniform(words: Words) -> Array:
    """Return numbers from 0 up to 1, with as many random bits as a float holds."""
    digits = jnp.finfo(jnp.result_type(float)).nmant + 1
    if digits < 32:
        return (words.high >> 32 - digits).astype(float) * 2.0**-digits
    return (
        words.high.astype(float) * 2.0**-32
        + (words.low >> 64 - digits).astype(float) * 2.0**-digits
    )


def normal(words: Words) -> Array:
    """Return standard normal numbers, by Box and Muller's method. None is beyond 6.8."""
    radius = jnp.sqrt(-2 * jnp.log((words.high.astype(float) + 0.5) * 2.0**-32))
    return radius * jnp.cos((words.low.astype(float) + 0.5) * (np.pi * 2.0**-32))


def normal_share(z: Array) -> Array:
    """Return the chance that a standard normal number is below z, from 0 up to 1.

    A GPU's kernel has no erfc. This is the midpoint rule for its integral, with a term for the
    integrand's pole, which is exact to rounding at a spacing of ½.
    """
    x, squares = -z * 0.5**0.5, (np.arange(13) / 2 + 0.25) ** 2
    total = sum(math.exp(-square) / (float(square) + x**2) for square in squares)
    share = x * jnp.exp(-(x**2)) * total / (2 * np.pi) + jax.nn.sigmoid(-4 * np.pi * x)
    return jnp.clip(share, 0, 1 - jnp.finfo(z.dtype).epsneg)


def key_numbers(words: Words) -> Array:
    """Return the floats that stand for a `jax.random` key, at the first step of a year."""
    parts = [part for word in words for part in (word >> 16, word & 0xFFFF)]
    return jnp.stack([*(part.astype(float) for part in parts), 0.0])


def threefry(key: Words, high: ArrayLike, low: ArrayLike, rounds: int = _ROUNDS) -> Words:
    keys = key.high, key.low, key.high ^ key.low ^ np.uint32(_PARITY)
    a, b = _word(high) + keys[0], _word(low) + keys[1]
    for k in range(rounds):
        turn = _ROTATIONS[k % len(_ROTATIONS)]
        a = a + b
        b = (b << turn | b >> 32 - turn) ^ a
        if k % 4 == 3:
            count = k // 4 + 1
            a, b = a + keys[count % 3], b + keys[(count + 1) % 3] + count
    return Words(a, b)


def _word(number: ArrayLike) -> Array:
    return jnp.asarray(number).astype(jnp.uint32)
