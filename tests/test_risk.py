"""The risk of falling below a level, against closed forms and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from drivers import NORMAL, RICKER, WALK
from scipy import stats

import jaxpop as jp


def test_a_random_walk_falls_as_numpys_does():
    ds = jp.risk(WALK, {"m": [-0.05, 0, 0.05]}, below={"x": 0.02}, years=200, replicates=4000)
    steps = 0.5 * np.random.default_rng(0).normal(size=(20_000, 200))
    for m in ds.m.values:
        is_below = np.cumsum(m + steps, axis=1) < np.log(0.02)
        times, point = is_below.argmax(axis=1)[is_below.any(axis=1)] + 1, ds.sel(m=m)
        assert abs(point.probability - len(times) / 20_000) < 4 * point.error_probability
        assert float(point.median_time) == pytest.approx(np.median(times), rel=0.12)


def test_independent_years_give_a_geometric_time():
    model = jp.Map(lambda s, p: p.z, state={"x": 0.0}, drivers=NORMAL)
    chance = stats.norm.cdf(-3)
    ds = jp.risk(model, below={"x": -3}, years=20_000, replicates=1500)
    assert ds.probability == 1 and ds.error_probability == 0
    assert float(ds.median_time) == pytest.approx(np.log(0.5) / np.log1p(-chance), rel=0.12)


def test_a_steady_decline_falls_in_its_exact_year():
    ds = jp.risk(
        WALK,
        {"m": [-1.0, -1e-2, -1e-4, 1]},
        params={"sigma": 0},
        below={"x": 0.5},
        years=20_000,
        replicates=3,
    )
    np.testing.assert_array_equal(ds.median_time, [1, 70, 6932, np.nan])
    np.testing.assert_array_equal(ds.probability, [1, 1, 1, 0])
    assert jp.risk(WALK, below={"x": 2}).median_time == 0


def test_a_point_has_the_same_risk_alone_and_in_a_store(tmp_path):
    axes = {"r": np.linspace(2, 4, 30), "sigma": np.linspace(0.1, 1, 20)}
    options = {"below": {"x": 1e-3}, "years": 30, "replicates": 101, "seed": 9}
    for shard in ("0/2", "1/2"):
        ds = jp.risk(RICKER, axes, store=tmp_path / "r.zarr", shard=shard, **options)
    point = ds.isel(r=12, sigma=9).load()
    alone = jp.risk(RICKER, params={"r": float(point.r), "sigma": float(point.sigma)}, **options)
    xr.testing.assert_equal(alone, point.drop_vars(["r", "sigma"]))
    assert 0 < alone.probability < 1 and not ds.probability.isnull().any()
    with pytest.raises(ValueError, match="years is 30 in the store"):
        jp.risk(RICKER, axes, store=tmp_path / "r.zarr", **options | {"years": 31})


@pytest.mark.slow
def test_a_trough_within_a_season_counts():
    # x = exp(−z sin²πt) is 1 whenever a year begins.
    model = jp.SeasonalODE(
        lambda t, s, p: -p.z * np.pi * jnp.sin(2 * np.pi * t) * s.x,
        state={"x": 1.0},
        drivers=NORMAL,
    )
    ds = jp.risk(model, below={"x": np.exp(-2)}, years=10, replicates=4000)
    assert abs(ds.probability - (1 - stats.norm.cdf(2) ** 10)) < 4 * ds.error_probability


def test_a_model_that_gives_nan_has_no_risk():
    model = jp.Map(lambda s, p: 5 + jnp.sqrt(p.z), state={"x": 5.0}, drivers=NORMAL)
    with pytest.warns(UserWarning, match="some probabilities are NaN"):
        assert np.isnan(jp.risk(model, below={"x": 1}).probability)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"below": {}}, "below is empty"),
        ({"below": {"y": 1}}, "unknown quantity 'y'"),
        ({"below": {"x": np.nan}}, "the level of 'x' holds nan"),
        ({"below": {"x": 1}, "years": 0}, "years must be a whole number of at least 1"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        jp.risk(WALK, **keywords)


def test_a_branching_process_dies_out_as_its_generating_function_says():
    model = jp.Map(
        lambda s, p: jax.random.poisson(p.key, jnp.minimum(p.mean * s.n, 1000)),
        state={"n": 2.0},
        params={"mean": 1.0},
        drivers={"key": jp.Noise("key")},
    )
    ds = jp.risk(model, {"mean": [0.9, 1.2, 2]}, below={"n": 1}, years=12, replicates=4000)
    chance = 0
    for _ in range(12):
        chance = np.exp(ds["mean"] * (chance - 1))
    assert (abs(ds.probability - chance**2) < 4 * ds.error_probability).all()
