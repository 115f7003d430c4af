"""The zeros of costly functions, each between two known points."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 40
#: How far on each side of a doubtful zero its change of sign is checked, as a share of the way.
_BESIDE = 1e-3


def zeros_between(
    height_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    first: np.ndarray,
    last: np.ndarray,
    tolerance: np.ndarray,
) -> np.ndarray:
    """For each row, the share of the way at which the height is zero, by the Illinois method.

    `height_at(rows, shares)` gives heights, and `first` and `last` are those at 0 and 1. The share
    is NaN if the sign changes by a pole or a jump, or if a height is NaN. A row's last height is
    asked for at its zero.
    """
    zeros, rows = np.full(len(first), np.nan), np.arange(len(first))
    a, b, at_a, at_b = np.zeros(len(rows)), np.ones(len(rows)), first, last
    residuals = np.full(len(first), np.nan)
    usual = np.maximum(np.abs(first), np.abs(last))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        share = (a * at_b - b * at_a) / (at_b - at_a)
        height = height_at(rows, share)
        is_done = (height == 0) | (np.abs(share - b) < tolerance[rows])
        is_zero = is_done & (np.abs(height) < 1e-3 * usual[rows])
        zeros[rows[is_zero]], residuals[rows[is_zero]] = share[is_zero], np.abs(height[is_zero])
        has_turned = height * at_b < 0
        a, at_a = np.where(has_turned, b, a), np.where(has_turned, at_b, at_a / 2)
        going = ~is_done & (np.abs(height) < 1e3 * usual[rows])
        rows, a, at_a, b, at_b = (each[going] for each in (rows, a, at_a, share, height))
    # Beside a pole at one end, the steps stall at the other, where any height looks small.
    if len(rows := np.flatnonzero(residuals > 1e-3 * np.minimum(np.abs(first), np.abs(last)))):
        below, above = (height_at(rows, zeros[rows] + way) for way in (-_BESIDE, _BESIDE))
        is_zero = (below * above < 0) & (residuals[rows] < 0.1 * np.abs(above - below))
        zeros[rows[~is_zero]] = np.nan
        if is_zero.any():
            height_at(rows[is_zero], zeros[rows[is_zero]])
    return zeros
