"""Whether two results look like one attractor, by their statistics alone."""

from typing import NamedTuple

import numpy as np

from jaxpop.attractor.kinds import ATTRACTORS, EXACT, Kind

#: A cycle's statistics are exact but for the solver's error; this is relative to its size.
_CYCLE_TOLERANCE = 1e-3
#: Other statistics come from a finite sample; these are relative to the attractor's extent.
_MEAN_TOLERANCE, _EXTREME_TOLERANCE = 0.1, 0.25


class Looks(NamedTuple):
    """Results along a leading axis. The statistics have a last axis of quantities."""

    kind: np.ndarray
    period: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def at(self, places: object) -> "Looks":
        return Looks(*(field[places] for field in self))  # type: ignore[call-overload]


def alike(
    a: Looks, b: Looks, typical: np.ndarray, tolerance: float = _CYCLE_TOLERANCE
) -> np.ndarray:
    """Whether both are attractors of one kind and period, with statistics that agree.

    `typical` is the size of each quantity's start, beside which a far smaller one counts as zero.
    `tolerance` is the difference allowed relative to the quantity's size.
    """
    size = np.maximum(np.maximum(a.high, -a.low), np.maximum(b.high, -b.low))
    slack = tolerance * size + 1e-6 * typical
    extent = np.maximum(a.high - a.low, b.high - b.low) * ~np.isin(a.kind, EXACT)[..., None]
    extremes = np.maximum(np.abs(a.low - b.low), np.abs(a.high - b.high))
    # An observable may have no value, such as a share of nothing; that is no difference.
    differ = np.abs(a.mean - b.mean) > _MEAN_TOLERANCE * extent + slack
    differ |= extremes > _EXTREME_TOLERANCE * extent + slack
    agree = (a.kind == Kind.EXTINCT) | ~differ.any(axis=-1)
    return agree & (a.kind == b.kind) & (a.period == b.period) & np.isin(a.kind, ATTRACTORS)


def overlap(a: Looks, b: Looks) -> np.ndarray:
    """Whether the ranges of every quantity meet, as they must if one orbit passes by the other."""
    slack = _MEAN_TOLERANCE * np.maximum(a.high - a.low, b.high - b.low)
    slack += _CYCLE_TOLERANCE * np.maximum(np.abs(a.high), np.abs(b.high))
    return ~(np.maximum(a.low - b.high, b.low - a.high) > slack).any(axis=-1)
