"""The showcase on this machine's GPUs, in each kernel and precision, beside its CPU."""

import argparse
import functools
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks.maps import SHOWCASE, THETA
from benchmarks.timing import machine, seconds
from jaxpop.engine.backend import local_devices


def measure(side: int, **choices: Any) -> tuple[float, str, str]:
    """Points per second without compilation, the device, and the errors on the labels."""
    model = jp.models.consumer_resource()

    def classify(load: np.ndarray, delta: np.ndarray) -> Any:
        found = jp.classify(model, params={"load": load, "delta": delta, **THETA}, **choices)
        return found.kind.values, found.period.values

    scan = functools.partial(jp.scan, model, SHOWCASE.axes(side), params=THETA, **choices)
    # A whole scan comes first, because each device compiles for itself.
    device = scan(progress=False).attrs["device"]
    return side**2 / seconds(lambda: scan(progress=False)), device, SHOWCASE.errors(classify)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--side", type=int, default=4096, help="points along each axis")
    parser.add_argument("--cpu-side", type=int, default=1024, help="the same on the CPU")
    args = parser.parse_args()
    if not local_devices("gpu"):
        parser.error("JAX finds no GPU; install jaxpop with its extra [cuda12] or [cuda13]")
    print(machine("jaxpop", "jax"))
    runs: list[tuple[int, dict[str, str]]] = [(args.cpu_side, {"device": "cpu"})]
    for precision in ("float64", "float32"):
        for kernel in ("xla", "pallas"):
            runs.append((args.side, {"device": "gpu", "kernel": kernel, "precision": precision}))
    rates = []
    for side, choices in runs:
        rate, device, errors = measure(side, **choices)
        rates.append(rate)
        print(f"{device:44}{rate:14,.0f} points/s{rate / rates[0]:8.1f}×   {errors}", flush=True)


if __name__ == "__main__":
    main()
