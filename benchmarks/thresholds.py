"""The atlas, a surface of thresholds, whole diagrams, and the wait for a first threshold."""

import functools
import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

import jaxpop as jp
from benchmarks.baselines import root_loop
from benchmarks.maps import SHOWCASE
from benchmarks.report import Row
from benchmarks.timing import seconds

#: A model, the parameter, its range, and other values.
_FIRSTS = {
    "consumer_resource": ("theta", (10, 30), {}),
    "forced_predator_prey": ("eps", (0, 0.6), {"b0": 0.4}),
    "daphnia": ("K", (0.5, 0.7), {"T_f": 1}),
    "blowflies": ("tau", (1, 10), {}),
}
#: The model whose first threshold is also timed with an implicit solver, and that solver.
_IMPLICIT = "forced_predator_prey", "Kvaerno5"


def atlas(scale: float) -> Iterator[Row]:
    side = round(1024 * scale)
    first_scan, scan, first, later = _apart("atlas", str(side))
    work = f"Atlas of the showcase up to q = 20, from {side}×{side}"
    details = f"{first:.1f} s; {first_scan:.1f} s"
    yield Row(
        f"{work}, compiling", "the scan, compiling", first / first_scan, details, is_cost=True
    )
    yield Row(work, "the scan", later / scan, f"{later:.1f} s; {scan:.1f} s", is_cost=True)


def surface(scale: float) -> Iterator[Row]:
    model, side, results = jp.models.consumer_resource(), round(100 * scale), {}
    axes = {"delta": np.linspace(0.4, 0.8, side), "mu_d": np.linspace(0.45, 0.55, side)}
    # The loop goes to and fro, so that each start is close, and is told where to begin.
    order = np.arange(side**2).reshape(side, side)
    order[1::2] = order[1::2, ::-1]
    values = np.broadcast_arrays(axes["delta"][:, None], axes["mu_d"], 40.0, 0.01)
    points = np.stack(values, axis=-1).reshape(-1, 4)[order.ravel()]
    corner = jp.threshold(model, "theta", (6, 40), params=dict(zip(root_loop.NAMES, points[0])))

    def ours() -> None:
        results["ours"] = jp.thresholds(model, "theta", (6, 40), axes, progress=False)

    def theirs(equations: Callable[..., object]) -> None:
        start = [*corner.state.values(), corner.value]
        results["theirs"] = root_loop.thresholds(equations, some, start)

    rate, some = side**2 / seconds(ours, 3), points[: len(points) // 8]
    found = results["ours"].value.values.ravel()[order.ravel()][: len(some)]
    for name, equations in (
        ("SciPy on eigenvalues", root_loop.by_eigenvalues),
        ("SciPy on a determinant", root_loop.by_determinant),
    ):
        other = len(some) / seconds(functools.partial(theirs, equations), 2)
        miss = np.abs(found / results["theirs"][:, 0] - 1).max()
        details = f"{rate:,.0f} thresholds/s; {other:,.0f}. They agree to {miss:.0e}"
        yield Row(f"{side**2:,} thresholds", name, rate / other, details, is_headline=True)


def branches(scale: float) -> Iterator[Row]:
    for name, work in (("cascade", "The logistic cascade to period 16"), ("pp2", "AUTO's `pp2`")):
        first, later = _apart(name)
        details = f"{first:.1f} s; {later:.2f} s"
        yield Row(f"{work}, compiling", "a later call", first / later, details, is_cost=True)


def _diagram(name: str) -> Callable[[], object]:
    if name == "cascade":
        return functools.partial(jp.branches, jp.models.logistic(), "r", (2.5, 3.57), 16)
    import jax.numpy as jnp

    model = jp.Flow(
        lambda s, p: (s.u * (3 - 3 * s.u - s.v) + p.h * jnp.expm1(-5 * s.u), s.v * (3 * s.u - 1)),
        state={"u": 0.0, "v": 0.0},
        params={"h": 0.0},
        populations=("u", "v"),
    )
    return functools.partial(jp.branches, model, "h", (0, 1), settle=False)


def first_threshold(scale: float) -> Iterator[Row]:
    firsts = {}
    for name in _FIRSTS:
        first, later = _apart(name)
        firsts[name] = first
        details = f"{first:.1f} s; {later:.2f} s"
        yield Row(
            f"First threshold of `{name}`", "a later one", first / later, details, is_cost=True
        )
    name, solver = _IMPLICIT
    implicit, default = _apart(name, solver)[0], firsts[name]
    work, details = f"First threshold of `{name}` by {solver}", f"{implicit:.1f} s; {default:.1f} s"
    yield Row(work, "the default solver", implicit / default, details, is_cost=True)


def _apart(*words: str) -> list[float]:
    """Seconds, in a new process with an empty cache."""
    command = [sys.executable, "-m", __name__, *words]
    output = subprocess.check_output(command, env=os.environ | {"JAXPOP_CACHE": ""}, text=True)
    return list(map(float, output.split()))


def _times(name: str, option: str = "") -> Iterator[float]:
    """The option is a diffrax solver's name for a threshold, and the grid's side for the atlas."""
    scan, boundaries, threshold = jp.scan, jp.boundaries, jp.threshold  # These import.
    if name in ("cascade", "pp2"):
        yield from map(seconds, [_diagram(name)] * 2)
        return
    if name in _FIRSTS:
        solving = {}
        if option:  # The default solver does without this import.
            solving["solver"] = getattr(importlib.import_module("diffrax"), option)()
        model, (varied, span, params) = getattr(jp.models, name)(**solving), _FIRSTS[name]
        yield from (
            seconds(lambda: threshold(model, varied, span, params=params)) for _ in range(2)
        )
        return
    model, axes = SHOWCASE.model(), SHOWCASE.axes(int(option))
    for _ in range(2):
        began = time.perf_counter()
        ds = scan(model, axes, progress=False)
        yield time.perf_counter() - began
    yield from (seconds(lambda: boundaries(model, ds, 20)) for _ in range(2))


if __name__ == "__main__":
    print(*_times(*sys.argv[1:]))
