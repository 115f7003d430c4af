"""Exponentials, from exp x = 2ⁿ exp r with r = x − n log 2."""

import math
from fractions import Fraction

from jaxpop.compiler.elementwise import integer_power
from jaxpop.compiler.functions.floats import (
    SHIFTER,
    bits,
    flip_sign,
    is_normal,
    rounded,
    truncate,
    with_fallback,
)
from jaxpop.compiler.functions.logarithms import (
    LN2,
    LN2_HIGH,
    LN2_LOW,
    any_frexp,
    frexp,
    log,
    log_head_and_tail,
    with_limits,
)
from jaxpop.compiler.functions.polynomials import economise, polynomial
from jaxpop.compiler.nodes import DOUBLE, Node, Op, apply, constant, maximum, minimum, where

# (exp r − 1 − r)/r², for r within half of log 2.
_EXP = economise([Fraction(1, math.factorial(n)) for n in range(2, 18)], -0.347, 0.347, terms=10)


def _reduced(x: Node, bias: int) -> tuple[Node, Node, Node]:
    """Return an integer whose last bits are n + bias, and r as an exact head and a tail."""
    shifted = x * float(1 / LN2) + (SHIFTER + bias)
    n = shifted - (SHIFTER + bias)
    return bits(shifted), x - n * LN2_HIGH, n * -LN2_LOW


def _exp_remainder(head: Node, tail: Node) -> Node:
    """Return exp(head + tail) − 1 − head."""
    r = head + tail
    return tail + r * r * polynomial(r, _EXP)


def _scaled(y: Node, n: Node) -> Node:
    """Return 2ⁿy, for n with twice the bias. It takes two factors, since 2ⁿ may be out of range."""
    return y * (n >> 1 << 52).view(DOUBLE) * (n - (n >> 1) << 52).view(DOUBLE)


def exp(x: Node, rounds_once: bool = False) -> Node:
    n, head, tail = _reduced(minimum(maximum(x, -746), 710), 2046)
    r = head + tail
    y = 1 + (head + _exp_remainder(head, tail) if rounds_once else r + r * r * polynomial(r, _EXP))
    return _scaled(y, n)


def half_exp(x: Node) -> Node:
    """Return half of exp x, for x from 0 up. It is finite a little further than exp x."""
    n, head, tail = _reduced(minimum(x, 711), 2045)
    return _scaled(1 + (head + _exp_remainder(head, tail)), n)


def exp2(x: Node) -> Node:
    x = minimum(maximum(x, -1080), 1025)
    shifted = x + (SHIFTER + 2046)
    r = x - (shifted - (SHIFTER + 2046))
    leading = truncate(r, 11)
    head, tail = leading * LN2_HIGH, (r - leading) * LN2_HIGH + r * LN2_LOW
    return _scaled(1 + (head + _exp_remainder(head, tail)), bits(shifted))


def expm1(x: Node) -> Node:
    # Working on half the result keeps 2ⁿ finite up to the last finite result.
    n, head, tail = _reduced(minimum(maximum(x, -40), 710), 1022)
    scale = (n << 52).view(DOUBLE)
    half = scale * head + (scale - 0.5) + scale * _exp_remainder(head, tail)
    return where(abs(x) > 2.0**-54, half + half, x)


def logistic(x: Node) -> Node:
    small = exp(-abs(x), rounds_once=True)
    share = small / (total := 1 + small)
    return where(x < 0, share - share * (small - (total - 1)) * (1 - share), 1 - share)


def power(x: Node, y: Node) -> Node:
    if y.is_constant and y.number in (-1, 0, 1, 2, 3):
        return integer_power(x, int(y.number))
    # A derivative asks for the next lower power, which one division gives.
    is_lowered = y.op is Op.SUB and y.args[1].key == constant(1).key
    if higher := x.derived.get(("power", (y.args[0] if is_lowered else y + 1).key)):
        return with_fallback(
            lower := higher / x, ~(is_normal(higher) & is_normal(lower)), "pow", x, y
        )
    log_head, log_tail = log_head_and_tail(*frexp(x))
    mantissa, n = _exp_of_product(y, log_head, log_tail, 1023)
    fast = mantissa * (n << 52).view(DOUBLE)
    is_rare = ~(is_normal(x) & (abs(truncate(y, 26) * log_head) < 708))
    return x.derived.setdefault(("power", y.key), with_fallback(fast, is_rare, "pow", x, y))


def any_power(x: Node, y: Node) -> Node:
    """Return x to the power y, with C's rules for negative numbers, zeros, infinities and NaN."""
    log_head, log_tail = log_head_and_tail(*any_frexp(size := abs(x)))
    exponent = y * with_limits(size, log_head)
    beyond = where(exponent > 0, math.inf, where(exponent < 0, 0, math.nan))
    result = _scaled(*_exp_of_product(y, log_head, log_tail, 2046))
    result = where(size.eq(1) & y.eq(y), 1, where(abs(exponent) < 750, result, beyond))
    is_whole, is_even = (apply(Op.FLOOR, y / k).eq(y / k) for k in (1, 2))
    result = where(is_whole & ~is_even, flip_sign(result, bits(x)), result)
    result = where((x < 0) & (size < math.inf) & ~is_whole, math.nan, result)
    return where(x.eq(1) | y.eq(0), 1, result)


def _exp_of_product(y: Node, log_head: Node, log_tail: Node, bias: int) -> tuple[Node, Node]:
    """Return exp r, and an integer whose last bits are n + bias, for y times a logarithm."""
    # An error in the logarithm is multiplied by up to 708, hence its extra bits.
    y_head = truncate(y, 26)
    n, head, tail = _reduced(y_head * log_head, bias)
    tail = _exp_remainder(head, tail + ((y - y_head) * log_head + y * log_tail))
    # 1 + coarse is exact. With one rounding left, a power such as 10² comes out whole.
    coarse = rounded(head, 2.0**-20)
    return coarse + 1 + (head - coarse + tail), n


def cbrt(x: Node) -> Node:
    # One step of Halley's method, from a guess whose square is exact.
    guess = truncate(exp(log(size := abs(x)) / 3), 26)
    ratio = size / (guess * guess)
    root = guess + guess * ((ratio - guess) / (guess + guess + ratio))
    return where((size > 0) & (size < math.inf), flip_sign(root, bits(x)), x)
