"""Single orbits of delay equations, and what such a model refuses."""

import math
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delays import BLOWFLIES, SEASONAL, by_scipy, flies, seasonal
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.integrate import history

slow = pytest.mark.slow
LINEAR = jp.Flow(
    lambda s, p, past: -p.a * past(p.tau).x,
    memory="tau",
    state={"x": 1.0},
    params={"a": 1.0, "tau": 1.0},
)


def linear(t, a, tau):
    """The solution of x' = −a x(t − τ) from a history of 1."""
    terms = range(math.floor(t / tau) + 2)
    return sum((-a * (t - (k - 1) * tau)) ** k / math.factorial(k) for k in terms)


@given(st.floats(0.2, 1.5), st.floats(0.6, 1.5), st.floats(0, 12))
def test_the_linear_equation_has_its_closed_form(a, tau, t):
    found = LINEAR.solve(t, params={"a": a, "tau": tau})["x"]
    assert found == pytest.approx(linear(t, a, tau), abs=1e-6, rel=1e-6)


def test_no_delay_is_an_ordinary_equation():
    found = LINEAR.solve([0.5, 3], params={"tau": 0})["x"]
    np.testing.assert_allclose(found, np.exp([-0.5, -3]), rtol=1e-6)


def test_a_solution_has_derivatives_by_the_delay_and_the_start():
    def at_the_end(tau, x):
        return LINEAR.solve(2.5, {"x": x}, {"tau": tau})["x"]

    with jax.enable_x64(True):
        by_delay, by_start = jax.jit(jax.grad(at_the_end, (0, 1)))(1.1, 1.0)
    difference = (linear(2.5, 1, 1.1 + 1e-6) - linear(2.5, 1, 1.1 - 1e-6)) / 2e-6
    assert by_delay == pytest.approx(difference, rel=1e-4)
    assert by_start == pytest.approx(linear(2.5, 1, 1.1), rel=1e-6)


def two_lags(m, t, x, past):
    return -x[0] + 2 * m.tanh(past(0.4)[1]) + m.sin(2 * np.pi * t), 1 - x[1] - 2 * past(1.3)[0]


def seasonal_lag(m, t, x, past):
    return 1.8 * x[0] * (1 - past(0.8 + 0.1 * m.sin(2 * np.pi * t))[0])


def lag_of_the_state(m, t, x, past):
    return 1.5 * x[0] * (1 - past(0.6 + 0.5 * x[0] / (1 + x[0]))[0]) + 0.1 * m.cos(2 * np.pi * t)


def longer_than_a_year(m, t, x, past):
    return 3 * (1 + 0.5 * m.cos(2 * np.pi * t)) * past(2.7)[0] * m.exp(-past(2.7)[0]) - x[0]


def breeding_season(m, t, x, past):
    return m.where(t < 0.4, 9.0, 0.0) * past(0.3)[0] * m.exp(-past(0.3)[0]) - x[0]


@pytest.mark.parametrize(
    ("field", "memory", "keywords", "error"),
    [
        (seasonal_lag, 0.9, {}, 2e-5),
        pytest.param(two_lags, 1.3, {}, 2e-5, marks=slow),
        pytest.param(lag_of_the_state, 1.1, {}, 2e-5, marks=slow),
        pytest.param(longer_than_a_year, 2.7, {}, 2e-5, marks=slow),
        pytest.param(breeding_season, 0.3, {}, 2e-5, marks=slow),
        pytest.param(seasonal_lag, 0.9, {"solver": diffrax.Dopri5()}, 2e-5, marks=slow),
    ],
)
def test_orbits_agree_with_scipy(field, memory, keywords, error):
    state = {"x": 0.5, "y": 0.2} if field is two_lags else {"x": 0.5}
    times = np.linspace(0, 8, 33)
    found = seasonal(field, state, memory=memory, **keywords).solve(times)
    right = by_scipy(field, list(state.values()), 8, 0.1, length=1)(times)
    np.testing.assert_allclose([found[name] for name in state], right, atol=error)


