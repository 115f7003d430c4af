"""The fallback for JAX's own GPUs, checked without one; and on one, if there is one."""

import dataclasses
import os
import types

import jax
import numpy as np
import pytest
import scanning
import xarray as xr
from test_labels import MAPS, labelled, misses

import jaxpop as jp
from jaxpop.analyses.attractor.classifier import Classifier
from jaxpop.analyses.attractor.record import Stage
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.placement import local_devices
from jaxpop.runtime import selection
from jaxpop.runtime.backend import Backend, Scheme, xla_backend
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.staged import XlaKernels
from jaxpop.scans.engine import Engine

slow = pytest.mark.slow


def classifier(model):
    return Classifier(FlatSystem(model), jp.Criteria())


LOGISTIC = classifier(jp.models.logistic())


def like_a_gpu(computation, precision="float64", tile=64):
    """A GPU's way of working, on the CPU."""
    backend = xla_backend(computation.workload, precision, local_devices("cpu"))
    return dataclasses.replace(backend, tile=tile, capacity=8 * tile)


@pytest.fixture
def cards(monkeypatch):
    """Pretend that JAX has GPUs with these many bytes, which jaxpop's own hosts do not find."""

    def install(*sizes):
        class Card(types.SimpleNamespace):
            __hash__ = object.__hash__

        cards = [
            Card(device_kind="A100", memory_stats=lambda n=n: {"bytes_limit": n}) for n in sizes
        ]
        monkeypatch.setattr(selection, "local_devices", {"gpu": cards}.get)
        monkeypatch.setattr(selection, "wanted_devices", lambda choices: [])
        return cards

    return install


def test_every_gpu_is_used_with_tiles_that_fit_the_smallest(cards):
    def tile(computation, *sizes):
        cards(*sizes)
        return selection.choose_backend(computation, Choices()).tile

    found = cards(2**35, 2**35, 2**34)
    backend = selection.choose_backend(LOGISTIC, Choices())
    assert set(backend.devices) == set(found) and backend.describe() == "3 × A100, XLA"
    assert backend.kernel == "xla" and "runs through XLA" in backend.notice
    assert selection.choose_backend(LOGISTIC, Choices(kernel="xla")).notice is None
    assert selection.choose_backend(LOGISTIC, Choices(device="cpu")).scheme is Scheme.NATIVE
    assert tile(LOGISTIC, 2**35, 2**28) == tile(LOGISTIC, 2**29) // 2 < backend.tile
    assert tile(classifier(jp.models.consumer_resource(100)), 2**35) < backend.tile


def test_a_model_too_large_for_a_thread_goes_to_xla(cards, opencl, monkeypatch):
    cards(2**35)
    monkeypatch.setattr(selection, "wanted_devices", lambda choices: [opencl])
    backend = selection.choose_backend(classifier(jp.models.leslie(classes=40)), Choices())
    assert (backend.kernel, backend.platform) == ("xla", "gpu")
    assert "too large for a thread" in backend.notice and "XLA runs it" in backend.notice


def scan_on_four_devices(path, axes, count):
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"
    used, call = set(), jax.stages.Compiled.__call__

    def watched(*arguments):
        used.update((result := call(*arguments)).devices())
        return result

    jax.stages.Compiled.__call__ = watched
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


def lowered_for_cuda(model, stage, precision="float64"):
    computation = classifier(model)
    kernels = XlaKernels(computation, backend := like_a_gpu(computation, precision))
    shapes = (kernels.format.header_size,), (backend.tile, kernels.format.width)
    with backend.arithmetic():
        export = jax.export.export(kernels.jitted(stage), platforms=["cuda"])
        return export(*(jax.ShapeDtypeStruct(s, precision) for s in shapes)).mlir_module()


def test_a_stage_lowers_for_cuda_with_the_device_s_own_functions():
    text = lowered_for_cuda(jp.models.circle(), Stage.WINDOW)
    assert "stablehlo.sine" in text and "custom_call" not in text


@slow
@pytest.mark.parametrize("name", ["growing_season", "hastings_powell", "daphnia"])
def test_seasonal_odes_and_large_states_lower_for_cuda(name):
    for stage in (Stage.WINDOW, Stage.POLISH):
        assert "stablehlo.while" in lowered_for_cuda(getattr(jp.models, name)(), stage)


@pytest.mark.parametrize("name", MAPS)
def test_a_real_gpu_gets_the_labels(name):
    if not local_devices("gpu"):
        pytest.skip("JAX has no GPU")
    model, values, derived, rows = labelled(name)
    ds = jp.classify(model, params=values | derived, device="gpu", kernel="xla")
    wrong, unresolved = misses(ds, rows)
    assert "cpu" not in ds.attrs["device"] and wrong <= 0.002 and unresolved <= 0.005


@slow
def test_a_sweep_runs_its_rows_side_by_side_on_a_wide_device(monkeypatch):
    model, widths = jp.models.ricker(), []
    axes = {"x": np.linspace(0.2, 1.5, 48), "r": np.linspace(1.1, 2.4, 5)}
    expected = jp.sweep(model, axes, "r")
    # Each row is a chunk of its own.
    monkeypatch.setattr("jaxpop.scans.coexistence.sweep.chunk_points", lambda system: 1)
    monkeypatch.setattr(
        "jaxpop.scans.engine.choose_backend", lambda computation, _: like_a_gpu(computation)
    )
    monkeypatch.setattr(Backend, "compiler_options", {})
    nearest_pass = Engine.nearest_pass

    def counted(engine, years, orbits):
        widths.append(len(orbits.start))
        return nearest_pass(engine, years, orbits)

    monkeypatch.setattr(Engine, "nearest_pass", counted)
    np.testing.assert_array_equal(jp.sweep(model, axes, "r").period, expected.period)
    assert widths[:9] == [48] * 9
