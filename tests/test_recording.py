"""All of a run's kernels come from the traces that were fingerprinted."""

import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.compiler import native
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.model.recording import Recording, UserFunction
from jaxpop.runtime import kernels


@pytest.fixture
def changes_while_compiling(tmp_path, monkeypatch):
    """Calls a function whenever a kernel has been traced. The cache is empty."""
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path / "kernels"))
    rowwise = native.rowwise

    def arrange(change):
        monkeypatch.setattr(native, "rowwise", lambda *a, **k: (change(), rowwise(*a, **k))[1])

    return arrange


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_global_that_changes_in_a_run_is_seen_by_the_next_alone(
    changes_while_compiling, precision
):
    world = {"K": 3.25}
    model = jp.Map(lambda s, p: s.x * jnp.exp(1.5 - 1.5 * s.x / world["K"]), state={"x": 1.0})

    def rest():
        kernels._recent.clear()
        return jp.classify(model, precision=precision).final_x.item()

    changes_while_compiling(lambda: world.update(K=7.25))
    first, second, world["K"] = rest(), rest(), 3.25
    assert [first, second, rest()] == pytest.approx([3.25, 7.25, 3.25], rel=1e-5)


def test_a_threshold_keeps_to_one_model(changes_while_compiling):
    world = {"speed": 1.25}
    model = jp.Map(
        lambda s, p: s.x * jnp.exp(world["speed"] * p.r * (1 - s.x)),
        state={"x": 0.5},
        params={"r": 1.0},
        observables={"scaled": lambda s, p: world["speed"] * s.x},
    )
    changes_while_compiling(lambda: world.update(speed=4.0))
    assert jp.branch(model, "r", (0.5, 1)).scaled.values == pytest.approx(1.25)


def every_kind_of_function(table):
    """Each reads the table, which can be changed in place."""
    read = jax.jit(lambda x: x * table)

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvps(lambda change, _, x: float(table[0]) * change)
    keywords = {"state": {"x": 1.0}, "observables": {"seen": lambda s, p: read(s.x)}}
    season = jp.SeasonalODE(
        lambda t, s, p: float(table[0]) * (t < 0.5) - s.x / 4,
        event=lambda s, p: jnp.sum(table * s.x),
        breaks=lambda p: float(table[0]) / 9,
        triggers=jp.Trigger(lambda t, s, p: s.x - 1.1 * table[0], lambda s, p: s.x - table[1]),
        **keywords,
    )
    months = jp.SeasonalMap(lambda k, s, p: same(s.x) + table[k], 8, **keywords)
    return jp.chain(season, months, jp.Map(lambda s, p: read(s.x).sum(), **keywords))


@pytest.mark.slow
def test_no_function_is_called_again():
    table = np.linspace(1, 2, 8)
    system = FlatSystem(every_kind_of_function(table))
    before = system.traced.code_key, system.linearised().compact().traced.code_key
    table *= 2
    assert system.linearised().compact().traced.code_key == before[1]
    assert FlatSystem(system.model._recorded(None)).traced.code_key != before[0]


def test_a_rule_may_close_over_a_parameter():
    def step(s, p):
        @jax.custom_jvp
        def grown(x):
            return p.r * x * (1 - x)

        grown.defjvps(lambda change, _, x: p.r * (1 - 2 * x) * change)
        return grown(s.x)

    system = FlatSystem(jp.Map(step, state={"x": 0.3}, params={"r": 2.5}))
    assert system.traced.code_key
    with jax.enable_x64(True):
        _, change = jax.jit(system.push)(np.array([0.6]), np.array([2.5]), np.ones(1))
    assert change.item() == pytest.approx(-0.5)


def halved(s, p):
    return s.x / 2


def test_a_model_with_its_traces_pickles_without_them():
    system = FlatSystem(jp.Map(halved, state={"x": 1.0}))
    assert (
        system.traced.code_key
        == FlatSystem(pickle.loads(pickle.dumps(system.model))).traced.code_key
    )


def test_a_matrix_product_in_float32_is_no_change():
    matrix = np.array([[0.5, 0.1], [0.2, 0.3]])
    ds = jp.classify(
        jp.Map(lambda s, p: matrix @ s.x + 1, state={"x": [1, 2]}), precision="float32"
    )
    np.testing.assert_allclose(ds.final_x, np.linalg.solve(np.eye(2) - matrix, [1, 1]), rtol=1e-5)


def test_a_constant_that_jax_rounds_anew_is_no_change():
    rates, recording = np.array([0.1, 0.7]), Recording("model", 2)
    # While this lives, JAX gives every trace these numbers in float64.
    with jax.enable_x64(True):
        double = jax.make_jaxpr(lambda x: rates * x)(np.ones(2))
    recording.record(UserFunction("step", lambda x: rates * x, lambda _, x: [x]), [jnp.ones(2)])
    del double
    gc.collect()
    recording.record_in_this_precision()
    rates[0] = 0.2
    gc.collect()
    with pytest.raises(ValueError, match="something else"):
        recording.record_in_this_precision()
