"""The store's format, the places where a store can be, and reading one in bounded memory."""

import asyncio
import importlib
import json
import pickle
import shutil
import subprocess
import sys
import tracemalloc
import uuid
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
import zarr
from scanning import assert_whole, files, scan, whole
from zarr.storage import LocalStore, MemoryStore, ZipStore

import jaxpop as jp
from jaxpop.plot import raster
from jaxpop.scans import scan as scan_module
from jaxpop.scans.grid import region_shape
from jaxpop.scans.job import Job
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.running import run
from jaxpop.scans.study import Study
from jaxpop.scans.variables import Variable, describe

#: Written by `jp.scan(jp.models.logistic(), {"r": [2.5, 3.2, 3.5]})`. It must always be readable.
FORMAT_1 = Path(__file__).parent / "data" / "format-1.zarr"


def test_a_store_is_plain_zarr_and_equals_the_result_in_memory(tmp_path):
    path = tmp_path / "new" / "scan.zarr"
    for ds in (scan(path), jp.load(path), xr.open_zarr(path, chunks=None)):
        assert_whole(ds)
        assert ds.kind.dtype == np.uint8
        assert ds.kind.flag_meanings.split()[jp.Kind.CHAOTIC] == "chaotic"
        assert ds.attrs.items() >= whole().attrs.items()
        assert (ds.attrs["jaxpop_format"], ds.attrs["precision"]) == (2, "float64")


def test_the_setting_is_recorded(tmp_path):
    ds = scan(tmp_path, axes={"a": [1.5]}, params={"k": 2, "r": lambda p: p.k * (p.a - 0.25)})
    assert json.loads(ds.attrs["derived"]) == {"r": "k * (a - 0.25)"}
    assert json.loads(ds.attrs["fixed"]) == {"k": 2}


@pytest.mark.parametrize(
    "place",
    [
        lambda folder: MemoryStore(),
        lambda folder: LocalStore(folder / "a.zarr"),
        lambda folder: ZipStore(folder / "a.zip", mode="w"),
        lambda folder: f"memory://{uuid.uuid4().hex}/a.zarr",
        lambda folder: f"file://{folder}/a.zarr",
        lambda folder: f"local://{folder}/a.zarr",
    ],
    ids=["MemoryStore", "LocalStore", "ZipStore", "memory URL", "file URL", "fsspec folder"],
)
def test_any_zarr_store_or_url_is_written_and_resumed(tmp_path, place):
    store = place(tmp_path)
    assert scan(store, shard="0/2").encoding["run"].computed == 180
    assert scan(store).encoding["run"].computed == 150
    assert_whole(jp.load(store))


def test_loading_what_is_no_result(tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        jp.load(tmp_path / "missing.zarr")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="not a jaxpop result"):
        jp.load(tmp_path)
    with pytest.raises(ValueError, match="cannot open nonsense://"):
        jp.load("nonsense://a.zarr")


def test_a_root_that_is_nested_without_end_is_called_damaged(tmp_path):
    (tmp_path / "zarr.json").write_text("[" * 100_000)
    with pytest.raises(ValueError, match=r"zarr\.json is damaged"):
        jp.load(tmp_path)


def test_a_copy_saved_by_xarray_loads_and_is_not_resumed(tmp_path):
    scan(tmp_path / "a.zarr").isel(x=slice(3)).drop_encoding().to_zarr(
        tmp_path / "b.zarr", consolidated=False
    )
    xr.testing.assert_equal(jp.load(tmp_path / "b.zarr"), whole().isel(x=slice(3)))
    with pytest.raises(ValueError, match="a saved copy"):
        scan(tmp_path / "b.zarr")


