"""Results as NetCDF and CSV, and pictures in each format."""

import csv
import shlex

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.cli import export, main

SCAN = "scan henon a=0.2:1.6:5 b=0.1:0.3:3 -q"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        returned = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert returned == status, err
        return err if status else out

    return run


@pytest.fixture(scope="module")
def henon():
    return jp.scan(
        jp.models.henon(), {"a": np.linspace(0.2, 1.6, 5), "b": np.linspace(0.1, 0.3, 3)}
    )


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_netcdf_holds_the_whole_result(run, henon):
    assert "Wrote out.nc" in run(f"{SCAN} -o out.nc")
    stored = xr.load_dataset("out.nc")
    xr.testing.assert_equal(stored, henon)
    assert stored.attrs == henon.attrs
    assert stored.kind.dtype == stored.kind.attrs["flag_values"].dtype == np.uint8


def test_csv_has_a_row_for_each_point_and_loses_no_digits(run, henon):
    run(f"{SCAN} -o out.CSV")
    table = rows("out.CSV")
    assert list(table[0]) == ["a", "b", *henon.data_vars]
    assert len(table) == 15
    assert {"periodic", "chaotic", "divergent"} <= {row["kind"] for row in table}
    for row in table:
        point = henon.sel(a=float(row.pop("a")), b=float(row.pop("b")))
        assert jp.Kind[row.pop("kind").upper()] == point.kind
        np.testing.assert_array_equal([float(v) for v in row.values()], [point[n] for n in row])


def test_further_dimensions_truth_values_and_text(tmp_path):
    labels = ["forward", "=1+1"]
    ds = xr.Dataset(
        {
            "kind": (("r", "direction"), np.uint8([[2, 4], [1, 2]]), {"flag_values": [1, 2, 4]}),
            "hysteresis": ("r", [True, False]),
            "final_n": (("r", "direction", "n_index"), -np.arange(8.0).reshape(2, 2, 2)),
        },
        {"r": [0.5, 1.5], "direction": labels},
    )
    export.write(ds, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "r,direction,kind,hysteresis,final_n[0],final_n[1]",
        "0.5,forward,periodic,True,-0.0,-1.0",
        "0.5,'=1+1,chaotic,True,-2.0,-3.0",
        "1.5,forward,extinct,False,-4.0,-5.0",
        "1.5,'=1+1,periodic,False,-6.0,-7.0",
    ]
    export.write(ds, tmp_path / "out.nc")
    stored = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_equal(stored, ds)
    assert stored.hysteresis.dtype == bool


@pytest.mark.parametrize("name", ["out.nc", "out.csv"])
def test_only_a_result_is_replaced_and_only_on_request(run, tmp_path, name):
    run(f"{SCAN} -o {name}")
    before = (tmp_path / name).read_bytes()
    assert "--overwrite" in run(f"{SCAN} x=0.2 -o {name}", 2)
    assert (tmp_path / name).read_bytes() == before
    run(f"{SCAN} x=0.2 -o {name} --overwrite")
    assert (tmp_path / name).read_bytes() != before

    (tmp_path / name).write_text("year,hares\n1845,19\n")
    assert "not a jaxpop result" in run(f"{SCAN} -o {name} --overwrite", 2)
    assert (tmp_path / name).read_text() == "year,hares\n1845,19\n"
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o absent/out.nc", "no folder"),
        ("-o out.csv --shard 0/2", "shards need a Zarr store"),
        ("-o memory://out.nc", "URLs need a Zarr store"),
    ],
)
def test_a_bad_place_is_refused_before_the_model_is_read(run, options, message):
    assert message in run(f"scan absent.ode r=0:1:2 {options}", 2)


@pytest.mark.parametrize(
    ("suffix", "mark"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<svg")]
)
def test_a_netcdf_result_is_drawn_in_each_format(run, tmp_path, henon, suffix, mark):
    export.write(henon, tmp_path / "out.nc")
    run(f"plot out.nc -o out.{suffix} --dpi 50")
    assert mark in (tmp_path / f"out.{suffix}").read_bytes()[:400]
