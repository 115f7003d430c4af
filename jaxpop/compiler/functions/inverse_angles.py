"""Inverse circular functions."""

import functools
import math
from fractions import Fraction

from jaxpop.compiler.functions.floats import bits, flip_sign, truncate
from jaxpop.compiler.functions.polynomials import economise, polynomial, split_constant
from jaxpop.compiler.functions.quadrants import PI, arccot
from jaxpop.compiler.nodes import Node, Op, apply, constant, where

# The leading pieces end at 2⁻⁴⁷, so that sums of a few are exact.
_HALF_PI_HIGH, _HALF_PI_LOW = split_constant(PI / 2, 48)


@functools.cache
def _atan_terms() -> list[float]:
    """Return the coefficients of (atan r − r)/r³ in powers of r², for r within 7/16."""
    return economise([Fraction((-1) ** n, 2 * n + 1) for n in range(1, 27)], 0, 49 / 256, terms=12)


@functools.cache
def _asin_terms() -> list[float]:
    """Return the coefficients of (asin s − s)/s³ in powers of s², for s within 1/2."""
    series = [Fraction(math.comb(2 * n, n), 4**n * (2 * n + 1)) for n in range(1, 29)]
    return economise(series, 0, 0.25, terms=13)


def atan2(y: Node, x: Node) -> Node:
    a, b = abs(y), abs(x)
    is_steep, is_left = a > b, bits(x) < 0
    low, high = where(is_steep, b, a), where(is_steep, a, b)
    # Two zeros, or two infinities, have no ratio.
    low, high = where(a.eq(b), where(a > 0, 1, 0), low), where(a.eq(b), 1, high)
    scale = where(high > 2.0**1000, 2.0**-8, where(high < 2.0**-900, 2.0**100, 1))
    low, high = low * scale, high * scale

    # atan(low/high) = atan c + atan r, with c one of 0, 1/2 and 1.
    is_shifted, is_diagonal = 16 * low > 7 * high, 16 * low > 11 * high
    c = where(is_diagonal, 1, 0.5)
    r = where(is_shifted, low - c * high, low) / where(is_shifted, high + c * low, high)
    pieces = zip((_HALF_PI_HIGH, _HALF_PI_LOW), split_constant(arccot(2), 46))
    sign, quarters = where(is_steep ^ is_left, -1, 1), where(is_steep, 1, where(is_left, 2, 0))
    head, tail = (
        quarters * half_pi + sign * where(is_diagonal, half_pi / 2, where(is_shifted, of_half, 0))
        for half_pi, of_half in pieces
    )
    r, z = sign * r, r * r
    return flip_sign(head + (r + (tail + r * z * polynomial(z, _atan_terms()))), bits(y))


def atan(x: Node) -> Node:
    return atan2(x, constant(1))


def _half_arc(x: Node) -> tuple[Node, Node, Node]:
    """Return whether |x| ≤ 1/2; and as a head and a tail, asin |x| if so, or else acos(|x|)/2."""
    size = abs(x)
    is_small = size <= 0.5
    z = where(is_small, x * x, (1 - size) / 2)
    s = where(is_small, size, apply(Op.SQRT, z))
    head = where(is_small, size, truncate(s, 26))
    lost = where(is_small | z.eq(0), 0, (z - head * head) / (s + head))
    return is_small, head, lost + s * z * polynomial(z, _asin_terms())


def asin(x: Node) -> Node:
    is_small, head, tail = _half_arc(x)
    large = _HALF_PI_HIGH - 2 * head + (_HALF_PI_LOW - 2 * tail)
    return flip_sign(where(is_small, head + tail, large), bits(x))


def acos(x: Node) -> Node:
    is_small, head, tail = _half_arc(x)
    small = _HALF_PI_HIGH - (x + (flip_sign(tail, bits(x)) - _HALF_PI_LOW))
    half = where(x < 0, _HALF_PI_HIGH - head + (_HALF_PI_LOW - tail), head + tail)
    return where(is_small, small, 2 * half)
