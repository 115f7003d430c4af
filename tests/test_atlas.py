"""Every boundary of a scan, against closed forms, AUTO, finite differences and the pixels."""

import csv
import json
from fractions import Fraction
from itertools import combinations
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial import KDTree

import jaxpop as jp
from jaxpop import Bifurcation, Kind

CONSUMER = jp.models.consumer_resource()
DERIVED = {"theta": lambda p: p.load / (p.delta - p.q)}
WINDOW = {"load": (7.6, 9.6), "delta": (0.15, 1)}


def grid(window, side):
    return {name: np.linspace(*ends, side) for name, ends in window.items()}


def curves_of(atlas, **wanted):
    """Each curve that has these properties, without its padding."""
    first = json.loads(atlas.axes)[0]
    each = (atlas.isel(curve=k) for k in range(atlas.sizes["curve"]))
    chosen = (c for c in each if all(c[name] == value for name, value in wanted.items()))
    return [curve.isel(arc=np.isfinite(curve[first].values)) for curve in chosen]


def skipped(atlas, reason):
    return [each for each in json.loads(atlas.skipped) if each["reason"] == reason]


@pytest.fixture(scope="module")
def showcase():
    ds = jp.scan(CONSUMER, grid(WINDOW, 192), params=DERIVED)
    return ds, jp.boundaries(CONSUMER, ds, 20, params=DERIVED)


def test_the_fold_and_two_flips_of_henons_map():
    model = jp.models.henon()
    ds = jp.scan(model, grid({"a": (-0.5, 1.8), "b": (-0.3, 0.6)}, 32))
    atlas = jp.boundaries(model, ds, max_denominator=2)
    formulas = {
        (Bifurcation.FOLD, 1): np.polynomial.Polynomial([-1, 2, -1]) / 4,
        (Bifurcation.FLIP, 1): np.polynomial.Polynomial([3, -6, 3]) / 4,
        (Bifurcation.FLIP, 2): np.polynomial.Polynomial([5, -6, 5]) / 4,
    }
    assert list(zip(atlas.kind.values, atlas.period.values)) == list(formulas)
    for curve, formula in zip(curves_of(atlas), formulas.values()):
        np.testing.assert_allclose(curve.a, formula(curve.b), atol=1e-9)
        np.testing.assert_allclose(curve.sensitivity_b, formula.deriv()(curve.b), atol=1e-7)
        assert curve.ended == "range" and curve.b.max() == pytest.approx(0.6)
    assert {each["period"] for each in skipped(atlas, "long cycle")} >= {4}


@pytest.mark.slow
def test_the_circle_map_has_both_edges_of_every_tongue_down_to_its_tip():
    model = jp.models.circle()
    ds = jp.scan(model, {"omega": np.linspace(-0.2, 0.55, 48), "K": np.linspace(0, 0.95, 24)})
    atlas = jp.boundaries(model, ds, max_denominator=7)
    edges = curves_of(atlas, tongue="0/1")
    assert sorted(np.sign(edge.omega.mean()) for edge in edges) == [-1, 1]
    for edge in edges:
        np.testing.assert_allclose(abs(edge.omega), edge.K / (2 * np.pi), atol=1e-9)

    def edge_of(ratio, K, sign):
        """The least or greatest omega with a p/q cycle, over its phases."""

        def locked(x):
            def miss(omega):
                y = x
                for _ in range(ratio.denominator):
                    y += omega - K * np.sin(2 * np.pi * y) / (2 * np.pi)
                return y - x - ratio.numerator

            return sign * brentq(miss, -1, 1, xtol=1e-14)

        best = min(np.linspace(0, 1, 200), key=locked)
        return sign * minimize_scalar(locked, bounds=(best - 0.01, best + 0.01)).fun

    ratios = {Fraction(p, q) for q in range(2, 8) for p in range(-1, q)}
    for ratio in (each for each in ratios if each and -0.19 < each < 0.55):
        edges = curves_of(atlas, tongue=str(ratio % 1))
        assert len(edges) == 2, ratio
        tips, tops = ([e.omega[pick(e.K.values)] for e in edges] for pick in (np.argmin, np.argmax))
        np.testing.assert_allclose(tips, float(ratio), atol=1e-8)
        if ratio > 0:
            expected = [edge_of(ratio, 0.95, sign) for sign in (1, -1)]
            np.testing.assert_allclose(sorted(tops), expected, atol=1e-7)


def test_the_showcase_agrees_with_auto(showcase):
    with (Path(__file__).parent / "data" / "auto" / "consumer.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, wanted in (
        ("neimark_sacker", {"kind": Bifurcation.NEIMARK_SACKER, "period": 1}),
        ("fold", {"tongue": "1/4"}),
    ):
        known = [(row["delta"], row["theta"]) for row in rows if row["curve"] == name]
        deltas, thetas = np.array(known, float).T
        curves = (curve.sortby("delta") for curve in curves_of(showcase[1], **wanted))
        found = [CubicSpline(c.delta, c.theta, extrapolate=False)(deltas) for c in curves]
        found = np.fmax.reduce(found)
        is_inside = thetas * (deltas - 0.01) < WINDOW["load"][1]
        assert is_inside.sum() > 4
        np.testing.assert_allclose(found[is_inside], thetas[is_inside], rtol=1e-6)


