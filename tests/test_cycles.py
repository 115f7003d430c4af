"""Cycles and steady states, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop import Kind

LOGISTIC = jp.models.logistic()
DOUBLINGS = np.array([3, 3.4494897, 3.5440904, 3.5644073, 3.5687594])


def test_the_logistic_cascade_to_period_32():
    ds = jp.scan(LOGISTIC, {"r": np.ravel([DOUBLINGS - 5e-5, DOUBLINGS + 5e-5], "F")})
    assert ds.period.values.tolist() == [1, 2, 2, 4, 4, 8, 8, 16, 16, 32]


@given(st.floats(3.001, 3.449))
def test_the_logistic_two_cycle_is_exact(r):
    ds = jp.classify(LOGISTIC, params={"r": r})
    half_width = np.sqrt((r - 3) * (r + 1)) / (2 * r)
    middle = (r + 1) / (2 * r)
    assert (ds.period, ds.rotation, ds.bands) == (2, 0.5, 0)
    expected = [middle - half_width, middle, middle + half_width]
    np.testing.assert_allclose([ds.min_x, ds.mean_x, ds.max_x], expected, rtol=1e-10)
    assert np.exp(2 * ds.lyapunov) == pytest.approx(abs(4 + 2 * r - r * r), abs=1e-8)


def test_extinction_ends_at_the_threshold():
    r = np.array([0.0, 0.5, 0.9995, 1.0005, 1.5])
    ds = jp.scan(LOGISTIC, {"r": r})
    assert ds.kind.values.tolist() == [Kind.EXTINCT] * 3 + [Kind.PERIODIC] * 2
    assert ds.period.values.tolist() == [0, 0, 0, 1, 1]
    np.testing.assert_allclose(ds.mean_x[3:], 1 - 1 / r[3:], rtol=1e-9)
    np.testing.assert_allclose(ds.lyapunov[1:3], np.log(r[1:3]), rtol=1e-9)


def test_exactly_at_a_bifurcation_nothing_wrong_is_said():
    ds = jp.scan(LOGISTIC, {"r": [1.0, 3.0]})
    assert ds.kind.values[0] in (Kind.EXTINCT, Kind.UNRESOLVED)
    assert ds.kind.values[1] == Kind.UNRESOLVED or ds.period.values[1] == 1


def test_a_cycle_longer_than_max_period_is_unresolved():
    ds = jp.scan(LOGISTIC, {"r": [3.55, 3.566]}, criteria=jp.Criteria(max_period=8))
    assert ds.kind.values.tolist() == [Kind.PERIODIC, Kind.UNRESOLVED]
    assert ds.period.values.tolist() == [8, 0]


@pytest.mark.parametrize("budget", [10, 100, 1000, 5000])
def test_a_small_budget_is_kept_and_gives_no_wrong_label(budget):
    axes = {"r": np.linspace(2.5, 3.56, 200)}
    short, full = jp.scan(LOGISTIC, axes, criteria={"max_steps": budget}), jp.scan(LOGISTIC, axes)
    resolved = short.kind.values != Kind.UNRESOLVED
    assert short.steps.max() <= budget
    np.testing.assert_array_equal(short.period[resolved], full.period[resolved])


def test_a_start_on_an_unstable_cycle_is_not_the_attractor():
    # The last two land exactly on 3/4 and on 0.
    starts = {"x": np.array([1 - 1 / 3.2, 1 - 1 / 3.5, 0.75, 0.25, 0.5])}
    ds = jp.classify(LOGISTIC, params={"r": np.array([3.2, 3.5, 4, 4, 4])}, initial=starts)
    assert ds.period.values[:2].tolist() == [2, 4]
    assert ds.kind.values[2:].tolist() == [Kind.CHAOTIC] * 3


def test_underflow_is_not_the_attractor():
    ricker = jp.models.ricker()
    crashed = jp.classify(ricker, params={"r": np.array([1.5, 0.01])}, initial={"x": 1e5})
    assert crashed.period.values.tolist() == [1, 1]
    np.testing.assert_allclose(crashed.mean_x, 1)
    # Every boom ends below the smallest float.
    booming = jp.scan(ricker, {"r": np.linspace(9, 60, 40)})
    assert set(booming.kind.values) <= {Kind.CHAOTIC, Kind.UNRESOLVED}


def test_a_population_that_starts_at_zero_is_left_out():
    model = jp.models.nicholson_bailey()
    alone = jp.classify(model, initial={"P": 0})
    assert (alone.period, alone.mean_H, alone.max_P) == (1, pytest.approx(10), 0)
    assert alone.lyapunov == pytest.approx(np.log(0.5))
    assert jp.classify(model, initial={"P": 1e-200}).min_P > 0.1
    starved = jp.classify(model, params={"c": 0.45})
    assert (starved.period, starved.max_P) == (1, 0)
    assert starved.lyapunov == pytest.approx(np.log(0.9))


def test_newton_does_not_report_a_cycle_that_the_orbit_never_reaches():
    # A stable focus, inside an unstable circle, inside a stable one.
    def step(s, p):
        square = s.x**2 + s.y**2
        gain = 1 - p.pull * (square - 1) * (square - 4) / (4 + square**2)
        c, n = jnp.cos(p.turn), jnp.sin(p.turn)
        return gain * (c * s.x - n * s.y), gain * (n * s.x + c * s.y)

    model = jp.Map(step, state={"x": 0.0, "y": 0.0}, params={"pull": 0.1, "turn": 1.0})
    ds = jp.scan(model, {"x": [0.1, 0.95, 1.05, 3, 10], "pull": np.geomspace(1e-3, 0.3, 12)})
    assert (ds.period[:2] == 1).all()
    assert (ds.kind[2:] == Kind.QUASIPERIODIC).all()
    np.testing.assert_allclose(ds.max_x[2:], 2, rtol=2e-3)


def test_a_conserved_total_does_not_hide_a_steady_state():
    def step(s, p):
        flow = p.beta * s.S * s.I - 0.2 * s.I
        return s.S - flow, s.I + flow

    model = jp.Map(step, state={"S": 0.9, "I": 0.1}, params={"beta": 0.5}, populations=("S", "I"))
    ds = jp.classify(model)
    assert (ds.period, ds.mean_S) == (1, pytest.approx(0.4))


@pytest.mark.slow
def test_a_large_state_has_the_multipliers_of_its_jacobian():
    classes = 40
    model = jp.models.consumer_resource(maturation=classes)
    params = {"mu_d": 0.9, "theta": 1.0, "delta": 0.15}
    ds = jp.classify(model, params=params, initial={"j": 0.01})
    assert ds.period == 1

    def year(x):
        return np.hstack(list(model.advance({"j": x[:-1], "a": x[-1]}, params).values()))

    x = np.append(ds.final_j, ds.final_a)
    jacobian = [(year(x + 1e-6 * e) - year(x - 1e-6 * e)) / 2e-6 for e in np.eye(classes + 1)]
    np.testing.assert_allclose(year(x), x, rtol=1e-9)
    assert ds.lyapunov == pytest.approx(np.log(np.abs(np.linalg.eigvals(jacobian)).max()), abs=1e-6)


def test_a_doubled_two_cycle_makes_two_turns_though_a_slow_variable_peaks_once():
    # y is the part of x that has period 4, which rises and falls once in a cycle.
    def step(s, p):
        return p.r * s.x * (1 - s.x), s.x, s.before, 0.01 * (s.x - s.earlier)

    model = jp.Map(step, state={"x": 0.3, "before": 0, "earlier": 0, "y": 1}, params={"r": 3.5})
    ds = jp.classify(model)
    assert (ds.period, ds.rotation) == (4, 2 / 4)


def test_a_cycle_with_a_nearly_empty_class_is_pinned():
    model = jp.models.growing_season(fast_resource=True, starvation=True)
    ds = jp.classify(model, params={"theta": [19.4, 26.3, 34.8], "delta": [0.77, 1.0, 0.45]})
    assert (ds.kind == Kind.PERIODIC).all() and (ds.steps < 1000).all()
    assert (ds.min_j < 1e-100).all() and ds.present_j.all()
