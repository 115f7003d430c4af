"""The loop that a capable user writes for a delay equation: RK4 over a ring of past steps."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.baselines.budgets import (
    CHAOTIC,
    EQUILIBRIUM,
    FOR_ODES,
    PERIODIC,
    QUASIPERIODIC,
    RECURRENCE,
    RESTING,
    SAME_MAXIMA,
    SEPARATION,
)
from benchmarks.delays import Delayed


def one_point(
    problem: Delayed, steps: int, settle: int, longest: int, measure: int, same: float
) -> Callable[..., tuple[int, int, float]]:
    """From (delay, second, start) to the kind, the period and the exponent in a year.

    Whatever neither rests nor repeats is called chaotic, for the caller to judge by its exponent.
    """
    field = numba.njit(problem.equations(math), error_model="numpy", inline="always")
    h, is_forced = problem.year / steps, problem.is_forced
    cosines = np.cos(np.pi * np.arange(2 * steps + 1) / steps)
    size = 2 ** math.ceil(math.log2(max(next(iter(problem.window.values()))) / h + 3))

    @numba.njit(inline="always")
    def weights(place: float) -> Any:
        """The step that lies so many steps ago, and Hermite's weights within it."""
        u = place - math.floor(place)
        v = 1 - u
        return (
            math.floor(place),
            v * v * (1 + 2 * u),
            h * u * v * v,
            u * u * (1 + 2 * v),
            -h * u * u * v,
        )

    @numba.njit(inline="always")
    def late(ring: Any, k: int, w: Any) -> float:
        i, j = (k + w[0]) & (size - 1), (k + w[0] + 1) & (size - 1)
        return w[1] * ring[i, 0] + w[2] * ring[i, 1] + w[3] * ring[j, 0] + w[4] * ring[j, 1]

    @numba.njit(error_model="numpy")
    def year(ring: Any, first: int, delay: float, b: float, peaks: Any, count: int) -> int:
        """Each row of the ring is a value and its slope. Maxima are noted while there is room."""
        middle, end = weights(0.5 - delay / h), weights(1 - delay / h)
        x, k1 = ring[first & (size - 1)]
        for j in range(steps):
            half, whole = late(ring, first + j, middle), late(ring, first + j, end)
            k2 = field(cosines[2 * j + 1], x + h / 2 * k1, half, b)
            k3 = field(cosines[2 * j + 1], x + h / 2 * k2, half, b)
            k4 = field(cosines[2 * j + 2], x + h * k3, whole, b)
            before, rise = x, k1
            x += h / 6 * (k1 + 2 * (k2 + k3) + k4)
            k1 = field(cosines[2 * j + 2], x, whole, b)
            ring[(first + j + 1) & (size - 1), 0] = x
            ring[(first + j + 1) & (size - 1), 1] = k1
            if count < len(peaks) and rise > 0 >= k1:
                # The top of the cubic through both ends.
                u, a, z = rise / (rise - k1), h * rise, h * k1
                square, cube = 3 * (x - before) - 2 * a - z, a + z - 2 * (x - before)
                peaks[count], count = before + u * (a + u * (square + u * cube)), count + 1
        return count

    @numba.njit(error_model="numpy")
    def one(delay: float, b: float, start: float) -> tuple[int, int, float]:
        ring, none, now = np.zeros((size, 2)), np.empty(0), 0
        ring[:, 0], ring[0, 1] = start, field(1.0, start, start, b)
        for _ in range(settle):
            year(ring, now, delay, b, none, 0)
            now += steps
            if not is_forced and np.abs(ring[:, 1]).max() < RESTING:
                return EQUILIBRIUM, 0, math.nan
        peaks, count = np.empty(0 if is_forced else 2 * longest), 0
        value, slope = ring[now & (size - 1)]
        for period in range(1, (1 if is_forced else 16) * longest + 1):
            count = year(ring, now, delay, b, peaks, count)
            now += steps
            x, k = ring[now & (size - 1)]
            if is_forced and abs(x - value) + abs(k - slope) < same:
                return PERIODIC, period, math.nan
            if count == 2 * longest:
                break
        for period in range(1, count // 2 + 1):
            gaps = np.abs(peaks[period:count] - peaks[: count - period])
            if gaps.max() < same * np.abs(peaks[:count]).max():
                return PERIODIC, period, math.nan
        twin, growth = ring.copy(), 0.0
        twin[:, 0] += SEPARATION
        for _ in range(measure):
            year(ring, now, delay, b, none, 0)
            year(twin, now, delay, b, none, 0)
            now += steps
            square = 0.0
            for i in range(size):
                square += (twin[i, 0] - ring[i, 0]) ** 2
            stretch = math.sqrt(square / size) / SEPARATION
            growth += math.log(stretch)
            for i in range(size):
                twin[i, 0] = ring[i, 0] + (twin[i, 0] - ring[i, 0]) * (1 / stretch)
                twin[i, 1] = ring[i, 1] + (twin[i, 1] - ring[i, 1]) * (1 / stretch)
        return CHAOTIC, 0, growth / measure

    return one


def ring_loop(problem: Delayed) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A function from two arrays of parameters to kinds and periods."""
    settle, longest, measure, chaos = FOR_ODES
    same = RECURRENCE if problem.is_forced else SAME_MAXIMA
    one, x0 = one_point(problem, problem.steps, settle, longest, measure, same), problem.start[0]

    @numba.njit(parallel=True)
    def every(first: np.ndarray, second: np.ndarray) -> Any:
        kinds, periods = np.zeros(len(first), np.uint8), np.zeros(len(first), np.int32)
        for k in numba.prange(len(first)):
            kind, periods[k], exponent = one(first[k], second[k], x0)
            kinds[k] = QUASIPERIODIC if exponent <= chaos else kind
        return kinds, periods

    def classify(first: np.ndarray, second: np.ndarray) -> Any:
        with numba.parallel_chunksize(4):
            return every(first, second)

    return classify
