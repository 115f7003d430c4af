"""Polynomial approximations, derived from Taylor series in exact arithmetic."""

from collections.abc import Sequence
from fractions import Fraction

from jax import Array
from jax.lax import add, mul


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


def horner(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate a polynomial of degree one or more, given from the constant term up."""
    total = add(mul(x, coefficients[-1]), coefficients[-2])
    for coefficient in reversed(coefficients[:-2]):
        total = add(mul(total, x), coefficient)
    return total
