"""Second derivatives of thresholds, against closed forms and differences of first derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from normal_forms import CUBIC

import jaxpop as jp
from jaxpop import Bifurcation
from jaxpop.bifurcation import hessians
from jaxpop.bifurcation.numerics import family
from tests.flows import ROSSLER

HARVESTED = jp.Map(
    lambda s, p: s.x * (1 - p.h) * jnp.exp(p.r * (1 - s.x / p.K)) + p.inflow + p.a * p.b,
    state={"x": 0.5},
    params={"r": 1.0, "h": 0.2, "K": 1.5, "inflow": 0.0, "a": 0.0, "b": 0.0},
    populations="x",
)
AT = np.array([0.2, 1.5])


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def pairs_solved(monkeypatch):
    """The number of pairs of parameters in each solve for second derivatives."""
    counts, solve = [], hessians.second_derivatives_of

    def counted(*given):
        counts.append(len(given[-1]))
        return solve(*given)

    monkeypatch.setattr(hessians, "second_derivatives_of", counted)
    return counts


def assert_same_hessians(numbers, exact, at, tolerance=1e-9):
    found, expected = (np.array(jax.jit(jax.hessian(f))(np.array(at))) for f in (numbers, exact))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)
    np.testing.assert_allclose(found, found.mT, rtol=1e-13, atol=1e-13)


def assert_hessians_match_differences(numbers, at, tolerance, step=1e-2):
    """Compare with central differences of the Jacobian, of fourth order, along one direction."""
    at, jacobian = np.array(at), jax.jit(jax.jacfwd(numbers))
    way = at * np.linspace(1, -0.6, len(at))
    near, far = (jacobian(at + h * way) - jacobian(at - h * way) for h in (step, 2 * step))
    expected = (8 * near - far) / (12 * step)
    found = jax.jit(jax.hessian(numbers))(at) @ way
    size = np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size, equal_nan=False)


def flip(v):
    return jp.threshold(HARVESTED, "r", (1, 4), params={"h": v[0], "K": v[1]})


def flip_numbers(v):
    found = flip(v)
    return jnp.stack([found.value, found.state["x"], found.rotation])


def exact_flip_numbers(v):
    r = 2 - jnp.log(1 - v[0])
    return jnp.stack([r, 2 * v[1] / r, 0.5])


def extinction(**params):
    """At r = −ln(1 − h)."""
    return jp.threshold(HARVESTED, "r", (1, 0.01), params=params)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_a_flip_in_every_order_of_modes(outer, inner):
    expected = jax.jit(jax.hessian(exact_flip_numbers))(AT)
    np.testing.assert_allclose(jax.jit(outer(inner(flip_numbers)))(AT), expected, atol=1e-10)


def test_a_batch_has_its_own_hessians_and_nan_where_there_is_no_threshold():
    h = np.array([0.1, 0.5, np.nan])
    second = jax.vmap(jax.grad(jax.grad(lambda h: flip((h, 1.5)).value)))(h)
    np.testing.assert_allclose(second, [1 / 0.9**2, 4, np.nan], rtol=1e-10)


def test_second_derivatives_pass_through_jit_and_loops():
    def total(h):
        # One parameter is the same in every turn, so JAX tries to move work out of the loop.
        return jax.lax.map(lambda K: flip((h, K)).value, jnp.array([1.0, 2.0])).sum()

    second = jax.grad(jax.grad(jax.jit(total)))
    assert second(0.5) == pytest.approx(8, rel=1e-10) and np.isnan(jax.grad(second)(0.5))


def test_sensitivities_and_elasticities_have_first_derivatives():
    def numbers(v):
        found = flip(v)
        return jnp.stack([found.sensitivity["h"], found.elasticity["h"], found.elasticity["K"]])

    def exact(v):
        slope = 1 / (1 - v[0])
        return jnp.stack([slope, slope * v[0] / exact_flip_numbers(v)[0], 0])

    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(numbers))(AT), mode(exact)(AT), atol=1e-10)


def test_a_sensitivity_keeps_its_derivative_out_of_jit_and_vmap_and_inside_a_branch():
    def slope(h):
        batch = jax.jit(jax.vmap(lambda h: flip((h, 1.5))))(h[None])
        one = flip((h, 1.5))
        return batch.sensitivity["h"][0] + jax.lax.cond(
            h > 0, lambda: one.sensitivity["h"], lambda: h
        )

    assert jax.jit(jax.grad(slope))(0.5) == pytest.approx(8, rel=1e-10)


@pytest.mark.slow
def test_only_the_second_derivatives_that_are_asked_for_are_sought(pairs_solved):
    def value_and_all(v):
        found = flip(v)
        return found.value, found

    jax.jacfwd(lambda v: flip(v).value)(AT)
    _, found = jax.grad(value_and_all, has_aux=True)(AT)
    jax.block_until_ready(jax.jacfwd(value_and_all, has_aux=True)(AT))
    jax.block_until_ready(jax.grad(lambda v: jax.jit(flip)(v).value)(AT))
    assert found.sensitivity["h"] == pytest.approx(1.25) and not pairs_solved
    jax.block_until_ready(jax.hessian(lambda v: flip(v).value)(AT))
    assert pairs_solved == [3]


def test_higher_derivatives_are_nan_and_not_zero():
    def twice(function):
        return jax.grad(jax.grad(function))

    assert np.isnan(jax.jit(jax.grad(twice(lambda h: flip((h, 1.5)).value)))(0.2))
    assert np.isnan(jax.jit(twice(lambda h: flip((h, 1.5)).sensitivity["h"]))(0.2))
    assert np.isnan(jax.jit(twice(lambda h: flip((h, 1.5)).coefficient))(0.2))
    assert np.isnan(jax.jit(twice(lambda h: flip((h, 1.5)).frequency))(0.2))


def test_extinction_has_no_second_derivative_by_immigration():
    def mixed(first, second):
        def value(u, v):
            given = {"h": 0.2, "inflow": 0.0, "a": 0.0, "b": 0.0}
            given[first] += u
            given[second] += v
            return extinction(**{name: given[name] for name in (first, second)}).value

        return jax.jit(jax.grad(jax.grad(value), 1))(0.0, 0.0)

    assert mixed("h", "h") == pytest.approx(1 / 0.8**2, rel=1e-10)
    assert np.isnan(mixed("h", "inflow")) and np.isnan(mixed("inflow", "h"))
    # Neither factor of a × b brings immigrants alone.
    assert mixed("a", "a") == pytest.approx(0, abs=1e-12) and np.isnan(mixed("a", "b"))


def test_a_sensitivity_that_is_nan_does_not_spoil_the_gradient_of_another():
    slope = jax.jit(jax.grad(lambda h: extinction(h=h).sensitivity["h"]))(0.2)
    assert slope == pytest.approx(1 / 0.8**2, rel=1e-10)


def test_a_fold():
    def numbers(v):
        params = {"a": v[0], "b": v[1]}
        found = jp.threshold(CUBIC, "e", (0, -1), params=params, initial={"x": 6.0})
        return jnp.stack([found.value, found.state["x"]])

    def exact(v):
        return jnp.stack([v[0] ** 2 / (4 * v[1]), 5 - v[0] / (2 * v[1])])

    assert_same_hessians(numbers, exact, [0.6, -0.5])


@pytest.mark.parametrize(
    ("terms", "kind"),
    [({"b": -1.0}, Bifurcation.TRANSCRITICAL), ({"c": -1.0}, Bifurcation.PITCHFORK)],
)
def test_crossing_branches_that_curve_with_derived_parameters(terms, kind):
    derived = {"a": lambda p: p.g * p.u - jnp.exp(p.w), "origin": lambda p: 5 + p.g**2 * p.w}

    def found(v):
        params = terms | derived | {"u": v[0], "w": v[1]}
        return jp.threshold(CUBIC, "g", (0.3, 1), params=params)

    def exact(v):
        g = jnp.exp(v[1]) / v[0]
        return jnp.stack([g, 5 + g**2 * v[1]])

    assert found([2.0, 0.1]).kind == kind
    assert_same_hessians(
        lambda v: jnp.stack([(f := found(v)).value, f.state["x"]]), exact, [2, 0.1]
    )


def lagged_numbers(patches):
    """The delayed logistic map with survival s and crowding c, in patches that are well mixed."""

    def step(s, p):
        grown = p.s * s.x + p.r * s.x * (1 - p.c * s.y - p.d * s.x)
        return 0.02 * grown + 0.98 * grown.mean(), s.x

    state = {"x": np.linspace(0.3, 0.4, patches), "y": np.full(patches, 0.3)}
    model = jp.Map(step, state=state, params={"r": 1.5, "s": 0.1, "c": 1.0, "d": 0.2})

    def numbers(v):
        found = jp.threshold(model, "r", (1.5, 3), params=dict(zip("scd", v)), steps=10)
        return jnp.stack([found.value, found.state["x"][0], found.rotation])

    return numbers


def exact_lagged_numbers(v):
    s, c, d = v
    r = 2 - s + d / c
    return jnp.stack([r, 1 / (r * c), jnp.arccos((1 - d / c) / 2) / (2 * np.pi)])


def test_a_neimark_sacker_point():
    assert_same_hessians(lagged_numbers(1), exact_lagged_numbers, [0.1, 1.0, 0.2])


@pytest.mark.slow
def test_a_large_state_needs_no_matrices(monkeypatch):
    monkeypatch.delattr(family, "MatrixJet")
    numbers = lagged_numbers(family.DENSE_LIMIT // 2 + 8)
    assert_same_hessians(numbers, exact_lagged_numbers, [0.1, 1.0, 0.2], 1e-8)


def test_a_hopf_point_and_its_frequency():
    def brusselator(s, p):
        made = s.x**2 * s.y
        return p.k * (p.a - (p.b + 1) * s.x + made), p.k * (p.b * s.x - made)

    model = jp.Flow(brusselator, state={"x": 1.0, "y": 1.0}, params={"a": 1.0, "b": 1.0, "k": 1.0})

    def numbers(v):
        found = jp.threshold(model, "b", (1, 6), params={"a": v[0], "k": v[1]}, period=0)
        return jnp.stack([found.value, found.state["y"], found.frequency])

    def exact(v):
        return jnp.stack([1 + v[0] ** 2, 1 / v[0] + v[0], v[0] * v[1]])

    # The second flow is so much faster that it is solved with another time step.
    rows = np.array([[1.3, 0.7], [0.8, 5e3]])
    for order in (jax.jacfwd, jax.hessian):
        found, expected = (jax.jit(jax.vmap(order(f)))(rows) for f in (numbers, exact))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.slow
def test_a_predator_invades_a_flows_equilibrium():
    def field(s, p):
        eaten = s.x * s.y / (p.half + s.x)
        return s.x * (1 - s.x / p.K) - eaten, eaten - p.m * s.y

    params = {"K": 0.5, "m": 0.5, "half": 1.0}
    model = jp.Flow(field, state={"x": 0.5, "y": 0.0}, params=params, populations=("x", "y"))

    def value(v):
        return jp.threshold(model, "K", (0.3, 3), params={"m": v[0], "half": v[1]}, period=0).value

    assert_same_hessians(value, lambda v: v[0] * v[1] / (1 - v[0]), [0.4, 1.2])


@pytest.mark.slow
def test_an_invasion_where_the_curvature_is_infinite():
    def step(s, p):
        return s.x * jnp.exp(1 - s.x / p.K - s.y), s.y * p.c * s.x / (p.half + s.x) / (1 + s.y**0.5)

    params = {"K": 0.5, "c": 2.0, "half": 1.0}
    model = jp.Map(step, state={"x": 0.5, "y": 0.0}, params=params, populations=("x", "y"))

    def value(v):
        return jp.threshold(model, "K", (0.3, 3), params={"c": v[0], "half": v[1]}).value

    assert_same_hessians(value, lambda v: v[1] / (v[0] - 1), [2.2, 1.3])


@pytest.mark.slow
def test_an_entry_of_a_matrix_by_all_the_others():
    A = np.array([[0.3, 2.0], [0.5, 0.4]])
    model = jp.Map(
        lambda s, p: p.A @ s.x / (1 + s.x.sum()),
        state={"x": [0.1, 0.1]},
        params={"A": A},
        populations="x",
    )

    def found(v):
        return jp.threshold(model, "A[0,1]", (2, 0), params={"A": v.reshape(2, 2)})

    def exact(v):
        return (1 - v[0]) * (1 - v[3]) / v[2]

    assert_same_hessians(lambda v: found(v).value, exact, A.ravel())
    slopes = jax.jit(jax.jacrev(lambda v: found(v).sensitivity["A"].ravel()))(A.ravel())
    np.testing.assert_allclose(slopes, jax.hessian(exact)(A.ravel()), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_flow", [False, True])
def test_an_epidemic_by_the_total_that_it_conserves(is_flow):
    def changes(s, p):
        infected, recovered = p.beta * s.S * s.I, p.gamma * s.I
        return recovered - infected, infected - recovered, infected

    def step(s, p):
        return tuple(x + change for x, change in zip(s, changes(s, p)))

    model = (jp.Flow if is_flow else jp.Map)(
        changes if is_flow else step,
        state={"S": 0.9, "I": 0.1, "cases": 0.0},
        params={"beta": 0.1, "gamma": 0.5},
        populations=("S", "I"),
    )

    def numbers(v):
        given = {"params": {"gamma": v[0], "N": v[1]}, "initial": {"S": lambda p: p.N - 0.1}}
        found = jp.threshold(model, "beta", (0.05, 1), **given)
        return jnp.stack([found.value, found.state["S"], found.state["cases"]])

    assert_same_hessians(numbers, lambda v: jnp.stack([v[0] / v[1], v[1], 0]), [0.5, 2.0])


@pytest.mark.slow
def test_the_flip_of_a_cycle():
    def numbers(v):
        found = jp.threshold(HARVESTED, "r", (2.4, 3), params={"h": v[0], "K": v[1]}, period=2)
        return jnp.stack([found.value, found.state["x"]])

    assert_hessians_match_differences(numbers, AT, 1e-8, step=1e-3)


@pytest.mark.slow
def test_a_flip_under_a_repeating_record():
    model = jp.Map(
        lambda s, p: s.x * jnp.exp(p.r * (1 - s.x / (1 + p.a * p.weather))) * (1 - p.h),
        state={"x": 0.5},
        params={"r": 1.0, "a": 1.0, "h": 0.1},
        drivers={"weather": jp.Record([-0.1, 0.0, 0.15])},
    )

    def numbers(v):
        found = jp.threshold(model, "r", (1, 2.8), params={"a": v[0], "h": v[1]})
        return jnp.stack([found.value, found.state["x"]])

    assert_hessians_match_differences(numbers, [1.0, 0.1], 1e-8, step=1e-3)


@pytest.mark.slow
def test_a_season_with_an_opening_date_a_switch_and_a_trigger():
    def field(t, s, p):
        fishing = jnp.where(t > p.opens, 0.4, 0) + jnp.where(s.x > p.stock, 0.3, 0)
        return -(0.5 + 0.3 * jnp.sin(2 * np.pi * t) + fishing) * s.x - 0.02 * s.x**2

    model = jp.SeasonalODE(
        field,
        event=lambda s, p: p.b * s.x * jnp.exp(-s.x),
        triggers=[jp.Trigger(lambda t, s, p: s.x - p.level, lambda s, p: 0.9 * s.x, -1)],
        state={"x": 5.0},
        params={"b": 15.0, "opens": 0.75, "stock": 4.2, "level": 3.5},
        populations="x",
    )

    def numbers(v):
        found = jp.threshold(model, "b", (15, 80), params=dict(zip(("opens", "stock", "level"), v)))
        return jnp.stack([found.value, found.state["x"]])

    assert_hessians_match_differences(numbers, [0.75, 4.2, 3.5], 1e-6, step=1e-3)


@pytest.mark.slow
def test_a_forcing_that_is_off():
    # The growth rate when rare is r + eps²/2.
    model = jp.SeasonalODE(
        lambda t, s, p: s.x * (p.r + (p.eps * jnp.cos(40 * jnp.pi * t + 1)) ** 2 - s.x),
        state={"x": 0.5},
        params={"r": 0.5, "eps": 0.0},
        populations="x",
    )

    def value(eps):
        return jp.threshold(model, "r", (0.5, -0.5), params={"eps": eps}).value

    second = jax.jit(jax.vmap(jax.hessian(value)))(np.array([0.0, 0.5]))
    np.testing.assert_allclose(second, -1, rtol=1e-6)


@pytest.mark.slow
def test_the_flip_of_a_limit_cycle():
    def numbers(v):
        found = jp.threshold(ROSSLER, "c", (2.5, 3.5), params={"a": v[0], "b": v[1]})
        return jnp.stack([found.value, *found.state.values()])

    assert_hessians_match_differences(numbers, [0.2, 0.2], 1e-6, step=2e-3)


@pytest.mark.slow
def test_the_fold_of_a_limit_cycle():
    def field(s, p):
        square = s.x**2 + s.y**2
        growth = p.mu + p.k * square - p.c * square**2
        return growth * s.x - s.y, s.x + growth * s.y

    model = jp.Flow(field, state={"x": 1.0, "y": 0.0}, params={"mu": 0.0, "k": 1.0, "c": 1.0})

    def numbers(v):
        found = jp.threshold(model, "mu", (0.1, -0.5), params={"k": v[0], "c": v[1]})
        return jnp.stack([found.value, jnp.hypot(*found.state.values())])

    def exact(v):
        return jnp.stack([-(v[0] ** 2) / (4 * v[1]), jnp.sqrt(v[0] / (2 * v[1]))])

    assert_same_hessians(numbers, exact, [1.1, 0.9], 1e-6)
