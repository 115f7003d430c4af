"""Long tables of measurements in a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.jaxprs.cost import primitives


def record(rows):
    return np.arange(rows) * 10 / rows, np.random.default_rng(0).uniform(-1, 1, rows)


def season(rate, **keywords):
    return jp.SeasonalODE(
        lambda t, s, p: s.x * (p.r + rate(t, p) - s.x),
        10.0,
        state={"x": 0.5},
        params={"r": 1.0, "T": 10.0},
        populations="x",
        **keywords,
    )


def test_a_field_may_build_an_array_with_arange():
    # Logistic growth at the rate 1.3, from 0.5 for a time of 10.
    model = season(lambda t, p: jnp.sum(p.r * jnp.arange(3.0)) / 10)
    assert model.advance()["x"] == pytest.approx(1.3 / (1 + 1.6 * np.exp(-13)))


@pytest.mark.slow
def test_the_steps_to_a_table_s_rows_do_not_count():
    # Around a cycle, the mean of x is that of the rate of growth.
    times, values = record(3650)
    ds = jp.classify(season(lambda t, p: jnp.interp(t, times, values, period=10), max_steps=500))
    assert ds.period == 1 and ds.mean_x == pytest.approx(1 + values.mean(), rel=1e-7)


@pytest.mark.slow
def test_nor_do_those_to_an_indexed_table_but_all_others_do():
    values = record(5000)[1]
    model = season(lambda t, p: jnp.asarray(values)[(500 * t).astype(int)])
    ds = jp.classify(model, params={"r": [1, 1e5]})
    assert ds.mean_x[0] == pytest.approx(1 + values.mean(), rel=1e-7)
    assert ds.kind[1] == jp.Kind.FAILED


@pytest.mark.slow
def test_a_field_that_switches_without_end_still_fails():
    assert jp.classify(season(lambda t, p: jnp.floor(1e7 * t) % 2)).kind == jp.Kind.FAILED


@pytest.mark.slow
def test_derivatives_pass_through_a_table_that_follows_a_parameter():
    times, values = record(40)
    model = season(lambda t, p: jnp.interp(t, times, values * p.r, period=p.T))
    with jax.enable_x64(True):
        end = jax.jit(lambda r: model.advance(params={"r": r})["x"])
        np.testing.assert_allclose(jax.grad(end)(1.0), (end(1.001) - end(0.999)) / 0.002, 1e-5)


def largest_made_in_a_loop(jaxpr, is_inside=False):
    """The most entries of any array that a result needs, and that a `while` makes at each turn."""
    sizes = [0]
    wanted = {atom for atom in jaxpr.outvars if not isinstance(atom, core.Literal)}
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted.update(a for a in equation.invars if not isinstance(a, core.Literal))
            sizes += [atom.aval.size * is_inside for atom in equation.outvars]
            is_loop = is_inside or equation.primitive.name == "while"
            inner = core.jaxprs_in_params(equation.params)
            sizes += [largest_made_in_a_loop(each, is_loop) for each in inner]
    return max(sizes)


@pytest.mark.parametrize("follows_parameters", [False, True])
def test_no_step_works_on_the_whole_table(follows_parameters):
    times, values = record(520)

    def rate(t, p):
        shift, period = (p.r, p.T) if follows_parameters else (1.0, 10)
        return jnp.interp(t, times, values + shift, period=period)

    with jax.enable_x64(True):
        program = jax.make_jaxpr(FlatSystem(season(rate)).linearised().lift)(np.ones(1), np.ones(2))
    assert 0 < largest_made_in_a_loop(program.jaxpr) < 520
    assert ("sort" in primitives(program.jaxpr)) == follows_parameters
