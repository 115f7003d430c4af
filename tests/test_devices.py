"""The GPU path, checked without a GPU; and on one, if there is one."""

import dataclasses
import functools
import json
import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scanning
import xarray as xr
from benchmarks.launches import inner_loops
from jaxpop.engine.resident import ROUND, ResidentKernels
from test_labels import LABELS, MAPS

import jaxpop as jp
from benchmarks import gpu
from jaxpop.attractor.record import Stage, blank_orbit
from jaxpop.cli import main
from jaxpop.engine import backend as backends
from jaxpop.engine import pallas
from jaxpop.engine.backend import Scheme, choose_backend, local_devices, resident_backend
from jaxpop.engine.choices import Choices
from jaxpop.engine.kernels import HEADER, Kernels
from jaxpop.engine.pool import Engine
from jaxpop.engine.rows import RowFormat
from jaxpop.engine.staged import NativeKernels
from jaxpop.systems.flat import FlatSystem

slow = pytest.mark.slow
LOGISTIC = FlatSystem(jp.models.logistic())


def like_a_gpu(system, platform="cpu", memory=2**22, steps=2, **choices):
    """A GPU's way of working, on the CPU. Its compiler is slow to unroll, so steps are few."""
    backend = resident_backend(system, Choices(**choices), platform, local_devices("cpu"), memory)
    return dataclasses.replace(backend, steps=steps)


def labelled(name):
    model, derived = MAPS[name]
    rows = np.genfromtxt(LABELS / f"{name}.csv", None, delimiter=",", names=True)
    return model(), {n: rows[n] for n in rows.dtype.names[:2]}, derived, rows


def misses(ds, rows):
    """The shares of wrong and of unresolved points."""
    kinds = [jp.Kind[kind.upper()] for kind in rows["kind"]]
    right = (ds.kind.values == kinds) & (ds.period.values == rows["period"])
    unresolved = ds.kind.values == jp.Kind.UNRESOLVED
    return np.mean(~right & ~unresolved), np.mean(unresolved)


@pytest.fixture
def cards(monkeypatch):
    """Pretend that the machine has GPUs with these many bytes."""

    def install(*sizes):
        class Card(types.SimpleNamespace):
            __hash__ = object.__hash__

        cards = [
            Card(device_kind="A100", memory_stats=lambda n=n: {"bytes_limit": n}) for n in sizes
        ]
        found = {"gpu": cards, "cpu": local_devices("cpu")}
        monkeypatch.setattr(backends, "local_devices", found.get)
        return cards

    return install


def test_without_a_gpu_the_cpu_is_used_unless_a_gpu_was_asked_for(cards, tmp_path, capsys):
    cards()
    assert scanning.scan(device="auto").attrs["device"].startswith("cpu, ")
    store = tmp_path / "scan.zarr"
    assert main(["scan", "logistic", "r=3:4:5", "--device", "gpu", "-o", str(store)]) == 2
    assert "JAX finds none" in capsys.readouterr().err and not store.exists()
    with pytest.raises(ValueError, match="unknown device 'gup'"):
        scanning.scan(device="gup")


def test_every_gpu_is_used_with_tiles_that_fit_the_smallest(cards):
    def tile(system, *sizes):
        cards(*sizes)
        return choose_backend(system, Choices()).tile

    found = cards(2**35, 2**35, 2**34)
    backend = choose_backend(LOGISTIC, Choices())
    assert set(backend.devices) == set(found) and backend.describe() == "3 × A100"
    assert backend.scheme is Scheme.RESIDENT and backend.kernel == "xla"
    assert choose_backend(LOGISTIC, Choices(device="cpu")).scheme is Scheme.NATIVE
    assert tile(LOGISTIC, 2**35, 2**28) == tile(LOGISTIC, 2**29) // 2 < backend.tile
    assert tile(FlatSystem(jp.models.consumer_resource(100)), 2**35) < backend.tile


def scan_on_four_devices(path, axes, count):
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"
    used, by_xla = set(), Kernels._by_xla

    def watched(*given):
        compiled = by_xla(*given)

        def run(*arguments):
            used.update((result := compiled(*arguments)).devices())
            return result

        return run

    Kernels._by_xla = watched
    scanning.scan(path, axes=axes, kernel="xla")
    count.value = len(used)


