"""Invariant curves and chaos, against published values and long plain sums."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Kind

CIRCLE = jp.models.circle()


def birkhoff_rotation(omega, K, steps=60_000):
    x, total = np.full_like(omega, 0.1), 0
    u = (np.arange(steps) + 0.5) / steps
    weights = np.exp(-1 / (u * (1 - u)))
    for weight in weights / weights.sum():
        turn = omega - K * np.sin(2 * np.pi * x) / (2 * np.pi)
        x, total = (x + turn) % 1, total + weight * turn
    return total % 1


def test_rotation_numbers_of_the_circle_map():
    omega, K = np.random.default_rng(0).uniform(0, [[1], [0.95]], (2, 300))
    ds = jp.classify(CIRCLE, params={"omega": omega, "K": K})
    assert (ds.kind == Kind.QUASIPERIODIC).sum() > 150
    assert set(ds.kind.values) == {Kind.PERIODIC, Kind.QUASIPERIODIC}
    error = (ds.rotation.values - birkhoff_rotation(omega, K) + 0.5) % 1 - 0.5
    assert np.abs(error).max() < 1e-8
    assert ((ds.rotation >= 0) & (ds.rotation < 1)).all()


def test_the_circle_map_has_its_exact_0_1_tongue():
    omega, K = np.linspace(-0.17, 0.17, 120), np.linspace(0.05, 0.99, 24)
    ds = jp.scan(CIRCLE, {"omega": omega, "K": K})
    inside = np.abs(omega)[:, None] <= K / (2 * np.pi)
    np.testing.assert_array_equal(ds.period == 1, inside)
    assert (ds.rotation.values[inside] == 0).all()
    assert not (ds.kind == Kind.CHAOTIC).any()


def test_an_angle_may_be_wrapped_by_the_model_and_have_any_period():
    def step(s, p):
        return (s.x + 2 * jnp.pi * p.omega - p.K * jnp.sin(s.x)) % (2 * jnp.pi)

    radians = jp.Map(
        step, state={"x": 0.2 * np.pi}, params={"omega": 0.3, "K": 0.8}, angles={"x": 2 * np.pi}
    )
    axes = {"omega": np.linspace(0.01, 0.99, 50)}
    ours, turns = jp.scan(radians, axes), jp.scan(CIRCLE, axes)
    np.testing.assert_array_equal(ours.period, turns.period)
    np.testing.assert_allclose(ours.rotation, turns.rotation, atol=1e-8)


def bent_rotation(s, p):
    """A unit circle that attracts and turns, seen through a bend and a squeeze."""
    x, y = s.u, (s.v - p.bend * s.u**2) / p.width
    gain, turn = 1.2 - 0.2 * jnp.sqrt(x**2 + y**2), 2 * jnp.pi * p.rho
    x, y = (
        gain * (jnp.cos(turn) * x - jnp.sin(turn) * y),
        gain * (jnp.sin(turn) * x + jnp.cos(turn) * y),
    )
    return x, p.width * y + p.bend * x**2


BENT = jp.Map(
    bent_rotation,
    state={"u": 0.5, "v": 0.0},
    params={"rho": 0.3, "bend": 0.0, "width": 1.0},
)


@pytest.mark.parametrize(("bend", "width"), [(0, 1), (1, 0.25)])
def test_a_curve_of_any_shape_has_its_folded_rotation_and_mean(bend, width):
    # The bent curve is a crescent, whose centroid lies outside it.
    rho = np.random.default_rng(1).uniform(0.01, 0.99, 100)
    ds = jp.scan(BENT, {"rho": rho}, params={"bend": bend, "width": width})
    assert (ds.kind == Kind.QUASIPERIODIC).all()
    assert (ds.bands == 1).all()
    np.testing.assert_allclose(ds.rotation, np.minimum(rho, 1 - rho), atol=1e-6)
    np.testing.assert_allclose(ds.mean_v, bend / 2, atol=1e-5)
    np.testing.assert_allclose(ds.max_u, 1, atol=1e-3)
    np.testing.assert_allclose(ds.lyapunov, 0, atol=1e-6)


def test_a_torus_is_quasiperiodic_in_one_piece():
    def step(s, p):
        return s.a + p.first + 0.02 * jnp.sin(2 * jnp.pi * s.b), s.b + 0.5**0.5

    model = jp.Map(step, state={"a": 0, "b": 0}, params={"first": 0.3}, angles={"a": 1, "b": 1})
    first = np.random.default_rng(2).uniform(0.05, 0.95, 30)
    # Very near a resonance, an orbit stays in separate strips for longer than any window.
    i, j = (n.reshape(-1, 1) for n in np.mgrid[1:17, -16:17])
    phases = i * first + j * 0.5**0.5
    first = first[np.abs(phases - phases.round()).min(axis=0) > 2e-4]
    assert len(first) > 20
    ds = jp.scan(model, {"first": first})
    assert (ds.kind == Kind.QUASIPERIODIC).all()
    assert (ds.bands == 1).all()
    np.testing.assert_allclose(ds.rotation, first, atol=1e-8)


def test_published_exponents():
    logistic = jp.classify(jp.models.logistic(), params={"r": 4})
    henon = jp.classify(jp.models.henon())
    assert logistic.kind == henon.kind == Kind.CHAOTIC
    assert logistic.lyapunov == pytest.approx(np.log(2), abs=2e-3)
    assert henon.lyapunov == pytest.approx(0.41922, abs=0.01)
    assert (logistic.mean_x, logistic.max_x) == (
        pytest.approx(0.5, abs=0.02),
        pytest.approx(1, 1e-4),
    )
    assert np.isnan(henon.rotation)


def test_the_bands_of_prey_survival():
    ds = jp.scan(jp.models.prey_survival(), {"F": [24, 25, 27]})
    assert ds.period.values.tolist() == [16, 0, 0]
    assert ds.bands.values.tolist() == [0, 16, 4]
    np.testing.assert_allclose(ds.lyapunov[1:], [0.030, 0.096], atol=0.005)


def test_the_logistic_bands_merge():
    # They merge at 3.6785735, 3.5925722 and 3.5748049; 3.8565 is in the window of period 3.
    ds = jp.scan(jp.models.logistic(), {"r": [3.9, 3.69, 3.67, 3.595, 3.59, 3.5735, 3.8565]})
    assert ds.bands.values.tolist() == [1, 1, 2, 2, 4, 8, 3]


def test_chaos_with_deep_troughs_is_not_taken_for_a_repeating_orbit():
    def delayed(s, p):
        return s.x * jnp.exp(p.r * (1 - 0.05 * s.x - 0.95 * s.y)), s.x

    model = jp.Map(delayed, state={"x": 0.5, "y": 0.4}, params={"r": 1}, populations=("x", "y"))
    ds = jp.scan(model, {"r": np.linspace(3.2, 3.8, 200)})
    assert (ds.kind == Kind.UNRESOLVED).mean() <= 0.02
    assert ds.min_x.min() < 1e-50 and ds.present_x[ds.kind == Kind.CHAOTIC].all()
