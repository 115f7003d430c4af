"""A Daphnia sweep in Numba: RK4 at 0.04 days, and 100 forcing periods a point."""

import math
from typing import Any

import numba
import numpy as np

CELLS, STEP, PERIODS, LONGEST = 300, 0.04, 100, 8
_WIDTH = (3.5 - 0.6) / CELLS
_FACES = 0.6 + _WIDTH * np.arange(CELLS + 1)
_SURFACE = _WIDTH * (_FACES[:-1] + _WIDTH / 2) ** 2
_BREEDING = _SURFACE * np.clip((_FACES[1:] - 1.4) / _WIDTH, 0, 1)
_compiled = numba.njit(fastmath=True, error_model="numpy")


@_compiled
def _field(y: Any, growth: float, K: float, flux: Any, slope: Any) -> None:
    food, births, surface = y[CELLS], 0.0, 0.0
    h = food / (0.164 + food)
    for i in range(CELLS):
        births += _BREEDING[i] * y[i]
        surface += _SURFACE[i] * y[i]
    flux[0] = h * births
    for i in range(CELLS - 1):
        g = 0.11 * (3.5 * h - _FACES[i + 1])
        flux[i + 1] = max(g, 0) * y[i] + min(g, 0) * y[i + 1]
    for i in range(CELLS):
        slope[i] = (flux[i] - flux[i + 1]) / _WIDTH - 0.25 * y[i]
    slope[CELLS] = growth * food * (1 - food / K) - 0.007 * h * surface


@_compiled
def _year(y: Any, a_f: float, T_f: float, K: float) -> None:
    steps = math.ceil(T_f / STEP)
    size, flux, trial = T_f / steps, np.zeros(CELLS + 1), np.empty_like(y)
    slopes = np.empty((4, len(y)))
    for step in range(steps):
        for stage, share in enumerate((0.0, 0.5, 0.5, 1.0)):
            for i in range(len(y) if stage else 0):
                trial[i] = y[i] + share * size * slopes[stage - 1, i]
            growth = 0.5 * (1 + a_f * math.sin(2 * math.pi * (step + share) / steps))
            _field(trial if stage else y, growth, K, flux, slopes[stage])
        for i in range(len(y)):
            y[i] += size / 6 * (slopes[0, i] + 2 * (slopes[1, i] + slopes[2, i]) + slopes[3, i])


@numba.njit(parallel=True)
def sweep(start: np.ndarray, a_f: np.ndarray, T_f: np.ndarray, K: float) -> np.ndarray:
    """Periods by (T_f, a_f, direction), or 0 where the food does not recur to 1e-4."""
    periods, count = np.zeros((len(T_f), len(a_f), 2), np.int32), len(a_f)
    for line in numba.prange(len(T_f)):
        y, food = start.copy(), np.empty(PERIODS)
        for visit in range(2 * count):
            place = min(visit, 2 * count - 1 - visit)
            for year in range(PERIODS):
                _year(y, a_f[place], T_f[line], K)
                food[year] = y[CELLS]
            for period in range(LONGEST, 0, -1):
                if abs(food[-1] - food[-1 - period]) < 1e-4 * food[-1]:
                    periods[line, place, visit // count] = period
    return periods
