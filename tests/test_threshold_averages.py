"""Means and gains along a branch."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpop as jp

HARVESTED = jp.Map(
    lambda s, p: (s.x * jnp.exp(p.r * (1 - s.x)), s.catch + p.h * s.x),
    state={"x": 0.5, "catch": 7.0},
    params={"r": 2.2, "h": 0.3},
    populations="x",
    observables={"square": lambda s, p: s.x**2, "income": lambda s, p: 2 * s.catch},
)


def test_a_cycle_of_a_map_stable_or_not():
    # Every cycle of Ricker's map has the mean 1.
    ds = jp.branch(HARVESTED, "r", (2.2, 2.8), period=2, steps=10)
    assert not ds.stable.all()
    np.testing.assert_allclose([ds.mean_x, ds.gain_catch / 0.3], 1, rtol=1e-7)
    np.testing.assert_allclose(ds.mean_square, (ds.x**2).mean("year"))
    np.testing.assert_allclose([ds.min_x, ds.max_x], [ds.x.min("year"), ds.x.max("year")])
    for name in ("catch", "mean_catch", "income", "max_income"):
        assert ds[name].isnull().all()
    ax = jp.plot.branch(ds, "catch", Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.3)


@pytest.mark.slow
def test_a_running_total_has_no_level_at_a_threshold_or_on_its_curve():
    found = jp.threshold(HARVESTED, "r", (1, 3))
    assert found.state == pytest.approx({"x": 1, "catch": 0})
    assert jp.follow(found, "h", (0.1, 0.5), steps=2).catch.isnull().all()


def test_the_yield_of_a_seasonal_fishery():
    def field(t, s, p):
        return s.x * (2 + jnp.sin(2 * jnp.pi * t) - s.x - p.effort), p.effort * s.x

    model = jp.SeasonalODE(
        field, state={"x": 1.0, "catch": 0.0}, params={"effort": 0.5}, populations="x"
    )
    ds = jp.branch(model, "effort", (0.2, 1.5), steps=10)
    np.testing.assert_allclose(ds.gain_catch, ds.effort * (2 - ds.effort), rtol=1e-6)
    np.testing.assert_allclose(ds.mean_x, 2 - ds.effort, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("span", "period"), [((-1, -0.2), 0), ((0.2, 1), 1)])
def test_a_flow_has_them_per_unit_time(span, period):
    def field(s, p):
        growth = p.mu - (s.x - 2) ** 2 - s.y**2
        return growth * (s.x - 2) - 3 * s.y, 3 * (s.x - 2) + growth * s.y, s.x**2

    model = jp.Flow(field, state={"x": 2.3, "y": 0.0, "total": 0.0}, params={"mu": 0.5})
    ds = jp.branch(model, "mu", span, steps=5)
    square = np.maximum(ds.mu, 0)  # of the cycle's radius
    assert ds.period == period
    np.testing.assert_allclose(ds.gain_total, 4 + square / 2, rtol=1e-6)
    np.testing.assert_allclose(ds.mean_x, 2, rtol=1e-6)
    np.testing.assert_allclose(ds.max_x, 2 + np.sqrt(square), rtol=1e-5)


@pytest.mark.slow
def test_they_are_those_of_a_scan_for_vectors_and_angles():
    def step(s, p):
        n = s.n * jnp.exp(p.r * jnp.array([1, 0.5]) * (1 - s.n))
        return n, s.catch + s.n**2, 0.1 * s.n[0] - 0.2 + 0.01 * jnp.sin(2 * jnp.pi * s.phase)

    state = {"n": [0.5, 0.5], "catch": [0.0, 0.0], "phase": 0.1}
    model = jp.Map(step, state=state, params={"r": 2.2}, populations="n", angles={"phase": 1})
    ds = jp.branch(model, "r", (2.2, 2.4), period=2, steps=2)
    scan = jp.scan(model, {"r": ds.r.values}, progress=False)
    for name in ("mean_n", "min_n", "max_n", "gain_catch", "mean_phase", "mean_catch"):
        np.testing.assert_allclose(ds[name], scan[name], rtol=1e-6, err_msg=name)
