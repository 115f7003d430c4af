"""Winding numbers, and means on a circle."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp

TAU = 2 * np.pi


def circle(s, p):
    return s.x + p.omega - p.K / TAU * jnp.sin(TAU * (s.x - p.shift))


def driven(step):
    params = {"omega": 0.0, "K": 0.9, "shift": 0.0}
    return jp.Map(step, state={"x": 0.1}, params=params, angles={"x": 1.0})


@pytest.mark.parametrize("step", [circle, lambda s, p: circle(s, p) % 1])
@pytest.mark.slow
def test_tongues_past_one_turn_differ(step):
    omega = np.array([-0.95, 0.05, 1.05, 2.05, 1.5, 0.5, 2.31, -1.5])
    K = np.array([0.9] * 5 + [0, 0, 0])
    ds = jp.classify(driven(step), params={"omega": omega, "K": K + 0 * omega})
    np.testing.assert_allclose(ds.winding_x, [-1, 0, 1, 2, 1.5, 0.5, 2.31, -1.5], atol=1e-9)
    np.testing.assert_allclose(ds.rotation, [0, 0, 0, 0, 0.5, 0.5, 0.31, 0.5], atol=1e-9)


@pytest.mark.slow
def test_each_phase_of_an_ode_has_its_own_winding():
    # Adler's equation slips by √(ω² − K²), and lingers where its speed is least.
    model = jp.SeasonalODE(
        lambda t, s, p: (p.omega - 6 * jnp.sin(s.a), -9.0),
        state={"a": 0.1, "b": 0.0},
        params={"omega": 10.0},
        angles={"a": TAU, "b": TAU},
    )
    ds = jp.classify(model)
    np.testing.assert_allclose([ds.winding_a, ds.winding_b], [8 / TAU, -9 / TAU], rtol=1e-5)
    assert ds.mean_a == pytest.approx(np.pi / 2, rel=1e-3)


def test_the_mean_of_an_angle_is_circular():
    # A 2-cycle on either side of `shift`, and a rigid rotation, which has no direction.
    params = {"shift": [0.0, 0.97, 0], "K": [2.2, 2.2, 0], "omega": [0, 0, np.sqrt(2)]}
    ds = jp.classify(driven(circle), params=params)
    assert list(ds.period) == [2, 2, 0]
    np.testing.assert_allclose(ds.mean_x, [0, 0.97, np.nan], atol=1e-8)
