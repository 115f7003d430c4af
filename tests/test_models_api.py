"""Writing a model, and advancing it."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp

Swapped = namedtuple("Swapped", "y x")


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x, y),
        lambda x, y: [x, y],
        lambda x, y: {"y": y, "x": x},
        lambda x, y: Swapped(y, x),
        lambda x, y: jnp.array([x, y]),
    ],
)
def test_every_form_of_return_value(form):
    model = jp.Map(lambda s, p: form(p.r * s.x, 7), state={"x": 2, "y": 1}, params={"r": 0.1})
    assert model.advance() == {"x": 0.2, "y": 7}


@pytest.mark.parametrize("step", [lambda s, p: s.x[::-1], lambda s, p: [s.x[1], s.x[0]]])
def test_one_vector_may_be_returned_bare(step):
    assert jp.Map(step, state={"x": [1, 2]}).advance()["x"].tolist() == [2, 1]


def test_derived_defaults_follow_what_they_read_until_overridden():
    model = jp.Map(lambda s, p: p.b, state={"x": 0}, params={"b": lambda p: 2 * p.a, "a": 1})
    assert model.advance(params={"a": 4})["x"] == 8
    assert model.advance(params={"a": 4, "b": 1})["x"] == 1
    assert model.advance(params={"a": lambda p: p.new + 1, "new": 2})["x"] == 6


def test_advance_works_under_jit_vmap_and_grad():
    def next_x(r):
        return jp.models.ricker().advance({"x": 0.5}, {"r": r})["x"]

    r = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(next_x))(r), 0.5 * np.exp(r / 2), rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(jax.grad(next_x))(r), 0.25 * np.exp(r / 2), rtol=1e-6)


def test_an_orbit_is_the_model_iterated():
    ds = jp.orbit(jp.models.henon(), 5, discard=2, params={"a": 1.1}, initial={"y": lambda p: p.b})
    x, y, expected = 0.1, 0.3, []
    for _ in range(7):
        expected.append(x)
        x, y = 1 - 1.1 * x * x + y, 0.3 * x
    assert ds.year.values.tolist() == [2, 3, 4, 5, 6]
    np.testing.assert_allclose(ds.x, expected[2:], rtol=1e-13)


def test_vectors_and_observables_are_summarised():
    model = jp.Map(
        lambda s, p: jnp.append(p.F * s.n[1] / (1 + s.n[1]), s.n[0] / 2 + s.n[1] / 2),
        state={"n": [1, 1]},
        params={"F": 3},
        populations=["n"],
        observables={"share": lambda s, p: s.n[0] / s.n.sum()},
    )
    ds = jp.scan(model, {"F": [3, 5]})
    assert ds.final_n.dims == ("F", "n_index")
    np.testing.assert_allclose(ds.final_n, [[2, 2], [4, 4]])
    np.testing.assert_allclose([ds.mean_n, ds.max_share], [[4, 8], [0.5, 0.5]])
    starts = jp.classify(model, initial={"n": np.array([[1, 0], [0, 0]])})
    assert starts.kind.values.tolist() == [jp.Kind.PERIODIC, jp.Kind.EXTINCT]
    assert jp.orbit(model, 2, initial={"n": [3, 1]}).share.values.tolist() == [0.75, 1.5 / 3.5]


def test_a_changed_global_is_not_served_from_compiled_code():
    level = [0.25]
    model = jp.Map(lambda s, p: level[0], state={"x": 0})
    assert jp.orbit(model, 2).x.values[1] == 0.25
    level[0] = 0.75
    assert jp.orbit(model, 2).x.values[1] == 0.75
