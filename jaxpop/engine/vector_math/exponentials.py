"""Exponentials, from exp x = 2ⁿ exp r with r = x − n log 2."""

import math
from fractions import Fraction

from jax import Array, lax
from jax.lax import add, mul, sub

from jaxpop.engine.vector_math.floats import (
    TINY,
    broadcast,
    flip_sign,
    known_value,
    nearest,
    power_of_two,
    to_bits,
    truncate,
    where,
)
from jaxpop.engine.vector_math.logarithms import LN2, LN2_HIGH, LN2_LOW, extended_log
from jaxpop.engine.vector_math.polynomials import economise, horner

_LOG2_E = float(1 / LN2)
# (exp r − 1 − r)/r², for r within half of log 2.
_EXP = economise([Fraction(1, math.factorial(n)) for n in range(2, 18)], -0.347, 0.347, terms=11)
# Beyond this, the exponential is zero or infinite.
_EXP_LIMIT = 720.0


def _reduce(x: Array, x_tail: Array | None = None) -> tuple[Array, Array, Array]:
    """Write exp(x + x_tail) as 2ⁿ(1 + head + tail), with no rounding in the head."""
    n = nearest(mul(x, _LOG2_E))
    head, tail = sub(x, mul(n, LN2_HIGH)), mul(n, -LN2_LOW)
    if x_tail is not None:
        tail = add(tail, x_tail)
    r = add(head, tail)
    return n, head, add(tail, mul(mul(r, r), horner(r, _EXP)))


def exp(x: Array) -> Array:
    """XLA's own is vectorised too, but slower."""
    n, head, tail = _reduce(lax.clamp(-709.0, x, 710.0))
    # At either end 2ⁿ is out of range when the result is not, so a step of it is applied last.
    is_large = lax.gt(n, 0.0)
    scale = power_of_two(add(n, where(is_large, -1.0, 1.0)))
    return mul(mul(add(add(head, tail), 1.0), where(is_large, 2.0, 0.5)), scale)


def expm1(x: Array) -> Array:
    n, head, tail = _reduce(lax.clamp(-40.0, x, 710.0))
    # Working on half the result keeps 2ⁿ finite up to the last finite result.
    scale = power_of_two(n, -1)
    half = add(add(mul(scale, head), sub(scale, 0.5)), mul(scale, tail))
    return where(lax.gt(lax.abs(x), 2.0**-54), add(half, half), x)


def _extended_exp(x: Array, x_tail: Array) -> Array:
    n, head, tail = _reduce(x, x_tail)
    # 1 + coarse is exact. With one rounding left, a power such as 10² comes out whole.
    coarse = mul(nearest(mul(head, 2.0**20)), 2.0**-20)
    y = add(add(coarse, 1.0), add(sub(head, coarse), tail))
    # Two factors, because 2ⁿ may be out of range when the result is not.
    half = lax.floor(mul(n, 0.5))
    y = mul(mul(y, power_of_two(half)), power_of_two(sub(n, half)))
    return where(lax.gt(lax.abs(x), _EXP_LIMIT), where(lax.gt(x, 0.0), math.inf, 0.0), y)


def power(x: Array, y: Array) -> Array:
    """x to the power y, with the special cases of C's `pow`."""
    if known_value(y) in (-1, 0, 1, 2):  # XLA turns these into one operation at most
        return lax.pow(x, y)
    x, y = broadcast(x, y)
    size = lax.abs(x)
    finite = lax.lt(size, math.inf)
    # Any larger exponent is even too, and overflows or underflows unless the size is 1.
    y = lax.clamp(-(2.0**70), y, 2.0**70)

    # An error in the logarithm is multiplied by up to 709, hence the extra bits.
    head, tail = extended_log(size)
    head = where(lax.lt(size, TINY), -math.inf, where(finite, head, size))
    y_head = truncate(y, 26)
    result = _extended_exp(mul(y_head, head), add(mul(sub(y, y_head), head), mul(y, tail)))

    whole, half = lax.eq(lax.floor(y), y), mul(y, 0.5)
    odd = lax.bitwise_and(whole, lax.ne(lax.floor(half), half))
    result = where(odd, flip_sign(result, to_bits(x)), result)
    negative = lax.bitwise_and(lax.lt(x, 0.0), finite)
    result = where(lax.bitwise_and(negative, lax.bitwise_not(whole)), math.nan, result)
    return where(lax.bitwise_or(lax.eq(x, 1.0), lax.eq(y, 0.0)), 1.0, result)
