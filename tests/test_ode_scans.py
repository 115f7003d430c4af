"""Where integration meets classification."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Kind, models
from jaxpop.cli import summary
from jaxpop.dynamics.flat import FlatSystem

SHOWCASE = {"theta": lambda p: p.load / (p.delta - p.q)}


def showcase(model, side):
    axes = {"load": np.linspace(7.6, 9.6, side), "delta": np.linspace(0.15, 1, side)}
    return jp.scan(model, axes, params=SHOWCASE)


def field(t, s, p):
    return p.k * (2 + jnp.sin(2 * jnp.pi * t / p.T) - s.x) + p.burst * s.x**2 + 0 * jnp.log(p.valid)


TRACKER = {
    "state": {"x": 1.0},
    "params": {"k": 3.0, "T": 1.0, "burst": 0.0, "valid": 1.0},
    "observables": {"square": lambda s, p: s.x**2},
}
#: It settles on x = 2 + A sin(ωt − φ), with A = k/√(k² + ω²).
tracker = jp.SeasonalODE(field, "T", **TRACKER)


@pytest.mark.slow
def test_statistics_cover_the_whole_year_of_any_length():
    T = np.array([0.5, 1, 7])
    ds = jp.scan(tracker, {"T": T})
    amplitude = 3 / np.hypot(3, 2 * np.pi / T)
    np.testing.assert_array_equal(ds.period, 1)
    np.testing.assert_allclose(ds.lyapunov, -3 * T, rtol=1e-4)
    np.testing.assert_allclose(ds.mean_x, 2, rtol=1e-6)
    np.testing.assert_allclose(ds.mean_square, 4 + amplitude**2 / 2, rtol=1e-5)
    np.testing.assert_allclose([ds.min_x, ds.max_x], [2 - amplitude, 2 + amplitude], rtol=1e-4)
    np.testing.assert_allclose(ds.pulse_interval_x, T, rtol=1e-6)
    peaks = jp.maxima(tracker, {"T": T}, years=3).maxima_x
    np.testing.assert_allclose(peaks, np.repeat(2 + amplitude[:, None], 3, axis=1), rtol=1e-5)


def test_a_bad_field_costs_only_its_own_points():
    params = {"k": [3, 3, 3, 1e7, 3], "burst": [0, 50, 0, 0, 0], "valid": [1, 1, -1, 1, 1]}
    ds = jp.classify(tracker, params=params)
    np.testing.assert_array_equal(ds.kind, [Kind.PERIODIC, *[Kind.FAILED] * 3, Kind.PERIODIC])
    assert ds.mean_x[0] == ds.mean_x[4] == jp.classify(tracker).mean_x
    found = summary.summarise(jp.scan(tracker, {"k": [3, 1e7, 1e8]}))
    assert found["kinds"]["failed"] == 2
    assert "try solver=diffrax.Kvaerno5()" in "".join(summary.advice(found))


@pytest.mark.slow
def test_an_implicit_solver_scans_stiff_points_beside_broken_ones():
    model = jp.SeasonalODE(field, "T", solver=diffrax.Kvaerno5(), **TRACKER)
    ds = jp.classify(model, params={"k": [3, 1e7, 3], "valid": [1, 1, -1]})
    np.testing.assert_array_equal(ds.kind, [Kind.PERIODIC, Kind.PERIODIC, Kind.FAILED])
    assert ds.max_x[1] == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_the_fast_season_has_the_attractors_of_its_closed_form():
    exact = showcase(models.consumer_resource(), 128)
    ours = showcase(models.growing_season(fast_resource=True), 128)
    assert ((ours.kind == exact.kind) & (ours.period == exact.period)).mean() >= 0.995


@pytest.mark.parametrize(
    ("along", "solver"), [("push", None), ("lift", None), ("lift", diffrax.Kvaerno5())]
)
@pytest.mark.slow
def test_a_tangent_whose_slope_jumps_at_a_kink_matches_its_closed_form(along, solver):
    def field(t, s, p):
        return {"x": 1.0, "y": 1e9 * jnp.maximum(s.x - 1, 0)}

    system = FlatSystem(jp.SeasonalODE(field, state={"x": 0.3, "y": 1e9}, solver=solver))
    with jax.enable_x64():
        x, theta, tangent = jnp.array([0.3, 1e9]), jnp.zeros(0), jnp.array([1.0, 0.0])
        if along == "push":
            end, pushed = system.push(x, theta, tangent)
        else:
            end, pushed = jax.jvp(lambda x: system.lift(x, theta), (x,), (tangent,))
    np.testing.assert_allclose(end, [1.3, 1e9 * (1 + 0.3**2 / 2)], rtol=1e-6)
    np.testing.assert_allclose(pushed, [1, 0.3e9], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fast_resource", [False, True])
def test_with_starvation_no_point_is_infeasible(fast_resource):
    ds = showcase(models.growing_season(fast_resource=fast_resource, starvation=True), 32)
    assert not ds.kind.isin([Kind.INFEASIBLE, Kind.FAILED]).any()


def test_measles_doubles_its_period_and_survives_its_troughs():
    ds = jp.scan(models.seir(), {"beta1": [0.05, 0.2, 0.265, 0.28]})
    np.testing.assert_array_equal(ds.period[:2], [1, 2])
    assert ds.kind.isin([Kind.PERIODIC, Kind.CHAOTIC]).all()
    assert ds.period[2] != 2
    assert 0 < ds.min_I.min() < 1e-7


def drift(t, s, p):
    flux = 100 * jnp.append(1.0, s.n)
    return flux[:-1] - flux[1:] - p.death * s.n - p.harvest


@pytest.mark.slow
def test_ripples_in_the_empty_classes_of_a_bloom_are_not_a_negative_population():
    model = jp.SeasonalODE(
        drift,
        1.0,
        state={"n": np.full(12, 1e-6)},
        params={"death": 1000.0, "harvest": 0.0},
        populations=("n",),
        rtol=1e-4,
    )
    death = np.geomspace(200, 2000, 12)
    ds = jp.scan(model, {"harvest": [0, 10], "death": death})
    exact = (100 / (100 + death[:, None])) ** np.arange(1, 13)
    assert (ds.period[0] == 1).all()
    np.testing.assert_allclose(ds.final_n[0], exact, atol=1e-4)
    assert (ds.kind[1] == Kind.INFEASIBLE).all()
