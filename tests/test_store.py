import json

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.scans import scan as scan_module

AXES = {"load": np.linspace(7.6, 9.6, 9), "delta": np.linspace(0.15, 1, 7)}
THETA = {"theta": lambda p: p.load / (p.delta - p.q)}


def test_a_store_is_plain_zarr_and_equals_the_result_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(scan_module, "chunk_points", lambda system: 16)
    model, path = jp.models.consumer_resource(), tmp_path / "new" / "scan.zarr"
    stored = jp.scan(model, AXES, params=THETA, store=path)
    in_memory = jp.scan(model, AXES, params=THETA)
    for ds in (stored, jp.load(path), xr.open_zarr(path, chunks=None)):
        xr.testing.assert_equal(ds, in_memory)
        assert ds.kind.dtype == np.uint8
        assert ds.kind.flag_meanings.split()[jp.Kind.CHAOTIC] == "chaotic"
        assert json.loads(ds.attrs["derived"]) == {"theta": "load / (delta - q)"}
        assert json.loads(ds.attrs["fixed"]) == {"rho": 40, "q": 0.01, "mu_d": 0.5}


def test_loading_what_is_no_result(tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        jp.load(tmp_path / "missing.zarr")
    with pytest.raises(ValueError, match="not a jaxpop result"):
        jp.load(tmp_path)
