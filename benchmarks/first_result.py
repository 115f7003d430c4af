"""From nothing to a first small result, each side in a new process with an empty cache."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.report import Row

_SIDES, _REPEATS = {"map": 32, "ODE": 16}, 3


def first_map(scale: float) -> Iterator[Row]:
    yield from _rows("map", "the Numba loop")


def first_ode(scale: float) -> Iterator[Row]:
    yield from _rows("ODE", "the Numba loop")


def _rows(kind: str, baseline: str) -> Iterator[Row]:
    times = [[_apart(kind, side) for side in ("ours", "theirs")] for _ in range(_REPEATS)]
    for place, work in enumerate((f"A new {kind}", f"Imports and a new {kind}")):
        ours, theirs = (statistics.median(pair[k][place] for pair in times) for k in (0, 1))
        work += f", to a {_SIDES[kind]}×{_SIDES[kind]} result"
        yield Row(
            work,
            baseline,
            ours / theirs,
            f"{ours:.1f} s; {theirs:.1f} s",
            is_cost=True,
            is_headline=place == 1,
        )


def _apart(kind: str, side: str) -> list[float]:
    command = [sys.executable, "-m", __name__, kind, side]
    output = subprocess.check_output(command, env=os.environ | {"JAXPOP_CACHE": ""}, text=True)
    return list(map(float, output.split()))


def _timed(kind: str, side: str) -> tuple[float, float]:
    """The seconds after the imports, and with them."""
    began = time.perf_counter()
    from benchmarks.maps import SHOWCASE
    from benchmarks.odes import PREDATOR_PREY

    problem = SHOWCASE if kind == "map" else PREDATOR_PREY
    if side == "ours":
        from jaxpop import Map, SeasonalODE, scan  # noqa: F401

        imported = time.perf_counter()
        scan(problem.model(), problem.axes(_SIDES[kind]), progress=False)
    else:
        from benchmarks.baselines.numba_loop import numba_loop

        imported = time.perf_counter()
        numba_loop(problem)(*problem.points(_SIDES[kind]))
    ended = time.perf_counter()
    return ended - imported, ended - began


if __name__ == "__main__":
    print(*_timed(*sys.argv[1:]))
