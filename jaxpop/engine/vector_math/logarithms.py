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
    truncate,
    where,
)
from jaxpop.engine.vector_math.polynomials import economise, horner

LN2 = sum((Fraction(2, n * 3**n) for n in range(1, 80, 2)), Fraction(0))
LN2_HIGH, LN2_LOW = split_constant(LN2, 42)

_SQRT_HALF_BITS, _ONE_BITS, _WHOLE_BITS = (
    np.array([math.sqrt(0.5), 1, 2.0**FRACTION_BITS]).view(np.int64).tolist()
)
# (2 atanh s − 2s)/s³ in powers of s², for m between √½ and √2.
_ATANH = economise([Fraction(2, n) for n in range(3, 29, 2)], 0, 0.0295, terms=7)
# (3 atanh s − 3s − s³)/s⁵, likewise.
_ATANH_TAIL = economise([Fraction(3, n) for n in range(5, 35, 2)], 0, 0.0295, terms=8)


def _exponent(x: Array) -> Array:
    """k + 1023, where x = 2ᵏm with √½ ≤ m < √2, for a positive normal x.

    AVX2 can neither shift a negative int64 nor convert one to a float, hence the bias.
    """
    return lax.shift_right_logical(add(to_bits(x), _ONE_BITS - _SQRT_HALF_BITS), FRACTION_BITS)


def _unbiased(exponent: Array) -> Array:
    return sub(from_bits(lax.bitwise_or(exponent, _WHOLE_BITS)), 2.0**FRACTION_BITS + 1023)


def _scale_down(x: Array, exponent: Array) -> Array:
    return from_bits(sub(add(to_bits(x), _ONE_BITS), lax.shift_left(exponent, FRACTION_BITS)))


def _log_of_factors(exponent: Array, f: Array) -> Array:
    """The logarithm of (1 + f) times 2 to the unbiased `exponent`."""
    k = _unbiased(exponent)
    s = div(f, add(f, 2.0))
    z = mul(s, s)
    # 2s = f − sf, which leads with the exact f and leaves the rounding of s to a small term.
    small = sub(mul(k, LN2_LOW), mul(s, sub(f, mul(z, horner(z, _ATANH)))))
    return add(mul(k, LN2_HIGH), add(f, small))


def log(x: Array) -> Array:
    k = _exponent(x)
    y = _log_of_factors(k, sub(_scale_down(x, k), 1.0))
    y = where(lax.lt(x, math.inf), y, x)
    return where(lax.lt(x, TINY), where(lax.lt(x, 0.0), math.nan, -math.inf), y)


def log1p(x: Array) -> Array:
    ordinary = lax.bitwise_and(lax.lt(x, math.inf), lax.ge(lax.abs(x), TINY))
    # Selecting keeps XLA from merging this 1 with a constant in the caller's x.
    k = _exponent(add(where(ordinary, x, 0.0), 1.0))
    # 1 + x has lost the low bits of x, so it only chooses k. The cap keeps 2⁻ᵏ normal.
    unit = from_bits(lax.shift_left(sub(2046, lax.min(k, 1023 + 64)), FRACTION_BITS))
    y = _log_of_factors(k, add(_scale_down(x, k), sub(unit, 1.0)))
    y = where(ordinary, y, x)
    return where(lax.le(x, -1.0), where(lax.lt(x, -1.0), math.nan, -math.inf), y)


def extended_log(x: Array) -> tuple[Array, Array]:
    """The logarithm of a positive normal x to 63 bits: a head of 26 bits, and the rest."""
    exponent = _exponent(x)
    k = _unbiased(exponent)
    m = _scale_down(x, exponent)
    f, reciprocal = sub(m, 1.0), div(1.0, add(m, 1.0))

    # The head of s has an exact cube, and its tail comes from the residual of s(2 + f) = f.
    s_head, f_head = truncate(mul(f, reciprocal), 17), truncate(f, 26)
    twice, square = add(s_head, s_head), mul(s_head, s_head)
    residual = sub(sub(sub(f, twice), mul(s_head, f_head)), mul(s_head, sub(f, f_head)))
    s_tail = mul(residual, reciprocal)
    s = add(s_head, s_tail)
    z = mul(s, s)

    # 3 atanh s = 3 s_head + cube + rest.
    cube = mul(square, s_head)
    slope = add(add(mul(s, add(s, s_head)), square), 3.0)
    rest = add(mul(s_tail, slope), mul(mul(mul(z, z), s), horner(z, _ATANH_TAIL)))

    whole = mul(k, LN2_HIGH)
    head = truncate(add(add(whole, twice), mul(add(cube, rest), 2 / 3)), 26)
    # The large terms cancel exactly before the inexact 2/3 is applied.
    left = add(add(mul(add(sub(whole, head), twice), 1.5), cube), rest)
    return head, add(mul(left, 2 / 3), mul(k, LN2_LOW))
