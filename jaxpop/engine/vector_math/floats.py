"""The anatomy of a float64, and exact operations on it.

XLA merges the constants of `(x + a) + b` and `(x * a) * b`, and may or may not fuse a product into
a sum. The usual splitting and rounding tricks survive neither, so these go through the bits.
"""

import math
import sys
from fractions import Fraction

import numpy as np
from jax import Array, core, lax

FRACTION_BITS = 52
SIGN_BIT = -(2**63)
TINY = sys.float_info.min


def to_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def low_bits(n: Array, offset: int = 0) -> Array:
    """An int64 that ends in the bits of n + offset, for a whole float n below 2⁵¹."""
    return to_bits(lax.add(n, 1.5 * 2.0**FRACTION_BITS + offset))


def power_of_two(n: Array, offset: int = 0) -> Array:
    """2 to the power n + offset, which must be whole and from −1022 to 1023."""
    return from_bits(lax.shift_left(low_bits(n, 1023 + offset), FRACTION_BITS))


def truncate(x: Array, width: int) -> Array:
    """The leading `width` bits of x. A product is exact if the widths add up to 53 or less."""
    return from_bits(lax.bitwise_and(to_bits(x), -1 << (FRACTION_BITS + 1 - width)))


def flip_sign(x: Array, bits: Array) -> Array:
    """Negate x where the top bit of `bits` is set."""
    return from_bits(lax.bitwise_xor(to_bits(x), lax.bitwise_and(bits, SIGN_BIT)))


def where(condition: Array, a: Array | float, b: Array | float) -> Array:
    """`lax.select`, with Python floats allowed as branches."""
    shape = np.shape(condition)
    branches = (lax.full(shape, v, np.float64) if isinstance(v, float) else v for v in (a, b))
    return lax.select(condition, *branches)


def broadcast(*operands: Array) -> list[Array]:
    shape = np.broadcast_shapes(*map(np.shape, operands))
    return [lax.broadcast_in_dim(x, shape, range(np.ndim(x))) for x in operands]


def known_value(x: Array) -> float | None:
    """The value of a scalar that is known while tracing."""
    return None if isinstance(x, core.Tracer) or np.ndim(x) else float(x)


def split_constant(value: Fraction, *widths: int) -> list[float]:
    """Floats that add up to `value`: one for each width, in significant bits, and the rest.

    A narrow piece times a small integer is exact.
    """
    pieces = []
    for width in widths:
        unit = Fraction(2) ** (math.frexp(value)[1] - width)
        pieces.append(round(value / unit) * unit)
        value -= pieces[-1]
    return [float(piece) for piece in (*pieces, value)]
