"""Circular functions, and the remainder that wraps an angle."""

import math
from fractions import Fraction

from jaxpop.compiler.functions.floats import WHOLE, bits, flip_sign, mended, truncate
from jaxpop.compiler.functions.polynomials import economise, polynomial, split_constant
from jaxpop.compiler.nodes import Node, where

# π = 4 atan(1/2) + 4 atan(1/3), to 160 bits.
_PI = sum((Fraction(4 * (-1) ** (n // 2), n * k**n) for k in (2, 3) for n in range(1, 160, 2)), 0)
# Below the limit there are under 2²² quarter turns, so a piece of 31 bits has an exact multiple.
# The first two pieces end at 2⁻⁵³, which makes their subtraction exact too.
_LIMIT = 2.0**22
_HALF_PI = [
    *split_constant(Fraction(math.pi / 2), 31),
    *split_constant(_PI / Fraction(2) - Fraction(math.pi / 2), 31),
]
# (sin r − r)/r³ and (cos r − 1)/r² in powers of r², for r within π/4.
_SIN, _COS = (
    economise([Fraction((-1) ** (n // 2), math.factorial(n)) for n in range(k, 24, 2)], 0, 0.617, t)
    for k, t in ((3, 6), (2, 7))
)


def _shifted_sine(x: Node, quarter_turns: int) -> Node:
    """sin(|x| + quarter_turns π/2). A sine and its derivative share nearly all of it."""
    shifted, r = abs(x) * (2 / math.pi) + WHOLE, abs(x)
    for piece in _HALF_PI:
        r = r - (shifted - WHOLE) * piece
    z, quadrant = r * r, bits(shifted)
    sine, cosine = r + r * z * polynomial(z, _SIN), 1 + z * polynomial(z, _COS)
    pair = (sine, cosine) if quarter_turns else (cosine, sine)
    return flip_sign(where(quadrant << 63 < 0, *pair), quadrant + quarter_turns << 62)


def sin(x: Node) -> Node:
    return mended(flip_sign(_shifted_sine(x, 0), bits(x)), abs(x) > _LIMIT, "sin", x)


def cos(x: Node) -> Node:
    return mended(_shifted_sine(x, 1), abs(x) > _LIMIT, "cos", x)


def rem(x: Node, y: Node) -> Node:
    """The exact remainder with the sign of x, while the quotient has at most 26 bits."""
    a, b = abs(x), abs(y)
    # The nearest quotient leaves a remainder within b/2, however the division was rounded.
    quotient, head = a / b + WHOLE - WHOLE, truncate(b, 26)
    r = a - quotient * head - quotient * (b - head)
    is_exact = (a <= b * 2.0**26) & (b > 2.0**-900) & (b < 2.0**900)
    return mended(flip_sign(where(r < 0, r + b, r), bits(x)), ~is_exact, "rem", x, y)
