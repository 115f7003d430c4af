"""Conserved totals, running totals, and maps that preserve area."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpop as jp

TAU = 2 * np.pi


def sirs(t, s, p):
    new = p.beta * (1 + p.swing * jnp.cos(TAU * t)) * s.S * s.I
    return 0.3 * s.R - new, new - 0.5 * s.I - p.deaths * s.I, 0.5 * s.I - 0.3 * s.R, new


SIRS = jp.SeasonalODE(
    sirs,
    state={"S": 0.9, "I": 0.1, "R": 0.0, "cases": 0.0},
    params={"beta": 2.0, "swing": 0.2, "deaths": 0.0},
    populations=("S", "I", "R"),
)


@pytest.mark.slow
def test_an_epidemic_keeps_its_total_and_counts_its_cases():
    ds = jp.classify(SIRS, params={"beta": [2, 2, 0.25], "swing": [0.2, 0, 0]})
    assert (ds.period == 1).all() and (ds.steps < 500).all()
    np.testing.assert_allclose(ds.final_S + ds.final_I + ds.final_R, 1, atol=1e-12)
    assert list(ds.present_I) == [True, True, False]
    infected = 0.75 * 0.3 / 0.8
    np.testing.assert_allclose(ds.gain_cases[1:], [0.5 * infected, 0], rtol=1e-6)
    within_the_total = [[-0.3 - 2 * infected, -0.8], [2 * infected, 0]]
    rate = np.linalg.eigvals(within_the_total).real.max()
    np.testing.assert_allclose(ds.lyapunov[1:], [rate, -0.25], rtol=1e-6)
    assert np.isnan(ds.mean_cases[0])


@pytest.mark.slow
def test_a_threshold_holds_the_total_and_follows_its_size():
    start = {"S": lambda p: p.N - 0.1}
    found = jp.threshold(SIRS, "beta", (0.1, 1), params={"N": 2.0}, initial=start)
    assert found.value == pytest.approx(0.25, rel=1e-6)
    assert found.sensitivity["N"] == pytest.approx(-0.125, rel=1e-5)
    assert np.isnan(found.sensitivity["deaths"])


@pytest.mark.slow
def test_an_outbreak_that_burns_out_has_its_final_size():
    def sir(t, s, p):
        return -3 * s.S * s.I, 3 * s.S * s.I - s.I, s.I

    ds = jp.classify(jp.SeasonalODE(sir, state={"S": 0.99, "I": 0.01, "R": 0}, populations="I"))
    left = brentq(lambda S: np.log(S / 0.99) - 3 * (S - 1), 1e-3, 0.5)
    # On a line of steady states, I must first fall to the least float, which takes 840 years.
    assert ds.kind == jp.Kind.EXTINCT and ds.steps < 5000
    np.testing.assert_allclose([ds.final_S, ds.final_R], [left, 1 - left], rtol=1e-5)


@pytest.mark.slow
def test_a_weighted_total_leaves_curves_and_chaos_as_they_are():
    def delayed(s, p):
        return p.r * s.x * (1 - s.y), s.x

    def with_a_pool(s, p):
        x = p.r * s.x * (1 - s.y) * (s.pool + 2.5 * s.x) / 5
        return x, s.x, s.pool + 2.5 * (s.x - x)

    r, start = np.array([1.5, 2.1, 2.27]), {"x": 0.4, "y": 0.3}
    plain = jp.classify(jp.Map(delayed, state=start, params={"r": 1}), params={"r": r})
    pooled = jp.Map(with_a_pool, state=start | {"pool": 4}, params={"r": 1})
    ds = jp.classify(pooled, params={"r": r})
    assert list(ds.kind) == [jp.Kind.PERIODIC, jp.Kind.QUASIPERIODIC, jp.Kind.CHAOTIC]
    np.testing.assert_allclose(ds.lyapunov[:2], plain.lyapunov[:2], atol=1e-6)
    np.testing.assert_allclose(ds.rotation, plain.rotation, atol=1e-6)
    np.testing.assert_allclose(ds.final_pool + 2.5 * ds.final_x, 5, rtol=1e-11)


@pytest.mark.slow
def test_a_running_total_is_no_obstacle():
    model = jp.Map(
        lambda s, p: (p.r * s.x * (1 - s.x), s.catch + s.x),
        state={"x": 0.3, "catch": 0.0},
        params={"r": 3.2},
    )
    ds = jp.classify(model, params={"r": [3.2, 3.9, 0.9]})
    assert list(ds.period) == [2, 0, 1] and ds.kind[1] == jp.Kind.CHAOTIC
    np.testing.assert_allclose(ds.gain_catch, [4.2 / 6.4, ds.mean_x[1], 0], atol=1e-9)
    whole = float(jp.orbit(model, 1000, params={"r": 0.9}).catch[-1])
    assert ds.final_catch[2] == pytest.approx(whole, rel=1e-6)
    assert jp.threshold(model, "r", (2, 3.3)).value == pytest.approx(3)
    found = jp.attractors(model, {"r": [3.2, 3.9]}, {"x": [0.2, 0.4, 0.7]})
    assert (found["count"] == 1).all()


def test_a_total_that_is_read_once_it_is_large_is_part_of_the_state():
    def quota(s, p):
        taken = jnp.where(s.catch < 5000, 0.1 * s.x, 0)
        return 2 * s.x / (1 + s.x) - taken, s.catch + taken

    assert "gain_catch" not in jp.classify(jp.Map(quota, state={"x": 0.3, "catch": 0.0}))


def standard(s, p):
    momentum = s.p + p.K * jnp.sin(s.q)
    return s.q + momentum, momentum


@pytest.mark.slow
def test_an_elliptic_point_is_a_cycle_and_a_regular_orbit_a_curve():
    model = jp.Map(
        standard, state={"q": np.pi, "p": 0}, params={"K": 0.5}, angles={"q": TAU, "p": TAU}
    )
    p = np.append(0, np.linspace(0.2, 2.9, 40))
    ds = jp.classify(model, initial={"p": p})
    assert ds.period[0] == 1
    assert (ds.kind[1:] == jp.Kind.QUASIPERIODIC).mean() > 0.9
    assert ds.kind[1:].isin([jp.Kind.QUASIPERIODIC, jp.Kind.UNRESOLVED]).all()
    chaos = jp.classify(model, params={"K": 6.0}, initial={"q": 0.1})
    assert chaos.lyapunov == pytest.approx(np.log(3), rel=0.1)


def test_a_neutral_rotation_has_its_rotation_number():
    def turn(s, p):
        cos, sin = jnp.cos(TAU * p.w), jnp.sin(TAU * p.w)
        return cos * s.x - 3 * sin * s.y, sin * s.x / 3 + cos * s.y

    w = np.array([0.1234567, np.sqrt(2) - 1, 0.2, 0.5])
    ds = jp.classify(jp.Map(turn, state={"x": 1, "y": 0.2}, params={"w": 0}), params={"w": w})
    assert list(ds.period) == [0, 0, 5, 2]
    np.testing.assert_allclose(ds.rotation, w, atol=1e-6)
