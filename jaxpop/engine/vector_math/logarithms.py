"""Logarithms, from log m = 2 atanh s with s = (m − 1)/(m + 1)."""

import math
from fractions import Fraction

import numpy as np
from jax import Array, lax
from jax.lax import add, div, mul, sub

from jaxpop.engine.vector_math.floats import (
    FRACTION_BITS,
    TINY,
    from_bits,
    split_constant,
    to_bits,
    where,
)
from jaxpop.engine.vector_math.polynomials import economise, horner

LN2 = sum((Fraction(2, n * 3**n) for n in range(1, 80, 2)), Fraction(0))
LN2_HIGH, LN2_LOW = split_constant(LN2, 42)

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# (2 atanh s − 2s)/s³ in powers of s², for m between √½ and √2.
_ATANH = economise([Fraction(2, n) for n in range(3, 29, 2)], 0, 0.0295, terms=7)


def _factor(x: Array) -> tuple[Array, Array]:
    """The k and m of x = 2ᵏm, with √½ ≤ m < √2, for a positive normal x."""
    bits = to_bits(x)
    k = lax.shift_right_arithmetic(sub(bits, _SQRT_HALF_BITS), FRACTION_BITS)
    m = from_bits(sub(bits, lax.shift_left(k, FRACTION_BITS)))
    return lax.convert_element_type(k, np.float64), m


def log(x: Array) -> Array:
    k, m = _factor(x)
    f = sub(m, 1.0)
    s = div(f, add(m, 1.0))
    z = mul(s, s)
    # 2s = f − sf, which leads with the exact f and leaves the rounding of s to a small term.
    small = sub(mul(k, LN2_LOW), mul(s, sub(f, mul(z, horner(z, _ATANH)))))
    y = add(mul(k, LN2_HIGH), add(f, small))
    y = where(lax.lt(x, math.inf), y, x)
    return where(lax.lt(x, TINY), where(lax.lt(x, 0.0), math.nan, -math.inf), y)
