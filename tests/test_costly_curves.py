"""Invariant curves of large and of costly models, against closed forms and long plain sums."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Kind
from jaxpop.analyses.attractor.evidence import circle

#: What a solver with `rtol=1e-6` leaves of the tolerance, and a budget that suits a costly year.
ROUGH = {"first_round": 8, "max_period": 128, "max_steps": 8192, "exponent_tolerance": 3e-5}


@pytest.fixture
def costly(monkeypatch):
    """Every model counts as costly. Kernels are cached, so no other test may use these models."""
    monkeypatch.setattr(circle, "_COSTLY", 0)


def kicked_rotor(s, p):
    """The dissipative standard map, on a ring in the plane, so that it has no declared angle."""
    angle = jnp.arctan2(s.y, s.x)
    speed = 0.2 * (jnp.hypot(s.x, s.y) - 2) - p.K * jnp.sin(angle)
    angle += 2 * np.pi * p.omega + speed
    return (2 + speed) * jnp.cos(angle), (2 + speed) * jnp.sin(angle)


ROTOR = jp.Map(kicked_rotor, state={"x": 2.0, "y": 0.0}, params={"K": 0.5, "omega": 0.3})
#: K and omega on cycles of periods 38, 43 and 49, whose multipliers are above 0.9.
THIN_TONGUES = [(0.85669759, 0.35842848), (0.8815188, 0.29925062), (0.90041916, 0.33260334)]


def plain_sums(K, omega, steps=8000):
    """The rotor's exponent, rotation number and mean x, with smooth weights after a transient."""
    angle, speed, d_angle, d_speed = 0 * K, 0 * K, 1 + 0 * K, 0 * K
    u, sums = (np.arange(steps) + 0.5) / steps, 0
    weights = np.exp(-1 / (u * (1 - u)))
    for weight in np.concatenate([np.zeros(2000), weights / weights.sum()]):
        x = (2 + speed) * np.cos(angle)
        speed, d_speed = (
            0.2 * speed - K * np.sin(angle),
            0.2 * d_speed - K * np.cos(angle) * d_angle,
        )
        angle, d_angle = (angle + 2 * np.pi * omega + speed) % (2 * np.pi), d_angle + d_speed
        growth = np.hypot(d_angle, d_speed)
        d_angle, d_speed = d_angle / growth, d_speed / growth
        sums = sums + weight * np.array([np.log(growth), omega + speed / (2 * np.pi), x])
    return sums


@pytest.mark.slow
def test_curves_are_confirmed_early_and_neither_long_cycles_nor_weak_chaos_pass_for_them(costly):
    anywhere = np.random.default_rng(0).uniform([0.5, 0], [0.9, 0.5], (2000, 2))
    across = np.array(THIN_TONGUES)[:, None] + np.linspace([0, -2e-6], [0, 2e-6], 40)
    K, omega = np.concatenate([anywhere, *across]).T
    ds = jp.classify(ROTOR, params={"K": K, "omega": omega}, criteria=ROUGH)
    exponent, rotation, mean = plain_sums(K, omega)
    is_curve, is_neutral = ds.kind.values == Kind.QUASIPERIODIC, abs(exponent) < 1e-5
    assert ((exponent < -2e-4) & (exponent > -3e-3)).sum() > 40
    assert ((exponent > 2e-4) & (exponent < 0.03)).any()
    assert abs(exponent[is_curve]).max() < 2e-4
    assert is_curve[:2000][is_neutral[:2000]].mean() > 0.9
    # Without this evidence a curve takes two windows of 256 years, and the rounds before them.
    assert np.median(ds.steps[is_curve]) < 512
    is_known = is_curve & is_neutral & (ds.bands.values == 1)
    # Returns after 33 years or more bracket the rotation to 1e-3, and interpolation does the rest.
    errors = abs(ds.rotation.values - rotation)[is_known]
    assert errors.max() < 2e-4 and np.median(errors) < 1e-6
    np.testing.assert_allclose(ds.mean_x[is_known], mean[is_known], atol=2e-3)


@pytest.mark.slow
def test_a_slow_spiral_is_no_curve_even_if_it_is_small_beside_its_cycle(costly):
    def spiral(s, p):
        x, y = (1 - p.loss) * (s.x - 1), (1 - p.loss) * (s.y - 1)
        cosine, sine = np.cos(2.4), np.sin(2.4)
        return 1 + cosine * x - sine * y, 1 + sine * x + cosine * y, p.gain * jnp.tanh(-s.z)

    model = jp.Map(spiral, state={"x": 1.05, "y": 1.0, "z": 1.0}, params={"loss": 0.0, "gain": 0.5})
    losses = [0, *np.geomspace(5e-5, 1e-2, 12)]
    ds = jp.scan(model, {"loss": losses, "gain": [0.5, 3]}, criteria=ROUGH)
    assert ((ds.kind == Kind.QUASIPERIODIC) == (ds.loss == 0)).all()


@pytest.mark.slow
def test_a_rigid_rotation_of_many_cells_has_its_rotation_number():
    cells = 2 * np.pi * np.arange(600) / 600
    cosine, sine = np.cos(cells), np.sin(cells)

    def wave(s, p):
        x, y = 2 * jnp.mean(s.n * cosine), 2 * jnp.mean(s.n * sine)
        gain, turn = 1.2 - 0.2 * jnp.hypot(x, y), 2 * np.pi * p.rho
        x, y = x * jnp.cos(turn) - y * jnp.sin(turn), x * jnp.sin(turn) + y * jnp.cos(turn)
        return 2 + gain * (x * cosine + y * sine)

    model = jp.Map(wave, state={"n": 2 + cosine}, params={"rho": 0.3})
    ds = jp.scan(model, {"rho": np.sqrt([2, 3, 5, 7]) % 0.5}, criteria={"max_steps": 4096})
    assert (ds.kind == Kind.QUASIPERIODIC).all()
    np.testing.assert_allclose(ds.rotation, ds.rho, atol=1e-6)
