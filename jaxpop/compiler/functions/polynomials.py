"""Polynomial approximations, derived from Taylor series in exact arithmetic."""

import math
from collections.abc import Sequence
from fractions import Fraction

from jaxpop.compiler.nodes import Node, constant


def economise(series: Sequence[Fraction], low: float, high: float, terms: int) -> list[float]:
    """Shorten a power series to `terms` coefficients, close to minimax on [low, high].

    Each leading term is cancelled with a multiple of the interval's monic Chebyshev polynomial,
    the smallest of its degree there.
    """
    centre, radius = (Fraction(high) + Fraction(low)) / 2, (Fraction(high) - Fraction(low)) / 2
    zero = [Fraction(0)]
    chebyshev = [[Fraction(1)], [-centre, Fraction(1)]]
    for degree in range(2, len(series)):
        weight = radius**2 / (2 if degree == 2 else 4)
        older, last = chebyshev[-2:]
        columns = zip(zero + last, last + zero, older + 2 * zero, strict=True)
        chebyshev.append([a - centre * b - weight * c for a, b, c in columns])
    kept = list(series)
    while len(kept) > terms:
        leading = kept.pop()
        kept = [a - leading * b for a, b in zip(kept, chebyshev[len(kept)][:-1], strict=True)]
    return [float(a) for a in kept]


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Evaluate a polynomial given from its constant term up, by Horner's rule in x².

    The pairs of terms do not wait for each other.
    """
    pairs = [low + x * high for low, high in zip(coefficients[::2], coefficients[1::2])]
    total = constant(coefficients[-1], x.dtype) if len(coefficients) % 2 else pairs.pop()
    for pair in reversed(pairs):
        total = pair + x * x * total
    return total


def split_constant(value: Fraction, *widths: int) -> list[float]:
    """Return floats that add up to `value`: one for each width, in bits, and the rest.

    A narrow piece times a small integer is exact.
    """
    pieces = []
    for width in widths:
        unit = Fraction(2) ** (math.frexp(value)[1] - width)
        pieces.append(round(value / unit) * unit)
        value -= pieces[-1]
    return [float(piece) for piece in (*pieces, value)]
