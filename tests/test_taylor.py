"""Steps by Taylor series, against repeated differentiation, SciPy and closed forms."""

import functools
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compiled
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.integrate.expansion import Expansion
from jaxpop.integrate.roots import first_rise
from jaxpop.integrate.stepper import SolutionPoint

TAU = 2 * np.pi
MATRIX = np.array([[-1.0, 0.3, 0.2], [0.5, -0.7, 0.1], [0.2, 0.4, -0.9]])

FORMULAS = {
    "products": lambda t, x, y: (x * y - x**3 + jax.lax.square(y), 2 * x * (1 - y) - t),
    "quotients": lambda t, x, y: (x / (1 + y), 1 / x - y**-2 + y / 3),
    "exponentials": lambda t, x, y: (jax.lax.exp(-x * y), jax.lax.expm1(x) - y),
    "logarithms": lambda t, x, y: (jax.lax.log(x + y), jax.lax.log1p(x * y)),
    "powers": lambda t, x, y: (jax.lax.pow(x, y), jax.lax.sqrt(x) + jax.lax.pow(y, 1.7)),
    "waves": lambda t, x, y: (jax.lax.sin(x * t) * jax.lax.cos(3 * t), jax.lax.cos(y + x)),
    "sigmoids": lambda t, x, y: (jax.lax.tanh(x - y), jax.lax.logistic(2 * x) * jax.lax.sin(t)),
}


@functools.cache
def series_and_derivatives(name, order=4):
    """Return functions of (t, x, y) for the series and its tangent, found in two ways."""
    field = FORMULAS[name]

    def by_recurrences(row):
        start = SolutionPoint(row[0], (row[1], row[2]), (row[1], row[2]))
        expansion = Expansion.of(lambda t, state: field(t, *state), start, False)
        return jnp.array(expansion.coefficients(start.phase, start.state, jnp.ones(()), order)).T

    def along_the_flow(function):
        return lambda row: jax.jvp(function, (row,), (jnp.array([1, *field(*row)]),))[1]

    def by_differentiation(row):
        function, terms = lambda row: row[1:], []
        for k in range(order + 1):
            terms.append(function(row) / math.factorial(k))
            function = along_the_flow(function)
        return jnp.stack(terms)

    def with_tangent(function):
        return lambda row, _: jax.jvp(function, (row,), (jnp.array([0, 0.6, -0.8]),))

    return [
        compiled(with_tangent(f), np.ones((1, 3))) for f in (by_recurrences, by_differentiation)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
@given(st.tuples(*[st.floats(0.3, 2)] * 3))
def test_a_series_has_the_terms_of_repeated_differentiation(name, row):
    ours, expected = (f(np.array([row])) for f in series_and_derivatives(name))
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max())


def ode(field, start, **keywords):
    return jp.SeasonalODE(field, state=dict(zip("xyz", start)), params={"n": 3.0}, **keywords)


def taylor_order(model):
    system = FlatSystem(model).linearised()
    with jax.enable_x64(True):
        named = system._named(jnp.ones(system.size), jnp.ones(system.parameter_count))
        return system.model._season(*named, 1.0)[0].method.taylor_order


def many_moves(t, s, p):
    x = s.x
    for _ in range(150):
        x = 0.99 * x[::-1]
    return (x * (1 - s.x),)


AWKWARD = {
    "a steep sigmoid ahead": ode(
        lambda t, s, p: (1.0, jax.nn.sigmoid(3000 * (s.x - 0.63)) - s.y), (0.1, 0.5)
    ),
    "an exponential that overflows": ode(
        lambda t, s, p: (1.0, 1 / (1 + jnp.exp(-1200 * (s.x - 0.63))) - s.y), (0.1, 0.5)
    ),
    "a pulse in time": ode(
        lambda t, s, p: (s.x * 200 * jnp.exp(-(((t - 0.4) / 0.003) ** 2)),), [1.0]
    ),
    "a whole power of what changes sign": ode(lambda t, s, p: (8 * s.y, -8 * s.x**p.n), (1.0, 0.2)),
    "a trough of 1e-150": ode(
        lambda t, s, p: (-1100 * jnp.sin(TAU * t) * s.x - s.x * s.y / (s.x + s.y), s.x**1.5 - s.y),
        (0.5, 1.0),
        populations=("x", "y"),
    ),
    "a pendulum": ode(lambda t, s, p: (9 * s.y, jnp.cos(TAU * t) - 9 * jnp.sin(s.x)), (3.0, 0.4)),
    "a matrix": ode(
        lambda t, s, p: (5 * s.x * (1 + MATRIX @ s.x) - 0.1 * (s.x @ s.x) * jnp.roll(s.x, 1),),
        [np.array([0.2, 0.5, 0.9])],
    ),
    "a long formula": ode(many_moves, [np.array([0.2, 0.5])]),
}


