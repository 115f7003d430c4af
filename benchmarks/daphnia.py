"""A sweep of the size-structured model, beside fixed RK4 steps in Numba."""

from collections.abc import Iterator

import numpy as np

import jaxpop as jp
from benchmarks.baselines import daphnia_rk4
from benchmarks.report import Row
from benchmarks.timing import seconds
from jaxpop.runtime.backend import usable_cores


def daphnia(scale: float) -> Iterator[Row]:
    model, results = jp.models.daphnia(daphnia_rk4.CELLS), {}
    start = np.hstack(list(model.state.values()))
    # One line for each core, so that the baseline can use them all.
    a_f, T_f = np.linspace(0, 1, max(4, round(41 * scale))), np.linspace(30, 31, usable_cores())

    def ours(a_f: np.ndarray) -> None:
        axes = {"T_f": T_f, "a_f": a_f}
        results["ours"] = jp.sweep(model, axes, "a_f", params={"K": 0.5}, progress=False).period

    def theirs(a_f: np.ndarray) -> None:
        results["theirs"] = daphnia_rk4.sweep(start, a_f, T_f, 0.5)

    ours(np.array([0.3, 0.47, 0.5, 1]))
    theirs(a_f[:1])
    times = seconds(lambda: ours(a_f)), seconds(lambda: theirs(a_f))
    agree = np.mean(results["ours"].values == results["theirs"])
    details = "{:.1f} s; {:.1f} s; ".format(*times) + f"the periods agree at {agree:.0%} of points"
    yield Row("Daphnia sweep, case A", "Numba RK4", times[1] / times[0], details, is_headline=True)
