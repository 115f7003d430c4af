"""Thresholds under grad, jacfwd, jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from normal_forms import CUBIC

import jaxpop as jp
from jaxpop import Bifurcation

CONSUMER = jp.models.consumer_resource()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def central(function, at, step=1e-5):
    return (function(at * (1 + step)) - function(at * (1 - step))) / (2 * step * at)


@pytest.mark.parametrize("name", ["delta", "rho", "mu_d"])
@pytest.mark.slow
def test_derivatives_of_value_rotation_and_state_match_differences(x64, name):
    def numbers(value):
        found = jp.threshold(CONSUMER, "theta", (10, 30), params={name: value})
        return jnp.stack([found.value, found.rotation, *found.state.values()])

    at = CONSUMER.params[name]
    np.testing.assert_allclose(jax.jacrev(numbers)(at), central(numbers, at), rtol=1e-6, atol=1e-9)


def test_a_fold_of_a_cycle_has_a_gradient(x64):
    def value(F):
        model = jp.models.prey_predator(3)
        return jp.threshold(model, "beta", (0.25, 0.5), params={"F": F}, period=3).value

    assert jax.grad(value)(20.0) == pytest.approx(central(value, 20.0), rel=1e-6)


def fold(a, start=0.0, stop=-1.0, x=6.0):
    """At e = −a²/2."""
    return jp.threshold(CUBIC, "e", (start, stop), params={"a": a, "b": -0.5}, initial={"x": x})


def test_the_range_and_the_start_do_not_move_a_threshold(x64):
    slopes = jax.grad(lambda *given: fold(*given).value, (0, 1, 2, 3))(0.6, 0.0, -1.0, 6.0)
    assert slopes == pytest.approx((-0.6, 0, 0, 0), rel=1e-8)


def test_derivatives_that_are_not_computed_are_nan_and_not_zero(x64):
    assert np.isnan(jax.grad(lambda a: fold(a).coefficient)(0.6))


@pytest.mark.slow
def test_under_jit_and_vmap_each_failure_is_none_and_nan(x64):
    rows = {
        # a, b, wall, and the range of e.
        "fold": (0.6, -0.5, 9, 0, -1),
        "flip": (0.6, -0.5, 9, 0, 5),
        "no crossing": (0.6, -0.5, 9, 0, -0.1),
        "no stable cycle": (0.6, -0.5, 9, -0.5, 0),
        "undefined": (0.6, -0.5, 0, 0, -1),
        "not a number": (np.nan, -0.5, 9, 0, -1),
        "no range": (0.6, -0.5, 9, 0, 0),
        "negative": (-0.5, 0, 9, 0, -9),
    }

    def solve(row):
        def value(a):
            params = {"a": a, "b": row[1], "wall": row[2]}
            found = jp.threshold(CUBIC, "e", (row[3], row[4]), params=params)
            return found.value, found

        return jax.jacfwd(value, has_aux=True)(row[0])

    slopes, found = jax.jit(jax.vmap(solve))(jnp.array(list(rows.values())))
    assert list(found.kind) == [Bifurcation.FOLD, Bifurcation.FLIP, *[Bifurcation.NONE] * 6]
    np.testing.assert_allclose(found.value[:2], [-0.18, 1.82], rtol=1e-10)
    np.testing.assert_allclose(slopes[:2], -0.6, rtol=1e-8)
    assert list(found.supercritical) == [False, True, *[False] * 6]
    numbers = [slopes, found.value, found.state, found.multiplier, found.rotation]
    numbers += [found.coefficient, found.sensitivity, found.elasticity]
    assert all(np.isnan(leaf[2:]).all() for leaf in jax.tree.leaves(numbers))

    one, none = (jax.tree.map(lambda leaf, k=k: leaf[k], found) for k in (0, 2))
    curve = jp.follow(one, "a", (0.5, 0.7), steps=4)
    np.testing.assert_allclose(curve.e, -(curve.a**2) / 2, rtol=1e-9)
    with pytest.raises(ValueError, match="batch of thresholds"):
        jp.follow(found, "a", (0.5, 0.7))
    with pytest.raises(ValueError, match="no threshold was found"):
        jp.follow(none, "a", (0.5, 0.7))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.jit])
def test_float32_tracers_are_told_about_x64(transform):
    for is_enabled in (False, True):
        with jax.enable_x64(is_enabled), pytest.raises(TypeError, match="x64"):
            transform(lambda a: fold(a).value)(jnp.float32(0.6))


def test_a_plain_call_is_float64_and_leaves_the_setting_alone():
    with jax.enable_x64(False):
        assert fold(0.6).value == pytest.approx(-0.18, rel=1e-12)
        assert jnp.ones(1).dtype == np.float32


def _closed_over_by_a_derived_value(a):
    return jp.threshold(CUBIC, "e", (0, -1), params={"a": lambda p: a, "b": -0.5}).value


def _closed_over_by_the_model(a):
    model = jp.Map(lambda s, p: a * p.r * s.x * (1 - s.x), state={"x": 0.3}, params={"r": 3.0})
    return jp.threshold(model, "r", (3, 6)).value


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize("value", [_closed_over_by_a_derived_value, _closed_over_by_the_model])
def test_a_traced_value_in_a_closure_is_refused(x64, value, transform):
    with pytest.raises(TypeError, match="pass that value in `params`"):
        transform(value)(0.6)
