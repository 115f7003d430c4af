"""The Lyapunov spectrum, against published values, determinants and eigenvalues."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.scans.spectrum import kaplan_yorke
from tests.flows import LORENZ

HENON = jp.models.henon()


@pytest.mark.slow
def test_lorenz():
    ds = jp.scan(LORENZ, {"rho": [0.5, 28, 350]}, spectrum="all")
    root = np.sqrt(81 + 40 * 0.5)
    np.testing.assert_allclose(ds.exponents[0], [(root - 11) / 2, -8 / 3, (-root - 11) / 2])
    np.testing.assert_allclose(ds.exponents[1], [0.9056, 0, -14.5723], atol=0.008)
    np.testing.assert_allclose(ds.exponents[2, :2], [0, ds.lyapunov[2]], rtol=1e-5)
    np.testing.assert_allclose(ds.exponents.sum("index"), -41 / 3, atol=1e-3)
    np.testing.assert_allclose(ds.dimension, [0, 2.062, 1], atol=1e-3)


def test_henon_and_its_determinant():
    ds = jp.classify(HENON, params={"a": 1.4, "b": 0.3}, spectrum=2)
    np.testing.assert_allclose(ds.exponents, [0.41922, -1.62319], atol=0.004)
    a, b = np.random.default_rng(0).uniform([0, 0.1], [1.3, 0.3], (64, 2)).T
    ds = jp.classify(HENON, params={"a": a, "b": b}, spectrum=2)
    np.testing.assert_allclose(ds.exponents.sum("index"), np.log(b), atol=1e-6)
    cycles = (ds.kind == jp.Kind.PERIODIC).values
    np.testing.assert_allclose(ds.exponents[cycles, 0], ds.lyapunov[cycles], atol=1e-4)


@pytest.mark.slow
def test_a_season_that_shrinks_a_volume_beyond_any_float_is_chained_to_a_map():
    start = {"x": 1.0, "y": 1.0}
    season = jp.SeasonalODE(lambda t, s, p: (jnp.cos(t) - s.x, s.x - 900 * s.y), state=start)
    winter = jp.Map(lambda s, p: (s.x / 2, 3 * s.y), state=start)
    ds = jp.classify(jp.chain(season, winter), spectrum="all", criteria={"first_round": 2})
    np.testing.assert_allclose(ds.exponents, [-1 - np.log(2), np.log(3) - 900], rtol=1e-5)


def test_a_sweep_stores_its_spectrum_and_an_escape_has_none(tmp_path):
    store = str(tmp_path / "a.zarr")
    assert main(["sweep", "henon", "a=0.2:3:3", "--spectrum", "all", "-o", store]) == 0
    ds = jp.load(store)
    assert ds.exponents.dims == ("a", "direction", "index")
    assert np.isfinite(ds.exponents[0]).all() and np.isnan(ds.dimension[-1]).all()
    with pytest.raises(ValueError, match="spectrum"):
        jp.sweep(HENON, {"a": ds.a.values}, store=store)


def test_the_dimension_needs_enough_exponents():
    rows = np.array([[1, 0], [1, 0], [1, -2], [-1, -2], [1, -np.inf]])
    found = kaplan_yorke(rows, np.array([3, 2, 3, 3, 2]))
    np.testing.assert_array_equal(found, [np.nan, 2, 1.5, 0, 1])


@pytest.mark.parametrize(("spectrum", "message"), [(3, "has 2"), (0, "at least"), ("al", '"all"')])
def test_a_bad_count(spectrum, message):
    with pytest.raises(ValueError, match=message):
        jp.classify(HENON, spectrum=spectrum)
