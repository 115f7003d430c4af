"""The showcase scan beside the Numba loop."""

import argparse
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks.maps import SHOWCASE
from benchmarks.numba_loop import numba_loop
from benchmarks.timing import machine, seconds

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--side", type=int, default=1024, help="points along each axis")
side = parser.parse_args().side

model, loop = jp.models.consumer_resource(), numba_loop(SHOWCASE)
theta = {"theta": lambda p: p.load / (p.delta - p.q)}


def classify(load: np.ndarray, delta: np.ndarray) -> Any:
    result = jp.classify(model, params={"load": load, "delta": delta, **theta})
    return result.kind.values, result.period.values


print(machine("jaxpop", "jax", "numba"))
# Measuring the errors also warms both programs up.
errors = SHOWCASE.errors(classify), SHOWCASE.errors(loop)
ours = seconds(lambda: jp.scan(model, SHOWCASE.axes(side), params=theta, progress=False))
theirs = seconds(lambda: loop(*SHOWCASE.points(side)))
for name, time, error in zip(("jaxpop", "Numba loop"), (ours, theirs), errors):
    print(f"{name:12}{side**2 / time:10,.0f} points/s   {error}")
print(f"ratio {theirs / ours:.1f}×")
