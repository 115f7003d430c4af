"""`Model.solve` against closed forms, SciPy, differences and `orbit`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxpop as jp

slow = pytest.mark.slow
DEFAULTS = {"r": 1.0, "h": 0.5, "opening": 0.25, "length": 1.0}


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


def fishery(**solving):
    """Growth, a harvest from an opening date, and a winter that half survive."""
    return jp.SeasonalODE(
        lambda t, s, p: (p.r - p.h * (t > p.opening)) * s.x,
        "length",
        lambda s, p: s.x / 2,
        state={"x": 1.0},
        params=DEFAULTS,
        observables={"catch": lambda s, p: p.h * s.x},
        **solving,
    )


def exact_stock(times, x=1.0, **params):
    """At the opening date and at a year's end, it is the formula of what follows."""
    r, h, opening, length = (DEFAULTS | params).values()
    years = jnp.floor(times / length + 1e-12)
    t = times - years * length
    fished = years * (length - opening) + jnp.where(t >= opening - 1e-12, t - opening, 0)
    return x * jnp.exp(r * times - h * fished) / 2**years


FISHERY = fishery()
#: Unsorted and repeated, with the start, opening dates and the ends of years.
TIMES = np.array([2.6, 0, 0.25, 1, 0.7, 0.7, 1.25, 3, 0.1])
DECAY = jp.Flow(lambda s, p: p.b - p.k * s.x, state={"x": 1.0}, params={"k": 2.0, "b": 0.0})
RICKER = jp.models.ricker()


def test_a_plain_call_gives_numpy_variables_and_then_observables():
    found = FISHERY.solve(TIMES, {"x": 3.0}, {"h": 0.8})
    assert list(found) == ["x", "catch"]
    assert all(type(v) is np.ndarray and v.dtype == np.float64 for v in found.values())
    with jax.enable_x64(True):
        assert_allclose(found["x"], exact_stock(TIMES, 3.0, h=0.8), rtol=1e-8)
    assert_allclose(found["catch"], 0.8 * found["x"], rtol=1e-15)
    assert FISHERY.solve(0.7)["x"].shape == ()


@given(
    st.lists(st.integers(0, 400), min_size=1, max_size=150),
    st.sampled_from([0.1, 0.5, 1.0, 3.7]),
    st.floats(0.01, 0.09),
)
def test_a_time_has_its_own_value_whatever_others_are_asked_for(twentieths, length, opening):
    times, params = np.array(twentieths) * length / 20, {"length": length, "opening": opening}
    found = FISHERY.solve(times, params=params)["x"]
    with jax.enable_x64(True):
        assert_allclose(found, exact_stock(times, **params), rtol=1e-6)
    assert found[0] == FISHERY.solve(times[0], params=params)["x"]


@pytest.mark.parametrize(
    "solving",
    [
        {},
        pytest.param({"steps": 40}, marks=slow),
        pytest.param({"solver": diffrax.Kvaerno5()}, marks=slow),
    ],
    ids=["adaptive", "fixed", "implicit"],
)
def test_derivatives_by_everything_hold_on_switches_and_at_the_ends_of_years(double, solving):
    model, point = fishery(**solving) if solving else FISHERY, (TIMES, 2.0, DEFAULTS)
    found = jax.jacrev(lambda t, x, p: model.solve(t, {"x": x}, p)["x"], (0, 1, 2))(*point)
    exact = jax.jacfwd(lambda t, x, p: exact_stock(t, x, **p), (0, 1, 2))(*point)
    for a, b in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        # The length's two effects cancel within a year, but only to the solver's tolerance.
        assert_allclose(a, b, rtol=1e-6, atol=1e-8)


@slow
@pytest.mark.parametrize("solving", [{}, {"solver": diffrax.Kvaerno5()}], ids=["own", "implicit"])
def test_a_hessian_by_parameters_and_a_time(double, solving):
    model, point = fishery(**solving), np.array([0.8, 0.3, 1.1, 2.9])

    def hessian(stock):
        return jax.hessian(lambda v: stock(v[3], h=v[0], opening=v[1], length=v[2]))(point)

    found = hessian(lambda t, **params: model.solve(t, params=params)["x"])
    assert_allclose(found, hessian(exact_stock), rtol=1e-6, atol=1e-8)


