"""The long run under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.optimize import minimize
from test_gradients import HARVESTED, LESLIE

import jaxpop as jp


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


def mean(r, h):
    return jp.long_run(HARVESTED, params={"r": r, "h": h})["mean_x"]


def test_a_plain_call_gives_what_classify_does():
    found, point = (f(HARVESTED, params={"r": 2.6}) for f in (jp.long_run, jp.classify))
    assert set(found) == {"kind", "period", "mean_x", "lyapunov", "invasion", "rotation"}
    for name, value in found.items():
        np.testing.assert_array_equal(value, point[name])


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.jacrev])
def test_derivatives_on_cycles_and_on_chaos(double, derivative):
    r = np.array([1.5, 2.4, 2.8, 3.3])
    by_r, by_h = jax.jit(jax.vmap(derivative(mean, (0, 1)), (0, None)))(r, 0.2)
    np.testing.assert_allclose(by_r, [*(-np.log(0.8) / r[:3] ** 2), np.nan], rtol=1e-9)
    np.testing.assert_allclose(by_h, [*(-1 / (0.8 * r[:3])), np.nan], rtol=1e-9)


def test_the_whole_result_can_be_differentiated(double):
    slopes = jax.jacrev(lambda r: jp.long_run(jp.models.logistic(), params={"r": r}))(0.5)
    assert slopes["invasion"] == pytest.approx(2) and slopes["kind"] == 0


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_slope_that_does_not_exist_spoils_no_other(double, derivative):
    # The two exponents tie, and `a` parts them.
    model = jp.Map(
        lambda s, p: (p.a * s.x + p.level, 0.5 * s.y + 1),
        state={"x": 0.0, "y": 0.0},
        params={"a": 0.5, "level": 1.0},
    )

    def figures(v):
        return jp.long_run(model, params={"a": v[0], "level": v[1]})

    slopes = jax.jit(derivative(figures))(np.array([0.5, 1.0]))
    np.testing.assert_allclose(slopes["mean_x"], [4, 2])
    np.testing.assert_allclose(slopes["lyapunov"], [np.nan, 0], atol=1e-12)


def test_a_caller_in_float32():
    value, slope = jax.jit(jax.value_and_grad(mean, 1))(2.4, 0.2)
    assert value.dtype == slope.dtype == np.float32
    np.testing.assert_allclose([value, slope], [1 + np.log(0.8) / 2.4, -1 / 1.92], rtol=1e-6)


def test_second_derivatives_are_nan_and_never_zero(double):
    def in_a_loop(h):
        return jax.lax.scan(lambda total, _: (total + mean(1.5, h), None), 0.0, length=2)[0]

    assert np.isnan(jax.hessian(mean, 1)(1.5, 0.2))
    assert jax.grad(in_a_loop)(0.2) == pytest.approx(-2 / 1.2)
    assert np.isnan(jax.grad(jax.grad(in_a_loop))(0.2))


def test_scipy_and_optimistix_find_the_best_harvest(double):
    def loss(h, _=None):
        return -jnp.sum(h / (1 - h) * mean(0.9, h[0]))

    by_scipy = minimize(
        jax.jit(jax.value_and_grad(loss)), [0.2], jac=True, bounds=[(0, 0.55)], tol=1e-12
    ).x
    by_optimistix = optx.minimise(loss, optx.BFGS(1e-9, 1e-9), jnp.array([0.3])).value
    # The yield is greatest where ln(1 − h) = h − r.
    for h in (by_scipy, by_optimistix):
        np.testing.assert_allclose(np.log(1 - h), h - 0.9, atol=1e-6)


def test_arrays_and_new_names(double):
    A = 2.5 * LESLIE.params["A"]
    right = jp.classify(LESLIE, params={"A": A}, gradients="A").gradient_mean_n.values
    slopes = jax.grad(lambda A: jp.long_run(LESLIE, params={"A": A})["mean_n"])(A)
    np.testing.assert_allclose(slopes.ravel(), right, rtol=1e-12)

    def of_pair(pair):
        params = {"pair": pair, "r": lambda p: p.pair[0], "h": lambda p: p.pair[1]}
        return jp.long_run(HARVESTED, params=params)["mean_x"]

    slopes = jax.grad(of_pair)(np.array([1.5, 0.2]))
    np.testing.assert_allclose(slopes, [-np.log(0.8) / 1.5**2, -1 / 1.2], rtol=1e-9)


def test_the_start_matters_only_through_a_total(double):
    def swap(s, p):
        return s.a + p.k * s.b - 0.1 * s.a, s.b - p.k * s.b + 0.1 * s.a

    model = jp.Map(swap, state={"a": 1.0, "b": 1.0}, params={"k": 0.3})
    slope = jax.grad(lambda a: jp.long_run(model, initial={"a": a})["mean_a"])(2.0)
    assert slope == pytest.approx(0.75)
    assert jax.grad(lambda x: jp.long_run(HARVESTED, initial={"x": x})["mean_x"])(0.3) == 0


def test_noise_gives_standard_errors(double):
    model = jp.Map(
        lambda s, p: 0.5 * s.x + p.level + p.z,
        state={"x": 0.0},
        params={"level": 1.0},
        drivers={"z": jp.Noise()},
    )
    found, slopes = jax.jvp(lambda v: jp.long_run(model, params={"level": v}), (1.0,), (1.0,))
    assert abs(found["mean_x"] - 2) < 4 * found["error_mean_x"]
    assert slopes["mean_x"] == pytest.approx(2) and np.isnan(slopes["error_mean_x"])


def test_datasets_point_to_it():
    with pytest.raises(TypeError, match="long_run"):
        jax.grad(lambda r: jp.classify(HARVESTED, params={"r": r}).mean_x.item())(1.5)
    with pytest.raises(TypeError, match="pass that value in `params`"):
        jax.grad(lambda a: jp.long_run(HARVESTED, params={"h": lambda p: a})["mean_x"])(0.1)
    with pytest.raises(TypeError, match="long_run"):
        jax.jit(lambda h: jp.scan(HARVESTED, {"r": [1.5]}, params={"h": h}))(0.1)