def by_scipy(model, start):
    system = FlatSystem(model)
    # Where the field is zero, SciPy's error estimate is 0 / 0.
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        field = jax.jit(lambda t, x: system.changes(t, x, jnp.array([3.0]))[0][0])
        options = {"rtol": 1e-12, "atol": 1e-250, "max_step": 1e-3}
        return solve_ivp(field, (0, 1), start, "DOP853", **options).y[:, -1]


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_a_year_and_its_tangent_agree_with_scipy(name):
    model = AWKWARD[name]
    assert taylor_order(model)
    system, start = FlatSystem(model).linearised(), np.hstack(list(model.state.values()))
    tangent = start * np.linspace(1, 2, len(start))

    def year(x, n):
        return system.lift(x, n[None]), system.push(x, n[None], jnp.asarray(tangent))

    alone, pushed, image = compiled(year, start[None])(start[None], 3.0).reshape(3, -1)
    expected = by_scipy(model, start)
    np.testing.assert_allclose([alone, pushed], [expected] * 2, rtol=3e-7)
    above, below = (by_scipy(model, start + h * tangent) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(image, (above - below) / 2e-5, rtol=3e-5)


@pytest.mark.slow
def test_a_root_of_zero_grows_if_fed_and_else_stays():
    model = ode(lambda t, s, p: (p.n, jnp.sqrt(s.x), s.z**0.7), (0.0, 1.0, 0.0), populations="z")
    assert taylor_order(model)
    system, start = FlatSystem(model).linearised(), np.array([[0.0, 1.0, 0.0]])
    end = compiled(lambda x, n: system.lift(x, n[None]), start)(start, 4.0)
    np.testing.assert_allclose(end, [[4, 1 + 4 / 3, 0]], rtol=1e-7)


@pytest.mark.slow
def test_the_mean_and_extremes_of_a_year_are_those_of_the_closed_form():
    # The cycle is x = 2 + sin(2πt), and y = x² is measured beside it.
    def field(t, s, p):
        return (TAU * jnp.cos(TAU * t) + 2 + jnp.sin(TAU * t) - s.x,)

    model = ode(field, [1.0], observables={"y": lambda s, p: s.x**2})
    assert taylor_order(model)
    found = jp.classify(model)
    figures = [found[name] for name in ("mean_x", "min_x", "max_x", "mean_y", "min_y", "max_y")]
    np.testing.assert_allclose(figures, [2, 1, 3, 4.5, 1, 9], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("section", [None, lambda s, p: s.x * s.y**2 + s.x**3 - 0.3])
def test_a_loop_takes_the_time_of_the_closed_form(section):
    def hopf(s, p):
        square = s.x**2 + s.y**2
        return s.x * (1 - square) - p.w * s.y, s.y * (1 - square) + p.w * s.x

    model = jp.Flow(hopf, state={"x": 0.3, "y": 0.1}, params={"w": 1.0}, section=section)
    assert taylor_order(model)
    speeds = np.geomspace(0.5, 500, 12)
    found = jp.classify(model, params={"w": speeds})
    np.testing.assert_array_equal(found.period, 1)
    np.testing.assert_allclose(found.duration, TAU / speeds, rtol=1e-7)
    np.testing.assert_allclose(found.lyapunov, -2, rtol=1e-4)


@pytest.mark.parametrize(
    ("phase", "expected", "is_root"),
    [(-0.3, 0.3 / 9, True), (-3.0, 3 / 9, True), (0.5, 0.5, False)],
)
def test_a_step_ends_at_its_first_rise_through_zero(phase, expected, is_root):
    with jax.enable_x64(True):
        first = jnp.sin(phase)
        share, found = first_rise(lambda u: jnp.sin(9 * u + phase), jnp.ones(()), first)
    assert found == is_root
    assert float(share) == pytest.approx(expected, abs=1e-4)


def logistic(t, s, p):
    return (s.x * (1 - s.x),)


@pytest.mark.parametrize(
    "model",
    [
        ode(logistic, [0.5], solver=diffrax.Tsit5()),
        ode(logistic, [0.5], steps=50),
        ode(logistic, [0.5], breaks=[0.5]),
        ode(logistic, [np.full(9, 0.5)]),
        ode(lambda t, s, p: (jnp.minimum(s.x, 1 - s.x),), [0.5]),
        ode(lambda t, s, p: (jnp.arctan(s.x),), [0.5]),
        ode(lambda t, s, p: (jnp.tanh(s.x.astype("float32")),), [0.5]),
        ode(lambda t, s, p: (sum(1 / (k + s.x) for k in range(1, 20)),), [0.5]),
    ],
)
def test_other_fields_and_chosen_solvers_keep_their_runge_kutta_steps(model):
    assert not taylor_order(model)
    assert taylor_order(ode(logistic, [0.5]))
