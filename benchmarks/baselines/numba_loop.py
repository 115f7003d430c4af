"""The loop that a capable user writes: fixed budgets, early exits, and every core."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.baselines.budgets import (
    CHAOS,
    CHAOTIC,
    DIVERGENT,
    ESCAPE,
    INFEASIBLE,
    LONGEST,
    MEASURE,
    PERIODIC,
    QUASIPERIODIC,
    RECURRENCE,
    SEPARATION,
    SETTLE,
)
from benchmarks.maps import Problem


def numba_loop(problem: Problem) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A function from two arrays of parameters to kinds and periods."""
    equations = numba.njit(problem.equations(math), error_model="numpy", inline="always")
    x0, y0 = (float(value) for value in (*problem.start, 0)[:2])
    populations, angle = problem.populations, problem.angle

    @numba.njit(inline="always")
    def step(x: float, y: float, a: float, b: float) -> Any:
        x, y = equations(x, y, a, b)
        return (x - math.floor(x) if angle else x), y

    @numba.njit(inline="always")
    def apart(u: float, x: float) -> float:
        return u - x - math.floor(u - x + 0.5) if angle else u - x

    @numba.njit(inline="always")
    def fate(x: float, y: float) -> int:
        if populations and (x < 0 or y < 0):
            return INFEASIBLE
        return 0 if abs(x) < ESCAPE else DIVERGENT

    @numba.njit(error_model="numpy")
    def one(a: float, b: float) -> Any:
        x, y = x0, y0
        for _ in range(SETTLE):
            x, y = step(x, y, a, b)
            if fate(x, y):
                return fate(x, y), 0
        u, v = x, y
        for period in range(1, LONGEST + 1):
            x, y = step(x, y, a, b)
            if abs(apart(u, x)) + abs(v - y) < RECURRENCE:
                return PERIODIC, period
        u, v, growth = x + SEPARATION, y, 0.0
        for _ in range(MEASURE):
            x, y = step(x, y, a, b)
            u, v = step(u, v, a, b)
            if fate(x, y):
                return fate(x, y), 0
            du, dv = apart(u, x), v - y
            stretch = math.sqrt(du * du + dv * dv) / SEPARATION
            growth += math.log(stretch)
            u, v = x + du / stretch, y + dv / stretch
        return (CHAOTIC if growth / MEASURE > CHAOS else QUASIPERIODIC), 0

    @numba.njit(parallel=True)
    def every(first: np.ndarray, second: np.ndarray) -> Any:
        kinds, periods = np.zeros(len(first), np.uint8), np.zeros(len(first), np.int32)
        for k in numba.prange(len(first)):
            kinds[k], periods[k] = one(first[k], second[k])
        return kinds, periods

    def classify(first: np.ndarray, second: np.ndarray) -> Any:
        # Small chunks, so that a core with the easy half of the window does not stand idle.
        with numba.parallel_chunksize(256):
            return every(first, second)

    return classify
