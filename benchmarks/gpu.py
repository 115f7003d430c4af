"""Scans on this machine's GPUs beside its CPU's: speed, equal bits, and where the time goes.

With no GPU it takes an OpenCL driver for the CPU, such as PoCL, which says nothing of a card's
speed. The exit status is 1 if any result differs from the CPU's, or a device is given up.
"""

import argparse
import functools
import sys
import time
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from typing import NamedTuple

import xarray as xr

import jaxpop as jp
from benchmarks.device_costs import compiled_for, profiled
from benchmarks.recording import SPEED_UP
from benchmarks.timing import machine, seconds
from jaxpop.cli.model_spec import find_model
from jaxpop.cli.settings import read_settings
from jaxpop.runtime.choices import ALLOWED, Choices
from jaxpop.runtime.device.finding import absences, wanted_devices


class Case(NamedTuple):
    model: str
    #: As for `jaxpop scan`, with {} for an axis's count.
    settings: tuple[str, ...]
    #: Points along each axis.
    side: int


CASES = (
    Case("consumer_resource", ("load=7.6:9.6:{}", "delta=0.15:1:{}", "theta=load/(delta-q)"), 1024),
    Case("leslie:classes=4", ("F=1:60:{}", "P=0.2:0.95:{}"), 512),
    Case("forced_predator_prey", ("eps=0:1:{}", "b0=0.1:0.4:{}"), 512),
)
#: A CPU's driver runs the later cases on this many times fewer points along each axis.
_SHRINK = 8


def scanned(case: Case, choices: Choices) -> xr.Dataset:
    model, _ = find_model(case.model)
    given = read_settings([word.replace("{}", str(case.side)) for word in case.settings], model)
    return jp.scan(model, **vars(given), **vars(choices), progress=False)


def compare(case: Case, where: Choices) -> Iterator[str]:
    """Print a row for the CPU and one for the device, and yield what is wrong."""
    results, rates = [], []
    for choices in (Choices("cpu", where.precision), where):
        scan, began = functools.partial(scanned, case, choices), time.perf_counter()
        results.append(ds := scan())
        first = time.perf_counter() - began
        rates.append(ds.kind.size / seconds(scan))
        speed = f"{rates[-1]:12,.0f} points/s{rates[-1] / rates[0]:8.2f}×"
        print(f"  {speed}  first run {first:6.1f} s  {ds.attrs['device']}", flush=True)
    if not results[0].equals(results[1]):
        yield f"{case.model}: {where.precision} results differ from the CPU's"


def report_costs(case: Case, where: Choices) -> None:
    """On one device, and warm."""
    costs = profiled(functools.partial(scanned, case, where), wanted_devices(where)[0])
    each = 1e6 / case.side ** sum("{}" in word for word in case.settings)
    print(
        f"  a point: {costs.on_device * each:.3g} µs in the device's kernels, "
        f"{costs.on_cpu * each:.3g} in the CPU's, {costs.outside * each:.3g} outside both "
        f"({costs.replayed * each:.3g} if the device answers at once)\n"
        f"  {costs.launches} launches of stages, the longest {costs.longest:.2f} s; "
        f"{costs.lanes_busy:.0%} of lanes busy",
        flush=True,
    )


def report_compilation(case: Case, architecture: str) -> None:
    built = compiled_for(find_model(case.model)[0], architecture)
    print(
        f"  for {architecture}, ten stages in {built.seconds:.1f} s, of which NVRTC "
        f"{built.in_nvrtc:.1f}; at most {built.registers} registers, {built.spilled} bytes "
        f"spilled and {built.stack} of stack",
        flush=True,
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("model", nargs="?", help="as for `jaxpop scan`; by default three of ours")
    parser.add_argument("settings", nargs="*", help="as there, with {} for an axis's count")
    parser.add_argument("--side", type=int, help="points along each axis")
    parser.add_argument("--kernel", choices=("auto", "cuda", "opencl"), default="auto")
    args = parser.parse_args()
    print(machine("jaxpop", "jax"))
    cases = [Case(args.model, tuple(args.settings), 256)] if args.model else list(CASES)
    where = Choices("gpu", kernel=args.kernel)
    if not wanted_devices(where):
        if not wanted_devices(Choices("cpu", kernel="opencl")):
            parser.error(f"no device was found ({absences(where)})")
        print(f"No GPU ({absences(where)}). These are a CPU's times, through OpenCL.")
        print(f"A point's costs are taken with the launches of a card {SPEED_UP} times as fast.")
        where = Choices("cpu", kernel="opencl")
        cases[1:] = [case._replace(side=case.side // _SHRINK) for case in cases[1:]]

    faults: list[str] = []
    # A run that went on with the CPU would be timed as the device's.
    warnings.filterwarnings("error", ".*(on|with) the CPU")
    for case in (each._replace(side=args.side or each.side) for each in cases):
        print(f"\n{case.model}, {case.side} points a side", flush=True)
        if find_spec("cuda"):
            report_compilation(case, "sm_80")
        try:
            for precision in ALLOWED["precision"]:
                faults += compare(case, Choices(where.device, precision, where.kernel))
            report_costs(case, where)
        except (ValueError, UserWarning) as error:
            faults.append(f"{case.model}: {error}")
    print("", *(f"FAILED: {fault}" for fault in faults), sep="\n", file=sys.stderr)
    if not faults:
        print("Every result equals the CPU's.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
