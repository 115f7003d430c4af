"""Thresholds of autonomous flows."""

import jax
import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Bifurcation
from tests.flows import LORENZ, PREDATION, ROSSLER


@pytest.mark.slow
def test_the_paradox_of_enrichment_and_its_curve():
    found = jp.threshold(PREDATION, "K", (2, 5))
    assert (found.kind, found.supercritical, found.period) == (Bifurcation.HOPF, True, 0)
    assert (found.value, found.sensitivity["m"]) == pytest.approx((3, 8), rel=1e-8)
    curve = jp.follow(found, "m", (0.2, 0.7), steps=20)
    m = curve.m
    np.testing.assert_allclose(curve.K, (1 + m) / (1 - m), rtol=1e-8)
    np.testing.assert_allclose(curve.frequency, np.sqrt(m * (1 - m) / (1 + m)), rtol=1e-8)
    assert curve.kind == "Hopf" and curve.supercritical.all()


@pytest.mark.parametrize("span", [(0.5, 5), (2, 0.5)])
def test_a_predator_invades_or_dies_out(span):
    found = jp.threshold(PREDATION, "K", span)
    assert found.kind == Bifurcation.TRANSCRITICAL and np.isnan(found.frequency)
    assert (found.value, found.sensitivity["m"]) == pytest.approx((1, 4), rel=1e-8)


def test_a_branch_of_equilibria_has_their_eigenvalues():
    ds = jp.branch(PREDATION, "K", (2, 5), steps=10)
    np.testing.assert_allclose(ds.growth, (1 - 3 / ds.K) / 4, atol=1e-6)
    assert ds.K[ds.event == "Hopf"] == pytest.approx(3)
    assert jp.plot.branch(ds).lines


def test_none_in_range_is_told_in_a_flows_terms():
    with pytest.raises(ValueError, match=r"equilibrium is stable.*real part -0\.05;"):
        jp.threshold(PREDATION, "K", (2, 2.5))


@pytest.mark.slow
def test_lorenz():
    assert jp.threshold(LORENZ, "rho", (0.5, 3)).kind == Bifurcation.PITCHFORK
    found = jp.threshold(LORENZ, "rho", (10, 30))
    assert (found.kind, found.supercritical) == (Bifurcation.HOPF, False)
    assert found.value == pytest.approx(470 / 19, rel=1e-9)
    assert found.frequency == pytest.approx(np.sqrt(8 / 3 * (10 + 470 / 19)), rel=1e-8)


@pytest.mark.slow
def test_the_hopf_coefficient_is_the_flows_own():
    # With quadratic terms x² in both equations, Guckenheimer and Holmes's formula gives r' = −r³/4.
    model = jp.Flow(
        lambda s, p: (p.mu * s.x - s.y + s.x**2, s.x + p.mu * s.y + s.x**2),
        state={"x": 0.01, "y": 0.0},
        params={"mu": -0.1},
    )
    # The eigenvector has length 1, so r² = 2 |z|².
    assert jp.threshold(model, "mu", (-0.1, 0.1), period=0).coefficient == pytest.approx(-0.5)


@pytest.mark.slow
def test_a_harvested_stock_folds_under_jit_and_grad():
    model = jp.Flow(
        lambda s, p: p.r * s.x * (1 - s.x) - p.h, state={"x": 0.9}, params={"r": 1.0, "h": 0.0}
    )

    def most(r):
        return jp.threshold(model, "h", (0.0, 2.0), params={"r": r}).value

    assert jp.threshold(model, "h", (0, 2)).kind == Bifurcation.FOLD
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(most)))(np.array([1.0, 3.0]))
    np.testing.assert_allclose([values, slopes], [[0.25, 0.75], [0.25, 0.25]], rtol=1e-8)


@pytest.mark.slow
def test_rosslers_cycles_flip_and_fold_where_scans_change():
    for span, period, kind, beyond in (
        ((2.5, 3.5), 1, Bifurcation.FLIP, 2),
        ((3.2, 4), 2, Bifurcation.FLIP, 4),
        ((5.3, 5), 3, Bifurcation.FOLD, 0),
    ):
        found = jp.threshold(ROSSLER, "c", span, period=period)
        sides = found.value + 2e-3 * np.sign(span[1] - span[0]) * np.array([-1, 1])
        assert found.kind == kind
        assert jp.classify(ROSSLER, params={"c": sides}).period.values.tolist() == [period, beyond]
    low, high = (
        jp.threshold(ROSSLER, "c", span, params={"b": b}, period=3).value for b in (0.199, 0.201)
    )
    assert found.sensitivity["b"] == pytest.approx((high - low) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_a_limit_cycle_gives_birth_to_a_torus():
    def field(s, p):
        first, second = 1 - s.x**2 - s.y**2, p.mu - p.k * s.x**2 - s.u**2 - s.v**2
        return (
            s.x * first - s.y,
            s.x + s.y * first,
            s.u * second - 0.3 * s.v,
            0.3 * s.u + s.v * second,
        )

    model = jp.Flow(
        field, state={"x": 1, "y": 0.1, "u": 0.1, "v": 0.1}, params={"mu": 0.0, "k": 0.4}
    )
    found = jp.threshold(model, "mu", (0, 1))
    assert (found.kind, found.supercritical) == (Bifurcation.NEIMARK_SACKER, True)
    assert (found.value, found.rotation, found.sensitivity["k"]) == pytest.approx(
        (0.2, 0.3, 0.5), rel=1e-5
    )
    curve = jp.follow(found, "k", (0.2, 0.6), steps=5)
    np.testing.assert_allclose(curve.mu, curve.k / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_shrinking_limit_cycle_ends_at_its_hopf_point():
    found = jp.threshold(PREDATION, "K", (4, 2))
    assert (found.kind, found.value) == (Bifurcation.HOPF, pytest.approx(3))
    branch = jp.branch(PREDATION, "K", (4, 2), steps=10)
    assert branch.end == "Hopf" and branch.K[-1] == pytest.approx(3, abs=1e-5)


@pytest.mark.slow
def test_two_limit_cycles_meet_where_a_variable_is_zero_on_the_section():
    def field(s, p):
        square = s.x**2 + s.y**2
        growth = p.mu + p.k * square - square**2
        return growth * s.x - s.y, s.x + growth * s.y

    model = jp.Flow(field, state={"x": 1.0, "y": 0.0}, params={"mu": 0.0, "k": 1.0})
    found = jp.threshold(model, "mu", (0.1, -0.5))
    assert found.kind == Bifurcation.FOLD
    assert (found.value, found.sensitivity["k"]) == pytest.approx((-0.25, -0.5), rel=1e-6)