def test_float32_callers_get_float32_and_the_same_years():
    def stock(length, h):
        return FISHERY.solve(length * jnp.arange(30), params={"length": length, "h": h})["x"]

    lengths, hs = jnp.array([0.7, 0.9, 1.1]), jnp.array([0.1, 0.2, 0.3])
    found = jax.jit(jax.vmap(stock))(lengths, hs)
    assert found.dtype == np.float32
    yearly = jp.orbit(FISHERY, 30, params={"length": np.array(lengths), "h": np.array(hs)})
    assert_allclose(found, yearly.x, rtol=1e-6)


def test_a_derivative_at_rest_has_error_control(double):
    times = np.array([0.01, 0.1, 0.3])

    def state(x, b):
        return DECAY.solve(times, {"x": x}, {"k": 40.0, "b": b})["x"]

    by_start, by_inflow = jax.jacfwd(state, (0, 1))(1.0, 40.0)
    assert_allclose(by_start, np.exp(-40 * times), rtol=1e-5)
    assert_allclose(by_inflow, -np.expm1(-40 * times) / 40, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_flow_has_any_unit_of_time(unit):
    times = np.array([0, 1e-9, 0.5, 3, 200])
    found = DECAY.solve(times * unit, params={"k": 1 / unit, "b": 0.25 / unit})["x"]
    assert_allclose(found, 0.25 + 0.75 * np.exp(-times), rtol=1e-7)


def test_a_flow_goes_on_for_more_than_max_steps():
    model = jp.Flow(lambda s, p: (s.v, -s.x), state={"x": 1.0, "v": 0.0}, max_steps=1000)
    times = np.array([3000.0, 1.0])
    assert_allclose(model.solve(times)["x"], np.cos(times), atol=1e-5)


@slow
def test_a_third_derivative_is_the_last(double):
    def derivative(order):
        return jax.grad(derivative(order - 1)) if order else lambda t: DECAY.solve(t)["x"]

    assert derivative(3)(0.5) == pytest.approx(-8 / np.e, rel=1e-7)
    with pytest.raises(ValueError, match="only 3 derivatives"):
        derivative(4)(0.5)


@slow
def test_a_stiff_flow_over_many_decades():
    def field(s, p=None):
        a, b, c = s
        return 1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    start, times = {"a": 1.0, "b": 0.0, "c": 0.0}, np.logspace(-5, 7, 13)
    found = jp.Flow(field, state=start, populations=start, solver=diffrax.Kvaerno5()).solve(times)
    exact = solve_ivp(
        lambda t, y: field(y), (0, 1e7), [1, 0, 0], "Radau", times, rtol=1e-11, atol=1e-22
    )
    assert_allclose(list(found.values()), exact.y, rtol=1e-5)


@slow
def test_a_trigger_that_fires_at_an_output_time_fires_once(double):
    reset = jp.Trigger(lambda t, s, p: s.x - 1, lambda s, p: s.x - 1)
    model = jp.Flow(lambda s, p: p.v + 0 * s.x, triggers=reset, state={"x": 0.0}, params={"v": 2.0})
    times = np.arange(100) / 4
    value, slope = jax.jvp(lambda v: model.solve(times, params={"v": v})["x"], (2.0,), (1.0,))
    assert_allclose(value, 2 * times % 1, atol=1e-7)
    assert_allclose(slope, times, rtol=1e-7)


def test_a_forced_season_and_its_gradient_match_scipy(double):
    def slopes(t, x, y, a, cos):
        return (2 + a * cos(2 * np.pi * t)) * x * (1 - x) - x * y, 3 * x * y - y

    def reference(a):
        def field(t, u):
            return slopes(t, *u, a, np.cos)

        return solve_ivp(field, (0, 6), [0.5, 0.2], "DOP853", times, rtol=1e-13, atol=1e-15).y

    times = np.sort(np.random.default_rng(0).uniform(0, 6, 200))
    model = jp.SeasonalODE(
        lambda t, s, p: slopes(t, *s.n, p.a, jnp.cos), state={"n": [0.5, 0.2]}, params={"a": 1.0}
    )
    value, slope = jax.jvp(lambda a: model.solve(times, params={"a": a})["n"].T, (1.5,), (1.0,))
    assert_allclose(value, reference(1.5), rtol=1e-7)
    assert_allclose(slope, (reference(1.5001) - reference(1.4999)) / 2e-4, atol=1e-7)


def test_fixed_steps_keep_their_grid():
    model = jp.SeasonalODE(
        lambda t, s, p: s.x, solver=diffrax.Euler(), steps=10, rtol=0.5, state={"x": 1.0}
    )
    assert_allclose(model.solve([0.25, 0.33, 2])["x"], [1.1**2 * 1.05, 1.1**3 * 1.03, 1.1**20])


def test_a_blow_up_leaves_the_earlier_times_and_warns():
    model = jp.SeasonalODE(lambda t, s, p: s.x**2, 2.0, state={"x": 1.0})
    with pytest.warns(RuntimeWarning, match="blew up"):
        found = model.solve([0, 0.5, 1.5, 1e12])["x"]
    assert_allclose(found, [1, 2, np.nan, np.nan], rtol=1e-7)


@slow
def test_a_chain_has_its_maps_between_its_seasons(double):
    def season(rate, length):
        params = {"summer": 0.5}
        return jp.SeasonalODE(lambda t, s, p: rate * s.x, length, state={"x": 1.0}, params=params)

    def times_by(factor):
        return jp.Map(lambda s, p: factor * s.x, state={"x": 1.0})

    def stock(summer):
        return model.solve(times, params={"summer": summer})["x"]

    model = jp.chain(times_by(3), season(2, "summer"), jp.chain(times_by(0.5), season(-1, 1.5)))
    times, year = np.array([0, 0.25, 0.5, 1, 2, 2.25]), 1.5 * np.exp(-0.5)
    exact = np.array([1, 3 * np.e**0.5, 1.5 * np.e, 1.5 * np.e**0.5, year, 3 * year * np.e**0.5])
    value, slope = jax.jvp(stock, (0.5,), (1.0,))
    assert_allclose(value, exact, rtol=1e-8)
    # The year's end is a jump, with no derivative.
    assert_allclose(np.delete(slope / exact, 4), [0, 0, 3, 3, 0], atol=1e-7)


def in_seasons(seasons, **keywords):
    return jp.SeasonalMap(
        lambda k, s, p: s.x * jnp.exp(0.1 * (k + 1) * (p.K - s.x)),
        seasons,
        state={"x": 0.3},
        **keywords or {"params": {"K": 1.0}},
    )


def driven_season():
    return jp.SeasonalODE(
        lambda t, s, p: s.x * (p.rate + jnp.sin(2 * jnp.pi * p.tide) - s.x),
        2.0,
        state={"x": 0.5},
        params={"rate": lambda p: 1 + 0.2 * p.z},
        drivers={"z": jp.Noise(correlation=0.6), "tide": jp.Rhythm(0.77)},
        observables={"seen": lambda s, p: s.x * p.rate},
    )


def uneven_years():
    return jp.SeasonalODE(
        lambda t, s, p: 1 - s.x * t,
        "length",
        state={"x": 0.5},
        params={"length": lambda p: 1 + p.u},
        drivers={"u": jp.Noise("uniform")},
    )


def births():
    def step(k, s, p):
        return jax.random.poisson(p.key, 5 + s.n / 2)

    return jp.SeasonalMap(step, 3, state={"n": 4.0}, drivers={"key": jp.Noise("key")})


@pytest.mark.parametrize(
    "make",
    [
        jp.models.circle,
        lambda: in_seasons(7, drivers={"K": jp.Record([1.0, 2.0, 1.5], shuffle=True)}),
        lambda: jp.chain(in_seasons(2), jp.Map(lambda s, p: s.x / 2, state={"x": 1.0})),
        *(pytest.param(make, marks=slow) for make in (driven_season, uneven_years, births)),
    ],
)
def test_it_passes_through_the_states_of_orbit_with_the_same_draws(make):
    model = make()
    path = jp.orbit(model, 70, within=3, seed=5)
    found = jp.orbit(model, times=path.time.values, seed=5)
    assert list(found) == list(path)
    for name in path:
        assert_allclose(found[name], path[name], rtol=1e-6, atol=1e-9)
    traced = jax.jit(lambda: model.solve(path.time.values, seed=5))()
    assert set(traced) == {*model.state, *model.observables}
    for name in traced:
        assert_allclose(traced[name], path[name], rtol=1e-4, atol=1e-4)


def test_a_map_has_the_derivatives_of_its_steps_through_entries_and_derived_values(double):
    def step(s, p):
        return p.A @ s.n * jnp.exp(-p.c * s.n.sum()) + jnp.sqrt(p.none)

    defaults = {"A": [[0.2, 2.0], [0.5, 0.3]], "c": 0.1, "none": 0.0}
    model = jp.Map(step, state={"n": [1.0, 2.0]}, params=defaults)

    def solved(v):
        return model.solve(5, params={"A[0,1]": v[0], "c": lambda p: v[1] ** 2})["n"].sum()

    def by_hand(v):
        n, matrix = jnp.array([1.0, 2.0]), jnp.array([[0.2, v[0]], [0.5, 0.3]])
        for _ in range(5):
            n = matrix @ n * jnp.exp(-(v[1] ** 2) * n.sum())
        return n.sum()

    point = np.array([2.5, 0.4])
    assert_allclose(jax.hessian(solved)(point), jax.hessian(by_hand)(point), rtol=1e-11)


def test_a_gradient_under_noise_matches_differences(double):
    model = jp.Map(
        lambda s, p: s.x * jnp.exp(p.growth - s.x),
        state={"x": 0.5},
        params={"sigma": 0.1, "rho": 0.5, "growth": lambda p: 1 + p.sigma * p.z},
        drivers={"z": jp.Noise(correlation="rho")},
    )

    def total(v):
        return model.solve(np.arange(100), params={"sigma": v[0], "rho": v[1]}, seed=2)["x"].sum()

    point = np.array([0.2, 0.4])
    differences = [(total(point + step) - total(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.grad(total)(point), differences, rtol=1e-6)


def test_a_traced_time_that_the_model_lacks_gives_nan():
    found = jax.jit(RICKER.solve)(jnp.array([2, 0.5, -1, np.nan, np.inf]))["x"]
    assert_array_equal(np.isnan(found), [False, True, True, True, True])
    assert found[0] == pytest.approx(jp.orbit(RICKER, 3).x[2].item())


@pytest.mark.parametrize(
    "times, keywords, message",
    [
        ([1, 2.5], {}, "no state at the time 2.5; give multiples of 1"),
        ([1, -1], {}, "starts at 0"),
        ([np.nan], {}, "must be finite"),
        ([], {}, "empty"),
        ([[1, 2]], {}, r"shape \(1, 2\)"),
        ([1], {"params": {"rr": 1}}, "did you mean 'r'"),
        ([1], {"state": {"x": -1}}, "below zero"),
        ([1], {"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_refused_plainly_and_under_jit(times, keywords, message):
    for transform in (lambda function: function, jax.jit):
        with pytest.raises(ValueError, match=message):
            transform(lambda: RICKER.solve(times, **keywords))()


def test_a_function_that_closes_over_a_tracer_is_refused():
    with pytest.raises(TypeError, match="pass that value in `params`"):
        jax.grad(lambda r: jp.Map(lambda s, p: r * s.x, state={"x": 1.0}).solve(2)["x"])(2.0)


def test_a_model_without_derivatives_has_values_alone():
    def step(s, p):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), s.x.dtype), s.x)

    model = jp.Map(step, state={"x": 16.0})
    assert model.solve([2, 1])["x"].tolist() == [2, 4]
    with pytest.raises(TypeError, match="custom_jvp would mend"):
        jax.grad(lambda x: model.solve(1, {"x": x})["x"])(4.0)


def test_a_date_on_the_turn_of_the_year_is_crossed_once():
    def field(t, s, p):
        since, wave = t - p.date, jnp.sin(2 * jnp.pi * (t - p.date))
        windows = [(since >= 0) & (since < 0.25), (since > 0) & (since <= 0.25)]
        return 1.0 * jnp.stack([*windows, since % 1 < 0.25, wave > 0, wave >= 0])

    model = jp.SeasonalODE(field, state={"x": np.ones(5)}, params={"date": 0.0})
    slopes = jax.vmap(jax.jacfwd(lambda date: model.solve(1.0, params={"date": date})["x"]))
    with jax.enable_x64(True):
        # Moving a window changes nothing of its length.
        np.testing.assert_allclose(slopes(np.array([0, 1e-15, -1e-15, 0.1, 0.75])), 0, atol=1e-8)
