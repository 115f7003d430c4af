"""The logarithm of the gamma function and its derivative, digamma.

Large arguments have Stirling's series (DLMF 5.11). Small ones are moved by whole steps to a Taylor
series about a zero of the function, and negative ones are reflected.
"""

import functools
import math
from decimal import Context, Decimal, localcontext
from fractions import Fraction

from jaxpop.compiler.functions.floats import with_fallback
from jaxpop.compiler.functions.logarithms import any_log, log
from jaxpop.compiler.functions.polynomials import economise, polynomial, split_constant
from jaxpop.compiler.nodes import DOUBLE, Node, Op, apply, constant, where

_BERNOULLI = [Fraction(*b) for b in ((1, 6), (-1, 30), (1, 42), (-1, 30), (5, 66), (-691, 2730))]
_BERNOULLI += [Fraction(7, 6), Fraction(-3617, 510)]
_EULER = Fraction("0.577215664901532860606512090082")
#: The positive zero of digamma.
_ZERO = Fraction("1.461632144968362341262659542326")
#: Stirling's series with these Bernoulli numbers serves from here up: in float64, and in float32.
_LARGE, _LARGE_IN_FLOAT32 = 10, 3
# sin(πr)/(πr) and cos(πr) in powers of (πr)², for r within ½.
_SINC, _COS = ([(-1) ** n / math.factorial(2 * n + odd) for n in range(12)] for odd in (1, 0))


def _hurwitz_zeta(s: int, q: Fraction) -> Fraction:
    """Return the sum of (q + k)⁻ˢ over k, to 24 digits, by the Euler–Maclaurin formula."""
    with localcontext(Context(prec=30)):
        *near, far = (Decimal(q.numerator) / q.denominator + k for k in range(33))
        tail = far / (s - 1) + Decimal("0.5")
        for k, number in enumerate(_BERNOULLI, 1):
            weight = number * math.perm(s + 2 * k - 2, 2 * k - 1) / math.factorial(2 * k)
            tail += Decimal(weight.numerator) / weight.denominator / far ** (2 * k - 1)
        return Fraction(sum(x**-s for x in near) + tail * far**-s)


@functools.cache
def _lgamma_series() -> list[float]:
    """Return the coefficients of lgamma(2 + z)/z, for z within ½."""
    later = [(-1) ** s * _hurwitz_zeta(s, Fraction(2)) / s for s in range(2, 32)]
    return economise([1 - _EULER, *later], -0.5, 0.5, terms=19)


@functools.cache
def _digamma_series() -> list[float]:
    """Return the coefficients of digamma(zero + z)/z, for arguments from 1 to 2."""
    series = [(-1) ** s * _hurwitz_zeta(s, _ZERO) for s in range(2, 46)]
    return economise(series, -0.47, 0.54, terms=23)


def _large_lgamma(x: Node, logarithm: Node) -> Node:
    series = [float(b / (2 * k * (2 * k - 1))) for k, b in enumerate(_BERNOULLI, 1)]
    inverse, half_log_two_pi = 1 / x, 0.9189385332046728
    tail = inverse * polynomial(inverse * inverse, series) + (half_log_two_pi - 0.5)
    return (x - 0.5) * (logarithm - 1) + tail


def _large_digamma(x: Node, logarithm: Node) -> Node:
    series, inverse = [float(b / (2 * k)) for k, b in enumerate(_BERNOULLI, 1)], 1 / x
    return logarithm - inverse * (inverse * polynomial(inverse * inverse, series) + 0.5)


def _is_small(x: Node) -> Node:
    return ~(x >= (_LARGE if x.dtype == DOUBLE else _LARGE_IN_FLOAT32))


def _if_large(name: str, x: Node) -> Node:
    """Return a function by Stirling's series, or by its subroutine for a small argument."""
    formula = _large_lgamma if name == "lgamma" else _large_digamma
    large = where(_is_small(x), _LARGE, x.astype(DOUBLE))
    return with_fallback(formula(large, log(large)).astype(x.dtype), _is_small(x), name, x)


lgamma, digamma = (functools.partial(_if_large, name) for name in ("lgamma", "digamma"))


def any_lgamma(x: Node) -> Node:
    size = abs(x)
    z = size - (n := apply(Op.ROUND_TO_EVEN, size))
    # Γ(size) is Γ(2 + z) times this product, or over it where n is below 2.
    product = where(n.eq(0), size * size + size, where(n.eq(1), size, 1))
    for k in range(2, _LARGE):
        product *= where(n > k, z + k, 1)
    logarithm = any_log(where(size < _LARGE, product, size))
    small = z * polynomial(z, _lgamma_series()) + where(n < 2, -logarithm, logarithm)
    positive = where(size < _LARGE, small, _large_lgamma(size, logarithm))
    # Γ(x) Γ(−x) = −π/(x sin πx). Near 0 that would underflow, and |Γ(x)| is Γ(−x) to rounding.
    sine = abs(z) * polynomial((z * math.pi) * (z * math.pi), _SINC)
    negative = where(size < math.inf, -any_log(size * sine) - positive, size)
    return where(x < -(2.0**-60), negative, positive)


def any_digamma(x: Node) -> Node:
    # A negative x is reflected to 1 + size, and any other below 1 takes one step up.
    size = abs(x)
    fraction = size - (n := apply(Op.FLOOR, size))
    high, low = split_constant(_ZERO - 1, 53)
    z, steps = fraction - high - low, constant(0)
    for k in range(1, _LARGE):
        steps += where(where(x < 0, n + 1, n) > k, 1 / (fraction + k), 0)
    small = z * polynomial(z, _digamma_series()) + steps - where((x >= 0) & (x < 1), 1 / x, 0)
    large = _large_digamma(size, any_log(size)) + where(x < 0, 1 / size, 0)
    positive = where(size < _LARGE, small, large)
    r = x - apply(Op.ROUND_TO_EVEN, x)
    square = (r * math.pi) * (r * math.pi)
    negative = positive - polynomial(square, _COS) / (r * polynomial(square, _SINC))
    # The limits at a pole differ in sign.
    return where((x <= 0) & r.eq(0), math.nan, where(x < 0, negative, positive))
