"""Logarithms, from log m = 2 atanh s with s = (m − 1)/(m + 1)."""

import math
from fractions import Fraction

import numpy as np

from jaxpop.compiler.functions.floats import bits, is_normal, truncate, two_sum, with_fallback
from jaxpop.compiler.functions.polynomials import economise, polynomial, split_constant
from jaxpop.compiler.nodes import DOUBLE, Node, constant, where

LN2 = sum((Fraction(2, n * 3**n) for n in range(1, 80, 2)), Fraction(0))
LN2_HIGH, LN2_LOW = split_constant(LN2, 42)
# (2 atanh s − 2s)/s³ in powers of s², for m between √½ and √2: in float64, and in float32.
_ATANH = [economise([Fraction(2, n) for n in range(3, 29, 2)], 0, 0.0295, k) for k in (7, 3)]
# (3 atanh s − 3s − s³)/s⁵, likewise.
_ATANH_TAIL = economise([Fraction(3, n) for n in range(5, 35, 2)], 0, 0.0295, terms=8)


def frexp(x: Node) -> tuple[Node, Node]:
    """Return k and m, where a positive normal x is 2ᵏm with √½ ≤ m < √2.

    AVX2 can neither shift a negative int64 nor convert one to a float, hence the bias.
    """
    form, root = np.finfo(x.dtype), bits(constant(math.sqrt(0.5), x.dtype))
    shifted = bits(x) + (bits(constant(1, x.dtype)) - root)
    biased = (shifted >> form.nmant) | bits(constant(2.0**form.nmant, x.dtype))
    m = ((shifted & (1 << form.nmant) - 1) + root).view(x.dtype)
    return biased.view(x.dtype) - (2.0**form.nmant + form.maxexp - 1), m


def any_frexp(x: Node) -> tuple[Node, Node]:
    """Return k and m as `frexp` does, for a float64 that may be subnormal."""
    is_subnormal = x < np.finfo(DOUBLE).tiny
    k, m = frexp(where(is_subnormal, x * 2.0**54, x))
    return k - where(is_subnormal, 54, 0), m


def with_limits(x: Node, logarithm: Node) -> Node:
    """Return `logarithm` where x is positive and finite, and its limit or NaN elsewhere."""
    return where(x > 0, where(x < math.inf, logarithm, x), where(x.eq(0), -math.inf, math.nan))


def _logarithm(k: Node, f: Node, correction: Node | None = None) -> Node:
    """Return the logarithm of 2ᵏ(1 + f), plus a small correction."""
    high, low = (LN2_HIGH, LN2_LOW) if f.dtype == DOUBLE else split_constant(LN2, 16)
    s = f / (f + 2)
    # 2s = f − sf, which leads with the exact f and leaves the rounding of s to a small term.
    small = k * low - s * (f - s * s * polynomial(s * s, _ATANH[f.dtype != DOUBLE]))
    return k * high + (f + (small + correction if correction else small))


def log(x: Node) -> Node:
    k, m = frexp(x)
    return with_fallback(_logarithm(k, m - 1), ~is_normal(x), "log", x)


def any_log(x: Node) -> Node:
    k, m = any_frexp(x)
    return with_limits(x, _logarithm(k, m - 1))


def log2(x: Node) -> Node:
    k, m = any_frexp(x)
    (head, tail), (high, low) = log_head_and_tail(constant(0), m), split_constant(1 / LN2, 26)
    return with_limits(x, k + (head * high + (head * low + tail * float(1 / LN2))))


def log1p(x: Node) -> Node:
    k, m = frexp(u := x + 1)
    y = where(u.eq(1), x, _logarithm(k, m - 1, (x - (u - 1)) / u))
    return with_fallback(y, ~is_normal(u), "log", u)


def log1p_of_sum(a: Node, b: Node, tail: Node, doublings: Node) -> Node:
    """Return log(1 + a + b + tail) + doublings log 2, with no rounding of the sum."""
    x, lost = two_sum(a, b)
    k, m = frexp(u := x + 1)
    y = _logarithm(k + doublings, m - 1, (x - (u - 1) + (lost + tail)) / u)
    return with_limits(u, where(u.eq(1), x, y))


def log_head_and_tail(k: Node, m: Node) -> tuple[Node, Node]:
    """Return the logarithm of 2ᵏm to 63 bits: a head of 26 bits, and the rest."""
    f, reciprocal = m - 1, 1 / (m + 1)
    # The head of s has an exact cube, and its tail comes from the residual of s(2 + f) = f.
    s_head, f_head = truncate(f * reciprocal, 17), truncate(f, 26)
    twice, square = s_head + s_head, s_head * s_head
    s_tail = (f - twice - s_head * f_head - s_head * (f - f_head)) * reciprocal
    s = s_head + s_tail
    # 3 atanh s = 3 s_head + cube + rest.
    cube, z, whole = square * s_head, s * s, k * LN2_HIGH
    rest = s_tail * (s * (s + s_head) + square + 3) + z * z * s * polynomial(z, _ATANH_TAIL)
    head = truncate(whole + twice + (cube + rest) * (2 / 3), 26)
    # The large terms cancel exactly before the inexact 2/3 is applied.
    return head, ((whole - head + twice) * 1.5 + cube + rest) * (2 / 3) + k * LN2_LOW
