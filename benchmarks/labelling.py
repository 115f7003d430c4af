"""Labels by brute force, with no part of the classifier: `python -m benchmarks.labelling NAME`.

Each point runs from two starts 1e-10 apart, and from eight if it ends on a cycle, since a chaotic
transient picks among cycles by chance. It is left out if they disagree, or if it has no short cycle
and its exponent is neither clearly zero nor clearly positive.
"""

import argparse
import csv
import math
from typing import Any

import numba
import numpy as np

import jaxpop as jp
from benchmarks.baselines import maxima_loop, ring_loop
from benchmarks.baselines.budgets import CHAOTIC
from benchmarks.baselines.numba_loop import year_of
from benchmarks.delays import DELAYED, Delayed
from benchmarks.flows import FLOWS, Autonomous
from benchmarks.maps import LABELS, PROBLEMS, Problem
from benchmarks.odes import FORCED, Forced

_LONGEST, _RECURRENCE, _SEPARATION, _ESCAPE = 256, 1e-9, 1e-7, 1e10
_STARTS = 8


def labelled(problem: Problem, points: np.ndarray, years: int, steps: int = 1) -> list[list[Any]]:
    year, angle, populations = year_of(problem, steps), problem.angle, problem.populations
    x0, y0 = (float(value) for value in (*problem.start, 0)[:2])

    @numba.njit
    def apart(u: float, x: float) -> float:
        return u - x - math.floor(u - x + 0.5) if angle else u - x

    @numba.njit(error_model="numpy")
    def one(a: float, b: float, x: float) -> tuple[float, float]:
        """The period (0 for none, −1 for an escape, −2 below zero) and the exponent."""
        y, period = y0, 0
        for _ in range(years // _LONGEST):
            u, v = x, y
            for k in range(1, _LONGEST + 1):
                x, y = year(x, y, a, b)
                if (populations and min(x, y) < 0) or not abs(x) < _ESCAPE:
                    return -2 if populations and min(x, y) < 0 else -1, math.nan
                if abs(apart(u, x)) + abs(v - y) < _RECURRENCE * (abs(x) + abs(y)) / 1000:
                    period = k
                    break
            if period:
                break
        u, v = x, y
        for k in range(1, period):  # A spiral may close at a multiple of its period first.
            u, v = year(u, v, a, b)
            if abs(apart(u, x)) + abs(v - y) < 100 * _RECURRENCE * (abs(x) + abs(y)):
                period = k
                break
        u, v, growth, span = x + _SEPARATION, y, 0.0, 2000 if period else years
        for _ in range(span):
            (x, y), (u, v) = year(x, y, a, b), year(u, v, a, b)
            stretch = max(math.hypot(apart(u, x), v - y) / _SEPARATION, 1e-300)
            growth += math.log(stretch)
            u, v = x + apart(u, x) / stretch, y + (v - y) / stretch
        return period, growth / span

    @numba.njit(parallel=True)
    def every(points: np.ndarray) -> np.ndarray:
        found = np.zeros((len(points), _STARTS, 2))
        for k in numba.prange(len(points)):
            for j in range(_STARTS):
                if j < 2 or found[k, 0, 0] > 0:
                    found[k, j, 0], found[k, j, 1] = one(points[k, 0], points[k, 1], x0 + j * 1e-10)
                else:
                    found[k, j] = found[k, 0]
        return found

    rows = []
    for point, runs in zip(points, every(points)):
        first, *others = (_kind(int(period), exponent, years) for period, exponent in runs)
        if first is not None and all(other == first for other in others):
            rows.append([*point, *first, round(runs[0, 1], 4)])
    return rows


def labelled_flow(problem: Autonomous, points: np.ndarray, loops: int) -> list[list[Any]]:
    """A cycle is a repeating run of maxima of x. Steps are a third as long as the baseline's."""
    one = maxima_loop.one_point(problem, problem.step / 3, loops, _LONGEST, loops // 2, 1e-6)
    return _agreed(problem, points, one, problem.loop_time * loops / 2)


def labelled_delay(problem: Delayed, points: np.ndarray, years: int) -> list[list[Any]]:
    """Steps are a third as long as the baseline's, and a flow's exponent is in its `year`."""
    same = _RECURRENCE if problem.is_forced else 1e-6
    one = ring_loop.one_point(problem, 3 * problem.steps, years, _LONGEST, years, same)
    return _agreed(problem, points, one, years, may_be_curve=problem.is_forced)


def _agreed(
    problem: Problem, points: np.ndarray, one: Any, time: float, may_be_curve: bool = False
) -> list[list[Any]]:
    """`one` measures its exponent for this time."""
    x0 = float(problem.start[0])

    @numba.njit(parallel=True)
    def every(points: np.ndarray) -> np.ndarray:
        found = np.zeros((len(points), _STARTS // 2, 3))
        for k in numba.prange(len(points)):
            for j in range(_STARTS // 2):
                if j < 2 or found[k, 0, 0] != CHAOTIC:
                    kind, period, exponent = one(points[k, 0], points[k, 1], x0 + j * 1e-10)
                    found[k, j, 0], found[k, j, 1], found[k, j, 2] = kind, period, exponent
                else:
                    found[k, j] = found[k, 0]
        return found

    rows = []
    for point, runs in zip(points, every(points)):
        kind, period, exponent = runs[0]
        is_clear = kind != CHAOTIC or runs[:, 2].min() * time > 100
        is_curve = may_be_curve and kind == CHAOTIC and np.abs(runs[:, 2]).max() * time < 3
        if (is_clear or is_curve) and (runs[:, :2] == runs[0, :2]).all():
            kind = jp.Kind.QUASIPERIODIC if is_curve else kind
            rows.append([*point, jp.Kind(int(kind)).name.lower(), int(period), round(exponent, 5)])
    return rows


def labels_at(problem: Problem, points: np.ndarray) -> list[list[Any]]:
    """Rows of the two parameters, the kind, the period and the exponent."""
    if isinstance(problem, Delayed):
        return labelled_delay(problem, points, 10_000)
    if isinstance(problem, Autonomous):
        return labelled_flow(problem, points, 8000)
    if isinstance(problem, Forced):
        return labelled(problem, points, 20_000, problem.steps)
    return labelled(problem, points, 200_000)


def write(problem: Problem) -> None:
    count = 1000 if isinstance(problem, Autonomous | Delayed | Forced) else 2000
    points = np.random.default_rng(0).uniform(*zip(*problem.window.values()), (count, 2)).round(9)
    table = [[*problem.window, "kind", "period", "lyapunov"], *labels_at(problem, points)]
    with (LABELS / f"{problem.name}.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def check(problem: Problem, count: int) -> str:
    """Label the first points of the file again, and compare."""
    with (LABELS / f"{problem.name}.csv").open() as file:
        rows = list(csv.DictReader(file))[:count]
    known = {
        tuple(float(r[n]) for n in problem.window): [r["kind"], int(r["period"])] for r in rows
    }
    again = labels_at(problem, np.array(list(known)))
    differ = sum(known[tuple(row[:2])] != row[2:4] for row in again)
    return f"of {len(known)} points {differ} differ, and {len(known) - len(again)} are doubtful"


def _kind(period: int, exponent: float, years: int) -> tuple[str, int] | None:
    if period:
        return {-1: ("divergent", 0), -2: ("infeasible", 0)}.get(period, ("periodic", period))
    if abs(exponent) * years < 3:
        return "quasiperiodic", 0
    return ("chaotic", 0) if exponent * years > 100 else None


if __name__ == "__main__":
    problems = {each.name: each for each in (*PROBLEMS, *FORCED, *FLOWS, *DELAYED)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.labelling", description=__doc__)
    parser.add_argument("name", choices=problems)
    parser.add_argument("--check", type=int, metavar="N", help="only compare N points of the file")
    args = parser.parse_args()
    if args.check:
        print(check(problems[args.name], args.check))
    else:
        write(problems[args.name])