def copied_by_zarr(source, target, **changes):
    original = zarr.open_group(source, mode="r")
    copy = zarr.create_group(target, attributes=original.attrs.asdict())
    for name, array in original.arrays():
        like = {n: getattr(array, n) for n in ("shape", "dtype", "chunks", "fill_value")}
        like |= {"compressors": array.compressors, "attributes": array.attrs.asdict()}
        names = array.metadata.dimension_names
        copy.create_array(name, dimension_names=names, **like | changes)[...] = array[...]
    zarr.consolidate_metadata(target)
    return target


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_chunk_files_are_those_that_zarr_writes(tmp_path):
    scan(ours := tmp_path / "a.zarr")
    theirs = copied_by_zarr(ours, tmp_path / "b.zarr", config={"write_empty_chunks": True})
    found, wanted = (
        {key: content for key, (content, _) in files(each).items() if "zarr.json" not in key}
        for each in (ours, theirs)
    )
    assert found == wanted and len(found) > 8 * len(whole())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "changes",
    [{"chunk_key_encoding": {"name": "default", "separator": "."}}, {"compressors": "auto"}],
    ids=["keys", "codecs"],
)
def test_a_copy_with_other_files_is_read_as_plain_zarr(tmp_path, changes):
    scan(tmp_path / "a.zarr")
    copy = copied_by_zarr(tmp_path / "a.zarr", tmp_path / "b.zarr", **changes)
    assert_whole(jp.load(copy))
    with pytest.raises(ValueError, match="a saved copy"):
        scan(copy)


def test_a_lost_file_is_named_whichever_way_zarr_reads(tmp_path):
    scan(tmp_path)
    (tmp_path / "period" / "c" / "0" / "0").unlink()
    for name in ("BatchedCodecPipeline", "FusedCodecPipeline"):
        if hasattr(importlib.import_module(module := "zarr.core.codec_pipeline"), name):
            with (
                zarr.config.set({"codec_pipeline.path": f"{module}.{name}"}),
                pytest.raises(ValueError, match="period/c/0/0 is missing"),
            ):
                jp.load(tmp_path).period.load()


def test_a_store_is_only_ever_called_on_one_event_loop():
    loops = set()

    class Remote(MemoryStore):
        async def get(self, *request, **more):
            loops.add(asyncio.get_running_loop())
            return await super().get(*request, **more)

    assert_whole(scan(Remote()))
    assert len(loops) == 1


def test_format_1_is_read_without_jax():
    ds = jp.load(FORMAT_1)
    assert ds.r.values.tolist() == [2.5, 3.2, 3.5] and ds.period.values.tolist() == [1, 2, 4]
    assert float(ds.final_x[0]) == pytest.approx(1 - 1 / 2.5)
    code = f"import sys, jaxpop; jaxpop.load({str(FORMAT_1)!r}).load(); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_format_2_is_read():
    ds = jp.load(FORMAT_1.with_name("format-2.zarr"))
    assert ds.present_x.values.tolist() == [False, True] and ds.period.values.tolist() == [0, 2]
    np.testing.assert_allclose(ds.invasion, [np.log(0.5), np.nan])


def test_a_store_goes_on_without_an_optional_variable_but_not_without_another(tmp_path):
    def begun_without(name):
        def fewer(*arguments):
            return {key: each for key, each in describe(*arguments).items() if key != name}

        with mock.patch.object(scan_module, "describe", fewer):
            scan(tmp_path / name, shard="0/3")
        return tmp_path / name

    path = begun_without("damped_period")
    assert scan(path, shard="1/3").encoding["run"].computed > 0
    xr.testing.assert_equal(scan(path), whole().drop_vars("damped_period"))
    assert not (path / "damped_period").exists()
    assert_whole(scan(path, overwrite=True))
    with pytest.raises(ValueError, match="the variable invasion is absent in the store"):
        scan(begun_without("invasion"))


def test_a_half_finished_format_1_store_is_left_whole_or_replaced(tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "old.zarr")
    shutil.rmtree(path / "kind" / "c")
    before, again = files(path), (jp.models.logistic(), {"r": [2.5, 3.2, 3.5]})
    with pytest.raises(ValueError, match=r"has format 1, .* left untouched.* overwrite=True"):
        jp.scan(*again, store=path)
    assert files(path) == before
    assert jp.scan(*again, store=path, overwrite=True).attrs["jaxpop_format"] == 2
    assert jp.load(path).period.values.tolist() == [1, 2, 4]


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "new.zarr")
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["jaxpop_format"] = 3
    (path / "zarr.json").write_text(json.dumps(root))
    before = files(path)
    for attempt in (jp.load, scan, lambda path: scan(path, overwrite=True)):
        with pytest.raises(ValueError, match=r"format 3, which is newer .* upgrade jaxpop"):
            attempt(path)
    assert files(path) == before


