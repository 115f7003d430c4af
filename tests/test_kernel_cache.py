"""Compiled kernels on disk: used again when that is right, and never when it is not."""

import os

import jax
import numpy as np
import pytest
import scanning
from compiling import program_of

import jaxpop as jp
from jaxpop.analyses.recurrence import StartAndTarget
from jaxpop.compiler import native
from jaxpop.dynamics.differenced import system_to_scan
from jaxpop.runtime import cache, kernels
from jaxpop.runtime.staged import NativeKernels
from jaxpop.scans.engine import Engine


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def times():
    """Multiplies 2 by a factor, in a cached kernel. `times.compiled` lists what it compiled."""

    def times(factor):
        def compile_it():
            times.compiled.append(factor)
            program, _ = program_of(lambda x, k: factor * x, np.ones((1, 1)))
            return native.compiled(native.rowwise(program, 4), native.host())

        table = np.array([[2.0, 0]])
        native.Kernel(cache.cached(factor, compile_it))(table, [0], [0])
        return table[0, 1]

    times.compiled = []
    return times


def test_each_key_compiles_once(folder, times):
    assert [times(3), times(5), times(3), times(5)] == [6, 10, 6, 10]
    assert times.compiled == [3, 5]


def test_a_damaged_file_is_replaced(folder, times):
    times(3)
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [times(3), times(3)] == [6, 6] and times.compiled == [3, 3]


def test_other_code_or_another_processor_compiles_again(folder, times, monkeypatch):
    times(3)
    monkeypatch.setattr(cache, "_setting", lambda: ("elsewhere",))
    assert times(3) == 6 and times.compiled == [3, 3]


def test_the_least_recently_used_kernel_goes_first(folder, times, monkeypatch):
    times(3), times(5)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * path.stat().st_size)
    times(3), times(7), times(3), times(5)
    assert times.compiled == [3, 5, 7, 5]


def test_a_folder_that_others_can_write_to_is_not_used(folder, times):
    times(3)
    folder.chmod(0o777)
    times(3), times(5)
    assert times.compiled == [3, 3, 5] and len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("name", ["", "file/kernels"])
def test_no_folder_only_costs_time(tmp_path, times, monkeypatch, name):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPOP_CACHE", name)
    assert [times(3), times(3)] == [6, 6] and times.compiled == [3, 3]


def write_and_read_at_once(folder, barrier):
    os.environ["JAXPOP_CACHE"] = str(folder)
    content = np.random.default_rng(0).bytes(2**18)

    def make():
        barrier.wait(scanning.PATIENCE)
        return content

    for key in range(20):
        barrier.wait(scanning.PATIENCE)
        assert cache.cached(key, make) == content
        assert cache.cached(key, lambda: "not found") == content


@pytest.mark.slow
def test_two_processes_may_write_one_kernel_at_once(folder):
    barrier = scanning.PROCESSES.Barrier(2)
    pair = [scanning.started(write_and_read_at_once, folder, barrier) for _ in range(2)]
    assert list(map(scanning.status, pair)) == [0, 0] and len(list(folder.iterdir())) == 20


@pytest.mark.slow
def test_a_kernel_of_xla_is_kept_too(folder):
    def scan():
        kernels._recent.clear()
        return jp.classify(jp.models.logistic(), kernel="xla")

    first, files = scan(), scanning.files(folder)
    assert scan().equals(first) and scanning.files(folder) == files != {}


def scan_without_tracing(expected):
    del NativeKernels.program
    assert scanning.scan().equals(expected)


def test_a_second_process_compiles_nothing():
    assert scanning.status(scanning.started(scanning.whole)) == 0
    assert scanning.status(scanning.started(scan_without_tracing, scanning.whole())) == 0


def test_models_that_differ_only_in_a_callback_share_no_kernel(folder):
    def after_a_year(function):
        def step(s, p):
            x = s.x.astype(np.float32)
            return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")

        engine = Engine(system_to_scan(jp.Map(step, state={"x": 1.0})), jp.Criteria())
        start = np.full((1, 1), 4.0)
        orbits = StartAndTarget(start, np.zeros((1, 0)), np.zeros(1), start, start)
        return engine.nearest_pass(1, orbits).state.item()

    assert [after_a_year(np.sqrt), after_a_year(np.square)] == [2, 16]
    assert not folder.exists()
