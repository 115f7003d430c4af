"""jaxpop beside each baseline, warm, in one run. Leave the machine to it."""

import argparse
from pathlib import Path

from benchmarks import (
    classifying,
    daphnia,
    first_result,
    gradients,
    noise,
    orbits,
    scaling,
    stepping,
    thresholds,
)
from benchmarks.report import chart
from benchmarks.timing import machine

PARTS = {
    part.__name__: part
    for part in (
        classifying.showcase,
        classifying.labelled,
        classifying.others,
        first_result.first_map,
        classifying.forced,
        first_result.first_ode,
        classifying.flows,
        classifying.delays,
        stepping.plain,
        stepping.seasons,
        orbits.orbits,
        daphnia.daphnia,
        gradients.gradients,
        noise.noise,
        noise.risk,
        noise.risk_memory,
        thresholds.atlas,
        thresholds.branches,
        thresholds.surface,
        thresholds.first_threshold,
        scaling.two_cores,
        scaling.vectors,
        classifying.sweep,
        scaling.start_up,
        scaling.points,
        scaling.state_size,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
parser.add_argument("--scale", type=float, default=1, help="shrink each grid's side by this factor")
parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the speed-ups")
args = parser.parse_args()
if unknown := set(args.parts) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")

print(machine("jaxpop", "jax", "llvmlite", "diffrax", "numba", "pynamicalsys"), end="\n\n")
print("| Work | Against | Ratio | jaxpop; the other |\n|---|---|---|---|", flush=True)
rows = []
for name in args.parts or PARTS:
    for row in PARTS[name](args.scale):
        rows.append(row)
        print(row, flush=True)
if args.chart:
    chart(rows, args.chart)
