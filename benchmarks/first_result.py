"""From nothing to a first small result, each side in a new process with an empty cache."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.report import Row

_SIDE, _REPEATS = 32, 3


def first_map(scale: float) -> Iterator[Row]:
    yield from _rows("map", "the Numba loop", 1.5)


def _rows(kind: str, baseline: str, target: float) -> Iterator[Row]:
    times = [[_apart(kind, side) for side in ("ours", "theirs")] for _ in range(_REPEATS)]
    for place, (work, aim) in enumerate(((f"A new {kind}", target), ("With the imports", None))):
        ours, theirs = (statistics.median(pair[k][place] for pair in times) for k in (0, 1))
        work += f", to a {_SIDE}×{_SIDE} result"
        yield Row(work, baseline, ours / theirs, aim, f"{ours:.1f} s; {theirs:.1f} s", is_cost=True)


def _apart(kind: str, side: str) -> list[float]:
    command = [sys.executable, "-m", __name__, kind, side]
    output = subprocess.check_output(command, env=os.environ | {"JAXPOP_CACHE": ""}, text=True)
    return list(map(float, output.split()))


def _timed(kind: str, side: str) -> tuple[float, float]:
    """The seconds after the imports, and with them."""
    began = time.perf_counter()
    from benchmarks.maps import SHOWCASE

    if side == "ours":
        from jaxpop import Map, scan  # noqa: F401

        imported = time.perf_counter()
        scan(SHOWCASE.model(), SHOWCASE.axes(_SIDE), progress=False)
    else:
        from benchmarks.baselines.numba_loop import numba_loop

        imported = time.perf_counter()
        numba_loop(SHOWCASE)(*SHOWCASE.points(_SIDE))
    ended = time.perf_counter()
    return ended - imported, ended - began


if __name__ == "__main__":
    print(*_timed(*sys.argv[1:]))
