"""The zeros of costly functions, each between two known points."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 40
#: How far on each side of a doubtful zero its change of sign is checked, as a share of the way.
_BESIDE = 1e-3


def zeros_between(
    test_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    first: np.ndarray,
    last: np.ndarray,
    tolerance: np.ndarray,
) -> np.ndarray:
    """Find the zero of a test function between 0 and 1 in each row, by the Illinois method.

    `test_at(rows, shares)` evaluates it, and `first` and `last` are its values at 0 and 1. The
    result is NaN if the sign changes by a pole or a jump, or if a value is NaN. A row's last
    evaluation is at its zero.
    """
    zeros, rows = np.full(len(first), np.nan), np.arange(len(first))
    a, b, at_a, at_b = np.zeros(len(rows)), np.ones(len(rows)), first, last
    residuals = np.full(len(first), np.nan)
    usual = np.maximum(np.abs(first), np.abs(last))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        share = (a * at_b - b * at_a) / (at_b - at_a)
        test = test_at(rows, share)
        is_done = (test == 0) | (np.abs(share - b) < tolerance[rows])
        is_zero = is_done & (np.abs(test) < 1e-3 * usual[rows])
        zeros[rows[is_zero]], residuals[rows[is_zero]] = share[is_zero], np.abs(test[is_zero])
        has_changed_sign = test * at_b < 0
        a, at_a = np.where(has_changed_sign, b, a), np.where(has_changed_sign, at_b, at_a / 2)
        running = ~is_done & (np.abs(test) < 1e3 * usual[rows])
        rows, a, at_a, b, at_b = (each[running] for each in (rows, a, at_a, share, test))
    # Beside a pole at one end, the steps stall at the other, where any height looks small.
    if len(rows := np.flatnonzero(residuals > 1e-3 * np.minimum(np.abs(first), np.abs(last)))):
        below, above = (test_at(rows, zeros[rows] + way) for way in (-_BESIDE, _BESIDE))
        is_zero = (below * above < 0) & (residuals[rows] < 0.1 * np.abs(above - below))
        zeros[rows[~is_zero]] = np.nan
        if is_zero.any():
            test_at(rows[is_zero], zeros[rows[is_zero]])
    return zeros