class Stripes(Job):
    """Made-up values, so that a vast result costs no more than its storage."""

    def __init__(self, side, chunk, extra):
        self.study, self.chunk = Study(jp.models.logistic(), None, None), (chunk, chunk)
        types = {"kind": np.uint8, "period": np.int32, "rotation": float, "lyapunov": float}
        variables = {name: Variable(dtype, {}, extra) for name, dtype in types.items()}
        variables["is_odd"] = Variable(bool, {})
        coords = {"a": np.arange(side) + 0.0, "b": np.arange(side) + 0.0}
        coords |= {name: np.array(["forward", "backward"]) for name in extra}
        self.blueprint = Blueprint(
            {"a": side, "b": side}, coords, variables, self.study.attributes()
        )
        self._extra = tuple(extra.values())

    def compute(self, engine, due, advance):
        for region in due:
            odd = np.broadcast_to(
                np.arange(region[1].start, region[1].stop) % 2, region_shape(region)
            )
            period = np.multiply.outer(2 + 4 * odd, np.ones(self._extra, int))
            zero = 0.0 * period
            values = {"kind": 0 * period + 2, "period": period, "rotation": zero, "lyapunov": zero}
            yield values | {"is_odd": odd > 0}


def test_further_dimensions_labels_and_flags_are_stored_and_resumed(tmp_path):
    job = Stripes(5, 2, {"direction": 2})
    assert run(job, store=tmp_path, shard="1/2").attrs["pending_points"] == 13
    ds = run(job, store=tmp_path)
    assert ds.encoding["run"].computed == 13 and ds.is_odd.dtype == bool
    for each in (ds, xr.open_zarr(tmp_path, chunks=None)):
        xr.testing.assert_equal(each, run(job))
    assert ds.period.sel(direction="backward", a=0).values.tolist() == [2, 6, 2, 6, 2]


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_vast_result_is_written_and_reduced_a_few_chunks_at_a_time(tmp_path, monkeypatch):
    job = Stripes(2048, 256, {})
    one_variable = 8 * 2048**2
    ds, peak = peak_bytes(lambda: run(job, store=tmp_path))
    assert peak < one_variable / 3

    monkeypatch.setattr(raster, "MOST_CELLS", 228)
    ds, sides = raster.scan_sides(ds, 2, ["kind"])
    assert peak_bytes(lambda: raster.read(ds.lyapunov, *sides))[1] < one_variable / 3
    # Periods 2 and 6 alternate, and their average would be a period 4 that is not there.
    assert np.unique(raster.read(ds.period, *sides)).tolist() == [2, 6]


def test_a_scan_draws_its_points_only_a_little_ahead_of_the_store(monkeypatch):
    from jaxpop.scans.store.results import Stored

    events, points, write = [], Study.points, Stored.write
    monkeypatch.setattr("jaxpop.runtime.backend.usable_cores", lambda: 1)
    monkeypatch.setattr(Study, "points", lambda *a: events.append(a[2]) or points(*a))
    monkeypatch.setattr(
        Stored, "write", lambda *a: events.append(-np.prod(region_shape(a[1]))) or write(*a)
    )
    scan(MemoryStore(), axes={"r": np.linspace(2.5, 3.4, 768)})
    assert sum(events) == 0 and np.cumsum(events).max() <= 3 * 48


def test_the_report_in_a_pickled_result_keeps_its_name():
    report = pickle.loads(b"cjaxpop.scans.running\nRun\n(Vcpu\nI4\nI0\ntR.")
    assert (report.device, report.computed, report.kept) == ("cpu", 4, 0)
