"""What must not change a result: units, chunks, order, threads and JAX's own settings."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.runtime import backend
from jaxpop.scans import scan as scan_module

AXES = {"F": np.linspace(1, 40, 37), "P": np.linspace(0.2, 0.9, 11)}


def counted(s, p):
    x1, x2 = s.x1 / p.unit1, s.x2 / p.unit2
    return p.F * x2 * p.unit1, p.P * jnp.exp(-x1 - x2) * x1 * p.unit2


@pytest.mark.parametrize("units", [(1e9, 1e9), (1e-9, 1e-9), (1e9, 1e-9)])
@pytest.mark.slow
def test_no_label_changes_with_the_units(units):
    def scan(unit1, unit2):
        defaults = {"F": 1, "P": 1, "unit1": unit1, "unit2": unit2}
        start = {"x1": unit1, "x2": unit2 / 2}
        model = jp.Map(counted, state=start, params=defaults, populations=("x1", "x2"))
        # Beyond F = 20, rounding can tip a chaotic transient into another basin.
        return jp.scan(model, {"F": np.linspace(0.5, 20, 60), "P": AXES["P"]})

    plain, scaled = scan(1, 1), scan(*units)
    assert {1, 2, 3, 4} <= set(plain.kind.values.ravel())
    np.testing.assert_array_equal(scaled.kind, plain.kind)
    np.testing.assert_array_equal(scaled.period, plain.period)


@pytest.fixture(scope="module")
def reference():
    return jp.scan(jp.models.prey_survival(), AXES)


@pytest.mark.parametrize(("points", "threads"), [(7, 1), (64, 3), (10_000, 5)])
def test_no_result_changes_with_chunks_or_threads(reference, points, threads, monkeypatch):
    monkeypatch.setattr(scan_module, "chunk_points", lambda system: points)
    monkeypatch.setattr(backend, "usable_cores", lambda: threads)
    xr.testing.assert_equal(jp.scan(jp.models.prey_survival(), AXES), reference)


def test_no_result_changes_with_order_or_company(reference):
    flat = reference.stack(point=list(AXES))
    for order in (np.random.default_rng(0).permutation(flat.point.size), [400]):
        some = flat.isel(point=order)
        ds = jp.classify(jp.models.prey_survival(), params={n: some[n].values for n in AXES})
        for name in ds.data_vars:
            np.testing.assert_array_equal(ds[name], some[name])


@pytest.mark.slow
def test_no_global_setting_changes():
    program = """
import jax, matplotlib
before = dict(jax.config.values), dict(matplotlib.rcParams)
import jaxpop as jp
ds = jp.orbit(jp.models.logistic(), 3, params={"r": 2 + 1e-12}, initial={"x": 0.5})
jp.plot.orbit(ds)
assert ds.x.values[1] == (2 + 1e-12) / 4
assert (dict(jax.config.values), dict(matplotlib.rcParams)) == before
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ)
