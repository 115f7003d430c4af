"""Gradients of cycles and equilibria, against closed forms and differences of SciPy's runs."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxpop as jp
from jaxpop.cli import main

HARVESTED = jp.Map(
    lambda s, p: s.x * (1 - p.h) * jnp.exp(p.r * (1 - s.x)),
    state={"x": 0.5},
    params={"r": 2.0, "h": 0.2},
    populations="x",
)
LESLIE = jp.Map(
    lambda s, p: p.A @ s.n / (1 + jnp.sum(s.n)),
    state={"n": np.ones(3)},
    params={"A": np.array([[0.1, 1.5, 2.0], [0.4, 0, 0], [0, 0.5, 0.3]])},
    populations="n",
)


def differences(function, point, step):
    """Fourth-order central differences by each entry of `point`, along a last axis."""

    def along(unit):
        a, b, c, d = (np.asarray(function(point + k * step * unit)) for k in (-2, -1, 1, 2))
        return (a - 8 * b + 8 * c - d) / (12 * step)

    return np.stack([along(unit) for unit in np.eye(len(point))], axis=-1)


def test_the_mean_of_every_cycle_of_a_harvested_ricker_map():
    axes = {"r": np.linspace(0.6, 3.6, 61), "h": np.linspace(0.05, 0.4, 8)}
    ds = jp.scan(HARVESTED, axes, gradients="all")
    is_cycle, is_chaotic = ds.kind == jp.Kind.PERIODIC, ds.kind == jp.Kind.CHAOTIC
    assert {1, 2, 4, 8} <= set(ds.period.values.ravel()) and is_chaotic.any()
    assert ds.parameter.values.tolist() == ["r", "h"]
    right = xr.concat([-np.log(1 - ds.h) / ds.r**2, -1 / (ds.r * (1 - ds.h))], "parameter")
    error = abs(ds.gradient_mean_x - right).where(is_cycle, 0)
    assert error.max(skipna=False) < 1e-9
    assert (ds.gradient_rotation.where(is_cycle, 0) == 0).all()
    for name in ("mean_x", "lyapunov", "rotation"):
        assert ds[f"gradient_{name}"].where(is_chaotic).isnull().all()
    xr.testing.assert_equal(
        ds[["kind", "lyapunov"]], jp.scan(HARVESTED, axes)[["kind", "lyapunov"]]
    )


@given(st.floats(0.1, 1.9).filter(lambda growth: abs(growth - 1) > 0.01), st.floats(0, 0.9))
def test_the_exponent_of_a_steady_state(growth, h):
    # The multiplier is 1 − r − ln(1 − h).
    point = jp.classify(HARVESTED, params={"r": growth - np.log(1 - h), "h": h}, gradients="all")
    right = np.array([-1, 1 / (1 - h)]) / (1 - growth)
    np.testing.assert_allclose(point.gradient_lyapunov, right, rtol=1e-7)


def test_a_two_cycle_and_an_extinction_of_the_logistic_map():
    ds = jp.classify(jp.models.logistic(), params={"r": [0.5, 3.2]}, gradients="r")
    right = [1 / 0.5, (2 - 2 * 3.2) / (4 + 2 * 3.2 - 3.2**2) / 2]
    np.testing.assert_allclose(ds.gradient_lyapunov[:, 0], right, rtol=1e-9)
    np.testing.assert_allclose(ds.gradient_invasion[:, 0], [2, np.nan], rtol=1e-9)
    np.testing.assert_allclose(ds.gradient_mean_x[:, 0], [0, -0.5 / 3.2**2], rtol=1e-9)


def test_each_entry_of_a_matrix():
    # The total rests at the leading eigenvalue less 1, and the others over that are multipliers.
    def numbers(entries):
        moduli = np.sort(np.abs(np.linalg.eigvals(entries.reshape(3, 3))))
        return moduli[-1] - 1, np.log(max(moduli[-2], 1) / moduli[-1])

    A = LESLIE.params["A"] * 2.5
    point = jp.classify(LESLIE, params={"A": A}, gradients="A")
    assert point.parameter.values[5] == "A[1,2]"
    assert np.sort(np.abs(np.linalg.eigvals(A)))[-2] > 1  # so that a complex pair leads
    found = np.stack([point.gradient_mean_n, point.gradient_lyapunov])
    np.testing.assert_allclose(found, differences(numbers, A.ravel(), 1e-3), atol=1e-8)


def test_a_species_that_breeds_once_has_three_leading_eigenvalues():
    A = np.array([[0, 0, 2.0], [0.4, 0, 0], [0, 0.5, 0]])
    point = jp.classify(LESLIE, params={"A": A}, gradients="A")
    elasticities = point.gradient_invasion.values.reshape(3, 3) * A
    np.testing.assert_allclose(elasticities, (A > 0) / 3, atol=1e-9)
    np.testing.assert_array_equal(point.gradient_lyapunov, point.gradient_invasion)


def test_two_equal_multipliers_have_a_derivative_only_if_they_stay_equal():
    model = jp.Map(
        lambda s, p: ((p.a + p.both) * s.x + 1, (p.b + p.both) * s.y + 1),
        state={"x": 1.0, "y": 1.0},
        params={"a": 0.5, "b": 0.5, "both": 0.0},
    )
    ds = jp.classify(model, params={"b": [0.5, -0.5, 0.2]}, gradients=("a", "both"))
    np.testing.assert_allclose(ds.gradient_lyapunov, [[np.nan, 2], [np.nan, np.nan], [2, 2]])
    np.testing.assert_allclose(ds.gradient_mean_x, 4)


def test_an_invader_of_a_two_cycle():
    def step(s, p):
        resident = s.x * jnp.exp(p.r * (1 - s.x) - s.y)
        return resident, s.y * jnp.exp(p.q - p.b * s.x - s.y) + p.arrivals

    params = {"r": 2.2, "q": 1.0, "b": 0.6, "arrivals": 0.0}
    model = jp.Map(step, state={"x": 0.5, "y": 0.0}, params=params, populations=("x", "y"))
    point = jp.classify(model, gradients="all")
    assert point.period == 2
    # The resident's mean is 1. Any arrival would take over, so that has no derivative.
    np.testing.assert_allclose(point.gradient_invasion, [0, 1, -1, np.nan], atol=1e-9)
    np.testing.assert_allclose(point.gradient_mean_x, [0, 0, 0, np.nan], atol=1e-9)


def test_derived_parameters_and_draws():
    params = {"h": lambda p: 1 - jnp.exp(-p.effort * p.q)}
    draws = pd.DataFrame({"q": [0.5, 0.7], "r": [1.5, 2.6]})
    ds = jp.scan(HARVESTED, {"effort": [0.2, 0.4]}, params=params, draws=draws, gradients="all")
    assert set(ds.parameter.values) == {"effort", "q", "r"}
    # The mean is 1 − effort × q / r.
    np.testing.assert_allclose(
        ds.gradient_mean_x.sel(parameter="effort") + ds.q / ds.r, 0, atol=1e-9
    )
    np.testing.assert_allclose(
        ds.gradient_mean_x.sel(parameter="q") + ds.effort / ds.r, 0, atol=1e-9
    )


def test_a_cycle_under_a_record():
    model = jp.Map(
        lambda s, p: s.x * jnp.exp(p.r * (1 - s.x) + p.a * p.weather),
        state={"x": 0.5},
        params={"r": 1.5, "a": 0.3},
        drivers={"weather": jp.Record([1.0, -0.2, 0.4])},
    )
    point = jp.classify(model, gradients="all")
    assert point.period == 3
    np.testing.assert_allclose(point.gradient_mean_x, [-0.3 * 0.4 / 1.5**2, 0.4 / 1.5], rtol=1e-9)


def _fishing(t, x, r, effort, opening, library=np):
    caught = library.where((t >= opening) & (t < opening + 0.1), effort * x, 0)
    return r * x * (1 + 0.8 * library.sin(2 * np.pi * t) - x) - caught, caught


def test_a_forced_ode_with_a_pulse_against_scipy():
    def year(x, r, effort, opening):
        state = np.array([x, 0, 0, 0])
        for first, last, own in (
            (0, opening, 0),
            (opening, opening + 0.1, effort),
            (opening + 0.1, 1, 0),
        ):

            def field(t, y, own=own):
                rate = r * (1 + 0.8 * np.sin(2 * np.pi * t) - y[0]) - own
                return rate * y[0], own * y[0], y[0], rate - r * y[0]

            state = solve_ivp(field, (first, last), state, "DOP853", rtol=1e-13, atol=1e-14).y[
                :, -1
            ]
        return state

    def numbers(point):
        (x,) = fsolve(lambda x: year(x[0], *point)[0] - x[0], 0.6, xtol=1e-12)
        return year(x, *point)[1:]

    model = jp.SeasonalODE(
        lambda t, s, p: _fishing(t, s.x, *p, jnp),
        state={"x": 0.5, "catch": 0.0},
        params={"r": 2.0, "effort": 6.0, "opening": 0.3},
        populations="x",
    )
    point = jp.classify(model, gradients="all")
    found = np.stack([point.gradient_gain_catch, point.gradient_mean_x, point.gradient_lyapunov])
    np.testing.assert_allclose(found, differences(numbers, np.array([2, 6, 0.3]), 1e-3), atol=1e-7)
    assert point.gradient_mean_catch.isnull().all()


@pytest.mark.slow
def test_a_trigger_and_an_observable_that_jumps():
    # Growth at a constant rate from keep × top to top is locked by the event to one cull a year.
    model = jp.SeasonalODE(
        lambda t, s, p: p.r * s.x,
        event=lambda s, p: 0 * s.x + p.first,
        triggers=jp.Trigger(lambda t, s, p: s.x - p.top, lambda s, p: p.keep * s.x),
        state={"x": 0.5},
        params={"r": 1.0, "first": 0.5, "top": 1.0, "keep": 0.4, "level": 0.8},
        observables={"high": lambda s, p: 1.0 * (s.x > p.level)},
    )

    def numbers(point):
        r, first, top, keep, level = point
        last = keep * first * np.exp(r)
        return (top - first + last - keep * top) / r, np.log(top / level) / r

    point, values = jp.classify(model, gradients="all"), np.array([*model.params.values()])
    np.testing.assert_allclose([point.mean_x, point.mean_high], numbers(values), rtol=1e-7)
    found = np.stack([point.gradient_mean_x, point.gradient_mean_high])
    np.testing.assert_allclose(found, differences(numbers, values, 1e-3), atol=1e-7)


def _kinked(t, s, p):
    return -s.x - p.E * jnp.maximum(s.x - p.c, 0)


KINKED = jp.SeasonalODE(
    _kinked,
    event=lambda s, p: s.x * jnp.exp(p.r * (1 - s.x)),
    state={"x": 0.5},
    params={"r": 3.0, "E": 1.0, "c": 1.0},
    populations="x",
)


def _kinked_exponent(r, E, c):
    """The stock falls fast to c, and then slowly, in closed form."""

    def year(x):
        rest = E * c / (1 + E)
        time = np.log((x - rest) / (c - rest)) / (1 + E)
        end = c * np.exp(time - 1)
        return end * np.exp(r * (1 - end)), end / ((1 + E) * (x - rest)) * (1 - r * end) * np.exp(
            r * (1 - end)
        )

    (x,) = fsolve(lambda x: year(x[0])[0] - x[0], 1.8, xtol=1e-11)
    return np.log(abs(year(x)[1]))


@pytest.mark.slow
def test_the_exponent_and_a_threshold_follow_the_moment_of_a_kink():
    point = jp.classify(KINKED, gradients="all")
    right = differences(lambda v: _kinked_exponent(*v), np.array([3.0, 1, 1]), 1e-3)
    np.testing.assert_allclose(point.gradient_lyapunov, right, rtol=1e-6)
    flip = jp.threshold(KINKED, "r", (3, 6))
    slopes = differences(lambda v: _kinked_exponent(*v), np.array([flip.value, 1, 1]), 1e-3)
    np.testing.assert_allclose([*flip.sensitivity.values()], -slopes[1:] / slopes[0], rtol=1e-6)


@pytest.mark.slow
def test_a_forcing_that_is_off_at_a_state_of_zeros():
    model = jp.SeasonalODE(
        lambda t, s, p: (p.r + p.a * jnp.cos(8 * jnp.pi * t) ** 2 - s.x) * s.x,
        state={"x": 0.5},
        params={"r": -0.1, "a": 0.0},
        populations="x",
    )
    np.testing.assert_allclose(
        jp.classify(model, gradients="all").gradient_invasion, [1, 0.5], rtol=1e-6
    )
    assert jp.threshold(model, "r", (-1, 1)).sensitivity["a"] == pytest.approx(-0.5, rel=1e-6)


def _sirs(s, p):
    infections = p.b * s.S * s.I
    return p.w * s.R - infections, infections - (p.g + p.d) * s.I, p.g * s.I - p.w * s.R


SIRS = jp.Flow(
    _sirs,
    state={"S": 0.9, "I": 0.1, "R": 0.0},
    params={"b": 5.0, "g": 2.0, "w": 1.0, "d": 0.0, "N": 1.0},
    populations=("S", "I", "R"),
)


@pytest.mark.slow
def test_an_equilibrium_with_a_conserved_total():
    def numbers(point):
        b, g, w, N = point
        infected = (N - g / b) * w / (w + g)
        return infected, np.roots([1, b * infected + w, b * infected * (g + w)]).real.max()

    initial = {"S": lambda p: p.N - 0.1}
    point = jp.classify(SIRS, initial=initial, gradients=("b", "g", "w", "N", "d"))
    found = np.stack([point.gradient_mean_I, point.gradient_lyapunov])
    right = differences(numbers, np.array([5.0, 2, 1, 1]), 1e-3)
    np.testing.assert_allclose(found[:, :-1], right, atol=1e-8)
    # Any death from the disease would drain the total.
    assert np.isnan(found[:, -1]).all()

    gone = jp.classify(
        SIRS, params={"b": [0.9, 1.2, 1.32, 1.8]}, initial=initial, gradients=("b", "N")
    )
    assert (gone.kind == jp.Kind.EQUILIBRIUM).all()
    np.testing.assert_allclose(gone.gradient_invasion[1:], np.c_[np.ones(3), gone.b[1:]], rtol=1e-8)


@pytest.mark.slow
def test_a_limit_cycle():
    def field(s, p):
        square = s.x**2 + s.y**2
        growth, turning = p.mu - square, p.omega + p.shear * square
        return growth * s.x - turning * s.y, growth * s.y + turning * s.x

    model = jp.Flow(
        field,
        state={"x": 0.3, "y": 0.1},
        params={"mu": 1.0, "omega": 2.0, "shear": 0.5},
        observables={"square": lambda s, p: s.x**2},
    )
    # At mu = 9 a loop contracts by a factor of e¹⁷.
    ds = jp.classify(model, params={"mu": [-0.5, 0.5, 9.0]}, gradients="all")
    np.testing.assert_allclose(ds.gradient_lyapunov, [[1, 0, 0], [-2, 0, 0], [-2, 0, 0]], atol=1e-5)
    np.testing.assert_allclose(ds.gradient_mean_square[1:], [[0.5, 0, 0]] * 2, atol=1e-7)
    mu = ds.mu.values[1:, None]
    right = -2 * np.pi / (2 + 0.5 * mu) ** 2 * np.hstack([0.5 + 0 * mu, 1 + 0 * mu, mu])
    np.testing.assert_allclose(ds.gradient_duration[1:], right, rtol=1e-7)


@pytest.mark.slow
def test_a_large_state():
    rates = np.linspace(0.2, 0.9, 40) ** 3
    model = jp.Map(
        lambda s, p: p.a * rates * s.n + p.b, state={"n": np.ones(40)}, params={"a": 1.0, "b": 1.0}
    )
    point = jp.classify(model, gradients="all")
    right = [np.sum(rates / (1 - rates) ** 2), np.sum(1 / (1 - rates))]
    np.testing.assert_allclose(point.gradient_mean_n, right, rtol=1e-9)
    np.testing.assert_allclose(point.gradient_lyapunov, [1, 0], atol=1e-9)


def test_a_store_keeps_gradients_and_is_resumed_only_with_the_same(tmp_path):
    axes, store = {"r": np.linspace(1, 2.6, 20), "h": [0.1, 0.2]}, tmp_path / "map.zarr"
    ds = jp.scan(HARVESTED, axes, gradients="all", store=store)
    xr.testing.assert_equal(jp.load(store).load(), jp.scan(HARVESTED, axes, gradients="all"))
    with pytest.raises(ValueError, match=r"gradients|parameter"):
        jp.scan(HARVESTED, axes, gradients="h", store=store)
    ax = jp.plot.variable(ds.sel(parameter="h", h=0.1), "gradient_mean_x")
    assert ax.get_ylabel() == "d mean_x / d h"
    assert jp.boundaries(HARVESTED, ds.load()).sizes["curve"] > 0


def test_a_device_gives_the_same_bits(opencl):
    axes = {"r": np.linspace(1, 2.8, 200)}
    on_device = jp.scan(HARVESTED, axes, gradients="all", kernel="opencl")
    xr.testing.assert_equal(on_device, jp.scan(HARVESTED, axes, gradients="all"))


def test_the_command_line(tmp_path):
    table = tmp_path / "slopes.csv"
    assert not main(["scan", "logistic", "r=2:2.5:2", "--gradients", "r", "-o", str(table)])
    np.testing.assert_allclose(pd.read_csv(table)["gradient_mean_x[r]"], [1 / 4, 1 / 6.25])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gradients": ("r", "hh")}, "did you mean 'h'"),
        ({"gradients": "x"}, "is a start"),
        ({"gradients": ()}, "names no parameter"),
        ({"gradients": True}, "names of parameters"),
        ({"gradients": "h", "params": {"h": lambda p: p.r / 10}}, "derived from others"),
        ({"gradients": "h[0]"}, "one number"),
        ({"gradients": "h", "precision": "float32"}, "need float64"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.classify(HARVESTED, **arguments)
