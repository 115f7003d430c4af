"""The loop that a capable user writes for a flow: RK4, distinct maxima, and then an exponent."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.baselines.budgets import (
    CHAOTIC,
    DIVERGENT,
    EQUILIBRIUM,
    ESCAPE,
    FOR_ODES,
    PERIODIC,
    QUASIPERIODIC,
    RESTING,
    SAME_MAXIMA,
    SEPARATION,
)
from benchmarks.flows import Autonomous


def one_point(
    problem: Autonomous, h: float, settle: int, longest: int, measure: int, same: float
) -> Callable[..., tuple[int, int, float]]:
    """From (first, second, x) to the kind, period and exponent. Budgets are in typical loops.

    Whatever neither rests nor repeats is called chaotic, for the caller to judge by its exponent.
    """
    field = numba.njit(problem.equations(math), error_model="numpy", inline="always")
    steps, (_, y0, z0) = round(problem.loop_time / h), map(float, problem.start)

    @numba.njit(error_model="numpy", inline="always")
    def step(x: float, y: float, z: float, a: float, b: float) -> Any:
        p1, q1, r1 = field(x, y, z, a, b)
        p2, q2, r2 = field(x + h / 2 * p1, y + h / 2 * q1, z + h / 2 * r1, a, b)
        p3, q3, r3 = field(x + h / 2 * p2, y + h / 2 * q2, z + h / 2 * r2, a, b)
        p4, q4, r4 = field(x + h * p3, y + h * q3, z + h * r3, a, b)
        return (
            x + h / 6 * (p1 + 2 * (p2 + p3) + p4),
            y + h / 6 * (q1 + 2 * (q2 + q3) + q4),
            z + h / 6 * (r1 + 2 * (r2 + r3) + r4),
        )

    @numba.njit(error_model="numpy")
    def one(a: float, b: float, x: float) -> tuple[int, int, float]:
        y, z = y0, z0
        for _ in range(settle):
            for _ in range(steps):
                x, y, z = step(x, y, z, a, b)
            p, q, r = field(x, y, z, a, b)
            if not abs(x) < ESCAPE:
                return DIVERGENT, 0, math.nan
            if abs(p) + abs(q) + abs(r) < RESTING:
                return EQUILIBRIUM, 0, math.nan
        peaks, count, slope = np.empty(2 * longest), 0, field(x, y, z, a, b)[0]
        for _ in range(16 * longest * steps):
            before, rise = x, slope
            x, y, z = step(x, y, z, a, b)
            slope = field(x, y, z, a, b)[0]
            if rise > 0 >= slope:
                # The top of the cubic through both ends.
                u, first, last = rise / (rise - slope), h * rise, h * slope
                square, cube = 3 * (x - before) - 2 * first - last, first + last - 2 * (x - before)
                peaks[count], count = before + u * (first + u * (square + u * cube)), count + 1
                if count == len(peaks):
                    break
        for period in range(1, count // 2 + 1):
            gaps = np.abs(peaks[period:count] - peaks[: count - period])
            if gaps.max() < same * np.abs(peaks[:count]).max():
                return PERIODIC, period, math.nan
        u, v, w, growth = x + SEPARATION, y, z, 0.0
        for _ in range(measure):
            for _ in range(steps):
                x, y, z = step(x, y, z, a, b)
                u, v, w = step(u, v, w, a, b)
            stretch = math.sqrt((u - x) ** 2 + (v - y) ** 2 + (w - z) ** 2) / SEPARATION
            growth += math.log(stretch)
            u, v, w = x + (u - x) / stretch, y + (v - y) / stretch, z + (w - z) / stretch
        return CHAOTIC, 0, growth / (measure * steps * h)

    return one


def maxima_loop(problem: Autonomous) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A function from two arrays of parameters to kinds and periods."""
    settle, longest, measure, chaos = FOR_ODES
    one = one_point(problem, problem.step, settle, longest, measure, SAME_MAXIMA)
    x0, least = float(problem.start[0]), chaos / problem.loop_time

    @numba.njit(parallel=True)
    def every(first: np.ndarray, second: np.ndarray) -> Any:
        kinds, periods = np.zeros(len(first), np.uint8), np.zeros(len(first), np.int32)
        for k in numba.prange(len(first)):
            kind, periods[k], exponent = one(first[k], second[k], x0)
            kinds[k] = QUASIPERIODIC if exponent <= least else kind
        return kinds, periods

    def classify(first: np.ndarray, second: np.ndarray) -> Any:
        with numba.parallel_chunksize(4):
            return every(first, second)

    return classify
