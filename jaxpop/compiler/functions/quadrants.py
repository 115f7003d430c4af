"""π, and the quarter turns in an angle of any size (Payne and Hanek, 1983)."""

import math
from fractions import Fraction

import numpy as np

from jaxpop.compiler.functions.floats import SHIFTER, bits, rounded, truncate, two_sum
from jaxpop.compiler.functions.polynomials import split_constant
from jaxpop.compiler.nodes import DOUBLE, Node, buffer, load

#: Bits in a digit. Four products of two digits add up exactly in a float64.
_DIGIT = 24
_BASE = 2.0**_DIGIT
#: Digits after the point. The float nearest a quarter turn leaves 2⁻⁶², and needs 60 bits more.
_FRACTION = 7
_PLACES = 1400


def arccot(k: int) -> Fraction:
    """Return atan(1/k), to nearly `_PLACES` bits."""
    total, power, n = 0, 2**_PLACES // k, 1
    while power:
        total += (-1) ** (n // 2) * (power // n)
        power, n = power // (k * k), n + 2
    return Fraction(total, 2**_PLACES)


PI = 16 * arccot(5) - 4 * arccot(239)


def reduced_exactly(x: Node) -> tuple[Node, Node, Node]:
    """Return the quarter turns in x ≥ 2⁴ as last bits, and the rest as a head and a tail."""
    # x is a whole number of four digits, times the base to the power `place` − 2.
    place = ((bits(x) >> 52) - (1075 - 2 * _DIGIT)) / _DIGIT
    rest, digits = x * (1023 - _DIGIT * (place - 2) << 52).view(DOUBLE), list[Node]()
    for unit in (_BASE**3, _BASE**2, _BASE, 1.0):
        leading = rounded(rest, unit)
        rest, digits = rest - leading, [leading / unit, *digits]

    # Long multiplication by 2/π, leaving out the digits that only add whole turns.
    two_over_pi = np.array([2 * 2 ** (_DIGIT * j) // PI % 2**_DIGIT for j in range(53)], DOUBLE)
    table = buffer(len(two_over_pi) + 2, DOUBLE, np.pad(two_over_pi, (2, 0)))

    def column(k: int) -> Node:
        first, *others = (digit * load(table, place + (k + i)) for i, digit in enumerate(digits))
        return sum(others, first)

    total, fraction = column(_FRACTION), list[Node]()
    for k in range(_FRACTION, 0, -1):
        carried = rounded(total, _BASE)
        fraction.insert(0, (total - carried) * _BASE**-k)
        total = column(k - 1) + carried / _BASE

    turns, lost = two_sum(fraction[0] + fraction[1], fraction[2] + fraction[3])
    head, (high, low) = truncate(turns, 26), split_constant(PI / 2, 26)
    tail = turns - head + (lost + (fraction[4] + fraction[5]))
    return bits(total + SHIFTER), *two_sum(head * high, head * low + tail * (math.pi / 2))
