"""One year of each ODE, against SciPy, closed forms and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop import models

TAU = 2 * np.pi


def flow(field, start, length=1.0):
    return solve_ivp(field, (0, length), start, "DOP853", rtol=1e-12, atol=1e-22).y[:, -1]


def flat(state):
    return np.hstack(list(state.values()))


def season_by_scipy(start, chemostat=False, starvation=False, rho=40.0):
    def field(t, y):
        r, j, a, b = y
        g = 0.5 * r - 0.01
        supply = rho * (1 - r) * (1 if chemostat else r)
        if starvation and g < 0:
            return supply - r * (j + a), g * j, 10 * g * a, 10 * g * b
        return supply - r * (j + a), g * j, 0, 10 * g * a

    r, j, a, b = flow(field, [*start, 0])
    return r, 0.5 * b / 10, 0.5 * (a + 10 * j), 0


@pytest.mark.parametrize(
    ("options", "start"),
    [({}, (1, 2, 25)), ({"resource": "chemostat"}, (1, 2, 25)), ({"starvation": True}, (1, 9, 40))],
)
@pytest.mark.slow
def test_the_growing_season_agrees_with_scipy(options, start):
    ours = models.growing_season(**options).advance(dict(zip("rja", start)))
    expected = season_by_scipy(start, "resource" in options, "starvation" in options)
    np.testing.assert_allclose(flat(ours), expected, rtol=1e-7)


def test_the_niche_shift_season_agrees_with_scipy():
    def field(t, y):
        r1, r2, j, _ = y
        grazed = r1 * (40 * (1 - r1) - j - 10), r2 * (40 * (1 - r2) - 10)
        return *grazed, (0.5 * r1 - 0.01) * j, (0.25 * (r1 + r2) - 0.01) * 200

    r1, r2, j, b = flow(field, [1, 1, 3, 0])
    ours = models.niche_shift_season().advance({"j": 3.0, "a": 20.0})
    np.testing.assert_allclose(flat(ours), [r1, r2, b / 20, 10 + 5 * j, 0], rtol=1e-7)


def predator_prey(t, y):
    eaten = 2 * TAU * y[0] * y[1] / (0.3 * (1 + 0.3 * np.sin(TAU * t)) + y[0])
    return TAU * y[0] * (1 - y[0]) - eaten, eaten - TAU * y[1]


@pytest.mark.parametrize(
    ("solving", "tolerance"),
    [
        ({}, 1e-7),
        ({"solver": diffrax.Dopri8(), "rtol": 1e-11}, 1e-10),
        ({"solver": diffrax.Heun()}, 1e-4),
        ({"solver": diffrax.Kvaerno5()}, 1e-6),
        ({"solver": diffrax.KenCarp4()}, 1e-6),
        ({"steps": 64}, 1e-7),
        ({"solver": diffrax.Euler(), "steps": 40_000}, 1e-3),
    ],
)
@pytest.mark.slow
def test_any_solver_agrees_with_scipy(solving, tolerance):
    ours = models.forced_predator_prey(**solving).advance()
    np.testing.assert_allclose(flat(ours), flow(predator_prey, [0.5, 0.2]), rtol=tolerance)


def test_a_deep_trough_keeps_its_relative_accuracy():
    def field(t, y):
        infections = 1800 * (1 + 0.1 * np.cos(TAU * t)) * y[0] * y[2] * 1e-30
        return (
            0.02 - 0.02 * y[0] - infections,
            1e30 * infections - 35.86 * y[1],
            35.84 * y[1] - 100.02 * y[2],
        )

    ours = models.seir().advance({"S": 0.04, "E": 3e-30, "I": 1e-30})
    np.testing.assert_allclose(flat(ours), flow(field, [0.04, 3, 1]) * [1, 1e-30, 1e-30], rtol=1e-6)


@pytest.mark.slow
def test_daphnia_agrees_with_scipy():
    faces = np.linspace(0.6, 3.5, 41)
    x, width = (faces[1:] + faces[:-1]) / 2, faces[1] - faces[0]
    mature = np.clip((faces[1:] - 1.4) / width, 0, 1)

    def field(t, y):
        n, food = y[:-1], y[-1]
        h = food / (0.164 + food)
        g = 0.11 * (3.5 * h - faces[1:-1])
        births = h * width * np.sum(mature * x**2 * n)
        flux = np.r_[births, np.maximum(g, 0) * n[:-1] + np.minimum(g, 0) * n[1:], 0]
        growth = 0.5 * (1 + 0.4 * np.sin(TAU * t / 30)) * food * (1 - food / 0.7)
        return np.r_[-np.diff(flux) / width - 0.25 * n, growth - 0.007 * h * width * x**2 @ n]

    model = models.daphnia(40)
    expected, ours = flow(field, flat(model.state), 30), model.advance(params={"a_f": 0.4})
    np.testing.assert_allclose(ours["n"], expected[:-1], atol=1e-5 * expected.max())
    assert ours["F"] == pytest.approx(expected[-1], rel=1e-5)


@pytest.mark.slow
def test_an_implicit_solver_crosses_a_stiff_season():
    start, params = {"r": 0.5, "j": 2.0, "a": 25.0}, {"rho": 1e6}
    stiff = models.growing_season(solver=diffrax.Kvaerno5()).advance(start, params)
    limit = models.consumer_resource().advance({"j": 2.0, "a": 25.0}, params)
    np.testing.assert_allclose([stiff["j"], stiff["a"]], flat(limit), rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="Kvaerno5"):
        assert np.isnan(models.growing_season().advance(start, params)["a"])


CLOSED_FORMS = {
    "one class": (models.consumer_resource(), models.growing_season(fast_resource=True), {}),
    "three classes": (
        models.consumer_resource(3),
        models.growing_season(fast_resource=True, maturation=3),
        {},
    ),
    "death in the season": (
        models.continuous_death(),
        models.growing_season(fast_resource=True),
        {"mu_d": 1.0, "mu_c": 0.5},
    ),
    "niche shift": (models.niche_shift(), models.niche_shift_season(fast_resource=True), {}),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
@given(j=st.floats(0.01, 5), a=st.floats(0.01, 39.2) | st.just(39.2), theta=st.floats(2, 30))
def test_closed_forms_agree_with_their_odes(name, j, a, theta):
    closed, season, params = CLOSED_FORMS[name]
    expected = closed.advance({"j": j, "a": a}, {"theta": theta})
    ours = season.advance({"j": j, "a": a}, {"theta": theta, **params})
    for variable in "ja":
        np.testing.assert_allclose(ours[variable], expected[variable], rtol=1e-7, atol=1e-8 * a)


def test_starvation_changes_nothing_without_hunger():
    start = {"j": 2.0, "a": 25.0}
    fed, plain = (models.growing_season(starvation=each).advance(start) for each in (True, False))
    np.testing.assert_allclose(flat(fed), flat(plain), rtol=1e-12)


def test_too_coarse_a_fixed_step_is_not_taken_for_the_model():
    with pytest.warns(RuntimeWarning, match="steps=2 is too coarse"):
        assert np.isnan(models.forced_predator_prey(steps=2).advance()["x"])


@pytest.mark.parametrize("solving", [{}, {"steps": 32}, {"solver": diffrax.Kvaerno5()}])
@pytest.mark.slow
def test_gradients_pass_through_the_solver_the_length_and_the_event(solving):
    model = jp.SeasonalODE(
        lambda t, s, p: p.r * s.x * (1 - s.x),
        "T",
        lambda s, p: p.m * s.x,
        state={"x": 0.2},
        params={"r": 2.0, "T": 0.7, "m": 0.5},
        **solving,
    )

    def exact(x, r, T, m):
        return m * x / (x + (1 - x) * jnp.exp(-r * T))

    def ours(x, r, T, m):
        return model.advance({"x": x}, {"r": r, "T": T, "m": m})["x"]

    with jax.enable_x64(True):
        slopes = jax.jit(jax.grad(ours, range(4)))
        # At x = 1 the state is at rest, and only its tangent can set the step.
        for point in ((0.2, 2.0, 0.7, 0.5), (1.0, 6.0, 0.7, 0.5)):
            expected = jax.grad(exact, range(4))(*point)
            np.testing.assert_allclose(slopes(*point), expected, rtol=1e-6, atol=1e-12)


def test_a_chain_runs_its_parts_in_turn():
    summer = jp.SeasonalODE(lambda t, s, p: p.r * s.x, 2.0, state={"x": 1.0}, params={"r": 0.3})
    harvest = jp.Map(lambda s, p: s.x - p.quota, state={"x": 1.0}, params={"quota": 0.5})
    winter = jp.SeasonalMap(lambda k, s, p: s.x / (k + 1), 3, state={"x": 1.0})
    year = jp.chain(summer, harvest, winter)
    assert year.advance({"x": 2.0})["x"] == pytest.approx((2 * np.exp(0.6) - 0.5) / 6)


def test_an_orbit_shows_the_path_within_its_years():
    model = jp.SeasonalODE(lambda t, s, p: s.x, 0.5, lambda s, p: s.x / 2, state={"x": 1.0})
    path = jp.orbit(model, 2, within=4)
    np.testing.assert_allclose(path.time, np.r_[0:5, 4:9] / 8)
    np.testing.assert_allclose(path.x, np.exp(path.time) / 2**path.year, rtol=1e-7)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Dopri8(), diffrax.Heun()])
@pytest.mark.slow
def test_many_named_variables_agree_with_scipy(solver):
    def ring(t, x, p=None):
        return [x[k] * (1 + t - x[k] - x[k - 1] / 2) for k in range(10)]

    start = np.linspace(0.1, 1, 10)
    model = jp.SeasonalODE(ring, state=dict(zip("abcdefghij", start)), solver=solver, rtol=1e-7)
    np.testing.assert_allclose(flat(model.advance()), flow(ring, start), rtol=1e-6)


def test_a_state_at_rest_has_the_derivative_by_a_forcing_that_is_off():
    w = 8 * np.pi
    model = jp.SeasonalODE(
        lambda t, s, p: p.k * (1 - s.x + p.eps * jnp.cos(w * t + 1)),
        state={"x": 1.0},
        params={"k": 1.0, "eps": 0.0},
    )
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda eps, k: model.advance(params={"k": k, "eps": eps})["x"]))
        for k in (0.1, 3.0, 1000.0):
            exact = (k * np.exp(1j) * (1 - np.exp(-k)) / (k + 1j * w)).real
            assert slope(0.0, k) == pytest.approx(exact, rel=2e-6)
