"""Scans of maps, beside other programs that classify attractors."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks.baselines.library import library
from benchmarks.baselines.maxima_loop import maxima_loop
from benchmarks.baselines.numba_loop import numba_loop
from benchmarks.baselines.plain_jax import plain_jax
from benchmarks.baselines.ring_loop import ring_loop
from benchmarks.delays import DELAYED
from benchmarks.flows import FLOWS
from benchmarks.maps import OTHERS, PROBLEMS, SHOWCASE, THETA, Problem
from benchmarks.odes import FORCED
from benchmarks.report import Row
from benchmarks.timing import seconds
from jaxpop.runtime.backend import usable_cores


def showcase(scale: float) -> Iterator[Row]:
    side = round(1024 * scale)
    rate, errors = _ours(SHOWCASE, jp.models.consumer_resource(), THETA, side)
    for name, baseline, count, cores in (
        ("the Numba loop", numba_loop, 65_536, 1),
        ("plain JAX", plain_jax, 8192, 1),
        ("pynamicalsys, per core", library, 512, usable_cores()),
    ):
        theirs, missed = _theirs(SHOWCASE, baseline, side, round(count * scale))
        details = f"{rate:,.0f} points/s ({errors}); {theirs:,.0f} ({missed})"
        yield Row(
            f"Showcase, {side}×{side}", name, rate / cores / theirs, details, is_headline=True
        )


def labelled(scale: float) -> Iterator[Row]:
    yield from _beside_the_loop(PROBLEMS, "Four labelled maps", round(512 * scale))


def others(scale: float) -> Iterator[Row]:
    yield from _beside_the_loop(OTHERS, "Five other maps", round(512 * scale))


def forced(scale: float) -> Iterator[Row]:
    yield from _beside_the_loop(FORCED, "Five forced ODEs", round(128 * scale))


def flows(scale: float) -> Iterator[Row]:
    yield from _beside_the_loop(FLOWS, "Two flows", round(64 * scale), maxima_loop)


def delays(scale: float) -> Iterator[Row]:
    yield from _beside_the_loop(DELAYED, "Two delay equations", round(96 * scale), ring_loop)


def _beside_the_loop(
    problems: Sequence[Problem], title: str, side: int, loop: Any = numba_loop
) -> Iterator[Row]:
    ratios = []
    for problem in problems:
        rate, errors = _ours(problem, problem.model(), {}, side)
        theirs, missed = _theirs(problem, loop, side, side**2 // 8)
        ratios.append(rate / theirs)
        details = f"{rate:,.0f} points/s ({errors}); {theirs:,.0f} ({missed})"
        yield Row(f"`{problem.name}`, {side}×{side}", "the Numba loop", ratios[-1], details)
    yield Row(
        title,
        "the Numba loop",
        statistics.geometric_mean(ratios),
        "geometric mean",
        is_headline=True,
    )


def sweep(scale: float) -> Iterator[Row]:
    side, model = round(512 * scale), jp.models.consumer_resource()

    def timed(function: Callable[..., Any], **more: Any) -> float:
        function(model, SHOWCASE.axes(48), params=THETA, progress=False, **more)
        axes = SHOWCASE.axes(side)
        return seconds(lambda: function(model, axes, params=THETA, progress=False, **more), 2)

    once, there_and_back = timed(jp.scan), timed(jp.sweep, along="load")
    details = f"{there_and_back:.1f} s; {once:.1f} s"
    work = f"Sweep of the showcase, {side}×{side}"
    yield Row(work, "a scan", there_and_back / once, details, is_cost=True)


def _ours(problem: Problem, model: jp.Model, derived: Any, side: int) -> tuple[float, str]:
    def classify(*values: np.ndarray) -> Any:
        result = jp.classify(model, params=dict(zip(problem.window, values)) | derived)
        return result.kind.values, result.period.values

    errors = problem.errors(classify)  # This warms it up too.
    # A whole scan may need finer histories than those points did, and each is compiled.
    axes, repeats = problem.axes(side), 1 + (problem in DELAYED)
    taken = seconds(lambda: jp.scan(model, axes, params=derived, progress=False), repeats)
    return side**2 / taken, errors


def _theirs(problem: Problem, baseline: Any, side: int, count: int) -> tuple[float, str]:
    """A baseline's cost per point does not depend on the others, so a sample gives its rate."""
    classify = baseline(problem)
    errors, points = problem.errors(classify, count), problem.sample(side, count)
    if baseline is plain_jax:
        classify(*points)  # It compiles for each size.
    return len(points[0]) / seconds(lambda: classify(*points)), errors
