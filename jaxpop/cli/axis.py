"""An axis as the command line writes it: low:high:count, or low:high:count:log."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from jaxpop.cli import arithmetic

_MAX_COUNT = 10**8


@dataclass(frozen=True)
class Axis:
    """Evenly or geometrically spaced values.

    They are made only when NumPy asks, so that a grid can be refused by its size first.
    """

    low: float
    high: float
    count: int
    is_log: bool

    def __len__(self) -> int:
        return self.count

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        space = np.geomspace if self.is_log else np.linspace
        return np.asarray(space(self.low, self.high, self.count), dtype)


def parse_axis(text: str) -> Axis:
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError("write an axis as low:high:count, or low:high:count:log")
    low, high, count = map(arithmetic.number, parts[:3])
    if count == 0:
        raise ValueError("the axis is empty; give a count of at least 1")
    if not (count.is_integer() and 1 <= count <= _MAX_COUNT):
        raise ValueError(
            f"in low:high:count, the count must be a whole number from 1 to {_MAX_COUNT:,}"
        )
    if low == high and count > 1:
        raise ValueError("the ends of the axis are equal; widen it, or give one number")
    if parts[3:] and min(low, high) <= 0:
        raise ValueError("both ends of a log axis must be positive")
    if math.isinf(high - low):
        raise ValueError("the axis is wider than float64 can hold; bring its ends closer")
    return Axis(low, high, int(count), bool(parts[3:]))
