"""Totals are proved from the equations: all that are found hold, and the usual ones are found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.totals import neutral_of
from jaxpop.model.setting import Setting

#: Ricker's map has the periods 1, 2 and 4 here, and then chaos.
RATES = np.array([1.5, 2.3, 2.6, 3.0])
STOCHASTIC = np.random.default_rng(0).dirichlet(np.ones(12), 12).T


def proved(step, size=3, varied=("a", "b")):
    model = jp.Map(lambda s, p: step(s.n, p), state={"n": np.ones(size)}, params={"a": 0.3, "b": 0})
    with jax.enable_x64(True):
        return neutral_of(FlatSystem(model), Setting(model, varying=varied), varied)


def moving(n, flux):
    return n + flux * np.array([-1, 1, 0]) + 0.1 * (n[0] - n[2]) * np.array([-1, 0, 1])


def epidemic(n, p, season=1.0):
    new = n[0] * -jnp.expm1(-p.b * season * n[1] / n.sum())
    return jnp.array([n[0] - new + p.a * n[2], n[1] * 0.4 + new, n[2] * (1 - p.a) + 0.6 * n[1]])


def generator(p):
    return jnp.array([[-p.a, 1, 0], [p.a, -1 - p.b, 2], [0, p.b, -2]])


def kernel(p):
    weights = jnp.exp(-p.a * (np.arange(12) - np.arange(12)[:, None]) ** 2)
    return weights / weights.sum(axis=0)


def rainfall(x):
    return jnp.interp(x, np.linspace(0, 1, 100), np.arange(100.0))


CONSERVING = {
    "a flux with a corner": lambda n, p: moving(n, jnp.minimum(p.a, n[0] * n[1])),
    "a branch": lambda n, p: jax.lax.cond(n[1] > p.a, lambda: moving(n, n[0]), lambda: n[::-1]),
    "a lottery": lambda n, p: (1 - p.a) * n + p.a * n.sum() * n**2 / (n**2).sum(),
    "a table read twice": lambda n, p: (
        moving(n, 0).at[0].add(-rainfall(n[1])).at[1].add(rainfall(n[1]))
    ),
    "an epidemic": epidemic,
    "weeks in a loop": lambda n, p: jax.lax.scan(
        lambda n, season: (epidemic(n, p, season), None), n, np.linspace(1, 2, 52)
    )[0],
    "a loop of unknown length": lambda n, p: jax.lax.while_loop(
        lambda n: n[0] > p.a, lambda n: epidemic(n, p), n
    ),
    "a matrix for each state": lambda n, p: (
        jnp.array([np.eye(3), np.eye(3)[::-1], np.full((3, 3), 1 / 3)])[n[0].astype(int)] @ n
    ),
    "a matrix exponential": lambda n, p: jax.scipy.linalg.expm(generator(p)) @ n,
    "an implicit step": lambda n, p: jnp.linalg.solve(jnp.eye(3) - generator(p), n),
}
SPREADING = {
    "a Markov chain": lambda n, p: (1 - p.a) * n + p.a * STOCHASTIC @ n,
    "a kernel": lambda n, p: kernel(p) @ n,
    "a choice of patch": lambda n, p: n.sum() * jax.nn.softmax(-p.a * n),
    "a ring": lambda n, p: jnp.convolve(jnp.pad(n, 1, "wrap"), np.array([0.1, 0.8, 0.1]), "valid"),
}


@pytest.mark.parametrize("name", CONSERVING | SPREADING)
def test_a_conserved_sum_is_found(name):
    size = 3 if name in CONSERVING else 12
    found = proved((CONSERVING | SPREADING)[name], size)
    np.testing.assert_allclose(found.totals, np.ones((1, size)), rtol=1e-9)


LEAKS = {
    "above a level": lambda n, p: jnp.maximum(n[0] - 1e6, 0),
    "in a narrow window": lambda n, p: jnp.where(jnp.abs(p.a - 7) < 1e-9, n[0], 0),
    "along a steep sigmoid": lambda n, p: jax.nn.sigmoid(100 * (n[1] - 50)),
    "by a high power": lambda n, p: n[0] ** 20 / (25.0**20 + n[0] ** 20),
    "slightly": lambda n, p: 1e-20 * n[0] * n[1],
    "in one branch": lambda n, p: jax.lax.cond(n[0] > 1e9, lambda: n[0], lambda: 0.0),
    "in one turn": lambda n, p: jax.lax.fori_loop(0, 999, lambda k, y: y + (k == 500) * n[0], 0.0),
    "in one row": lambda n, p: jnp.array(np.arange(50) == 49, float)[n[0].astype(int)],
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_sum_that_leaks_anywhere_is_no_total(name):
    assert not proved(lambda n, p: epidemic(n, p).at[0].add(LEAKS[name](n, p))).dimension


def test_a_fixed_parameter_can_close_a_leak():
    def step(n, p):
        return moving(n, n[0] * n[1]) * jnp.exp(-jnp.maximum(p.b - 25, 0) * n)

    assert [proved(step, varied=varied).dimension for varied in (["a"], ["b"])] == [1, 0]


def test_what_a_loop_passes_on_is_read():
    def step(n, p, is_passed):
        def turn(_, carry):
            x, relay, count = carry
            return x * jnp.exp(1 - x - relay), count * is_passed, count + x

        x, _, count = jax.lax.fori_loop(0, 9, turn, (n[0], 0.0, n[1]))
        return jnp.array([x, count])

    assert list(proved(lambda n, p: step(n, p, 0.0), 2).accumulates) == [False, True]
    assert not proved(lambda n, p: step(n, p, 1.0), 2).accumulates.any()


OPERATIONS = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum),
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.where(a > b, a, 2 * b),
    lambda a, b: jnp.where(a <= b, b, 0),
    lambda a, b: jnp.abs(a) * jnp.sign(b),
    lambda a, b: jnp.clip(a, 0, 1) - b**2,
    lambda a, b: jnp.expm1(jnp.sin(a)) + b,
    lambda a, b: jax.lax.fori_loop(0, 2, lambda _, y: y + jnp.cos(y) * b, a),
]
PLACES = st.integers(0, 99)


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.sampled_from(OPERATIONS), PLACES, PLACES), min_size=1, max_size=6),
    st.lists(st.tuples(PLACES, st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=4),
)
def test_whatever_is_proved_of_a_random_model_holds(program, transfers):
    def step(n, p):
        values, changes = [*n[:3], p], [0.0] * 5
        for operation, first, second in program:
            values.append(operation(values[first % len(values)], values[second % len(values)]))
        for flux, source, sink in transfers:  # The last sink is the outside.
            changes[source] -= values[-1 - flux % len(values)]
            changes[sink] += values[-1 - flux % len(values)]
        return n + jnp.array(changes[:4])

    found = proved(lambda n, p: step(n, p.a), 4)
    random = np.random.default_rng(0)
    states, rates = random.normal(0, 2, (200, 4)), random.normal(0, 2, 200)
    with jax.enable_x64(True):
        changes = jax.jit(jax.vmap(lambda n, p: step(n, p) - n))
        plain, shifted = (np.array(changes(n, rates)) for n in (states, states + found.accumulates))
    slack = 1e-12 * (1 + np.abs(plain).max(axis=1, keepdims=True))
    assert (np.abs(plain @ found.totals.T) <= slack).all()
    assert (np.abs(shifted - plain) <= slack).all()


def assert_ricker(ds):
    assert list(ds.period.values) == [1, 2, 4, 0] and ds.kind[-1] == jp.Kind.CHAOTIC


@pytest.mark.slow
def test_a_population_that_grows_only_when_it_is_warm_is_no_running_total():
    def step(s, p):
        return s.x * jnp.exp(1.5 * (1 - s.x)), s.y * jnp.exp(jnp.maximum(p.T - 25, 0) * (1 - s.y))

    model = jp.Map(step, state={"x": 0.5, "y": 0.3}, params={"T": 15.0}, populations=("x", "y"))
    assert_ricker(jp.scan(model, {"T": 25 + RATES}))
    assert jp.threshold(model, "T", (26, 28)).value == pytest.approx(27)


@pytest.mark.slow
def test_nor_is_one_that_grows_only_above_a_refuge():
    def step(s, p):
        rate = jnp.maximum(s.x - 2, 0)
        return s.x * jnp.exp(0.5 * (1 - s.x / p.K)), s.y * jnp.exp(rate * (1 - s.y))

    model = jp.Map(step, state={"x": 0.5, "y": 0.3}, params={"K": 4.0}, populations=("x", "y"))
    assert_ricker(jp.scan(model, {"K": 2 + RATES}))


def test_a_sum_that_is_conserved_only_at_the_default_has_its_exponent():
    def step(s, p):
        growth = jnp.exp(jnp.maximum(p.T - 25, 0) * (1 - s.x - s.y))
        return growth * (0.7 * s.x + 0.2 * s.y), growth * (0.3 * s.x + 0.8 * s.y)

    model = jp.Map(step, state={"x": 0.2, "y": 0.3}, params={"T": 15.0}, populations=("x", "y"))
    assert jp.scan(model, {"T": [25.1]}).lyapunov.item() == pytest.approx(np.log(0.9))
    assert jp.threshold(model, "T", (26, 28)).value == pytest.approx(27)
