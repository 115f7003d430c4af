"""Hyperbolic functions and their inverses."""

import functools
import math
from fractions import Fraction

from jaxpop.compiler.functions.exponentials import exp, half_exp
from jaxpop.compiler.functions.floats import bits, flip_sign, truncate
from jaxpop.compiler.functions.logarithms import log1p_of_sum
from jaxpop.compiler.functions.polynomials import economise, polynomial
from jaxpop.compiler.nodes import Node, Op, apply, constant, where

#: Beyond this, asinh x and acosh x are log 2x to the last bit.
_HUGE = 2.0**60


@functools.cache
def _sinh_terms() -> list[float]:
    """Return the coefficients of (sinh x − x)/x³ in powers of x², for x within 1."""
    return economise([Fraction(1, math.factorial(n)) for n in range(3, 25, 2)], 0, 1, terms=7)


def sinh(x: Node) -> Node:
    size, square = abs(x), x * x
    series, half = size + size * square * polynomial(square, _sinh_terms()), half_exp(size)
    return flip_sign(where(size < 1, series, half - 0.25 / half), bits(x))


def cosh(x: Node) -> Node:
    half = half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    size, square = abs(x), x * x
    top, bottom = square, constant(17)
    for odd in range(15, 1, -2):  # Lambert's continued fraction, for x coth x − 1
        top, bottom = square * bottom, odd * bottom + top
    is_small = size < 0.625
    deficit = where(is_small, size * top, 2) / where(is_small, bottom + top, exp(2 * size) + 1)
    return flip_sign(where(is_small, size, 1) - deficit, bits(x))


def asinh(x: Node) -> Node:
    size, square = abs(x), x * x
    rest = where(size > _HUGE, 0, square / (1 + apply(Op.SQRT, 1 + square)))
    return flip_sign(log1p_of_sum(size, rest, constant(0), where(size > _HUGE, 1, 0)), bits(x))


def acosh(x: Node) -> Node:
    excess, is_huge = x - 1, x > _HUGE
    head = truncate(root := apply(Op.SQRT, excess * (excess + 2)), 26)
    tail = (excess + excess - head * head + excess * excess) / (root + head)
    y = log1p_of_sum(excess, where(is_huge, 0, head), where(is_huge, 0, tail), where(is_huge, 1, 0))
    return where(x < 1, math.nan, y)


def atanh(x: Node) -> Node:
    twice, zero = 2 * abs(x), constant(0)
    y = log1p_of_sum(twice, twice * abs(x) / (1 - abs(x)), zero, zero) / 2
    return flip_sign(where(abs(x) > 1, math.nan, y), bits(x))
