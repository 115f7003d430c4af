"""An array gives the labels that separate variables give, whatever the sizes of its entries."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp

#: Ricker's map has the periods 1, 2 and 4 here, and then chaos.
RATES = np.array([1.5, 2.3, 2.6, 3.0])


def in_units(kind, equations, start, units, **keywords):
    """The model on one array, with each entry counted in its own unit."""
    units = np.array(units, float)

    def scaled(*arguments):
        *time, s, p = arguments
        return units * jnp.array(equations(*time, s.n / units, p.r))

    return kind(scaled, state={"n": units * start}, params={"r": 1.0}, **keywords)


@pytest.mark.parametrize(
    ("count", "size", "dispersal"),
    [(2, 1e-12, 0), (40, 1e-9, 1e-3), pytest.param(40, 1e-30, 0, marks=pytest.mark.slow)],
)
def test_a_tiny_entry_has_its_own_cycles(count, size, dispersal):
    def step(n, r):
        grown = n * jnp.exp(jnp.append(np.full(count - 1, 0.5), r) * (1 - n))
        return grown + dispersal * (jnp.roll(grown, 1) - grown) if dispersal else grown

    model = in_units(jp.Map, step, 0.5, [1] * (count - 1) + [size], populations="n")
    ds = jp.scan(model, {"r": RATES})
    assert list(ds.period.values) == [1, 2, 4, 0] and ds.kind[-1] == jp.Kind.CHAOTIC


@pytest.mark.slow
def test_tiny_entries_have_their_own_curve():
    def step(
        n, r
    ):  # The delayed logistic map, whose curve is born at r = 2 with a rotation of 1/6.
        return [n[0] * jnp.exp(0.5 * (1 - n[0])), r * n[1] * (1 - n[2]), n[1]]

    model = in_units(jp.Map, step, [0.5, 0.4, 0.3], [1, 1e-10, 1e-10], populations="n")
    ds = jp.scan(model, {"r": [1.9, 2.001]})
    assert list(ds.kind) == [jp.Kind.PERIODIC, jp.Kind.QUASIPERIODIC]
    assert ds.rotation[1] == pytest.approx(1 / 6, abs=1e-3)
    assert jp.threshold(model, "r", (1.5, 2.2)).value == pytest.approx(2)


def test_attractors_that_differ_in_a_tiny_entry_are_two():
    model = in_units(jp.Map, lambda n, r: [n[0] / 2 + 1, jnp.tanh(r * n[1])], [1, 1], [1, 1e-8])
    found = jp.attractors(model, {"r": [0.5, 2.0]}, {"n": [[1, 1e-8], [1, -1e-8], [3, 2e-8]]})
    assert list(found["count"].values) == [1, 2]


def predator_and_prey(n, r):
    """Rosenzweig and MacArthur's, with a Hopf point at r = 3; beside a logistic population."""
    eaten = n[1] * n[2] / (1 + n[1])
    return [n[0] * (1 - n[0]), n[1] * (1 - n[1] / r) - eaten, eaten - 0.5 * n[2]]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()])
def test_tiny_entries_of_a_flow_keep_their_accuracy(solver):
    def scanned(units, **keywords):
        model = in_units(
            jp.Flow, predator_and_prey, [0.5, 1, 0.5], units, populations="n", **keywords
        )
        return jp.scan(model, {"r": [2.0, 4.0, 8.0]})

    ds, plain = scanned([1, 1e-9, 1e-12], solver=solver), scanned([1, 1, 1])
    assert list(ds.kind) == [jp.Kind.EQUILIBRIUM, jp.Kind.PERIODIC, jp.Kind.PERIODIC]
    np.testing.assert_allclose(ds.duration, plain.duration, rtol=1e-5)
    np.testing.assert_allclose(ds.lyapunov, plain.lyapunov, rtol=1e-3)


def test_a_season_keeps_the_accuracy_of_a_tiny_entry():
    def field(t, n, r):
        return [0 * n[0], -40 * t * n[1]]

    model = in_units(jp.SeasonalODE, field, 1, [1, 1e-12], populations="n")
    assert model.advance()["n"][1] == pytest.approx(1e-12 * np.exp(-20), rel=1e-6, abs=0)


def test_only_many_entries_that_feed_each_other_are_a_mesh():
    def step(s, p):
        moved = jnp.roll(s.n[:20], 1), jnp.roll(s.n[20:24], 1)
        return jnp.hstack([*moved, jnp.maximum(s.n[24:] * (1 - s.n.sum()), 0)])

    ((mask,),) = (each.masks for each in jp.Map(step, state={"n": np.ones(60)})._meshes())
    np.testing.assert_array_equal(mask, np.arange(60) < 20)
    assert all(each.is_whole for each in jp.models.daphnia()._meshes())


@pytest.mark.slow
def test_a_chain_of_classes_fills_from_the_first_alone():
    def field(t, s, p):
        return 3 * (jnp.append(p.b * s.n[-1] / (1 + s.n.sum()), s.n[:-1]) - s.n) * (1 + t)

    model = jp.SeasonalODE(field, state={"n": np.eye(8)[0]}, params={"b": 3.0}, populations="n")
    assert jp.threshold(model, "b", (3, 0.5)).value == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_an_entry_that_is_zero_but_for_rounding_hides_no_cycle():
    def field(s, p):
        x, y, noise = s.n
        return jnp.array([x - x**3 - y, 0.3 * x, x * x - x * x * (0.1 + 0.2) / 0.3 - noise])

    ds = jp.classify(jp.Flow(field, state={"n": [1, 0, 0]}))
    assert ds.kind == jp.Kind.PERIODIC and ds.period == 1
