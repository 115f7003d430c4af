"""Stores whose fingerprints cannot be compared serve their own model, and refuse a changed one."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import unmarked_stores as runs
import xarray as xr
from scanning import files

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.scans import recall
from jaxpop.scans.recall import study_of_scan
from jaxpop.scans.store import results

pytestmark = pytest.mark.slow


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(runs.ARCHIVE, tmp_path)
    return tmp_path


def test_a_half_finished_ode_scan_goes_on_in_its_own_chunks(stores):
    (stores / "season" / "mean_n" / "c" / "0" / "0").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="mean_n/c/0/0 is truncated"):
        ds = runs.season(stores / "season").load()
    xr.testing.assert_equal(ds, runs.season(None).drop_vars("damped_period"))


@pytest.mark.parametrize(
    "run, change, evidence",
    [
        (runs.season, 1e-4, "mean_n"),
        (runs.steady, 1e-3, "lyapunov"),
        (runs.absent, 1e-2, "invasion"),
        (runs.chaos, 0.1, "(kind|max_n)"),
        (runs.flow, 1e-4, "duration"),
        (runs.surface, 1e-6, "value"),
    ],
)
def test_only_the_same_model_may_resume(stores, run, change, evidence):
    store = stores / run.__name__
    before = files(store)
    with pytest.raises(
        ValueError, match=f"untouched: the model has changed.* stored {evidence} is"
    ):
        run(store, change)
    assert files(store) == before
    assert run(store).encoding["run"].kept > 0


def test_shards_finish_a_store_that_has_no_damped_period_and_fewer_kinds(stores):
    store = stores / "season"
    before = files(store)
    with pytest.warns(UserWarning, match="not finished"):
        pending = jp.load(store).attrs["pending_points"]
    done = [runs.season(store, shard=(k, 2)).encoding["run"].computed for k in range(2)]
    assert done == [0, pending]
    after = files(store)
    assert after.items() > before.items() and not any("damped" in key for key in after)
    ds = jp.load(store)
    assert ds.kind.flag_values == list(range(10))
    # The earlier half is from another integrator, whose last digits differ.
    xr.testing.assert_allclose(ds, runs.season(None).drop_vars("damped_period"))


def test_resuming_checks_the_files_of_each_chunk_once(stores):
    with mock.patch.object(results, "_faults", wraps=results._faults) as check:
        runs.season(stores / "season")
    numbers = [call.args[2] for call in check.call_args_list]
    assert numbers
    assert len(numbers) == len(set(numbers))


def test_boundaries_need_the_same_model(stores):
    ds = runs.season(stores / "season")
    assert "fingerprint_of" not in ds.attrs
    with pytest.raises(ValueError, match=r"does not compute .* the stored mean_n"):
        jp.boundaries(runs.harvested(1e-4), ds)
    with pytest.raises(ValueError, match="only one of them has K"):
        jp.boundaries(runs.ricker(), ds)
    curves = jp.boundaries(runs.harvested(), ds, 1)
    h, r = (float(curves[name][0, 0]) for name in "hr")
    found = jp.threshold(runs.harvested(), "r", (1, 5), params={"h": h})
    assert r == pytest.approx(found.value, rel=1e-6)


def test_a_command_tells_a_built_in_model_from_its_namesake(stores, capsys):
    with mock.patch.object(recall, "contradiction", wraps=recall.contradiction) as check:
        assert main(["boundaries", str(stores / "built_in"), "--json"]) == 0
    assert check.call_count == 1
    assert json.loads(capsys.readouterr().out)
    assert main(["boundaries", str(stores / "namesake")]) == 2
    assert "not built in" in capsys.readouterr().err


def test_format_1_is_checked_too():
    ds, own = jp.load(Path(__file__).parent / "data" / "format-1.zarr"), jp.models.logistic()
    study = study_of_scan(ds, ["r"], own, None, None)
    np.testing.assert_array_equal(study.points({"r": ds.r.values}, 3)[1][:, 0], ds.r)
    keywords = {"state": own.state, "params": own.params, "populations": own.populations}
    other = jp.Map(lambda s, p: p.r * s.x * (1.000001 - s.x), **keywords)
    with pytest.raises(ValueError, match="the stored mean_x"):
        study_of_scan(ds, ["r"], other, None, None)


def test_an_axis_called_index_is_recalled_and_a_direction_is_not():
    model = jp.Map(lambda s, p: p.r * p.index * s.x, state={"x": 0.5}, params={"r": 0, "index": 1})
    ds = jp.sweep(model, {"r": [0.1, 0.2], "index": [2, 3]}, along="r").isel(direction=0, index=1)
    assert study_of_scan(ds, ["r"], model, None, None).setting.definitions["index"] == 3
    with pytest.raises(ValueError, match=r"only a plain scan .* 'direction'"):
        recall.check_is_plain(ds, ["r"])
