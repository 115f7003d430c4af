"""Whole runs on an OpenCL device, which give the CPU's results in every bit."""

import copy
import mmap
import threading
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scanning
from device_models import assert_same_results, beside_the_cpu, problem
from drivers import RICKER

import jaxpop as jp
from benchmarks import gpu
from jaxpop.analyses.attractor.classifier import InitialValues
from jaxpop.compiler.c.source import prelude
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime import kernels, selection
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.device.binaries import loaded_module
from jaxpop.runtime.device.pace import Pace
from jaxpop.runtime.device.table import Table
from jaxpop.runtime.device_run import DeviceRun
from jaxpop.runtime.staged import NativeKernels
from jaxpop.scans.engine import Engine

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("opencl")
RATES = {"r": np.linspace(2.8, 4.05, 1500)}


def cascade(**options):
    return beside_the_cpu(
        jp.scan, jp.models.logistic(), RATES, criteria=scanning.CRITERIA, **options
    )


@pytest.fixture(autouse=True)
def queued(monkeypatch):
    """The rows that devices were given for each stage. The CPU could do them all unnoticed."""
    rows, run = Counter(), DeviceRun._run

    def counted(self, table, queues, queue):
        rows[self._cpu.computation.stages[queue.stage].name] += queue.size
        run(self, table, queues, queue)

    monkeypatch.setattr(DeviceRun, "_run", counted)
    # A real card is given these small queues too.
    monkeypatch.setattr("jaxpop.runtime.backend._LEAST_ON_A_GPU", 32)
    return rows


@pytest.mark.parametrize(
    "name",
    [
        "consumer",
        *(pytest.param(n, marks=slow) for n in ("survival", "circle", "henon", "pest", "flow")),
    ],
)
def test_each_kind_of_model(name, queued, monkeypatch):
    # No queue is left to the CPU.
    for kind in ("CPU", "GPU"):
        monkeypatch.setattr(f"jaxpop.runtime.backend._LEAST_ON_A_{kind}", 1)
    model, points = problem(name)
    ds = beside_the_cpu(jp.classify, model, params=points)
    assert len(np.unique(ds.kind)) >= 2 and len(np.unique(ds.period)) >= 3
    assert queued["BEGIN"] >= ds.kind.size and queued["WINDOW"] and queued["POLISH"]


@slow
def test_drivers_and_risks(queued):
    axes = {"r": np.linspace(-0.2, 3, 128)}
    ds = beside_the_cpu(jp.scan, RICKER, axes, seed=5, criteria={"max_steps": 8192})
    assert len(np.unique(ds.kind)) >= 3 and queued["MEASURE"] and queued["AUTOCOVARIANCE"]
    queued.clear()
    counted = jp.Map(
        lambda s, p: jax.random.poisson(p.key, s.x * jnp.exp(p.r * (1 - s.x / 20))),
        state={"x": 10.0},
        params={"r": 1.0},
        drivers={"key": jp.Noise("key")},
    )
    ds = beside_the_cpu(jp.risk, counted, axes, below={"x": 1}, years=30, replicates=20)
    assert len(np.unique(ds.probability)) > 10 and queued


@slow
def test_float32(queued):
    assert cascade(precision="float32").attrs["device"].endswith("OpenCL, float32")
    assert queued["WINDOW"]


@slow
def test_spectra(queued):
    ds = beside_the_cpu(
        jp.scan, jp.models.henon(), {"a": np.linspace(1.1, 1.4, 200)}, spectrum="all"
    )
    assert queued["LyapunovSpectrum"] >= 64
    np.testing.assert_allclose(ds.exponents.sum("index"), np.log(0.3), atol=1e-6)


@slow
def test_sweeps_attractors_and_maxima(queued):
    model, options = jp.models.logistic(), {"criteria": scanning.CRITERIA}
    axes = {"x": np.linspace(0.1, 0.9, 80), "r": np.linspace(3.4, 3.9, 4)}
    beside_the_cpu(jp.sweep, model, axes, "r", **options)
    assert queued.pop("NearestPass") and queued.pop("WINDOW")
    beside_the_cpu(jp.attractors, model, {"r": axes["r"]}, {"x": (0.1, 0.9)}, samples=64, **options)
    assert queued.pop("WINDOW")
    beside_the_cpu(jp.maxima, model, {"r": np.linspace(3.4, 3.9, 200)}, years=8, **options)
    assert queued.pop("WINDOW")


@pytest.mark.parametrize("kernels", [("opencl", "llvm"), ("llvm", "opencl")])
@pytest.mark.slow
def test_a_store_begun_on_one_resumes_on_the_other(kernels, tmp_path, queued):
    first, second = ({"kernel": kernel, "device": "auto"} for kernel in kernels)
    begun = scanning.scan(tmp_path, shard=(0, 2), **first)
    ds = scanning.scan(tmp_path, **second)
    assert ds.encoding["run"].kept == begun.encoding["run"].computed < ds.kind.size
    assert_same_results(ds, scanning.whole())
    assert queued["BEGIN"] in ds.encoding["run"][1:]


