"""Ordinary mistakes that JAX would run in silence, or report in its own words."""

import itertools
import random
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp

COUNTER = itertools.count()


def fills_in(s, p):
    out = np.zeros(2)
    out[0] = p.r * s.n[1]
    return out


def assigns_an_entry(s, p):
    s.n[0] = p.r
    return s.n


def assigns_a_variable(s, p):
    s.n = s.n * p.r
    return s


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s, p: jnp.array([p.r * s.n[2], s.n[0]]), r"index 2 is outside .*test_slips.py:\d+"),
        (lambda s, p: s.n * s.n[-3], "index -3 is outside"),
        (lambda s, p: s.n.at[2].set(p.r), "index 2 is outside"),
        (lambda s, p: s.n * jnp.outer(s.n, s.n)[0, 2], "index 2 is outside"),
        (lambda s, p: s.n * np.random.rand(), "np.random"),
        (lambda s, p: s.n * random.randint(0, 3), "np.random"),
        (lambda s, p: s.n * next(COUNTER), "counter"),
        (lambda s, p: np.random.poisson(s.n), "draws random numbers"),
        (lambda s, p: s.n * p["r"], r"write p\.r"),
        (lambda s, p: s["n"], r"write s\.n"),
        (fills_in, r"in place.*\.at\[k\]"),
        (assigns_an_entry, r"in place.*\.at\[k\]"),
        (assigns_a_variable, r"s\._replace\(n="),
    ],
)
def test_a_slip_is_named(step, message):
    model = jp.Map(step, state={"n": np.ones(2)}, params={"r": 0.5})
    for call in (lambda: jp.classify(model), lambda: jp.threshold(model, "r", (0, 1))):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_table_that_is_shorter_than_the_year_is_named():
    model = jp.SeasonalMap(lambda k, s, p: s.x * jnp.ones(11)[k], 12, state={"x": 1})
    with pytest.raises(ValueError, match="index 11 is outside"):
        jp.orbit(model, 1)


def test_an_index_among_many_only_warns_since_it_may_be_masked():
    k = np.arange(3)
    model = jp.Map(lambda s, p: jnp.where(k < 2, s.n[k + 1], 0), state={"n": [1, 2, 3]})
    with pytest.warns(UserWarning, match="index 3 is outside"):
        np.testing.assert_array_equal(jp.orbit(model, 2).n[1], [2, 3, 0])


@pytest.mark.parametrize("field", [lambda y, t, p: p.r * y * (1 - y), lambda y, t, a, b: a * y])
def test_the_order_of_odeint_is_named(field):
    with pytest.raises(TypeError, match=r"odeint.*field\(t, s, p\)"):
        jp.SeasonalODE(field, state={"y": 0.5}, params={"r": 1})


def test_an_axis_that_looks_like_a_range_keeps_its_meaning_and_warns():
    with pytest.warns(UserWarning, match=r"np.linspace\(1, 3, 100\)"):
        assert jp.scan(jp.models.logistic(), {"r": (1, 3, 100)}).r.values.tolist() == [1, 3, 100]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jp.scan(jp.models.logistic(), {"r": [1, 3, 100]})


def test_a_parameter_named_period_can_be_scanned():
    model = jp.Map(lambda s, p: p.period * s.x * (1 - s.x), state={"x": 0.3}, params={"period": 2})
    values = [2.5, 3.2, 3.5]
    for ds in (
        jp.scan(model, {"period": values}),
        jp.classify(model, params={"period": values}),
        jp.sweep(model, {"period": values}, "period").isel(direction=0),
        jp.maxima(model, {"period": values}),
    ):
        assert (ds.period_.values.tolist(), ds.period.values.tolist()) == (values, [1, 2, 4])
