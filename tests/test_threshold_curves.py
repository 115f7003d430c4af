"""Thresholds as curves in two parameters, the edges of tongues, and branches."""

import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from normal_forms import CUBIC, LOGISTIC, SPIRAL
from scipy.interpolate import CubicSpline

import jaxpop as jp

CONSUMER = jp.models.consumer_resource()


@pytest.fixture(scope="module")
def onset():
    return jp.threshold(CONSUMER, "theta", (10, 30))


@pytest.fixture(scope="module")
def tongues(onset):
    return {name: jp.tongue(onset, name, "delta", (0.15, 1)) for name in ("1/4", "2/9")}


def auto(curve):
    """Rows of (delta, theta) from AUTO-07p; see data/auto/make.py."""
    with (Path(__file__).parent / "data" / "auto" / "consumer.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["curve"] == curve]
    return np.array([(row["delta"], row["theta"]) for row in rows], float)


def theta_at(curve, deltas):
    curve = curve.sortby("delta")
    return CubicSpline(curve.delta, curve.theta, extrapolate=False)(deltas)


def events(ds, *names):
    """The names of the special points, and their places."""
    special = ds.isel(arc=ds.event != "")
    return list(special.event.values), np.column_stack([special[name] for name in names])


def test_the_neimark_sacker_curve_agrees_with_auto(onset):
    curve, (deltas, thetas) = jp.follow(onset, "delta", (0.15, 1)), auto("neimark_sacker").T
    np.testing.assert_allclose(theta_at(curve, deltas), thetas, rtol=1e-7)
    assert curve.delta.values[[0, -1]] == pytest.approx([0.15, 1], rel=1e-12)
    assert curve.supercritical.all() and curve.stable.all()
    names, places = events(curve, "delta", "theta")
    assert names == ["1:4"]
    np.testing.assert_allclose(places, [[0.6895002179, 11.5379419784]], rtol=1e-9)
    # A curve lands on the ends of its range, so there no interpolation is needed.
    for delta, theta in zip(deltas[::4], thetas[::4]):
        end = jp.follow(onset, "delta", (delta, 0.52), steps=5)
        assert end.theta.values[0 if delta < 0.5 else -1] == pytest.approx(theta, rel=1e-9)


@pytest.mark.slow
def test_both_edges_of_the_one_to_four_tongue_agree_with_auto(tongues):
    deltas, thetas = auto("fold").T
    edges = [theta_at(tongues["1/4"].sel(edge=k), deltas) for k in (0, 1)]
    np.testing.assert_allclose(np.fmax(*edges), thetas, rtol=1e-6)


def test_a_fold_curve_from_a_threshold_agrees_with_auto():
    fold = jp.threshold(CONSUMER, "delta", (0.65, 0.5), params={"theta": 13.4}, period=4)
    for delta, theta in auto("fold")[3:10:2]:
        end = jp.follow(fold, "theta", (13.4, theta), steps=5).isel(arc=-1)
        assert (float(end.theta), float(end.delta)) == pytest.approx((theta, delta), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "tip"),
    [("1/4", (0.6895002179, 11.5379419784)), ("2/9", (0.2139807611, 38.8053802298))],
)
def test_a_tongue_starts_at_its_tip(tongues, name, tip):
    ds = tongues[name]
    assert ds.theta.dims == ("edge", "arc") and ds.sizes["edge"] == 2
    np.testing.assert_allclose(np.column_stack([ds.delta[:, 0], ds.theta[:, 0]]), [tip] * 2, 1e-9)
    assert np.isfinite(ds.theta).all()


def test_an_edge_says_where_its_cycle_goes_negative(tongues):
    edge = tongues["1/4"].sel(edge=1).isel(arc=slice(None, None, 10))
    state, least = {"j": edge.j.values, "a": edge.a.values}, np.inf
    params = {"theta": edge.theta.values, "delta": edge.delta.values}
    with jax.enable_x64(True):
        for _ in range(4):
            state = jax.vmap(CONSUMER.advance)(state, params)
            least = np.minimum(least, np.minimum(state["j"], state["a"]))
    np.testing.assert_allclose(state["a"], edge.a, rtol=1e-8)
    assert (edge.feasible == (least > 0)).all() and 0 < edge.feasible.mean() < 1


@pytest.mark.parametrize(
    ("name", "period", "loads", "deltas"),
    [("1/4", 4, (7.85, 8.6), (0.5, 0.8)), ("2/9", 9, (8.3, 9.15), (0.195, 0.24))],
)
def test_edges_bound_the_scanned_tongue_to_a_pixel(tongues, name, period, loads, deltas):
    axes = {"load": np.linspace(*loads, 12), "delta": np.linspace(*deltas, 150)}
    scan = jp.scan(CONSUMER, axes, params={"theta": lambda p: p.load / (p.delta - p.q)})
    heights = []
    for k in (0, 1):
        edge = tongues[name].sel(edge=k)
        load = (edge.theta * (edge.delta - 0.01)).values
        count = np.argmax(load > 9.3)
        heights.append(np.interp(axes["load"], load[:count], edge.delta[:count]))
    low, high = np.sort(heights, axis=0)[:, :, None]
    depth = np.minimum(axes["delta"] - low, high - axes["delta"]) / np.diff(axes["delta"])[0]
    is_locked = scan.period.values == period
    assert is_locked.sum() > 200
    assert is_locked[depth > 0.1].all() and not is_locked[depth < -0.1].any()


