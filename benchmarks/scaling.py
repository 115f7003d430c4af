"""How the time depends on cores, vector width, points and state size, and what start-up costs."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import binding

import jaxpop as jp
from benchmarks.maps import SHOWCASE
from benchmarks.report import Row
from benchmarks.timing import peak_megabytes, seconds


def two_cores(scale: float) -> Iterator[Row]:
    side, cores = round(768 * scale), sorted(os.sched_getaffinity(0))[:2]
    both, alone = (_apart(side, each)[0] for each in (cores, cores[:1]))
    details = f"{both:,.0f} points/s; {alone:,.0f}"
    yield Row(f"Two cores, {side}×{side}", "one", both / alone, details)


def vectors(scale: float) -> Iterator[Row]:
    side, cores = round(384 * scale), sorted(os.sched_getaffinity(0))
    both, errors = _apart(side, cores)
    rate, missed = _apart(side, cores, "x86-64-v2")
    details = f"{rate:,.0f} points/s ({missed}); {both:,.0f} ({errors})"
    yield Row("Limited to SSE4.2", "the whole processor", rate / both, details)


def points(scale: float) -> Iterator[Row]:
    _rate(48)
    sides = [round(side * scale) for side in (256, 512, 1024)]
    rates = [_rate(side) for side in sides]
    for side, rate in zip(sides[1:], rates[1:]):
        work, details = f"Time a point at {side}×{side}", f"{rate:,.0f} points/s; {rates[0]:,.0f}"
        yield Row(work, f"{sides[0]}×{sides[0]}", rates[0] / rate, details, is_cost=True)


def state_size(scale: float) -> Iterator[Row]:
    """A year of `leslie` costs in proportion to its classes, and so may a year of the scan."""
    costs, side = {}, round(64 * scale)
    for classes in (4, 40, 400):
        axes = {"F": np.linspace(2, 60, side), "P": np.linspace(0.3, 0.9, side)}
        scan = functools.partial(jp.scan, jp.models.leslie(classes), axes, progress=False)
        years = int(scan().steps.sum())
        taken = seconds(scan, 3)
        peak = peak_megabytes(scan)
        costs[classes] = {"µs": 1e6 * taken / side**2, "ns": 1e9 * taken / years, "MB": peak}
    for few, many in ((4, 40), (40, 400)):
        for what, unit in (("Time a point", "µs"), ("Time a year", "ns"), ("Peak memory", "MB")):
            ours, other = costs[many][unit], costs[few][unit]
            work, details = (
                f"{what}, `leslie` with {many} classes",
                f"{ours:.1f} {unit}; {other:.1f} {unit}",
            )
            yield Row(work, f"{few} classes", ours / other, details, is_cost=True)


def start_up(scale: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def timed(*words: str, repeats: int) -> float:
            run = functools.partial(subprocess.run, check=True, capture_output=True)
            environment = os.environ | {"JAXPOP_CACHE": f"{folder}/cache"}
            return seconds(lambda: run([sys.executable, *words], env=environment), repeats)

        scan = ["-m", "jaxpop", "scan", "consumer_resource", "load=7.6:9.6:64", "delta=0.15:1:64"]
        scan += ["theta=load/(delta-q)", "--plot", f"{folder}/scan.png"]
        first, second = timed(*scan, repeats=1), timed(*scan, repeats=3)
        imports = timed("-c", "import jax, xarray, matplotlib.pyplot", repeats=3)
    details = f"{second:.1f} s (the first took {first:.1f} s); {imports:.1f} s"
    work = "Second 64×64 scan and plot, by command"
    yield Row(work, "importing the libraries", second / imports, details, is_cost=True)


def _rate(side: int, repeats: int = 1) -> float:
    scan = functools.partial(jp.scan, SHOWCASE.model(), SHOWCASE.axes(side), progress=False)
    return side**2 / seconds(scan, repeats)


def _apart(side: int, cores: list[int], *processor: str) -> tuple[float, str]:
    """The rate and the errors in a new process, on those cores and with code for that processor."""
    command = [sys.executable, "-m", __name__, str(side), *processor]
    output = subprocess.run(
        ["taskset", "-c", ",".join(map(str, cores)), *command],
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout.splitlines()
    return float(output[1]), output[0]


def _classify(*values: np.ndarray) -> Any:
    result = jp.classify(SHOWCASE.model(), params=dict(zip(SHOWCASE.window, values)))
    return result.kind.values, result.period.values


if __name__ == "__main__":
    if sys.argv[2:]:
        binding.get_host_cpu_name = lambda: sys.argv[2]
        binding.get_host_cpu_features = binding.FeatureMap
    print(SHOWCASE.errors(_classify), _rate(int(sys.argv[1]), repeats=3), sep="\n")
