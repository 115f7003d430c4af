"""Exponentials, from exp x = 2ⁿ exp r with r = x − n log 2."""

import math
from fractions import Fraction

from jaxpop.compiler.elementwise import integer_power
from jaxpop.compiler.functions.floats import (
    WHOLE,
    bits,
    flip_sign,
    is_normal,
    mended,
    truncate,
)
from jaxpop.compiler.functions.logarithms import LN2, LN2_HIGH, LN2_LOW, extended_log
from jaxpop.compiler.functions.polynomials import economise, polynomial
from jaxpop.compiler.nodes import DOUBLE, Node, constant, maximum, minimum, where

# (exp r − 1 − r)/r², for r within half of log 2.
_EXP = economise([Fraction(1, math.factorial(n)) for n in range(2, 18)], -0.347, 0.347, terms=10)


def _reduced(x: Node, bias: int) -> tuple[Node, Node, Node]:
    """Bits that end in n + bias, and r as an exact head and a tail."""
    shifted = x * float(1 / LN2) + (WHOLE + bias)
    n = shifted - (WHOLE + bias)
    return bits(shifted), x - n * LN2_HIGH, n * -LN2_LOW


def _curved(head: Node, tail: Node) -> Node:
    """exp(head + tail) − 1 − head."""
    r = head + tail
    return tail + r * r * polynomial(r, _EXP)


def exp(x: Node, rounds_once: bool = False) -> Node:
    n, head, tail = _reduced(minimum(maximum(x, -746), 710), 2046)
    r = head + tail
    y = 1 + (head + _curved(head, tail) if rounds_once else r + r * r * polynomial(r, _EXP))
    # Two factors, because 2ⁿ may be out of range when the result is not.
    return y * (n >> 1 << 52).view(DOUBLE) * (n - (n >> 1) << 52).view(DOUBLE)


def expm1(x: Node) -> Node:
    # Working on half the result keeps 2ⁿ finite up to the last finite result.
    n, head, tail = _reduced(minimum(maximum(x, -40), 710), 1022)
    scale = (n << 52).view(DOUBLE)
    half = scale * head + (scale - 0.5) + scale * _curved(head, tail)
    return where(abs(x) > 2.0**-54, half + half, x)


def logistic(x: Node) -> Node:
    small = exp(-abs(x), rounds_once=True)
    share = small / (total := 1 + small)
    return where(x < 0, share - share * (small - (total - 1)) * (1 - share), 1 - share)


def tanh(x: Node) -> Node:
    size, square = abs(x), x * x
    top, bottom = square, constant(17)
    for odd in range(15, 1, -2):  # Lambert's continued fraction, for x coth x − 1
        top, bottom = square * bottom, odd * bottom + top
    is_small = size < 0.625
    deficit = where(is_small, size * top, 2) / where(is_small, bottom + top, exp(2 * size) + 1)
    return flip_sign(where(is_small, size, 1) - deficit, bits(x))


def power(x: Node, y: Node) -> Node:
    if y.op == "constant" and y.value in (-1, 0, 1, 2, 3):
        return integer_power(x, int(y.value))
    # A derivative asks for the next lower power, which one division gives.
    is_lowered = y.op == "sub" and y.args[1].key == constant(1).key
    if higher := x.users.get(("power", (y.args[0] if is_lowered else y + 1).key)):
        return mended(lower := higher / x, ~(is_normal(higher) & is_normal(lower)), "pow", x, y)
    # An error in the logarithm is multiplied by up to 708, hence the extra bits.
    log_head, log_tail = extended_log(x)
    y_head = truncate(y, 26)
    n, head, tail = _reduced(exponent := y_head * log_head, 1023)
    tail = _curved(head, tail + ((y - y_head) * log_head + y * log_tail))
    # 1 + coarse is exact. With one rounding left, a power such as 10² comes out whole.
    coarse = head + WHOLE * 2.0**-20 - WHOLE * 2.0**-20
    fast = (coarse + 1 + (head - coarse + tail)) * (n << 52).view(DOUBLE)
    is_rare = ~(is_normal(x) & (abs(exponent) < 708))
    return x.users.setdefault(("power", y.key), mended(fast, is_rare, "pow", x, y))
