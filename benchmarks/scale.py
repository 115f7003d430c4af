"""The showcase at two sizes, streamed to a store: speed, memory, storage time and disk.

Each size runs in a new process. The exit status is 1 if the larger one misses a target.
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jaxpop as jp
from benchmarks.maps import SHOWCASE, THETA
from benchmarks.timing import machine, seconds
from jaxpop.cli import outputs
from jaxpop.scans.store.results import Stored

MOST_BYTES, MOST_GROWTH, MOST_STORAGE = 2e9, 0.15, 0.10


class Figures(NamedTuple):
    points: int
    seconds: float
    #: Wall time inside the store's methods. Computing goes on meanwhile, so less than this is lost.
    storing: float
    disk: int
    #: Peak resident memory after the scan, and after plotting it too.
    scanned: int
    plotted: int

    @property
    def rate(self) -> float:
        return self.points / self.seconds


def measure(side: int, folder: Path) -> Figures:
    model, path, storing = jp.models.consumer_resource(), folder / f"{side}.zarr", [0.0]
    scan = functools.partial(jp.scan, model, params=THETA, progress=False)
    scan(SHOWCASE.axes(48))  # compiles every stage
    for name in ("__init__", "missing", "write", "dataset"):
        setattr(Stored, name, _clocked(getattr(Stored, name), storing))
    taken = seconds(lambda: scan(SHOWCASE.axes(side), store=path))
    scanned = _peak_memory()
    with outputs.picture(folder / f"{side}.png", 300) as ax:
        jp.plot.tongues(jp.load(path), ax)
    disk = sum(512 * file.stat().st_blocks for file in path.rglob("*"))
    return Figures(side**2, taken, sum(storing), disk, scanned, _peak_memory())


def verdicts(small: Figures, large: Figures) -> dict[str, bool]:
    """Return each target, and whether the larger scan meets it."""
    # A larger scan spreads its fixed costs more thinly, so a fall is no fault.
    growth, storage = small.rate / large.rate - 1, large.storing / large.seconds
    return {
        f"memory under {MOST_BYTES / 1e9:g} GB": large.plotted < MOST_BYTES,
        f"time a point grows by at most {MOST_GROWTH:.0%} ({growth:+.1%})": growth <= MOST_GROWTH,
        f"storage under {MOST_STORAGE:.0%} of the time": storage < MOST_STORAGE,
    }


def _clocked(method: Callable[..., Any], times: list[float]) -> Callable[..., Any]:
    def clocked(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = method(*arguments)
        times.append(time.perf_counter() - start)
        return result

    return clocked


def _peak_memory() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--sides", type=int, nargs=2, default=(1024, 4096), metavar="N")
    parser.add_argument("--folder", help="on the disk to measure; the stores are removed again")
    args = parser.parse_args()
    print(machine("jaxpop", "jax", "zarr"))
    print("     grid   seconds  points/s  storage  disk MB  scan GB  with plot GB", flush=True)
    found = []
    with tempfile.TemporaryDirectory(dir=args.folder or ".") as folder:
        for side in args.sides:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                found.append(f := process.submit(measure, side, Path(folder)).result())
            print(
                f"{f'{side}×{side}':>9}{f.seconds:10.1f}{f.rate:10,.0f}{f.storing / f.seconds:9.1%}"
                f"{f.disk / 1e6:9,.0f}{f.scanned / 1e9:9.2f}{f.plotted / 1e9:14.2f}",
                flush=True,
            )
    small, large = found
    targets = verdicts(small, large)
    for target, met in targets.items():
        print(f"{'met' if met else 'MISSED':<7}{target}")
    hours, gigabytes = 1e9 / large.rate / 3600, large.disk / large.points
    print(f"Estimate for 10⁹ points on this machine: {hours:.1f} hours and {gigabytes:.0f} GB")
    return not all(targets.values())


if __name__ == "__main__":
    sys.exit(main())
