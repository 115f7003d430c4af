"""Updates of an array that JAX can run but not differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

import jaxpop as jp
from jaxpop.jaxprs.scatters import with_differentiable_scatters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TWICE = np.array([0, 2, 0])
UPDATES = {
    "apply": lambda x: x.at[TWICE].apply(jnp.sin),
    "multiply": lambda x: x.at[TWICE].multiply(x[::-1]),
    "by a constant": lambda x: x.at[TWICE].multiply(np.array([2.0, 3, 0])),
    "rows": lambda x: jnp.outer(x, x).at[np.array([1, 1]), 1:].multiply(x[:2]),
    "dropped": lambda x: x.at[np.array([1, 7])].multiply(x[0], mode="drop"),
    "clipped": lambda x: x.at[np.array([2, 7])].apply(jnp.sin, mode="clip"),
    "in a loop": lambda x: lax.fori_loop(0, 3, lambda k, x: jax.jit(sine_at)(x, k), x),
}


def sine_at(x, k):
    return x.at[k].apply(jnp.sin)


@pytest.mark.parametrize("name", UPDATES)
def test_the_derivative_is_that_of_finite_differences(name):
    x, way, update = np.array([0.3, 0.7, 1.1]), np.array([1.0, -2, 0.5]), jax.jit(UPDATES[name])
    with jax.enable_x64(True):
        function = jaxpr_as_fun(with_differentiable_scatters(jax.make_jaxpr(update)(x)))
        (value,), (change,) = jax.jit(lambda x: jax.jvp(function, (x,), (way,)))(x)
        np.testing.assert_allclose(value, update(x), 1e-14)
        difference = (update(x + 1e-6 * way) - update(x - 1e-6 * way)) / 2e-6
        np.testing.assert_allclose(change, difference, 1e-8, 1e-9)


@pytest.mark.parametrize("kernel", ["llvm", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_scan_applies_the_function_to_a_parameter_and_to_the_state(kernel):
    def step(s, p):
        return s.n.at[1].apply(jnp.sqrt) * p.r.at[0].apply(jnp.exp) / jnp.array([1 + s.n[0], 1])

    model = jp.Map(step, state={"n": [1.0, 1.0]}, params={"r": [1.0, 2.0]}, populations="n")
    ds = jp.classify(model, kernel=kernel)
    assert ds.final_n.values == pytest.approx([np.e - 1, 4])
    assert ds.lyapunov == pytest.approx(np.log(0.5), rel=1e-12)


@pytest.mark.slow
def test_a_threshold_and_a_switching_field_with_a_repeated_product():
    def step(s, p):
        return s.n.at[np.array([0, 0])].multiply(jnp.exp(p.r / 2 * (1 - s.n[0])))

    def field(t, s, p):
        return s.n.at[np.array([0, 0])].multiply(jnp.sqrt(s.n[0])) * -1 + 4 * (t < 2)

    keywords = {"state": {"n": [0.5]}, "params": {"r": 1.5}}
    assert jp.threshold(jp.Map(step, **keywords), "r", (1, 3)).value == pytest.approx(2)
    assert jp.classify(jp.SeasonalODE(field, **keywords)).lyapunov == pytest.approx(-4, rel=1e-5)


@pytest.mark.slow
def test_any_other_operation_with_no_derivative_is_differenced():
    def step(s, p):
        return (lax.zeta(2.0, s.x) - lax.zeta(2.0, s.x + 1)) ** -0.25  # the square root

    with pytest.warns(UserWarning, match="finite differences"):
        ds = jp.classify(jp.Map(step, state={"x": 0.3}))
    assert ds.lyapunov == pytest.approx(np.log(0.5), rel=1e-6)
