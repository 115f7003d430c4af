"""The zero of a costly function between two known points."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")

_MOST_STEPS = 40


def zero_between(
    find: Callable[[float], Item | None],
    measure: Callable[[Item], float],
    first: Item,
    last: Item,
    tolerance: float,
) -> tuple[float, Item] | None:
    """The share of the way from `first` to `last` at which `measure` is zero, and the item there.

    This is the Illinois method. It gives None if the sign changes by a pole or a jump, or if
    `find` fails.
    """
    a, b, at_a, at_b = 0.0, 1.0, measure(first), measure(last)
    small = 1e-3 * max(abs(at_a), abs(at_b))
    for _ in range(_MOST_STEPS):
        share = (a * at_b - b * at_a) / (at_b - at_a)
        if (item := find(share)) is None or not np.isfinite(height := measure(item)):
            return None
        if height == 0 or abs(share - b) < tolerance:
            return (share, item) if abs(height) < small else None
        a, at_a = (b, at_b) if height * at_b < 0 else (a, at_a / 2)
        b, at_b = share, height
    return None
