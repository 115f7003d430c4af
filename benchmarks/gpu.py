"""Scans on this machine's GPUs, in each kernel and precision: labels and speed beside its CPU's.

The exit status is 1 if a float64 kernel labels too many points otherwise than the CPU does.
"""

import argparse
import functools
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

import jaxpop as jp
from benchmarks.timing import machine, seconds
from jaxpop.cli.model_spec import find_model
from jaxpop.cli.settings import read_settings
from jaxpop.engine.choices import ALLOWED, Choices
from jaxpop.systems.devices import local_devices

#: A device's own `exp` rounds otherwise, which changes where a long transient ends.
MOST_DIFFERING = 0.01
KERNELS = ("xla", "pallas")


class Case(NamedTuple):
    model: str
    #: As for `jaxpop scan`, with {} for an axis's count.
    settings: tuple[str, ...]
    #: Points along each axis, on the CPU. A GPU needs more to fill it.
    side: int


CASES = (
    Case("consumer_resource", ("load=7.6:9.6:{}", "delta=0.15:1:{}", "theta=load/(delta-q)"), 1024),
    Case("leslie:classes=4", ("F=1:60:{}", "P=0.2:0.95:{}"), 256),
    Case("forced_predator_prey", ("eps=0:1:{}", "b0=0.1:0.4:{}"), 128),
)


def differing(found: xr.Dataset, wanted: xr.Dataset) -> float:
    """The share of points with another kind or period."""
    return float(np.mean((found.kind != wanted.kind) | (found.period != wanted.period)))


def scanned(case: Case, side: int, choices: Choices) -> xr.Dataset:
    model, _ = find_model(case.model)
    given = read_settings([word.replace("{}", str(side)) for word in case.settings], model)
    return jp.scan(model, **vars(given), **vars(choices), progress=False)


def rate(case: Case, side: int, choices: Choices) -> float:
    """Points per second. A whole scan comes first, because each device compiles for itself."""
    scan = functools.partial(scanned, case, side, choices)
    return scan().kind.size / seconds(scan)


def compare(case: Case, runs: list[Choices], timed_side: int) -> Iterator[str]:
    """Print a row for the CPU and for each run, and yield what is wrong."""
    cpu = Choices(device="cpu")
    wanted, usual = scanned(case, case.side, cpu), rate(case, case.side, cpu)
    print(f"\n{case.model}, labels compared at {wanted.kind.size:,} points")
    print(f"  {wanted.attrs['device']:44}{usual:14,.0f} points/s", flush=True)
    for choices in runs:
        try:
            found = scanned(case, case.side, choices)
        except ValueError as error:
            yield f"{case.model}: {error}"
            continue
        share, speed = differing(found, wanted), rate(case, timed_side, choices)
        row = f"{speed:14,.0f} points/s{speed / usual:9.2f}×{share:9.2%} of labels differ"
        print(f"  {found.attrs['device']:44}{row}", flush=True)
        if choices.precision == "float64" and share > MOST_DIFFERING:
            yield f"{case.model}: {share:.2%} of the {choices.kernel} kernel's labels differ"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("model", nargs="?", help="as for `jaxpop scan`; by default three of ours")
    parser.add_argument("settings", nargs="*", help="as there, with {} for an axis's count")
    parser.add_argument("--cpu-side", type=int, help="points along each axis, on the CPU")
    parser.add_argument("--side", type=int, help="the same on a GPU; by default 4 times as many")
    args = parser.parse_args()
    if not local_devices("gpu"):
        parser.error("JAX finds no GPU; install jaxpop with its extra [cuda12] or [cuda13]")
    print(machine("jaxpop", "jax"))
    runs = [Choices("gpu", digits, kernel) for digits in ALLOWED["precision"] for kernel in KERNELS]
    faults: list[str] = []
    for case in [Case(args.model, tuple(args.settings), 256)] if args.model else CASES:
        side = args.cpu_side or case.side
        faults += compare(case._replace(side=side), runs, args.side or 4 * side)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
