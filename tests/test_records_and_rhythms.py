"""The response to drivers that are not random, against closed forms, NumPy and SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from drivers import CAPACITIES, RECORDED
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxpop as jp
from jaxpop import Bifurcation, Kind

TAU = 2 * np.pi
TWO_RHYTHMS = jp.SeasonalODE(
    lambda t, s, p: s.x * (p.r + jnp.sin(TAU * t) / 2 + jnp.cos(TAU * p.phi) / 2 - s.x),
    state={"x": 0.5},
    params={"r": 1.0, "P": 3.0},
    populations="x",
    drivers={"phi": jp.Rhythm("P")},
)
FORCED_RICKER = jp.Map(
    lambda s, p: s.x * jnp.exp(p.r + 0.2 * jnp.cos(TAU * p.phi) - s.x),
    state={"x": 0.5},
    params={"r": 1.0, "P": 2**0.5},
    populations="x",
    drivers={"phi": jp.Rhythm("P")},
)


def recorded_years(r, a=1.0, years=3000):
    """The states, and the logarithms of the slopes."""
    x, states, slopes = 0.5, [], []
    for K in np.resize(CAPACITIES, years) ** a:
        states.append(x)
        slopes.append(np.log(abs(1 - r * x / K)) + r * (1 - x / K))
        x *= np.exp(r * (1 - x / K))
    return np.array(states), np.array(slopes)


def recorded_multiplier(r, a=1.0):
    def years(x):
        slope = 1.0
        for K in np.array(CAPACITIES) ** a:
            x, slope = (
                x * np.exp(r * (1 - x / K)),
                slope * np.exp(r * (1 - x / K)) * (1 - r * x / K),
            )
        return x, slope

    return years(brentq(lambda x: years(x)[0] - x, 0.3, 1.2))[1]


def test_a_record_gives_cycles_and_exponents_per_year():
    ds = jp.scan(RECORDED, {"r": [-0.1, 1.2, 2.05, 3.0]})
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.PERIODIC, Kind.PERIODIC, Kind.CHAOTIC]
    assert float(ds.invasion[0]) == pytest.approx(-0.1)
    for k in (1, 2):
        states, slopes = (each[-240:] for each in recorded_years(float(ds.r[k])))
        assert ds.period[k] == len(np.unique(states.round(8))) and ds.period[k] % 3 == 0
        assert float(ds.lyapunov[k]) == pytest.approx(slopes.mean(), rel=1e-7)
        found = [float(ds[f"{name}_x"][k]) for name in ("mean", "min", "max")]
        assert found == pytest.approx([states.mean(), states.min(), states.max()], rel=1e-8)
    assert float(ds.lyapunov[3]) == pytest.approx(
        recorded_years(3.0, years=60_000)[1].mean(), abs=0.02
    )


def test_a_threshold_under_a_record_has_its_sensitivity():
    def flip(a):
        return brentq(lambda r: recorded_multiplier(r, a) + 1, 2.05, 2.4, xtol=1e-13)

    found = jp.threshold(RECORDED, "r", (1, 2.5))
    assert found.kind == Bifurcation.FLIP and found.period == 3
    assert found.value == pytest.approx(flip(1.0), rel=1e-9)
    assert found.sensitivity["a"] == pytest.approx((flip(1.0001) - flip(0.9999)) / 2e-4, rel=1e-5)
    with pytest.raises(ValueError, match="period must be a multiple of 3"):
        jp.threshold(RECORDED, "r", (1, 2.5), period=2)


@pytest.mark.slow
def test_boundaries_under_a_record_lie_where_the_multiplier_is_minus_one():
    ds = jp.scan(RECORDED, {"r": np.linspace(1.9, 2.4, 16), "a": np.linspace(0.2, 1, 8)})
    curves = jp.boundaries(RECORDED, ds)
    (flip,) = np.flatnonzero((curves.kind == Bifurcation.FLIP) & (curves.period == 3))
    points = curves.isel(curve=flip).dropna("arc", subset=["r"]).isel(arc=slice(None, None, 10))
    multipliers = list(map(recorded_multiplier, points.r.values, points.a.values))
    np.testing.assert_allclose(multipliers, -1, atol=1e-6)
    surface = jp.thresholds(RECORDED, "r", (1, 2.5), {"a": [0.5]})
    assert recorded_multiplier(float(surface.value[0]), 0.5) == pytest.approx(-1)


def test_a_long_record_keeps_an_exponent_that_would_underflow():
    rates = np.random.default_rng(0).uniform(0.01, 0.1, 400)
    model = jp.Map(lambda s, p: 1 + p.c * s.x, state={"x": 1.0}, drivers={"c": jp.Record(rates)})
    ds = jp.classify(model)
    assert ds.period == 400 and float(ds.lyapunov) == pytest.approx(np.log(rates).mean(), rel=2e-3)


@pytest.mark.slow
def test_a_second_rhythm_in_a_field_leaves_the_mean_and_the_exponent():
    ds = jp.scan(TWO_RHYTHMS, {"P": [2**0.5, np.pi, 2.5, 3, 0.25], "r": [1.0, -0.2]})
    alive, dead = ds.isel(r=0), ds.isel(r=1)
    assert alive.kind.values.tolist() == [Kind.QUASIPERIODIC] * 2 + [Kind.PERIODIC] * 3
    assert alive.period.values.tolist() == [0, 0, 5, 3, 1]
    np.testing.assert_allclose([alive.mean_x, alive.lyapunov], [[1] * 5, [-1] * 5], atol=1e-6)
    assert (dead.kind == Kind.EXTINCT).all()
    np.testing.assert_allclose(dead.invasion, -0.2, atol=1e-6)


def test_a_map_under_a_rhythm_has_numpys_exponent():
    ds = jp.scan(FORCED_RICKER, {"r": [-0.01, 0.5, 2.2, 3.0]})
    assert ds.kind.values.tolist() == [Kind.EXTINCT, *[Kind.QUASIPERIODIC] * 2, Kind.CHAOTIC]
    r, x, slopes = ds.r.values, 0.5, 0
    for year in range(61_000):
        rate = r + 0.2 * np.cos(TAU * year / 2**0.5) - x
        slopes += (year >= 1000) * (rate + np.log(np.abs(1 - x))) / 60_000
        x = x * np.exp(rate)
    np.testing.assert_allclose(ds.lyapunov[:3], slopes[:3], atol=1e-3)
    assert float(ds.lyapunov[3]) == pytest.approx(slopes[3], abs=0.02)
    np.testing.assert_allclose(ds.mean_x[1:3], r[1:3], rtol=1e-6)


def test_a_threshold_has_no_slope_by_a_rhythms_period():
    found = jp.threshold(FORCED_RICKER, "r", (0.5, -0.5), params={"P": 2.5})
    assert found.value == pytest.approx(0, abs=1e-9) and np.isnan(found.sensitivity["P"])
    with pytest.raises(ValueError, match="do not repeat"):
        jp.threshold(FORCED_RICKER, "r", (0.5, -0.5))
    with pytest.raises(ValueError, match="'P' sets when the drivers repeat"):
        jp.threshold(FORCED_RICKER, "P", (2, 3))


@pytest.mark.slow
def test_a_curve_moves_with_the_time_through_a_chain():
    times = np.arange(24) * 365 / 12 + 15
    heat = 1 + np.sin(times / 50) / 2
    state = {"x": 1.0}
    summer = jp.SeasonalODE(
        lambda t, s, p: s.x * (p.r - s.x) / 50, 200, state=state, params={"r": 1}
    )
    winter = jp.SeasonalODE(lambda t, s, p: -s.x * p.r / 300, 165, state=state, params={"r": 1})
    model = jp.chain(
        summer,
        winter,
        drivers={"heat": jp.Record(heat, times)},
        params={"r": lambda p: p.heat**2},
        observables={"felt": lambda s, p: p.heat},
    )

    def field(t, x):
        r = np.interp(t, times, heat, period=730) ** 2
        return x * (r - x) / 50 if t % 365 < 200 else -x * r / 300

    exact = solve_ivp(
        field, (0, 1095), [1.0], t_eval=np.arange(4) * 365, rtol=1e-11, atol=0, max_step=1
    )
    np.testing.assert_allclose(jp.orbit(model, 4).x, exact.y[0], rtol=1e-6)
    path = jp.orbit(model, 3, within=8)
    np.testing.assert_allclose(path.felt, np.interp(path.time, times, heat, period=730), rtol=1e-12)


@pytest.mark.slow
def test_a_field_that_follows_a_curve_has_its_mean():
    times = np.arange(24) / 12
    heat = 1 + np.sin(7 * times) / 2
    model = jp.SeasonalODE(
        lambda t, s, p: s.x * (p.heat - s.x),
        state={"x": 1.0},
        drivers={"heat": jp.Record(heat, times)},
    )
    ds = jp.classify(model)
    assert ds.period == 2 and [ds.mean_x, -ds.lyapunov] == pytest.approx(
        [heat.mean()] * 2, rel=1e-6
    )


def test_a_rhythm_moves_with_the_seasons_of_a_map():
    model = jp.SeasonalMap(
        lambda k, s, p: p.phi, 8, state={"x": 0.0}, drivers={"phi": jp.Rhythm(2)}
    )
    path = jp.orbit(model, 3, within=True)
    np.testing.assert_allclose(path.x[1:], np.arange(23) / 16 % 1)


def test_a_series_gives_its_years_or_its_dates():
    def read(series):
        model = jp.SeasonalMap(
            lambda k, s, p: s.x, 2, state={"x": 0.0}, drivers={"v": jp.Record(series)}
        )
        return jp.orbit(model, 3, within=True).v.values

    for index in ([1999, 2000], pd.period_range("1999", periods=2, freq="Y")):
        assert read(pd.Series([5.0, 7.0], index)).tolist() == [5, 5, 7, 7, 5, 5]
    months = pd.Series(np.arange(24.0), pd.date_range("2001-01-01", periods=24, freq="MS"))
    np.testing.assert_allclose(read(months), [0, 6, 12, 18, 0, 6], atol=0.06)


def run_with(record):
    return jp.classify(jp.Map(lambda s, p: p.v, state={"x": 0.0}, drivers={"v": record}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Record([1, np.nan, 2]), "nan in row 1"),
        (lambda: jp.Record([1, None, 2]), "nan in row 1"),
        (lambda: jp.Record([1, "high", 2]), "row 1 is 'high'"),
        (lambda: jp.Record([]), "has none"),
        (lambda: jp.Record([1, 2, 3], [0, 0.5]), "one time for each row"),
        (lambda: jp.Record([1, 2, 3], [0, 0.6, 0.3]), "row 2 has an earlier time than row 1"),
        (lambda: jp.Record([1, 2, 3], [0, 0.5, 0.5]), "row 2 has the same time as row 1"),
        (lambda: jp.Record(range(11), np.delete(np.arange(12) / 12, 4)), "gap before row 4"),
        (lambda: jp.Record(pd.Series([1, 2, 3], [2000, 2001, 2003])), r"gap before row 2 \(2003\)"),
        (lambda: run_with(jp.Record(range(18), np.arange(18) / 12)), "covers 1.5 years.*row 17"),
    ],
)
def test_a_bad_record_is_refused_by_its_row(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
