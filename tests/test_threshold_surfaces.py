"""A threshold at every point of a grid."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import jaxpop as jp
from jaxpop import Bifurcation
from jaxpop.bifurcation import surface
from jaxpop.cli import main

#: With survival s the steady state flips where ln(r / (1 − s)) = 2 / (1 − s).
ADULTS = jp.Map(
    lambda s, p: p.s * s.x + p.w.prod() * p.r * s.x * jnp.exp(-p.c * s.x),
    state={"x": 0.5},
    params={"r": 2.0, "s": 0.1, "c": 1.0, "w": np.ones(2)},
    populations="x",
)
AXES = {"s": np.linspace(0, 0.7, 8), "w[1]": [0.5, 1, 2]}


def flips(**options):
    return jp.thresholds(ADULTS, "r", (3, 60), AXES, **options)


def test_values_and_slopes_follow_the_closed_form_and_are_nan_where_it_stays_stable():
    ds = flips()
    exact = (1 - ds.s) * np.exp(2 / (1 - ds.s)) / ds["w[1]"]
    exact = exact.where(exact < 60)
    assert exact.isnull().sum() == 4
    xr.testing.assert_allclose(ds.value, exact, rtol=1e-10)
    xr.testing.assert_allclose(ds.sensitivity_s, exact * (1 + ds.s) / (1 - ds.s) ** 2, rtol=1e-8)
    xr.testing.assert_allclose(ds.elasticity_w, 0 * exact - xr.ones_like(ds.w_index), atol=1e-9)
    xr.testing.assert_allclose(ds.elasticity_c, 0 * exact, atol=1e-9)
    np.testing.assert_array_equal(ds.kind, np.where(exact.isnull(), 0, Bifurcation.FLIP))
    meanings = np.array(ds.outcome.flag_meanings.split())[ds.outcome]
    np.testing.assert_array_equal(meanings, np.where(exact.isnull(), "stays_stable", "found"))


def test_it_is_stored_in_shards_and_resumed(tmp_path, monkeypatch, capsys):
    whole = flips()
    monkeypatch.setattr(surface, "_CHUNK_WORK", 1)
    store = tmp_path / "surface.zarr"
    first = flips(store=store, shard=(0, 2)).encoding["run"]
    with pytest.warns(UserWarning, match="not finished"):
        assert jp.load(store).value.isnull().sum() > whole.value.isnull().sum()
    rest = flips(store=store, progress=True).encoding["run"]
    assert (rest.kept, rest.computed) == (first.computed, 24 - first.computed) and rest.computed
    assert "24/24" in capsys.readouterr().err.replace(".0", "")
    xr.testing.assert_allclose(jp.load(store).load(), whole, rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="threshold"):
        jp.thresholds(ADULTS, "r", (3, 50), AXES, store=store)
    assert main(["info", str(store)]) != 0 and "holds thresholds" in capsys.readouterr().err


def test_stored_surfaces_and_curves_still_open(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parent / "data" / "format2-bifurcations", tmp_path / "a"
    )
    ds, curves = (jp.load(folder / f"{name}.zarr") for name in ("thresholds", "boundaries"))
    np.testing.assert_allclose(ds.value, 0.75 * (1 - ds.b) ** 2)
    np.testing.assert_allclose(curves.a, 0.75 * (1 - curves.b) ** 2)
    assert (ds.kind == Bifurcation.FLIP).all() and curves.ended == "range"
    tree = jp.load(folder / "branches.zarr")
    np.testing.assert_allclose(tree.r.values[tree.event == "flip"], 3)
    assert tree.ended.values.tolist() == ["range", "halved, range"]
    assert jp.plot.boundaries(curves).has_data() and jp.plot.branch(tree).has_data()


@pytest.mark.parametrize("span", [(1.2, 9), (9, 1.2)])
@pytest.mark.slow
def test_the_hopf_points_of_a_flow_from_either_side(span):
    ds = jp.thresholds(jp.models.rosenzweig_macarthur(), "K", span, {"m": [0.35, 0.4, 0.5]})
    assert (ds.kind == Bifurcation.HOPF).all()
    np.testing.assert_allclose(ds.value, (1 + ds.m) / (1 - ds.m), rtol=1e-9)
    np.testing.assert_allclose(ds.frequency**2, ds.m * (1 - ds.m) / (1 + ds.m), rtol=1e-8)


def test_the_ranking_shows_medians():
    ds = flips()
    ax = jp.plot.elasticities(ds)
    bars = {t.get_text(): bar.get_width() for t, bar in zip(ax.get_yticklabels(), ax.patches)}
    assert bars == pytest.approx(
        {"s": ds.elasticity_s.median().item(), "w[0]": -1, "w[1]": -1, "c": 0}
    )
    assert list(bars)[-1] == "c"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "axes", "options", "message"),
    [
        ("r", {"r": [1, 2]}, {}, "given twice"),
        ("x", AXES, {}, "state variable"),
        ("rr", AXES, {}, "did you mean 'r'"),
        ("w", AXES, {}, "vary one entry"),
        ("r", AXES, {"precision": "float32"}, "float64"),
        ("r", AXES, {"device": "tpu"}, "unknown device"),
    ],
)
def test_bad_requests(name, axes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.thresholds(ADULTS, name, (3, 60), axes, **options)