@slow
@pytest.mark.parametrize("top", [2.7, 4.05], ids=["steady", "all kinds"])
def test_four_devices_give_what_one_does(tmp_path, top):
    # Each device compiles for itself, and steady states alone need fewer stages.
    axes = scanning.AXES | {"r": np.linspace(2, top, 30)}
    count = scanning.PROCESSES.Value("i")
    assert scanning.status(scanning.started(scan_on_four_devices, tmp_path, axes, count)) == 0
    xr.testing.assert_equal(ds := jp.load(tmp_path), scanning.scan(axes=axes, kernel="xla"))
    assert count.value == 4 and ds.attrs["device"].startswith("4 × cpu")


def assert_same_labels(ds, expected):
    for name in ("kind", "period"):
        np.testing.assert_array_equal(ds[name], expected[name])
    cycles = expected.kind.values == jp.Kind.PERIODIC
    for name in ("lyapunov", "rotation"):
        found, wanted = ds[name].values[cycles], expected[name].values[cycles]
        np.testing.assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize("kernel", ["pallas", pytest.param("xla", marks=slow)])
def test_rounds_on_the_device_give_the_same_labels_in_one_call_each(monkeypatch, kernel):
    calls, compiled = [], ResidentKernels.compiled
    monkeypatch.setattr(ResidentKernels, "compiled", lambda *a: calls.append(a[1]) or compiled(*a))
    backend = like_a_gpu(LOGISTIC, memory=2**20, kernel=kernel)
    assert backend.capacity < scanning.whole().kind.size  # so that a batch takes several tables
    monkeypatch.setattr("jaxpop.engine.pool.choose_backend", lambda *_: backend)
    assert_same_labels(
        jp.scan(jp.models.logistic(), scanning.AXES, criteria=scanning.CRITERIA), scanning.whole()
    )
    assert set(calls) == {(Stage.BEGIN,), ROUND}


@pytest.mark.parametrize("kernel", ["xla", pytest.param("pallas", marks=slow)])
def test_an_orbit_is_followed_on_the_device(kernel):
    engine = Engine(LOGISTIC, jp.Criteria(), like_a_gpu(LOGISTIC, kernel=kernel))
    x = starts = np.array([[0.2], [0.3], [0.4]])
    for _ in range(7):
        x = 3.3 * x * (1 - x)
    np.testing.assert_allclose(engine.follow(7, starts, 0 * starts + 3.3).state, x, rtol=1e-13)


def test_pallas_runs_a_stage_once_though_it_sends_an_orbit_to_itself(monkeypatch):
    def lengthen(task, orbit):
        stage = jnp.where(orbit.length < 64, Stage.WINDOW, Stage.DONE)
        return orbit.update(stage=stage, length=orbit.length + 1)

    monkeypatch.setitem(pallas.STAGES, Stage.WINDOW, lengthen)
    orbit = blank_orbit(LOGISTIC).update(stage=Stage.WINDOW)
    assert pallas._if_due(Stage.WINDOW, None, orbit).length == 1
    assert pallas._if_due(Stage.WINDOW, None, orbit.update(stage=Stage.SEARCH)).length == 0


def test_pallas_on_a_cpu_says_that_it_is_interpreted():
    assert "Pallas interpreter" in choose_backend(LOGISTIC, Choices(kernel="pallas")).describe()


@slow
@pytest.mark.parametrize("kernel", ["xla", "pallas"])
def test_both_gpu_kernels_give_the_same_labels_on_the_showcase(kernel, monkeypatch):
    model, values, derived, _ = labelled("consumer")
    expected = jp.classify(model, params=values | derived, device="cpu")
    backend = like_a_gpu(FlatSystem(model), kernel=kernel)
    monkeypatch.setattr("jaxpop.engine.pool.choose_backend", lambda *_: backend)
    ds = jp.classify(model, params=values | derived)
    for variable in ("kind", "period"):
        np.testing.assert_array_equal(ds[variable], expected[variable])