@pytest.mark.slow
def test_every_tongue_grows_from_its_tip_though_the_scan_is_coarse(showcase):
    coarse = jp.boundaries(CONSUMER, showcase[0].thin(12), 20, params=DERIVED)
    ends = (
        jp.threshold(CONSUMER, "theta", (4 / d, 99), params={"delta": d}) for d in WINDOW["delta"]
    )
    low, high = (end.rotation for end in ends)
    ratios = {Fraction(p, q) for q in range(21) for p in range(1, q) if low < p / q < high}
    assert len(ratios) == 6
    for ratio in ratios:
        tips = [edge.isel(arc=0) for edge in curves_of(showcase[1], tongue=str(ratio))]
        assert [tip.event for tip in tips] == ["tip", "tip"]
        delta = float(tips[0].delta)
        onset = jp.threshold(CONSUMER, "theta", (4 / delta, 99), params={"delta": delta})
        assert (tips[0].theta, float(ratio)) == pytest.approx((onset.value, onset.rotation), 1e-8)
        assert len(curves_of(coarse, tongue=str(ratio))) == 2


def test_no_curve_is_there_twice(showcase):
    for one, other in combinations(curves_of(showcase[1]), 2):
        if one.kind == other.kind and one.period == other.period:
            ends = [
                np.sort([c["load"][0] + c.delta[0], c["load"][-1] + c.delta[-1]])
                for c in (one, other)
            ]
            assert np.ptp(ends, axis=0).max() > 1e-6


@pytest.mark.slow
def test_sensitivities_match_differences(showcase):
    (onset,) = curves_of(showcase[1], kind=Bifurcation.NEIMARK_SACKER, period=1)
    (flip,) = curves_of(showcase[1], kind=Bifurcation.FLIP, period=4)
    fold = min(curves_of(showcase[1], tongue="1/4"), key=lambda edge: edge.delta.min())
    for curve, delta, period, span in (
        (onset, 0.4, 1, (7, 9)),
        (fold, 0.6, 4, (8.6, 8)),
        (flip.isel(arc=flip.stable & (flip["load"] < 9.25)), 0.5, 4, (9.1, 9.3)),
    ):
        at = curve.isel(arc=np.argmin(abs(curve.delta.values - delta)))
        for name, value in {"delta": float(at.delta), "mu_d": 0.5, "q": 0.01}.items():
            given = DERIVED | {"delta": float(at.delta)}
            less, more = (
                jp.threshold(CONSUMER, "load", span, params=given | {name: v}, period=period).value
                for v in (value - 1e-5, value + 1e-5)
            )
            assert at[f"sensitivity_{name}"] == pytest.approx((more - less) / 2e-5, rel=1e-5)


def radius_at(state, period, load, delta):
    """The largest multiplier of the showcase's cycle near a state, in NumPy; NaN if it has none."""

    def image(x):
        j, a = x
        for _ in range(period):
            beta = delta - delta / 40 * a - 0.01
            D = 1 + delta / 40 * j * np.expm1(beta) / beta
            j, a = (
                a * (beta - np.log(D)) / 2,
                (a + load / (delta - 0.01) * j * np.exp(beta) / D) / 2,
            )
        return np.array([j, a])

    for _ in range(12):
        matrix = np.array([image(state + 1e-20j * e).imag * 1e20 for e in np.eye(2)]).T
        state = state - (step := np.linalg.solve(matrix - np.eye(2), image(state) - state))
    return abs(np.linalg.eigvals(matrix)).max() if abs(step).max() < 1e-8 else np.nan


def test_the_borders_of_the_showcase_lie_on_curves_or_are_explained(showcase):
    ds, atlas = showcase
    kind, period, (loads, deltas) = ds.kind.values, ds.period.values, (ds["load"], ds.delta)
    places = [np.interp(atlas[a.name], a, np.arange(len(a))).ravel() for a in (loads, deltas)]
    is_point = np.isfinite(atlas["load"].values.ravel())
    periods = np.repeat(atlas.period.values, atlas.sizes["arc"])[is_point]
    is_flip = np.repeat(atlas.kind.values == Bifurcation.FLIP, atlas.sizes["arc"])[is_point]
    points = np.column_stack(places)[is_point]
    counts = {"on a curve": 0, "long": 0, "still stable": 0, "unexplained": 0}
    for cycle in np.unique(period[kind == Kind.PERIODIC]):
        own = KDTree(points[(periods == cycle) | (is_flip & (2 * periods == cycle))])
        for pixel in np.argwhere((kind == Kind.PERIODIC) & (period == cycle)):
            beside = (pixel + np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])).clip(0, len(loads) - 1)
            if not len(others := beside[period[*beside.T] != cycle]):
                continue
            state = np.array([ds[f"final_{name}"].values[*pixel] for name in "ja"])
            radii = (radius_at(state, cycle, loads[i].item(), deltas[j].item()) for i, j in others)
            if cycle > 20 or own.query(pixel)[0] <= 2:
                counts["long" if cycle > 20 else "on a curve"] += 1
            else:
                # The cycle goes on, and the start has left its basin or gone below zero.
                counts["still stable" if all(r < 1 for r in radii) else "unexplained"] += 1
    assert counts["unexplained"] <= 0.01 * sum(counts.values())
    assert counts["on a curve"] > 2 * counts["still stable"] > 0
    assert skipped(atlas, "stays stable") and skipped(atlas, "negative")


