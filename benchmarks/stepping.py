"""Plain years, with no classification: a map beside C, and ODEs beside `diffeqsolve`."""

import ctypes
import functools
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

import jaxpop as jp
from benchmarks.maps import SHOWCASE
from benchmarks.report import Row
from benchmarks.timing import seconds
from jaxpop.analyses.attractor.classifier import InitialValues
from jaxpop.analyses.attractor.record import Stage
from jaxpop.runtime.kernels import RunContext
from jaxpop.scans.engine import Engine
from jaxpop.scans.study import Study

_C_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -shared -fPIC"


def plain(scale: float) -> Iterator[Row]:
    count, years = 16_384, round(16_384 * scale)
    # The half of the window with no escapes, which would give the C library NaN to work on.
    load, delta = np.linspace(7.6, 8.4, count), np.linspace(0.15, 1, count)
    ours = _years(SHOWCASE.model(), {"load": load, "delta": delta})
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).parent / "baselines" / "stepping.c", f"{folder}/stepping.so"
        subprocess.run(["gcc", *_C_FLAGS.split(), source, "-o", built, "-lm"], check=True)
        advance = ctypes.CDLL(built).advance
    advance.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float)] * 4

    def theirs(years: int) -> np.ndarray:
        state = np.ones((2, count))
        advance(count, years, *state, load, delta)
        return state.T

    np.testing.assert_allclose(ours(20), theirs(20), rtol=1e-6)
    rates = [count * years / seconds(functools.partial(f, years), 3) for f in (ours, theirs)]
    details = "{:.0f} million years/s; {:.0f}".format(*np.divide(rates, 1e6))
    yield Row(
        "Plain steps of the map", "C with OpenMP", rates[0] / rates[1], details, is_headline=True
    )


def seasons(scale: float) -> Iterator[Row]:
    count, years = 4096, max(1, round(32 * scale))
    for model, ranges in (
        (jp.models.growing_season(), {"theta": (8, 16), "delta": (0.3, 0.5)}),
        (jp.models.forced_predator_prey(), {"eps": (0, 0.8), "b0": (0.2, 0.45)}),
    ):
        meshes = np.meshgrid(*(np.linspace(*ends, 64) for ends in ranges.values()), indexing="ij")
        values = dict(zip(ranges, map(np.ravel, meshes)))
        ours, exact = _years(model, values), _solved(model, values, 1e-13)(years)

        def error(run: Any, exact: np.ndarray = exact) -> float:
            return np.median(np.abs(run(years) - exact).max(1) / np.abs(exact).max(1))

        # The baseline gets the loosest tolerance, in half decades, at which it is as accurate.
        allowed, tolerance = error(ours), 1e-6
        while error(theirs := _solved(model, values, tolerance)) > allowed:
            tolerance /= 10**0.5
        rates = [count * years / seconds(functools.partial(f, years), 2) for f in (ours, theirs)]
        details = f"{rates[0]:,.0f} years/s (error {allowed:.1e}); "
        details += f"{rates[1]:,.0f} ({error(theirs):.1e})"
        yield Row(
            f"Years of `{model.name}`",
            "`diffeqsolve`",
            rates[0] / rates[1],
            details,
            is_headline=True,
        )


def _years(model: jp.Model, values: dict[str, np.ndarray]) -> Callable[[int], np.ndarray]:
    """The states after so many years of the classifier's own settling stage, on every core."""
    study = Study(model, None, None, values)
    engine = Engine(study.system, study.criteria)
    points = InitialValues(*study.points(values, len(next(iter(values.values())))))
    kernels, settings = engine.runner.kernels(engine.classifier), engine.classifier.settings
    devices = engine.backend.devices

    def share(rows: np.ndarray, years: int, k: int) -> None:
        shift = RunContext(settings, None, threading.Event(), lambda count: None, engine.faults)
        with engine.backend.arithmetic():
            for stage in (Stage.BEGIN, Stage.SETTLE):
                kernels.run(stage, years, rows, np.arange(k, len(rows), len(devices)), shift)

    def run(years: int) -> np.ndarray:
        rows = kernels.format.filled(kernels.format.starting(points, 0, "float64"), "float64")
        with ThreadPoolExecutor(len(devices)) as threads:
            list(threads.map(functools.partial(share, rows, years), range(len(devices))))
        return kernels.format.found(kernels.format.extracted(rows)).state

    return run


def _solved(model: Any, values: dict[str, np.ndarray], rtol: float) -> Callable[[int], np.ndarray]:
    points = Study(model, None, None, values).points(values, len(next(iter(values.values()))))

    def run(years: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(_vmapped(model)(*points, years, rtol))

    return run


@functools.cache
def _vmapped(model: Any) -> Any:
    State, Params = model._layout.State, model._Params
    term = diffrax.ODETerm(lambda t, s, p: model._layout.coerce("the field", model._field(t, s, p)))
    # Populations fall into deep troughs, where an absolute tolerance would let them go negative.
    floor = 1e-100 if set(model.populations) == set(model.state) else 1e-6

    def orbit(start: Any, theta: Any, years: Any, rtol: Any) -> Any:
        p, control = Params(*theta), diffrax.PIDController(rtol, floor * rtol)

        def year(_: Any, s: Any) -> Any:
            ends = diffrax.diffeqsolve(
                term,
                diffrax.Tsit5(),
                0,
                1,
                1 / 16,
                s,
                p,
                stepsize_controller=control,
                adjoint=diffrax.ForwardMode(),
                throw=False,
            ).ys
            return model._after_event(State(*(value[0] for value in ends)), p)

        return jax.numpy.stack(jax.lax.fori_loop(0, years, year, State(*start)))

    return jax.jit(jax.vmap(orbit, (0, 0, None, None)))