@slow
def test_the_largest_pallas_kernel_s_operations_give_the_same_labels(monkeypatch):
    """They are run one at a time, since XLA takes too long to compile them for a CPU."""
    model, axes = jp.models.leslie(classes=pallas.MOST_ENTRIES), {"F": np.geomspace(0.3, 400, 24)}
    scan = functools.partial(jp.scan, model, axes, criteria={"max_steps": 1024}, device="cpu")
    expected, system = scan(), FlatSystem(model)
    kernels = pallas.PallasKernels(system, like_a_gpu(system, "gpu", kernel="pallas"))
    tile = functools.cache(lambda stage: kernels._tile(pallas.STAGES[stage]))

    def run(stage, rows, chosen, shared):
        program, lanes = tile(stage), rows[np.resize(chosen, 24)]
        with jax.disable_jit():
            columns = program(list(np.array([24.0, *shared])), list(lanes.T))
        rows[chosen] = np.transpose(columns)[: len(chosen)]

    monkeypatch.setattr(
        NativeKernels, "compiled", lambda _, stage, __: functools.partial(run, stage)
    )
    assert_same_labels(scan(), expected)
    assert len(np.unique(expected.kind)) >= 3 and tile.cache_info().currsize >= 5


def test_the_gpu_benchmark_fails_on_labels_that_differ(monkeypatch, capsys):
    """The CPU stands in for the GPU, and then gives period 3 in place of 2."""
    case, scanned = gpu.Case("logistic", ("r=2.1:3.3:{}",), 8), gpu.scanned
    assert not list(gpu.compare(case, [Choices(kernel="llvm")], 16))
    assert "×    0.00% of labels differ" in capsys.readouterr().out

    def mistaken(case, side, choices):
        ds = scanned(case, side, choices)
        return ds if choices.device == "cpu" else ds.assign(period=ds.period + (ds.period == 2))

    monkeypatch.setattr(gpu, "scanned", mistaken)
    (fault,) = gpu.compare(case, [Choices(kernel="llvm")], 16)
    assert fault == "logistic: 25.00% of the llvm kernel's labels differ"


def lowered_for_cuda(model, stages=ROUND, **choices):
    system = FlatSystem(model)
    backend = like_a_gpu(system, "gpu", 2**35, 8, **choices)
    with backend.arithmetic(), pallas.some_gpu():
        kernel = Engine(system, jp.Criteria(), backend).kernels.jitted(stages)
        shapes = (HEADER,), (backend.capacity, RowFormat(system).width)
        arguments = (jax.ShapeDtypeStruct(shape, backend.precision) for shape in shapes)
        # Triton's calls are outside the set that JAX promises to keep loadable.
        calls = ("__gpu$xla.gpu.triton", "triton_kernel_call_ffi")
        allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in calls]
        export = jax.export.export(kernel, platforms=["cuda"], disabled_checks=allowed)
        return export(*arguments).mlir_module()


def test_a_round_lowers_for_cuda_with_the_device_s_own_functions():
    text = lowered_for_cuda(jp.models.circle())
    assert "stablehlo.sine" in text and "custom_call" not in text


@slow
def test_the_gpu_check_finds_the_steps_of_every_stage():
    system = FlatSystem(jp.models.logistic())
    backend = like_a_gpu(system, "gpu", 2**24, 8)
    with backend.arithmetic():
        kernel = Engine(system, jp.Criteria(), backend).kernels.traced(ROUND, jax.devices()[0])
        loops = inner_loops(kernel.lower().compile().as_text())
    assert loops[Stage.SETTLE][1] == loops[Stage.GROWTH][1] == 8
    assert all(loops[stage][0] > 0 for stage in ROUND if stage in loops) and len(loops) >= 7


def test_a_round_lowers_for_cuda_as_one_pallas_kernel():
    text = lowered_for_cuda(jp.models.circle(), kernel="pallas")
    assert text.count("stablehlo.custom_call") == 1 and "triton" in text
    # JAX 0.12 writes out a cumulative sum as a loop too, which XLA replaces.
    functions = (each for each in text.split("func.func") if "private @chlo.scan.impl" not in each)
    assert not any("stablehlo.while" in each for each in functions)


def test_the_polish_of_a_seasonal_ode_lowers_for_pallas():
    model = jp.SeasonalODE(lambda t, s, p: 1 - s.x, state={"x": 0.5})
    assert "triton" in lowered_for_cuda(model, (Stage.POLISH,), kernel="pallas")