@pytest.mark.slow
def test_the_invasion_and_hopf_curves_of_a_flow():
    model = jp.models.rosenzweig_macarthur()
    atlas = jp.boundaries(model, jp.scan(model, grid({"K": (0.1, 5), "m": (0.1, 0.8)}, 12)))
    assert list(atlas.kind) == [Bifurcation.TRANSCRITICAL, Bifurcation.HOPF]
    invasion, hopf = curves_of(atlas, period=0)
    np.testing.assert_allclose(invasion.K, invasion.m / (1 - invasion.m), rtol=1e-9)
    np.testing.assert_allclose(hopf.K, (1 + hopf.m) / (1 - hopf.m), rtol=1e-9)
    np.testing.assert_allclose(hopf.sensitivity_m, 2 / (1 - hopf.m) ** 2, rtol=1e-7)


def test_a_pitchfork_on_a_geometric_axis_of_a_stored_sweep(tmp_path):
    model = jp.Map(
        lambda s, p: p.gain * p.w[0] * jnp.tanh(p.w[1] * s.x),
        state={"x": 0.3},
        params={"gain": 1.0, "w": np.array([1.0, 0.5])},
    )
    axes = {"w[0]": np.geomspace(0.02, 50, 20), "gain": np.geomspace(20, 0.1, 16)}
    jp.sweep(model, axes, "gain", store=tmp_path / "sweep.zarr")
    (curve,) = curves_of(jp.boundaries(model, tmp_path / "sweep.zarr"))
    assert curve.kind == Bifurcation.PITCHFORK
    np.testing.assert_allclose(curve["w[0]"] * curve.gain, 2, rtol=1e-9)
    np.testing.assert_allclose(curve.sensitivity_w[:, 1], -curve["w[0]"] / 0.5, rtol=1e-8)
    assert abs(np.diff(np.log(curve.gain))).max() < 0.03


def test_a_fold_between_two_steady_states_is_found_by_the_jump():
    model = jp.Map(
        lambda s, p: s.x + (p.e + p.a * s.x - s.x**3) / 10,
        state={"x": 2.0},
        params={"e": 0.0, "a": 1.0},
    )
    ds = jp.scan(model, grid({"e": (-1, 1), "a": (-0.5, 1.5)}, 40))
    (curve,) = curves_of(jp.boundaries(model, ds))
    np.testing.assert_allclose(27 * curve.e**2, 4 * curve.a**3, atol=1e-8)
    (cusp,) = np.flatnonzero(curve.event == "cusp")
    assert (curve.e[cusp], curve.a[cusp]) == pytest.approx((0, 0), abs=1e-7)


def test_an_axis_that_is_named_like_a_variable_of_the_result():
    model = jp.Map(
        lambda s, p: p.period * p.r * s.x * (1 - s.x),
        state={"x": 0.3},
        params={"period": 1, "r": 2},
    )
    ds = jp.scan(model, grid({"period": (0.9, 1.1), "r": (2, 3.1)}, 8))
    (curve,) = curves_of(jp.boundaries(model, ds, 1), period=1)
    np.testing.assert_allclose(curve.period_ * curve.r, 3, rtol=1e-9)


def test_a_scan_with_no_border_has_no_curve():
    ds = jp.scan(CONSUMER, grid({"theta": (8, 9), "delta": (0.45, 0.5)}, 4))
    atlas = jp.boundaries(CONSUMER, ds)
    assert atlas.sizes["curve"] == 0 and "sensitivity_mu_d" in atlas and atlas.skipped == "[]"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: jp.boundaries(CONSUMER, ds), "derived theta as load / "),
        (lambda ds: jp.boundaries(CONSUMER, ds.isel(load=0), params=DERIVED), "this scan has 1"),
        (lambda ds: jp.boundaries(CONSUMER, ds, 0, params=DERIVED), "max_denominator"),
        (lambda ds: jp.boundaries(CONSUMER, ds, params=DERIVED | {"q": 0.1}), "q is 0.01 in the"),
        (lambda ds: jp.boundaries(jp.models.henon(), ds, params=DERIVED), "fingerprints differ"),
        (
            lambda _: jp.boundaries(CONSUMER, jp.scan(CONSUMER, {"j": [1, 2], "theta": [9, 10]})),
            "'j' is a start",
        ),
    ],
)
def test_bad_requests(showcase, call, message):
    with pytest.raises(ValueError, match=message):
        call(showcase[0])
