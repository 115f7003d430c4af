"""`orbit` at given times and for many points, and what one call keeps for the next."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from jaxpop.compiler import native
from jaxpop.scans.study import Study

GROWTH = jp.Map(
    lambda s, p: p.r * s.n,
    state={"n": [1.0, 2.0]},
    params={"r": 2.0},
    observables={"total": lambda s, p: s.n.sum()},
)
SEASON = jp.SeasonalODE(lambda t, s, p: -s.x, "T", state={"x": 1.0}, params={"T": 1.0})


@pytest.mark.parametrize("asked", [{"steps": 4}, {"times": [0, 1, 2, 3]}], ids=["steps", "times"])
def test_arrays_are_zipped_along_point(asked):
    rs, starts = np.array([2.0, 3.0, 0.5]), np.array([[1.0, 0], [0, 1], [4, 8]])
    ds = jp.orbit(GROWTH, **asked, params={"r": rs}, initial={"n": starts})
    assert ds.n.dims == ("point", "year" if "steps" in asked else "time", "n_index")
    assert_array_equal(ds.n, rs[:, None, None] ** np.arange(4)[:, None] * starts[:, None])
    assert_array_equal(ds.total, ds.n.sum("n_index"))
    assert_array_equal(ds.r, rs)
    assert_array_equal(ds.initial_n, starts)


def test_a_name_of_ones_own_is_zipped_unless_it_is_read_whole():
    whole = jp.orbit(GROWTH, 2, params={"w": [1, 4], "r": lambda p: p.w.sum()})
    zipped = jp.orbit(GROWTH, 2, params={"w": [1, 4], "r": lambda p: 2 * p.w})
    assert whole.total.values.tolist() == [3, 15]
    assert zipped.total.values.tolist() == [[3, 6], [3, 24]]


def test_points_whose_years_differ_have_their_own_times():
    ds = jp.orbit(SEASON, 2, within=2, params={"T": [1, 3]})
    assert_allclose(ds.time, [[0, 0.5, 1, 1.5], [0, 1.5, 3, 4.5]])
    assert_allclose(ds.x.values, np.exp(-ds.time.values), rtol=1e-7)


def test_a_long_orbit_goes_on_from_block_to_block():
    counter = jp.Map(lambda s, p: s.x + 1, state={"x": 0.0})
    assert_array_equal(jp.orbit(counter, 40_000, discard=7).x, np.arange(7, 40_007))


def test_other_values_and_lengths_compile_nothing(monkeypatch):
    jp.orbit(SEASON, 2), jp.orbit(SEASON, times=[1.0])
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("XLA compiled"))
    monkeypatch.setattr(native, "rowwise", lambda *_: pytest.fail("a kernel was compiled"))
    times = np.linspace(0, 9, 300)
    assert_allclose(jp.orbit(SEASON, 5, params={"T": 2}).x, np.exp(-2 * np.arange(5)), rtol=1e-7)
    assert_allclose(jp.orbit(SEASON, times=times, params={"T": 2}).x, np.exp(-times), rtol=1e-7)


def test_a_changed_global_is_seen_by_every_call():
    table = np.array([2.0, 1.0, 1.0])
    model = jp.Map(
        lambda s, p: table[0] * s.x + p.gift,
        state={"x": 1.0},
        params={"gift": lambda p: table[1] * p.z},
        drivers={"z": jp.Record([1.0])},
        observables={"seen": lambda s, p: table[2] * s.x},
    )
    for place in (0, 0, 1, 2):
        table[place] += 1
        exact = table[2] * (table[0] + table[1])
        assert jp.orbit(model, 2).seen[1] == exact == model.solve(1)["seen"]


def test_a_system_is_kept_while_its_model_lives_and_is_unchanged():
    model = jp.Map(lambda s, p: (s.a - s.a * s.b, s.b + s.a * s.b), state={"a": 0.9, "b": 0.1})
    first = Study(model, None, None).system
    assert first.space.neutral.dimension == 1
    assert Study(model, None, {"a": 0.5}).system is first
    model.state["a"] = 90.0
    assert Study(model, None, None).system is not first
    alive = weakref.ref(model)
    del model, first
    gc.collect()
    assert alive() is None


def test_each_call_warns_of_forcing_that_does_not_repeat():
    model = jp.SeasonalODE(lambda t, s, p: jnp.sin(t), state={"x": 1.0})
    for _ in range(2):
        with pytest.warns(UserWarning, match="does not repeat"):
            jp.orbit(model, times=[2.0])


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize("is_derived", [False, True])
def test_a_transformation_is_sent_to_solve_and_long_run(transform, is_derived):
    def total(r):
        return jp.orbit(GROWTH, 2, params={"r": (lambda p: r) if is_derived else r}).total.values[1]

    with pytest.raises(TypeError, match=r"model\.solve .* jp\.long_run"):
        transform(total)(2.0)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({}, "either `steps`"),
        ({"steps": 2, "times": [1]}, "not both"),
        ({"times": [1], "discard": 3}, "go with `steps`"),
        ({"times": [1], "device": "tpu"}, "device"),
        ({"steps": 2, "params": {"r": [1, 2]}, "initial": {"n": np.ones((3, 2))}}, "one length"),
        ({"times": [1], "params": {"time": [1, 2], "r": lambda p: p.time}}, "is a coordinate"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.orbit(GROWTH, **keywords)
