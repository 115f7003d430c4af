"""Circular functions, and the remainder that wraps an angle."""

import math
from fractions import Fraction

from jax import Array, lax
from jax.lax import add, div, mul, sub

from jaxpop.engine.vector_math.floats import (
    broadcast,
    flip_sign,
    known_value,
    low_bits,
    nearest,
    split_constant,
    to_bits,
    truncate,
    where,
)
from jaxpop.engine.vector_math.polynomials import economise, horner
from jaxpop.engine.vector_math.slow_path import with_slow_path

# π/4 = atan(1/2) + atan(1/3), to 160 bits.
_QUARTER_PI = sum(
    (Fraction((-1) ** (n // 2), n * base**n) for base in (2, 3) for n in range(1, 160, 2)),
    Fraction(0),
)
_QUARTER_PI_HIGH, _QUARTER_PI_LOW = split_constant(_QUARTER_PI, 50)

# Below the limit there are under 2²² quarter turns, so a piece of 31 bits has an exact multiple.
# The first two pieces end at 2⁻⁵³, which makes their subtraction exact too.
_ANGLE_LIMIT = 2.0**22
_HALF_PI_PIECES = [
    *split_constant(Fraction(math.pi / 2), 31),
    *split_constant(2 * _QUARTER_PI - Fraction(math.pi / 2), 31),
]


def _alternating_factorials(first: int) -> list[Fraction]:
    return [Fraction((-1) ** (n // 2), math.factorial(n)) for n in range(first, 24, 2)]


# (sin r − r)/r³ and (cos r − 1)/r² in powers of r², for r within π/4.
_SIN = economise(_alternating_factorials(3), 0, 0.617, terms=6)
_COS = economise(_alternating_factorials(2), 0, 0.617, terms=7)
# (atan t − t)/t³ in powers of t², for t within 1/2.
_ATAN = economise([Fraction((-1) ** (n // 2), n) for n in range(3, 63, 2)], 0, 0.25, terms=13)


def _shifted_sine(size: Array, quarter_turns: int) -> Array:
    """sin(size + quarter_turns π/2), for a size from 0 to the limit."""
    n = nearest(mul(size, 2 / math.pi))
    r = size
    for piece in _HALF_PI_PIECES:
        r = sub(r, mul(n, piece))
    z = mul(r, r)
    sine = add(r, mul(mul(r, z), horner(z, _SIN)))
    cosine = add(mul(z, horner(z, _COS)), 1.0)
    quadrant = low_bits(n, quarter_turns)
    y = where(lax.eq(lax.bitwise_and(quadrant, 1), 0), sine, cosine)
    return flip_sign(y, lax.shift_left(quadrant, 62))


def _is_huge(x: Array) -> Array:
    # Infinities give NaN on the fast path, so an escaped orbit does not slow its tile.
    size = lax.abs(x)
    return lax.bitwise_and(lax.gt(size, _ANGLE_LIMIT), lax.lt(size, math.inf))


_mend_sin = with_slow_path(lax.sin, _is_huge)
_mend_cos = with_slow_path(lax.cos, _is_huge)


def sin(x: Array) -> Array:
    return _mend_sin(flip_sign(_shifted_sine(lax.abs(x), 0), to_bits(x)), x)


def cos(x: Array) -> Array:
    return _mend_cos(_shifted_sine(lax.abs(x), 1), x)


def _arctangent(rise: Array, run: Array, leftward: Array | None = None) -> Array:
    """The angle in [0, π] of a vector with sides of these sizes."""
    steep = lax.gt(rise, run)
    short, long = where(steep, run, rise), where(steep, rise, run)
    # Near the diagonal, measure from it. The scale keeps the sum and the difference in range.
    diagonal = lax.gt(add(short, short), long)
    scale = where(lax.gt(long, 1.0), 0.25, 2.0**60)
    a, b = mul(short, scale), mul(long, scale)
    t = div(where(diagonal, sub(a, b), short), where(diagonal, add(a, b), long))
    equal = lax.eq(short, long)  # includes 0/0 and ∞/∞
    t = where(equal, 0.0, t)
    eighths = where(lax.bitwise_or(diagonal, lax.eq(short, math.inf)), 1.0, 0.0)
    eighths, t = where(steep, sub(2.0, eighths), eighths), where(steep, lax.neg(t), t)
    if leftward is not None:
        eighths, t = where(leftward, sub(4.0, eighths), eighths), where(leftward, lax.neg(t), t)
    z = mul(t, t)
    small = add(mul(eighths, _QUARTER_PI_LOW), mul(mul(t, z), horner(z, _ATAN)))
    return add(add(mul(eighths, _QUARTER_PI_HIGH), t), small)


def atan(x: Array) -> Array:
    return flip_sign(_arctangent(lax.abs(x), lax.full_like(x, 1.0)), to_bits(x))


def atan2(y: Array, x: Array) -> Array:
    y, x = broadcast(y, x)
    return flip_sign(_arctangent(lax.abs(y), lax.abs(x), lax.lt(to_bits(x), 0)), to_bits(y))


def _is_inexact(x: Array, y: Array) -> Array:
    """Whether the quotient has over 26 bits, or a step of `rem` could overflow or underflow."""
    a, b = lax.abs(x), lax.abs(y)
    limit = where(lax.lt(b, 2.0**-900), 0.0, lax.min(mul(b, 2.0**26), 2.0**1000))
    return lax.bitwise_and(lax.gt(a, limit), lax.lt(a, math.inf))


_mend_rem = with_slow_path(lax.rem, _is_inexact)


def rem(x: Array, y: Array) -> Array:
    """The exact remainder with the sign of x, as C's `fmod`."""
    divisor = known_value(y)
    if divisor is not None and divisor >= 1 and math.frexp(divisor)[0] == 0.5:
        return lax.rem(x, y)  # by a constant power of two, XLA needs no call
    x, y = broadcast(x, y)
    a, b = lax.abs(x), lax.abs(y)
    # The nearest quotient leaves a remainder within b/2, however the division was rounded.
    quotient = nearest(div(a, b))
    head = truncate(b, 26)
    r = sub(sub(a, mul(quotient, head)), mul(quotient, sub(b, head)))
    r = where(lax.lt(r, 0.0), add(r, b), r)
    return _mend_rem(where(lax.lt(a, b), x, flip_sign(r, to_bits(x))), x, y)