def test_launches_may_be_as_short_as_they_like(monkeypatch):
    paused, record = [], Pace.record
    monkeypatch.setattr(Pace, "budget", lambda *_: 2000)
    monkeypatch.setattr(Pace, "rows", lambda *_: 192)
    monkeypatch.setattr(Pace, "record", lambda *a: paused.append(a[1].paused) or record(*a))
    cascade()
    assert np.count_nonzero(paused) > 50


def test_a_result_of_one_batch_can_be_edited_variable_by_variable():
    ds = cascade()
    before = ds.copy(deep=True)
    for name, variable in ds.items():
        variable.values[...] = 0
        assert_same_results(ds.drop_vars(name), before.drop_vars(name))
        variable.values[...] = before[name].values


LATE_COPY = """
KERNEL void copy(GLOBAL volatile i32 *from, GLOBAL volatile i32 *to) {
  if (THREAD) return;
  for (i32 k = 0; k < 20000000; k++) *to = k;
  *to = *from;
}"""


def test_memory_that_is_freed_lasts_for_the_kernels_launched_before(opencl):
    kernel = opencl.kernel(loaded_module(opencl, prelude(np.dtype(float)) + LATE_COPY), "copy")
    source, target, found = opencl.allocated(4), opencl.allocated(4), np.zeros(1, np.int32)
    opencl.write(source, np.array([7], np.int32))
    opencl.launch(kernel, 1, source, target)
    opencl.free(source)
    del source
    # One of these would take its place.
    others = [np.full(4 + mmap.PAGESIZE, 255, np.uint8) for _ in range(64)]
    opencl.read(target, found)
    del others
    assert found == 7


def another(device, **facts):
    other = copy.copy(device)
    other.facts = device.facts._replace(**facts)
    return other


def test_work_is_sized_to_a_small_memory(opencl, monkeypatch):
    small, held, peak = another(opencl, memory=2**20, threads=2), {}, [0]
    allocate, free = small.allocated, small.free

    def allocated(size):
        held[id(memory := allocate(size))] = size
        peak[0] = max(peak[0], sum(held.values()))
        return memory

    small.allocated, small.free = allocated, lambda m: held.pop(id(m)) and free(m)
    monkeypatch.setattr(selection, "wanted_devices", lambda choices: [small])
    cascade()
    assert not held and 2**17 < peak[0] < 2**20


def test_every_device_gets_a_share(opencl, monkeypatch):
    pair, rows, begin = [another(opencl), another(opencl)], Counter(), Table.open
    monkeypatch.setattr(selection, "wanted_devices", lambda choices: pair)
    monkeypatch.setattr(selection, "fault_of", lambda *_: None)
    monkeypatch.setattr(Table, "open", lambda t, h: rows.update({t.device: t.count}) or begin(t, h))
    assert cascade().attrs["device"].startswith("2 × ")
    assert [rows[device] for device in pair] == [750, 750]


def test_progress_counts_each_point_once(monkeypatch):
    counts = scanning.counted_progress(monkeypatch)
    jp.scan(jp.models.logistic(), RATES, criteria=scanning.CRITERIA, kernel="opencl")
    assert sum(counts) == 1500 and np.count_nonzero(counts) > 3


def test_a_run_stops_between_launches_and_frees_the_device(monkeypatch):
    """Its first round would take many thousands of launches."""
    criteria = jp.Criteria(first_round=10**7, max_steps=10**8)
    engine = Engine(FlatSystem(jp.models.logistic()), criteria, Choices(kernel="opencl"))
    launches, closed, stop, close = [], [], threading.Event(), Table.close
    monkeypatch.setattr(Pace, "budget", lambda *_: 1000)
    monkeypatch.setattr(
        Pace, "record", lambda *_: launches.append(1) or len(launches) < 3 or stop.set()
    )
    monkeypatch.setattr(Table, "close", lambda table: closed.append(close(table)))
    context = kernels.RunContext(
        engine.classifier.settings, engine.backend.devices[0], stop, int, engine.faults
    )
    starts = np.full((64, 1), 0.3)
    with pytest.raises(kernels.Stopped):
        engine.runner.kernels(engine.classifier).results(
            InitialValues(starts, 13 * starts), 0, context
        )
    assert len(launches) == 3 and closed


def cascade_without_compiling():
    del NativeKernels.program
    type(selection.wanted_devices(Choices(kernel="opencl"))[0]).compiled = None
    cascade()


def test_a_second_process_compiles_nothing():
    assert scanning.status(scanning.started(cascade)) == 0
    assert scanning.status(scanning.started(cascade_without_compiling)) == 0


def test_the_benchmark_fails_on_results_that_differ(monkeypatch, capsys):
    case, where = gpu.Case("logistic", ("r=2.1:3.3:{}",), 512), Choices(kernel="opencl")
    assert not list(gpu.compare(case, where))
    gpu.report_costs(case, where)
    assert "of lanes busy" in capsys.readouterr().out
    scanned = gpu.scanned

    def mistaken(case, choices):
        ds = scanned(case, choices)
        return ds if choices.kernel == "auto" else ds.assign(mean_x=np.nextafter(ds.mean_x, 2))

    monkeypatch.setattr(gpu, "scanned", mistaken)
    assert list(gpu.compare(case, where)) == ["logistic: float64 results differ from the CPU's"]
