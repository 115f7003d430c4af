"""How often each precision misses the brute-force labels."""

import argparse
import functools
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks.maps import PROBLEMS, Problem
from benchmarks.timing import machine
from jaxpop.runtime.choices import ALLOWED


def classify(problem: Problem, choices: dict[str, Any], *values: np.ndarray) -> Any:
    found = jp.classify(problem.model(), params=dict(zip(problem.window, values)), **choices)
    return found.kind.values, found.period.values


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.precision", description=__doc__)
    for name in ("device", "kernel"):
        parser.add_argument(f"--{name}", choices=ALLOWED[name], default=ALLOWED[name][0])
    chosen = vars(parser.parse_args())
    print(machine("jaxpop", "jax"))
    for problem in PROBLEMS:
        for precision in ALLOWED["precision"]:
            run = functools.partial(classify, problem, chosen | {"precision": precision})
            print(f"{problem.name:10}{precision}  {problem.errors(run)}", flush=True)


if __name__ == "__main__":
    main()
