"""Implicit solvers on stiff problems, against SciPy, closed forms and diffrax's own step."""

import math
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from device_models import assert_same_results
from flows import ROSSLER
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.integrate.newton import inverse_of_iteration_matrix

pytestmark = pytest.mark.slow

TAU = 2 * np.pi


def robertson(t, y, library):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return -slow, slow - fast, fast


def van_der_pol(t, y, library):
    return y[1], 1e6 * ((1 - y[0] ** 2) * y[1] - y[0])


def trough(t, y, library):
    """A fast resource, a consumer that falls to 1e-20, and its short-lived spores."""
    growth = 150 * library.cos(TAU * t + 1.6) * y[0] - y[1]
    return 1e6 * (1 - y[0] - 0.5 * y[0] * y[1]), growth * y[1], 1e6 * (y[1] - y[2])


@pytest.mark.parametrize(
    ("field", "start", "length", "populations"),
    [
        (robertson, [1.0, 0, 0], 1e5, "y"),
        (van_der_pol, [2.0, 0], 1.0, ()),
        (trough, [1, 0.1, 0.1], 0.6, "y"),
    ],
)
def test_a_stiff_season_agrees_with_scipy(field, start, length, populations):
    model = jp.SeasonalODE(
        lambda t, s, p: jnp.stack(field(t, s.y, jnp)),
        length,
        state={"y": start},
        populations=populations,
        solver=diffrax.Kvaerno5(),
    )
    atol = 1e-40 if populations else 1e-9
    expected = solve_ivp(field, (0, length), start, "Radau", args=(np,), rtol=1e-8, atol=atol)
    np.testing.assert_allclose(model.advance()["y"], expected.y[:, -1], rtol=1e-6)


def test_a_stiff_model_has_the_threshold_and_normal_form_of_its_slow_limit():
    def field(t, s, p):
        # The catch follows its target at once, in a unit that keeps it out of the eigenvector.
        target = 2 * TAU * s.x * s.y / (0.4 * (1 + p.eps * jnp.sin(TAU * t)) + s.x)
        eaten = 1e6 * s.catch
        return TAU * s.x * (1 - s.x) - eaten, eaten - TAU * s.y, 1e9 * (1e-6 * target - s.catch)

    state = {"x": 0.5, "y": 0.2, "catch": 1e-6}
    model = jp.SeasonalODE(
        field, state=state, params={"eps": 0.1}, populations=tuple(state), solver=diffrax.Kvaerno5()
    )
    flip = jp.threshold(model, "eps", (0, 0.6))
    limit = jp.threshold(jp.models.forced_predator_prey(), "eps", (0, 0.6), params={"b0": 0.4})
    assert flip.value == pytest.approx(limit.value, rel=1e-6)
    assert flip.coefficient == pytest.approx(limit.coefficient, rel=1e-4)


def fast_prey(t, y, library, r=2.0, eps=0.3):
    food = 1 + eps * library.sin(TAU * t)
    return 1e6 * y[0] * (food - y[0] - 0.2 * y[1]), y[1] * (r * y[0] - y[1])


def test_two_derivatives_agree_with_differences_of_scipy():
    def line(a):
        return {"y": np.array([0.5, 1.0]) * (1 + a)}, {"r": 2 + a, "eps": 0.3 - a}

    def scipy(a):
        start, params = line(a)
        args = np, *params.values()
        return solve_ivp(fast_prey, (0, 1), start["y"], "Radau", args=args, rtol=1e-11, atol=1e-13)

    def with_next_order(function):
        def orders(a):
            lower, higher = jax.jvp(function, (a,), (1.0,))
            return [*lower, higher[-1]]

        return orders

    state, params = line(0.0)
    model = jp.SeasonalODE(
        lambda t, s, p: jnp.stack(fast_prey(t, s.y, jnp, p.r, p.eps)),
        state=state,
        params=params,
        solver=diffrax.Kvaerno5(),
    )
    # The polynomial through seven points gives central differences of every order.
    offsets = 0.02 * np.arange(-3, 4)
    series = np.polynomial.polynomial.polyfit(offsets, [scipy(a).y[:, -1] for a in offsets], 6)
    ours = lambda a: [model.advance(*line(a))["y"]]  # noqa: E731
    with jax.enable_x64(True):
        found = with_next_order(with_next_order(ours))(0.0)
    for order, rtol in enumerate((1e-7, 1e-6, 1e-5)):
        np.testing.assert_allclose(found[order], math.factorial(order) * series[order], rtol)


def test_a_state_at_rest_has_the_derivative_by_a_forcing_that_is_off():
    # Neither the state nor a disturbance of it, which dies at once, calls for short steps.
    model = jp.SeasonalODE(
        lambda t, s, p: p.k * (1 - s.x + p.eps * jnp.cos(4 * TAU * t + 1)),
        state={"x": 1.0},
        params={"k": 1.0, "eps": 0.0},
        solver=diffrax.Kvaerno5(),
    )

    def slope(k):
        return jax.jacfwd(lambda eps: model.advance(params={"k": k, "eps": eps})["x"])(0.0)

    k = np.array([1, 30, 100, 1e4, 1e6])
    exact = k * np.exp(1j) * (1 - np.exp(-k)) / (k + 4j * TAU)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.vmap(slope)(k), exact.real, rtol=1e-6)


