"""Makes consumer.csv with AUTO-07p 0.9.2, from Debian's auto-07p and gfortran. Uses no jaxpop."""

import math
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CONSTANTS = {
    **{"NDIM": 2, "IPS": -1, "JAC": 1, "NMX": 20000, "NPR": 0, "MXBF": 0, "ITNW": 8, "NWTN": 8},
    **{"EPSL": 1e-11, "EPSU": 1e-11, "EPSS": 1e-9, "DSMIN": 1e-8, "DSMAX": 0.05},
}
DELTAS = [k / 20 for k in range(4, 20)]
# The curve, AUTO's name for it, the period, a stable start (theta, delta), the parameter that
# moves first and which way, and the range of delta. Folds stop short of the tongue's singular tip.
RUNS = [
    ("neimark_sacker", "TR", 1, (10.0, 0.52), 1, +1, [0.17, 0.97]),
    ("fold", "LP", 4, (13.4, 0.65), 2, -1, [0.17, 0.67]),
    ("fold", "LP", 4, (11.8, 0.73), 1, -1, [0.71, 0.97]),
]


def settled(theta, delta):
    j = a = 1.0
    for _ in range(20000):
        alpha = delta / 40
        beta = delta - alpha * a - 0.01
        D = 1 + alpha * j * math.expm1(beta) / beta
        j, a = a * (beta - math.log(D)) / 2, (a + theta * j * math.exp(beta) / D) / 2
    return {1: j, 2: a}


def run(folder, **constants):
    text = "".join(f"{name} = {value!r}\n" for name, value in (CONSTANTS | constants).items())
    (folder / "fort.2").write_text(text)
    subprocess.run(["./consumer"], cwd=folder, check=True)


def marked_points(folder):
    """(delta, theta) of the points of type UZ in AUTO's diagram file."""
    for line in (folder / "fort.7").read_text().splitlines():
        columns = line.split()
        if columns[0] != "0" and columns[2].endswith("4"):
            yield round(float(columns[-1]), 9), float(columns[4])


def main(folder):
    objects = Path("/usr/lib/auto-07p/lib").glob("*.o")
    build = ["gfortran", "-fopenmp", HERE / "consumer.f90", *objects, "-o", "consumer"]
    subprocess.run(build, cwd=folder, check=True)
    rows = set()
    for curve, label, years, (theta, delta), first, way, span in RUNS:
        start = {"U": settled(theta, delta), "PAR": {1: theta, 2: delta, 3: years}}
        run(folder, **start, IRS=0, ICP=[first], ILP=1, ISP=2, DS=0.01 * way, STOP=[f"{label}1"])
        (folder / "fort.8").replace(folder / "fort.3")
        for step in (0.01, -0.01):
            marks = {"UZR": {2: DELTAS}, "UZSTOP": {2: span}}
            run(folder, **marks, IRS=f"{label}1", ICP=[1, 2], ISW=2, ILP=0, ISP=0, DS=step)
            rows.update((curve, years, *point) for point in marked_points(folder))
    lines = [("curve", "period", "delta", "theta"), *sorted(rows)]
    (HERE / "consumer.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in lines))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
