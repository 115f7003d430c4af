"""The anatomy of a float64."""

import math
import sys
from fractions import Fraction

import numpy as np
from jax import Array, lax

FRACTION_BITS = 52
TINY = sys.float_info.min


def to_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def where(condition: Array, a: Array | float, b: Array | float) -> Array:
    """`lax.select`, with Python floats allowed as branches."""
    shape = np.shape(condition)
    branches = (lax.full(shape, v, np.float64) if isinstance(v, float) else v for v in (a, b))
    return lax.select(condition, *branches)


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