def test_a_stiff_flow_returns_to_its_section_on_its_slow_manifold():
    def field(s, p):
        # Rössler's flow, in which w follows a product at once.
        return -s.y - s.z, s.x + 0.2 * s.y, 0.2 + s.w - 2.5 * s.z, 1e8 * (s.x * s.z - s.w)

    model = jp.Flow(field, state={"x": 1.0, "y": 1.0, "z": 0, "w": 0}, solver=diffrax.Kvaerno5())
    end, limit = model.advance(), ROSSLER.advance(params={"c": 2.5})
    expected = [*limit.values(), limit["x"] * limit["z"]]
    np.testing.assert_allclose(list(end.values()), expected, rtol=1e-5)


def test_a_years_mean_has_derivatives_and_a_frame_has_its_exponents():
    # x is logistic, and y follows its square.
    model = jp.SeasonalODE(
        lambda t, s, p: (p.r * s.x * (1 - s.x), p.k * (s.x**2 - s.y)),
        event=lambda s, p: s,
        state={"x": 0.2, "y": 0.04},
        params={"r": 2.0, "k": 30.0},
        solver=diffrax.Kvaerno5(),
    )
    np.testing.assert_allclose(
        jp.classify(model, spectrum="all").exponents.squeeze(), [-2, -30], 1e-4
    )

    def ours(r):
        return FlatSystem(model).survey(jnp.array([0.2, 0.04]), jnp.array([r, 1e8]))[1].mean[1]

    def exact(r):
        end = 1 / (1 + 4 * jnp.exp(-r))
        return (jnp.log(0.8 + 0.2 * jnp.exp(r)) - end + 0.2) / r

    with jax.enable_x64(True):
        np.testing.assert_allclose(*(jax.jvp(f, (2.0,), (1.0,)) for f in (ours, exact)), rtol=1e-4)


def test_a_point_has_the_same_bits_whatever_its_neighbours_iterations():
    model = jp.models.growing_season(solver=diffrax.Kvaerno5())
    together = jp.classify(model, params={"theta": [8, 12, 15], "rho": [1e2, 1e6, 1e9]})
    assert (together.kind == jp.Kind.PERIODIC).all()
    alone = jp.classify(model, params={"theta": [12], "rho": [1e6]})
    assert_same_results(alone, together.isel(point=[1]))


def test_derivatives_cross_a_trigger_and_a_nan_stays_in_its_orbit():
    # x doubles at t = log(2/x), is set to 1, and ends at e x/2. y follows it.
    model = jp.SeasonalODE(
        lambda t, s, p: (s.x, s.x + 1e7 * (s.x - s.y)),
        state={"x": 1.0, "y": 1.0},
        triggers=jp.Trigger(lambda t, s, p: s.x - 2, lambda s, p: (1.0, 1.0)),
        solver=diffrax.Kvaerno4(),
    )

    def value_and_slope(x):
        return jax.jvp(lambda x: model.advance({"x": x, "y": x})["y"], (x,), (1.0,))

    with jax.enable_x64(True):
        found = np.array(jax.vmap(value_and_slope)(np.array([1, np.nan, 1.2])))
    np.testing.assert_allclose(found, np.e / 2 * np.array([[1, np.nan, 1.2], [1, np.nan, 1]]), 1e-6)


def logistic(solver):
    field = lambda t, s, p: 3 * s.x * (1 - s.x) + t  # noqa: E731
    return jp.SeasonalODE(field, state={"x": 0.2}, solver=solver, rtol=0.9, steps=16)


@pytest.mark.parametrize("solver", [diffrax.KenCarp3, diffrax.Sil3, diffrax.ImplicitEuler])
def test_a_users_root_finder_is_called_and_gives_the_same_steps(solver):
    calls = []

    def norm(change):
        calls.append(change)
        return optx.max_norm(change)

    theirs = logistic(solver(root_finder=optx.Newton(1e-12, 1e-12, norm))).advance()["x"]
    assert calls
    assert logistic(solver()).advance()["x"] == pytest.approx(theirs, rel=1e-10)


def test_a_users_tableau_with_an_implicit_first_stage_crosses_a_stiff_season():
    gamma = 1 - 0.5**0.5

    class Alexander(diffrax.AbstractSDIRK):
        tableau: ClassVar = diffrax.ButcherTableau(
            c=np.ones(1),
            b_sol=np.array([1 - gamma, gamma]),
            b_error=np.array([-gamma, gamma]),
            a_lower=(np.array([1 - gamma]),),
            a_diagonal=np.full(2, gamma),
            a_predictor=(np.ones(1),),
            c1=gamma,
        )
        interpolation_cls: ClassVar = diffrax.Kvaerno3.interpolation_cls
        root_finder: optx.AbstractRootFinder = diffrax.Kvaerno3().root_finder
        root_find_max_steps: int = 10

        def order(self, terms):
            return 2

    field = lambda t, s, p: 1 + 1e7 * (1 + t - s.x)  # noqa: E731
    model = jp.SeasonalODE(field, state={"x": 1.0}, solver=Alexander())
    assert model.advance()["x"] == pytest.approx(2, rel=1e-6)


def test_a_users_limit_on_iterations_holds():
    with pytest.warns(RuntimeWarning, match="steps=16"):
        assert np.isnan(logistic(diffrax.Kvaerno3(root_find_max_steps=1)).advance()["x"])


def test_the_inverse_is_accurate_in_any_units():
    jacobian, units = np.random.default_rng(0).normal(size=(6, 6)), 10.0 ** (-30 * np.arange(6))
    ratios = units[:, None] / units
    with jax.enable_x64(True):
        ours = np.array(inverse_of_iteration_matrix(2.0, jacobian * ratios))
    np.testing.assert_allclose(ours / ratios, np.linalg.inv(np.eye(6) - 2 * jacobian), rtol=1e-10)
