"""Exponents far from zero, and maps whose float orbits collapse."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp


@pytest.mark.parametrize(
    ("step", "roles"),
    [
        (lambda s, p: 2 * jnp.minimum(s.x, 1 - s.x), {}),
        (lambda s, p: 2 * jnp.minimum(s.x, 1 - s.x), {"populations": "x"}),
        (lambda s, p: 1 - 2 * jnp.abs(s.x), {}),
        (lambda s, p: 2 * s.x % 1, {}),
        (lambda s, p: 2 * s.x, {"angles": {"x": 1}}),
    ],
)
@pytest.mark.slow
def test_a_slope_of_two_is_chaotic(step, roles):
    ds = jp.classify(jp.Map(step, state={"x": 0.3}, **roles), initial={"x": [0.3, 0.25, 1 / 3]})
    assert (ds.kind == jp.Kind.CHAOTIC).all()
    np.testing.assert_allclose(ds.lyapunov, np.log(2), rtol=1e-3)


def test_a_year_may_stretch_or_shrink_by_hundreds_of_e_folds():
    def step(s, p):
        return jnp.sin(jnp.exp(p.k) * s.x)

    ds = jp.classify(jp.Map(step, state={"x": 0.3}, params={"k": 1}), params={"k": [60, 400, -400]})
    np.testing.assert_allclose(ds.lyapunov, [60 - np.log(2), 400 - np.log(2), -400], atol=0.05)


@pytest.mark.parametrize(
    ("solver", "rates"),
    [(None, [5, 60, 500]), pytest.param(diffrax.Kvaerno5(), [5, 60], marks=pytest.mark.slow)],
)
def test_a_strongly_damped_season_has_its_rate(solver, rates):
    # An implicit solver is there to step across the fastest decays, and does not follow them.
    model = jp.SeasonalODE(
        lambda t, s, p: p.k * (jnp.cos(2 * np.pi * t) - s.x),
        state={"x": 0.3},
        params={"k": 1},
        solver=solver,
    )
    ds = jp.scan(model, {"k": rates})
    np.testing.assert_allclose(ds.lyapunov, -ds.k, rtol=1e-4)
