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
    FOR_ODES,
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
from benchmarks.odes import Forced


def year_of(problem: Problem, steps: int = 64) -> Callable[..., Any]:
    """`year(x, y, first, second)`. An ODE takes that many RK4 steps, forced from a table."""
    equations = numba.njit(problem.equations(math), error_model="numpy", inline="always")
    angle, h, table = problem.angle, 1 / steps, np.cos(np.pi * np.arange(2 * steps + 1) / steps)

    def of_map(x: float, y: float, a: float, b: float) -> Any:
        x, y = equations(x, y, a, b)
        return (x - math.floor(x) if angle else x), y

    def of_ode(x: float, y: float, a: float, b: float) -> Any:
        for k in range(steps):
            p1, q1 = equations(table[2 * k], x, y, a, b)
            p2, q2 = equations(table[2 * k + 1], x + h / 2 * p1, y + h / 2 * q1, a, b)
            p3, q3 = equations(table[2 * k + 1], x + h / 2 * p2, y + h / 2 * q2, a, b)
            p4, q4 = equations(table[2 * k + 2], x + h * p3, y + h * q3, a, b)
            x, y = x + h / 6 * (p1 + 2 * (p2 + p3) + p4), y + h / 6 * (q1 + 2 * (q2 + q3) + q4)
        return x, y

    if isinstance(problem, Forced):
        return numba.njit(of_ode, error_model="numpy")
    return numba.njit(of_map, inline="always")


def numba_loop(problem: Problem) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A function from two arrays of parameters to kinds and periods."""
    step, populations, angle = year_of(problem), problem.populations, problem.angle
    x0, y0 = (float(value) for value in (*problem.start, 0)[:2])
    usual = SETTLE, LONGEST, MEASURE, CHAOS
    settle, longest, measure, chaos = FOR_ODES if isinstance(problem, Forced) else usual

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
        for _ in range(settle):
            x, y = step(x, y, a, b)
            if fate(x, y):
                return fate(x, y), 0
        u, v = x, y
        for period in range(1, longest + 1):
            x, y = step(x, y, a, b)
            if abs(apart(u, x)) + abs(v - y) < RECURRENCE:
                return PERIODIC, period
        u, v, growth = x + SEPARATION, y, 0.0
        for _ in range(measure):
            x, y = step(x, y, a, b)
            u, v = step(u, v, a, b)
            if fate(x, y):
                return fate(x, y), 0
            du, dv = apart(u, x), v - y
            stretch = math.sqrt(du * du + dv * dv) / SEPARATION
            growth += math.log(stretch)
            u, v = x + du / stretch, y + dv / stretch
        return (CHAOTIC if growth / measure > chaos else QUASIPERIODIC), 0

    @numba.njit(parallel=True)
    def every(first: np.ndarray, second: np.ndarray) -> Any:
        kinds, periods = np.zeros(len(first), np.uint8), np.zeros(len(first), np.int32)
        for k in numba.prange(len(first)):
            kinds[k], periods[k] = one(first[k], second[k])
        return kinds, periods

    def classify(first: np.ndarray, second: np.ndarray) -> Any:
        # Small chunks, so that a core with the easy half of the window does not stand idle.
        with numba.parallel_chunksize(16 if isinstance(problem, Forced) else 256):
            return every(first, second)

    return classify