def test_a_history_may_differ_from_the_start():
    model = jp.Flow(
        lambda s, p, past: -past(1).x,
        memory=1,
        history=lambda t, p: p.level + t,
        state={"x": 5.0},
        params={"level": 2.0},
    )
    # x = 5 − t − t²/2 at first, and then the integral of that.
    np.testing.assert_allclose(model.solve([1, 2])["x"], [3.5, 3.5 - 13 / 3], rtol=1e-9)


@slow
def test_arrays_of_lags_give_a_distributed_delay():
    lags, weights = np.polynomial.legendre.leggauss(5)
    lags, weights = 1 + lags / 2, weights / 2

    def field(m, t, x, past):
        return 1.7 * x[0] * (1 - sum(w * past(lag)[0] for lag, w in zip(lags, weights)))

    def patches(s, p, past):
        return 1.7 * s.x * (1 - weights @ past(lags).x)

    times = np.linspace(0, 10, 11)
    found = jp.Flow(patches, memory=1.5, state={"x": np.array([0.5, 0.2])}).solve(times)["x"]
    right = [by_scipy(field, start, 10, 0.2)(times)[0] for start in (0.5, 0.2)]
    np.testing.assert_allclose(found.T, right, atol=1e-5)


@slow
def test_years_and_moments_are_those_of_the_solution():
    right = by_scipy(flies(15, 0.3), 1, 161, 2)
    orbit = jp.orbit(SEASONAL, 3, within=16, discard=1)
    assert set(orbit.data_vars) == {"n"} and orbit.n.dims == ("time",)
    np.testing.assert_allclose(orbit.n, right(orbit.time.values)[0], rtol=2e-5)
    assert SEASONAL.advance()["n"] == pytest.approx(right([40]).item(), rel=1e-6)
    loops = jp.orbit(BLOWFLIES, 3, within=8, params={"tau": [6, 20]})
    for own in (loops.isel(point=k) for k in range(2)):
        right = by_scipy(flies(float(own.tau)), 1, float(own.time[-1]) + 1, 2)
        np.testing.assert_allclose(own.n, right(own.time.values)[0], rtol=2e-5)


@slow
def test_an_event_or_a_trigger_may_change_a_variable_that_is_not_read_late():
    def field(t, s, p, past):
        return s.stock - past(0.25).x, 0.0

    keywords = {"memory": 0.25, "state": {"x": 1.0, "stock": 0.0}}
    halfway = jp.Trigger(lambda t, s, p: t - 0.5, lambda s, p: s._replace(stock=s.stock + 1))
    for model, first in (
        (jp.SeasonalODE(field, 1, lambda s, p: s._replace(stock=s.stock + 1), **keywords), 1),
        (jp.SeasonalODE(field, triggers=halfway, **keywords), 0.5),
    ):

        def right(m, t, x, past, first=first):
            return max(np.floor(t - first + 1), 0) - past(0.25)[0]

        times = [0.75, 1.3, 2.9]
        np.testing.assert_allclose(
            model.solve(times)["x"], by_scipy(right, 1, 3, 0.1)(times)[0], atol=1e-5
        )


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=12), st.sampled_from([1, 2]))
def test_nodes_hold_a_polynomial_exactly(coefficients, blocks):
    polynomial = np.polynomial.Polynomial(coefficients)

    def held(blocks):
        return jnp.asarray(polynomial(np.append(0, history.node_shares(blocks))))

    with jax.enable_x64(True):
        finer, rates = (
            history.with_halved_blocks(held(blocks)),
            history.transport(held(blocks), 2.0),
        )
        np.testing.assert_allclose(finer, held(2 * blocks), atol=1e-12)
    np.testing.assert_allclose(
        rates, -polynomial.deriv()(history.node_shares(blocks)) / 2, atol=1e-10
    )


