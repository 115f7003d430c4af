"""Orbits that leave: each has its own kind, and none has a period."""

import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from jaxpop import Kind


def linear_or_worse(s, p):
    return p.gain * s.x + p.shift + jnp.where(s.x > p.limit, p.poison, 0)


MODEL = jp.Map(
    linear_or_worse,
    state={"x": 1.0},
    params={"gain": 1.0, "shift": 0.0, "limit": 1e300, "poison": lambda p: 1 / p.shift},
)


def test_growth_is_divergent_and_never_chaos():
    ds = jp.scan(MODEL, {"gain": [1e200, 2, -1.5, 1.01, 1.001, 1.0001]}, params={"poison": 0})
    assert ds.kind.values.tolist() == [Kind.DIVERGENT] * 5 + [Kind.UNRESOLVED]
    assert (ds.period == 0).all()


def test_steady_drift_is_neither_a_cycle_nor_a_curve():
    ds = jp.scan(MODEL, {"shift": [1, 1e-3, -1e-6]})
    assert (ds.kind == Kind.UNRESOLVED).all()


def test_nan_from_a_finite_state_is_a_failure_however_late():
    model = jp.Map(
        lambda s, p: s.x + 1 + 0 * jnp.sqrt(p.end - s.x), state={"x": 0}, params={"end": 1}
    )
    ends = np.array([-1, 0.5, 150, 1000, 20_000])
    ds = jp.scan(model, {"end": ends})
    assert (ds.kind == Kind.FAILED).all()
    assert (ds.period == 0).all()
    assert ds.mean_x.isnull().all()
    np.testing.assert_allclose(ds.final_x, np.floor(ends) + 1, atol=0.1)


def test_a_parameter_that_comes_out_nan_fails_its_own_point_only():
    ds = jp.scan(MODEL, {"g": [-1, 0.25]}, params={"gain": lambda p: jnp.sqrt(p.g), "shift": 1})
    assert ds.kind.values.tolist() == [Kind.FAILED, Kind.PERIODIC]


def test_a_population_below_zero_in_any_year_is_infeasible():
    ds = jp.scan(jp.models.logistic(), {"r": [-0.5, 2.0, 4.0001, 5], "x": [0.3, -0.1, 1.2]})
    expected = np.full((4, 3), Kind.INFEASIBLE)
    expected[1, 0] = Kind.PERIODIC
    np.testing.assert_array_equal(ds.kind, expected)


def test_the_henon_map_escapes():
    assert jp.classify(jp.models.henon(), params={"a": 1.6}).kind == Kind.DIVERGENT