@slow
@pytest.mark.parametrize(
    "name", ["growing_season", "niche_shift_season", "hastings_powell", "daphnia"]
)
def test_seasonal_odes_and_large_states_lower_for_cuda(name):
    model = getattr(jp.models, name)()
    assert "stablehlo.while" in lowered_for_cuda(model)
    if FlatSystem(model).size <= pallas.MOST_ENTRIES:
        assert "triton" in lowered_for_cuda(model, kernel="pallas", precision="float32")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jp.models.consumer_resource(8), "at most 8 state entries, and consumer_resource has 9"),
        (jp.models.consumer_resource(4), "at most 4 state entries on a CPU"),
        (
            jp.Map(lambda s, p: jnp.fft.fft(s.x).real, state={"x": [1, 2]}),
            "Pallas kernel cannot run",
        ),
    ],
)
def test_what_pallas_cannot_run_is_refused_at_once(model, message):
    with pytest.raises(ValueError, match=message):
        jp.classify(model, kernel="pallas", device="cpu")


def test_float32_is_recorded_with_its_criteria_and_finds_the_cascade():
    r = [2.5, 3.2, 3.5, 3.56, 3.83, 3.9, 4.2]
    criteria = {"nudge": 2e-3}
    ds = jp.scan(jp.models.logistic(), {"r": r}, criteria=criteria, precision="float32")
    assert ds.period.values.tolist() == [1, 2, 4, 8, 3, 0, 0]
    assert ds.kind.values[-2:].tolist() == [jp.Kind.CHAOTIC, jp.Kind.INFEASIBLE]
    assert ds.attrs["precision"] == "float32" and ds.attrs["device"].endswith("float32")
    recorded = json.loads(ds.attrs["criteria"])
    assert recorded["nudge"] == 2e-3 and recorded["cycle_tolerance"] > np.finfo(np.float32).eps
    steady = float(ds.final_x[0])
    assert steady == float(np.float32(steady)) == pytest.approx(0.6, abs=1e-6)


@pytest.mark.parametrize("name", ["max_steps", "escape", "cycle_tolerance"])
def test_float32_refuses_criteria_beyond_it(name):
    criteria = {name: {"max_steps": 2**25, "escape": 1e40, "cycle_tolerance": 1e-9}[name]}
    with pytest.raises(ValueError, match=f"{name}.*use float64"):
        jp.classify(jp.models.logistic(), criteria=criteria, precision="float32")


@slow
@pytest.mark.parametrize("name", MAPS)
def test_float32_on_the_labels(name):
    model, values, derived, rows = labelled(name)
    wrong, unresolved = misses(
        jp.classify(model, params=values | derived, precision="float32"), rows
    )
    assert wrong <= 0.006 and unresolved <= (0.05 if name == "circle" else 0.01)


@pytest.mark.parametrize("kernel", ["xla", "pallas"])
@pytest.mark.parametrize("name", MAPS)
def test_a_real_gpu_gets_the_labels(name, kernel):
    if not local_devices("gpu"):
        pytest.skip("there is no GPU")
    model, values, derived, rows = labelled(name)
    ds = jp.classify(model, params=values | derived, device="gpu", kernel=kernel)
    wrong, unresolved = misses(ds, rows)
    assert "cpu" not in ds.attrs["device"] and wrong <= 0.002 and unresolved <= 0.005


def test_a_sweep_runs_its_rows_side_by_side_on_a_wide_device(monkeypatch):
    model, widths = jp.models.ricker(), []
    axes = {"x": np.linspace(0.2, 1.5, 48), "r": np.linspace(1.1, 2.4, 5)}
    expected = jp.sweep(model, axes, "r")
    # Each row is a chunk of its own.
    monkeypatch.setattr("jaxpop.scans.coexistence.sweep.chunk_points", lambda system: 1)
    monkeypatch.setattr(
        "jaxpop.engine.pool.choose_backend",
        lambda system, _: dataclasses.replace(like_a_gpu(system), platform="gpu"),
    )
    monkeypatch.setattr(backends.Backend, "compiler_options", {})
    follow = Engine.follow

    def counted(engine, years, starts, *rest):
        widths.append(len(starts))
        return follow(engine, years, starts, *rest)

    monkeypatch.setattr(Engine, "follow", counted)
    np.testing.assert_array_equal(jp.sweep(model, axes, "r").period, expected.period)
    assert widths[:9] == [48] * 9
