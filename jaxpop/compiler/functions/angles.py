"""Circular functions, and the remainder that wraps an angle."""

import math
from fractions import Fraction

from jaxpop.compiler.functions.floats import (
    SHIFTER,
    bits,
    flip_sign,
    truncate,
    two_sum,
    with_fallback,
)
from jaxpop.compiler.functions.polynomials import economise, polynomial, split_constant
from jaxpop.compiler.functions.quadrants import PI, reduced_exactly
from jaxpop.compiler.nodes import Node, constant, where

# Below the limit there are under 2²² quarter turns, so a piece of 31 bits has an exact multiple.
# The first two pieces end at 2⁻⁵³, which makes their subtraction exact too.
_LIMIT = 2.0**22
_HALF_PI = [
    *split_constant(Fraction(math.pi / 2), 31),
    *split_constant(PI / 2 - Fraction(math.pi / 2), 31),
]
# (sin r − r)/r³ and (cos r − 1)/r² in powers of r², for r within π/4.
_SIN, _COS = (
    economise([Fraction((-1) ** (n // 2), math.factorial(n)) for n in range(k, 24, 2)], 0, 0.617, t)
    for k, t in ((3, 6), (2, 7))
)


def _reduced(x: Node, pieces: int = len(_HALF_PI)) -> tuple[Node, Node, Node]:
    """Return the quarter turns in |x|, as last bits and as a float, and the angle left over."""
    shifted, r = abs(x) * (2 / math.pi) + SHIFTER, abs(x)
    for piece in _HALF_PI[:pieces]:
        r = r - (shifted - SHIFTER) * piece
    return bits(shifted), shifted - SHIFTER, r


def _sine_in_quadrant(quadrant: Node, r: Node, quarter_turns: int) -> Node:
    """Return sin(r + (quadrant + quarter_turns) π/2).

    A sine and its derivative share nearly all of these nodes.
    """
    z = r * r
    sine, cosine = r + r * z * polynomial(z, _SIN), 1 + z * polynomial(z, _COS)
    pair = (sine, cosine) if quarter_turns else (cosine, sine)
    return flip_sign(where(quadrant << 63 < 0, *pair), quadrant + quarter_turns << 62)


def _tangent(quadrant: Node, r: Node, tail: Node) -> Node:
    """Return tan(r + tail + quadrant π/2). The quotient is corrected by its residual."""
    z, is_odd = r * r, quadrant << 63 < 0
    sine = two_sum(r, tail * (1 - z / 2) + r * z * polynomial(z, _SIN))
    cosine = two_sum(constant(1), z * polynomial(z, _COS) - r * tail)
    top, top_lost = (where(is_odd, -b, a) for a, b in zip(sine, cosine))
    bottom, bottom_lost = (where(is_odd, a, b) for a, b in zip(sine, cosine))
    quotient, head = truncate(top / bottom, 26), truncate(bottom, 26)
    residual = top - quotient * head - quotient * (bottom - head)
    return quotient + (residual + (top_lost - quotient * bottom_lost)) / bottom


def sin(x: Node) -> Node:
    quadrant, _, r = _reduced(x)
    return with_fallback(
        flip_sign(_sine_in_quadrant(quadrant, r, 0), bits(x)), abs(x) > _LIMIT, "sin", x
    )


def cos(x: Node) -> Node:
    quadrant, _, r = _reduced(x)
    return with_fallback(_sine_in_quadrant(quadrant, r, 1), abs(x) > _LIMIT, "cos", x)


def tan(x: Node) -> Node:
    quadrant, count, exact = _reduced(x, pieces=2)
    r, lost = two_sum(exact, count * -_HALF_PI[2])
    fast = _tangent(quadrant, *two_sum(r, lost - count * _HALF_PI[3]))
    return with_fallback(flip_sign(fast, bits(x)), abs(x) > _LIMIT, "tan", x)


def large_sin(x: Node) -> Node:
    quadrant, r, _ = reduced_exactly(abs(x))
    return flip_sign(_sine_in_quadrant(quadrant, r, 0), bits(x))


def large_cos(x: Node) -> Node:
    quadrant, r, _ = reduced_exactly(abs(x))
    return _sine_in_quadrant(quadrant, r, 1)


def large_tan(x: Node) -> Node:
    return flip_sign(_tangent(*reduced_exactly(abs(x))), bits(x))


def rem(x: Node, y: Node) -> Node:
    """Return the exact remainder, with the sign of x. The formula serves quotients up to 2²⁶."""
    a, b = abs(x), abs(y)
    # The nearest quotient leaves a remainder within b/2, however the division was rounded.
    quotient, head = a / b + SHIFTER - SHIFTER, truncate(b, 26)
    r = a - quotient * head - quotient * (b - head)
    is_exact = (a <= b * 2.0**26) & (b > 2.0**-900) & (b < 2.0**900)
    return with_fallback(flip_sign(where(r < 0, r + b, r), bits(x)), ~is_exact, "rem", x, y)