def test_a_changed_global_is_read_again():
    lag = [1.0]
    model = jp.Flow(lambda s, p, past: -past(lag[0]).x, memory=1, state={"x": 1.0})
    assert model.solve(2)["x"] == pytest.approx(linear(2, 1, 1), abs=1e-7)
    lag[0] = 0.5
    assert model.solve(2)["x"] == pytest.approx(linear(2, 1, 0.5), abs=1e-7)


def test_the_identity_is_that_of_the_equations_at_any_resolution():
    def identity(model):
        return FlatSystem(model).traced.identity.fingerprint

    finer = BLOWFLIES._with_resolution(BLOWFLIES._resolution.finer().precise())
    assert identity(finer) == identity(BLOWFLIES) == "a90927272b8338f1dc218e79cfb3ea03"
    lags = (lambda p: p.tau), (lambda p: p.tau / 2)
    others = [
        jp.Flow(
            lambda s, p, past, f=f: -past(f(p)).x, memory=m, state={"x": 1.0}, params={"tau": 1}
        )
        for f in lags
        for m in ("tau", 2)
    ]
    assert len(set(map(identity, others))) == 4


def decay(s, p, past):
    return -past(p.tau).x


def flow(field=decay, **keywords):
    return jp.Flow(field, **{"memory": 1, "state": {"x": 1.0}, "params": {"tau": 1.0}} | keywords)


def forced(lag=lambda t, p: p.tau, **keywords):
    keywords = {"memory": 1, "state": {"x": 1.0}, "params": {"tau": 1.0}} | keywords
    return jp.SeasonalODE(
        lambda t, s, p, past: jnp.cos(2 * np.pi * t) - past(lag(t, p)).x, **keywords
    )


def test_a_model_with_a_memory_pickles():
    assert pickle.loads(pickle.dumps(flow())).solve(1)["x"] == pytest.approx(0, abs=1e-9)


HALVED = jp.Trigger(lambda t, s, p: s.x - 0.5, lambda s, p: s.x / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: flow(memory=None), "reads the past; give its longest delay"),
        (lambda: flow(lambda s, p: -s.x), r"must be a function of \(s, p, past\)"),
        (lambda: flow(lambda s, p: -s.x, memory=None, nodes=30), "as memory="),
        (lambda: flow(lambda s, p, past: -s.x), "reads nothing from past"),
        (lambda: flow(memory="tua"), "did you mean 'tau'"),
        (lambda: flow(memory=-1), "cannot be -1"),
        (lambda: flow(memory=float("nan")), "memory"),
        (lambda: flow(nodes=0), "nodes"),
        (lambda: flow(history=lambda t: 1.0), r"the history must be a function of \(t, p\)"),
        (lambda: flow(history=lambda t, p: {"y": 1.0}).solve(1), "unknown state variable 'y'"),
        (lambda: flow(lambda s, p, past: past(1).y), "unknown state variable 'y'"),
        (lambda: flow(angles={"x": 1}), "the angle 'x' is read late"),
        (lambda: flow(triggers=HALVED), "a trigger changes 'x'"),
        (lambda: forced(event=lambda s, p: s.x / 2), "the event changes 'x'"),
        (lambda: jp.chain(forced(), forced()), "has a memory"),
        (lambda: jp.scan(flow(), {"tau": [0.5, 1.5]}), r"past\(1.5\), where its memory is 1"),
        (lambda: jp.scan(flow(memory="tau"), {"tau": [-1, 1]}), "cannot be -1"),
        (lambda: flow().solve(1, params={"tau": -0.1}), "a lag counts back"),
        (lambda: jp.threshold(flow(), "tau", (0.5, 2)), "give a longer memory"),
        (lambda: jp.classify(forced(lambda t, p: 1.2 * t)), "give a longer memory"),
        (lambda: jp.classify(flow(), spectrum="all"), "no last exponent"),
        (
            lambda: jp.classify(forced(memory=lambda p: p.z, drivers={"z": jp.Noise()})),
            "the same in every year",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
