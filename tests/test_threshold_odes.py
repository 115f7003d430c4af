"""Thresholds of seasonal ODEs, small and large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxpop as jp
from jaxpop import Bifurcation, models

#: Seasonal deaths and crowding, and then a pulse of births that overcompensates.
PULSED = jp.SeasonalODE(
    lambda t, s, p: -p.m * (1 + p.eps * jnp.sin(2 * jnp.pi * t)) * s.x - p.k * s.x**2,
    event=lambda s, p: p.b * s.x * jnp.exp(-s.x),
    state={"x": 1.0},
    params={"b": 3.0, "m": 0.7, "eps": 0.8, "k": 0.02},
    populations=("x",),
)


def derivative(function, at, step=2e-2):
    """Central differences of fourth order: a long step keeps the solver's error out of them."""
    near, far = (function(at * (1 + h)) - function(at * (1 - h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step * at)


def flip_by_scipy(m=0.7, eps=0.8, k=0.02):
    def field(t, both):
        x, slope = both
        deaths = m * (1 + eps * np.sin(2 * np.pi * t))
        return -deaths * x - k * x**2, -(deaths + 2 * k * x) * slope

    def birth_rate_and_multiplier(x):
        end, slope = solve_ivp(field, (0, 1), (x, 1), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        return x * np.exp(end) / end, x * (1 / end - 1) * slope

    x = brentq(lambda x: birth_rate_and_multiplier(x)[1] + 1, 1, 20, xtol=1e-13)
    return birth_rate_and_multiplier(x)[0]


@pytest.mark.slow
def test_a_flip_and_its_gradient_agree_with_scipy():
    def value(**params):
        return jp.threshold(PULSED, "b", (3, 50), params=params).value

    assert value() == pytest.approx(flip_by_scipy(), rel=1e-7)
    for name in ("m", "eps", "k"):
        at = PULSED.params[name]
        with jax.enable_x64(True):
            slope = float(jax.grad(lambda v, name=name: value(**{name: v}))(at))
        for function in (value, flip_by_scipy):
            differences = derivative(lambda v, f=function, name=name: f(**{name: v}), at)
            assert slope == pytest.approx(differences, rel=1e-6)


def test_extinction_depends_on_the_mean_death_rate_alone():
    found = jp.threshold(PULSED, "b", (5, 1))
    assert found.kind == Bifurcation.TRANSCRITICAL
    assert found.value == pytest.approx(np.exp(0.7), rel=1e-7)
    assert found.elasticity == pytest.approx({"m": 0.7, "eps": 0, "k": 0}, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "start", "theta"),
    [
        ({"fast_resource": True}, 10, 16.0232397264),
        ({}, 10, 16.599324),
        ({"resource": "chemostat", "fast_resource": True}, 100, 419.19400),
    ],
)
def test_the_growing_season(options, start, theta):
    def onset(delta):
        model = models.growing_season(**options)
        return jp.threshold(model, "theta", (start, 6 * start), params={"delta": delta})

    found = onset(0.5)
    assert (found.kind, found.supercritical) == (Bifurcation.NEIMARK_SACKER, True)
    assert found.value == pytest.approx(theta, rel=1e-7)
    differences = derivative(lambda delta: onset(delta).value, 0.5)
    assert found.sensitivity["delta"] == pytest.approx(differences, rel=1e-6)


@pytest.mark.slow
def test_the_season_has_the_tongue_of_its_exact_map():
    both = models.growing_season(fast_resource=True), models.consumer_resource()
    onsets = [jp.threshold(model, "theta", (10, 30)) for model in both]
    ode, exact = (jp.tongue(onset, "1/4", "delta", (0.5, 0.75), steps=10) for onset in onsets)
    for name in ("theta", "delta"):
        tips_and_ends = (np.sort(ds[name][:, [0, -1]], axis=0) for ds in (ode, exact))
        np.testing.assert_allclose(*tips_and_ends, rtol=1e-6)


@pytest.mark.slow
def test_the_hopf_point_of_the_unforced_predator_and_prey():
    found = jp.threshold(models.forced_predator_prey(), "b0", (0.6, 0.2), params={"eps": 0})
    assert (found.value, found.supercritical) == (pytest.approx(1 / 3, rel=1e-7), True)


def daphnia_rates(n, F, mu, K):
    """The eigenvalues of the unforced field, written out in NumPy, at a steady state."""
    cells = len(n)
    faces = np.linspace(0.6, 3.5, cells + 1)
    width = 2.9 / cells
    surface, mature = (faces[1:] - width / 2) ** 2 * width, np.clip((faces[1:] - 1.4) / width, 0, 1)

    def field(state):
        n, F = state[:-1], state[-1]
        h = F / (0.164 + F)
        g = 0.11 * (3.5 * h - faces[1:-1])
        flux = np.r_[h * (surface * mature) @ n, g * np.where(g.real > 0, n[:-1], n[1:]), 0]
        return np.r_[
            -np.diff(flux) / width - mu * n, 0.5 * F * (1 - F / K) - 0.007 * h * surface @ n
        ]

    state = np.r_[n, F]
    assert np.abs(field(state)).max() < 1e-5 * state.max()
    rates = np.linalg.eigvals([field(state + 1e-30j * e).imag * 1e30 for e in np.eye(cells + 1)])
    return rates[np.argsort(-rates.real)]


@pytest.mark.slow
def test_the_damped_period_of_daphnia():
    # Unforced, the length of a year is free, and a short one is cheap and hides no whole turns.
    ds = jp.branch(models.daphnia(), "K", (0.5, 0.501), params={"T_f": 1}, steps=1).isel(arc=0)
    assert ds.births == pytest.approx(3.154, abs=5e-4)
    assert 1 / ds.rotation == pytest.approx(27.3, abs=0.1)
    rate = daphnia_rates(ds.n.values, float(ds.F), 0.25, 0.5)[0]
    assert np.log(ds.modulus) == pytest.approx(rate.real, abs=1e-6)
    assert 2 * np.pi * ds.rotation == pytest.approx(abs(rate.imag), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "kind"), [(0.01, Bifurcation.TRANSCRITICAL), (0.7, Bifurcation.NEIMARK_SACKER)]
)
def test_the_existence_and_hopf_curves_of_daphnia(stop, kind):
    # Steps at the limit of stability leave ripples of about rtol, which the field magnifies.
    found = jp.threshold(models.daphnia(rtol=1e-7), "K", (0.5, stop), params={"T_f": 1})
    assert (found.kind, found.supercritical) == (kind, True)
    curve = jp.follow(found, "mu", (0.22, 0.28), steps=2)
    assert curve.mu.values[[0, -1]] == pytest.approx([0.22, 0.28])
    for k in range(curve.sizes["arc"]):
        at = curve.isel(arc=k)
        rate = daphnia_rates(at.n.values, float(at.F), float(at.mu), float(at.K))[0]
        assert rate.real == pytest.approx(0, abs=1e-6)
        assert 2 * np.pi * at.rotation == pytest.approx(abs(rate.imag), abs=1e-6)


@pytest.mark.slow
def test_a_narrow_resonance_is_not_stepped_over():
    def mathieu(t, s, p):
        return s.v, -p.damping * s.v - (p.a - p.q * jnp.cos(2 * t)) * s.x

    params = {"a": 0.5, "damping": 0.01, "q": 0.04}
    model = jp.SeasonalODE(mathieu, np.pi, state={"x": 0.1, "v": 0.0}, params=params)
    found = jp.threshold(model, "a", (0.1, 10))
    # Where SciPy's monodromy matrix (DOP853, 1e-11) first has a multiplier at −1.
    assert (found.kind, found.value) == (jp.Bifurcation.FLIP, pytest.approx(0.98262971, rel=1e-6))
    # To first order the tongue's edges are 1 ± √((q/2)² − damping²).
    narrow = jp.threshold(model, "a", (3.5, 0.1), params={"damping": 0.001, "q": 0.0025})
    assert narrow.value == pytest.approx(1.00075, abs=1e-5)


def test_a_threshold_at_rest_is_sensitive_to_a_forcing_that_is_off():
    # The growth rate when rare is r + eps/2.
    model = jp.SeasonalODE(
        lambda t, s, p: s.x * (p.r + p.eps * jnp.cos(40 * jnp.pi * t + 1) ** 2 - s.x),
        state={"x": 0.5},
        params={"r": 0.5, "eps": 0.0},
        populations="x",
    )
    assert jp.threshold(model, "r", (0.5, -0.5)).sensitivity["eps"] == pytest.approx(-0.5, rel=1e-6)