def test_a_closed_curve_is_followed_round_its_turns_and_marked():
    params = {"twist": 0.08, "c": -0.1, "tilt": 0.5}
    curve = jp.follow(jp.threshold(SPIRAL, "a", (0.2, 3), params=params), "b", (-2, 2), steps=40)
    assert json.loads(curve.ends) == ["closed", "closed"]
    np.testing.assert_allclose(np.hypot(curve.a, curve.b), 1, rtol=1e-9)
    np.testing.assert_allclose(curve.rotation, 0.3 + 0.08 * curve.b, rtol=1e-8)
    names, places = events(curve, "b")
    assert names == ["criticality", "1:3", "1:3", "criticality", "1:4", "1:4"]
    np.testing.assert_allclose(places[:, 0], [0.2, 5 / 12, 5 / 12, 0.2, -5 / 8, -5 / 8], rtol=1e-7)
    plain = curve.isel(arc=curve.event == "")
    assert (plain.supercritical == (plain.b < 0.2)).all()


def test_a_curve_ends_where_its_multipliers_become_real():
    model = jp.models.prey_fecundity("total")
    params = {"F1": lambda p: p.F, "F2": lambda p: p.F, "P": 0.8}
    curve = jp.follow(jp.threshold(model, "F", (2, 50), params=params), "P", (0.1, 0.95), steps=40)
    np.testing.assert_allclose(curve.F, np.exp(2 + 1 / curve.P) / (1 + curve.P), rtol=1e-9)
    np.testing.assert_array_equal(curve.F1, curve.F)
    assert json.loads(curve.ends) == ["1:2", "range"]
    assert (curve.event[0], curve.P[0]) == ("1:2", pytest.approx(0.5, rel=1e-8))


def test_a_fold_curve_passes_its_cusp():
    fold = jp.threshold(CUBIC, "e", (0, -1), params={"a": 0.5, "c": -1})
    curve = jp.follow(fold, "a", (-1, 0.8), steps=40)
    np.testing.assert_allclose(27 * curve.e**2, 4 * curve.a**3, atol=1e-9)
    names, places = events(curve, "a", "e", "x")
    assert names == ["cusp"] and curve.e[0] * curve.e[-1] < 0
    np.testing.assert_allclose(places, [[0, 0, 5]], atol=1e-7)


def test_a_flip_curve_marks_its_change_of_criticality():
    curve = jp.follow(jp.threshold(CUBIC, "a", (-1, -3), params={"c": -0.25}), "b", (0, 1), steps=9)
    names, places = events(curve, "a", "b")
    assert names == ["criticality"]
    np.testing.assert_allclose(places, [[-2, 0.5]], rtol=1e-8)


def test_the_boundary_of_extinction():
    curve = jp.follow(jp.threshold(CONSUMER, "theta", (10, 1)), "delta", (0.1, 1), steps=20)
    growth = curve.delta - 0.01
    np.testing.assert_allclose(curve.theta, 2 / (growth * np.exp(growth)), rtol=1e-9)
    assert json.loads(curve.ends) == ["range", "range"] and (curve.event == "").all()


def test_a_curve_of_cycles_stops_where_any_year_goes_negative():
    # The 2-cycle is origin ± √2 at its threshold.
    for x in (4.5, 5.5):
        found = jp.threshold(CUBIC, "a", (-2.2, -4), params={"c": 0.5}, initial={"x": x}, period=2)
        curve = jp.follow(found, "origin", (0, 6), steps=10)
        assert json.loads(curve.ends) == ["negative", "range"]
        assert curve.origin[0] == pytest.approx(2**0.5, abs=1e-3)


def test_a_curve_survives_a_store(tongues, tmp_path):
    tongues["1/4"].to_netcdf(tmp_path / "edges.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "edges.nc"), tongues["1/4"])


def test_a_branch_goes_round_folds_with_its_stability():
    ds = jp.branch(CUBIC, "e", (-0.3, 0.3), params={"a": 0.48, "c": -1}, initial={"x": 4.5})
    u = ds.x - 5
    np.testing.assert_allclose(ds.e, u**3 - 0.48 * u, atol=1e-9)
    np.testing.assert_allclose(ds.modulus, abs(1.48 - 3 * u**2), atol=1e-5)
    names, places = events(ds, "e", "x")
    assert names == ["fold", "fold"] and ds.end == "range"
    np.testing.assert_allclose(places, [[0.128, 4.6], [-0.128, 5.4]], rtol=1e-9)
    assert (ds.stable == (abs(u) > 0.4 - 1e-9)).all()


def test_a_branch_of_cycles_ends_where_it_halves():
    ds = jp.branch(CUBIC, "a", (2.3, 1), period=2, **LOGISTIC)
    assert ds.x.dims == ("arc", "year") and ds.end == "halved"
    np.testing.assert_allclose(ds.x.sum("year"), ds.a + 2, rtol=1e-8)
    assert ds.a[-1] == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: jp.follow(t, "theta", (1, 2)), "name a second parameter"),
        (lambda t: jp.follow(t, "detla", (0.2, 1)), "did you mean 'delta'"),
        (lambda t: jp.follow(t, "delta", (0.2, 1), within=(1, 2)), "leaves out the threshold"),
        (lambda t: jp.tongue(t, "1/3", "delta", (0.2, 1)), "strong resonance"),
        (lambda t: jp.tongue(t, "0.25", "delta", (0.2, 1)), "p/q"),
        (lambda t: jp.tongue(t, "1/7", "delta", (0.2, 1), steps=5), "no tip in this range"),
        (
            lambda _: jp.tongue(jp.threshold(CONSUMER, "theta", (10, 1)), "1/4", "delta", (0.2, 1)),
            "this threshold is a transcritical point",
        ),
    ],
)
def test_bad_requests(onset, call, message):
    with pytest.raises(ValueError, match=message):
        call(onset)
