"""Shards, doubled processes and Dask clusters give exactly what one process gives."""

import collections
import json
import os
import sys
import threading

import dask
import jax.numpy as jnp
import pytest
import scanning
import xarray as xr
from distributed import Client, LocalCluster
from scanning import assert_right_or_pending, assert_whole, scan, whole
from zarr.storage import MemoryStore

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.runtime import kernels, staged
from jaxpop.scans.store.location import Folder


def scan_at_once(barrier, path, shard):
    """Wait at the very door of the store, so that all processes race to create it."""
    from jaxpop.scans import running

    def stored(*arguments, real=running.Stored):
        barrier.wait(scanning.PATIENCE)
        return real(*arguments)

    running.Stored = stored
    scan(path, shard=shard)


@pytest.mark.parametrize("shards", [["0/3", "1/3", "2/3"], [None, None]], ids=["shards", "doubled"])
@pytest.mark.slow
def test_processes_that_start_together_share_a_store(tmp_path, shards):
    whole()
    barrier, path = scanning.PROCESSES.Barrier(len(shards)), tmp_path / "scan.zarr"
    processes = [scanning.started(scan_at_once, barrier, path, shard) for shard in shards]
    assert list(map(scanning.status, processes)) == [0] * len(shards)
    assert_whole(jp.load(path))


def test_shards_divide_the_work_and_none_passes_for_the_whole():
    store, computed = MemoryStore(), 0
    for index in (2, 0, 1):
        ds = scan(store, shard=(index, 3))
        computed += ds.encoding["run"].computed
        assert ds.attrs.get("pending_points", 0) == 330 - computed
        assert_right_or_pending(ds)
    assert_whole(ds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shard": "3/3"}, "I runs from 0 to 2"),
        ({"shard": "1"}, "a shard is I/N"),
        ({"shard": (0, 0)}, "at least 1"),
        ({"shard": "0/2", "store": None}, "shards meet in a store"),
        ({"shard": "0/2", "overwrite": True}, "erase the others' work"),
        ({"executor": "somewhere"}, "must be a dask.distributed.Client"),
        ({"stor": "a.zarr"}, "did you mean 'store'"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        scan(**{"store": tmp_path / "scan.zarr"} | options)
    assert not any(tmp_path.iterdir())


@pytest.fixture(scope="module")
def client():
    whole()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": scanning.START_METHOD}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        Client(cluster, set_as_default=False, timeout=scanning.PATIENCE) as client,
    ):
        yield client


class Treacherous(Folder):
    """Notes who writes each chunk file, and kills the first to write one in the middle."""

    async def set(self, key, value):
        if key.startswith("lyapunov/c/"):
            (self.root.parent / f"writer-{os.getpid()}").touch()
        if key == "lyapunov/c/2/0" and not (self.root.parent / "killed").exists():
            (self.root.parent / "killed").touch()
            scanning.die()
        await super().set(key, value)


def count_compilations():
    kernels._recent.clear()
    kernels.compilations = counts = collections.Counter()

    def counted(key, *rest, real=staged.cached):
        counts[repr(key)] += 1
        return real(key, *rest)

    staged.cached = counted


def test_workers_compile_once_and_can_send_their_results_back(client):
    client.run(count_compilations)
    assert_whole(ds := scan(executor=client))
    assert ds.attrs["device"].startswith("Dask, 2 workers: cpu")
    assert_whole(scan(MemoryStore(), executor=client))
    counts = client.run(lambda: list(kernels.compilations.values()))
    assert {count for each in counts.values() for count in each} == {1}


def test_workers_compute_draws_as_they_do_an_axis(client, tmp_path):
    axes, draws = {"r": scanning.AXES["r"]}, {"x": scanning.AXES["x"]}
    ds = scan(tmp_path / "scan.zarr", axes=axes, draws=draws, executor=client)
    assert_whole(ds.swap_dims(draw="x").drop_vars("draw"))


def test_the_command_line_sends_a_model_file_and_its_neighbours(
    client, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "growth_rules.py").write_text("def grow(r, x):\n    return r * x * (1 - x)\n")
    (tmp_path / "own.py").write_text(
        "import growth_rules\nimport jaxpop as jp\n"
        "step = lambda s, p: growth_rules.grow(p.r, s.x)\n"
        "model = jp.Map(step, state={'x': 0.2}, params={'r': 3}, populations=['x'])\n"
    )
    words = ["scan", "own.py:model", "a=1.4:2:50", "r=2*a", "--max-steps", "4096", "--json", "-q"]
    with scanning.small_chunks():
        assert main([*words, "-o", "there.zarr", "--scheduler", client.scheduler.address]) == 0
        assert json.loads(capsys.readouterr().out)["device"].startswith("Dask")
        assert main([*words, "-o", "here.zarr"]) == 0
    xr.testing.assert_equal(jp.load("there.zarr"), jp.load("here.zarr"))


def test_a_model_that_cannot_travel_is_explained(client):
    lock = threading.Lock()

    def step(s, p):
        with lock:
            return p.r * jnp.sin(s.x)

    with pytest.raises(TypeError, match="cannot be sent to workers"):
        scan(model=jp.Map(step, state={"x": 0.2}, params={"r": 3}), executor=client)


def test_a_worker_killed_in_the_middle_of_a_chunk_loses_nothing(client, tmp_path):
    assert_whole(scan(Treacherous(tmp_path / "scan.zarr"), executor=client))
    writers = {int(path.name.removeprefix("writer-")) for path in tmp_path.glob("writer-*")}
    assert (tmp_path / "killed").exists()
    assert len(writers) >= 2 and os.getpid() not in writers
    assert scan(tmp_path / "scan.zarr", executor=client).encoding["run"].computed == 0


@pytest.mark.slow
def test_workers_overwrite_a_store(client, tmp_path):
    scan(tmp_path, axes={"r": [2.5, 3.2]})
    assert_whole(scan(tmp_path, executor=client, overwrite=True))
    assert set(os.listdir(tmp_path)) == {"zarr.json", *whole().variables}
