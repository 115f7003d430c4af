"""Neither rounding, nor the floor under a trough, nor a loose tolerance makes an attractor."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpop as jp

TAU = 2 * np.pi


def rounded(x):
    return 1 - jnp.exp(-x)


def exact(x):
    return -jnp.expm1(-x)


def one_species(step, start=0.5):
    return jp.Map(lambda s, p: step(s.x, p.a), state={"x": start}, params={"a": 1}, populations="x")


@pytest.mark.parametrize("saturating", [rounded, lambda x: jnp.log(1 + x)])
def test_a_population_that_cannot_grow_dies_out(saturating):
    a = np.linspace(0.3, 0.999, 100)
    ds = jp.scan(one_species(lambda x, a: a * saturating(x)), {"a": a})
    assert (ds.kind == jp.Kind.EXTINCT).all()
    np.testing.assert_allclose([ds.invasion, ds.lyapunov], [np.log(a)] * 2, rtol=1e-9)


@pytest.mark.slow
def test_one_that_can_grow_recovers_from_a_crash():
    ds = jp.classify(one_species(lambda x, a: 1.1 * rounded(x) * jnp.exp(-(x**2)), start=6.0))
    steady = brentq(lambda x: -1.1 * np.expm1(-x) * np.exp(-(x**2)) - x, 0.01, 1)
    assert ds.mean_x == pytest.approx(steady)


@pytest.mark.slow
def test_so_do_all_its_stages():
    def step(s, p):
        return p.b * rounded(s.adults), 0.5 * s.young + 0.3 * s.adults

    start, b = {"young": 0.5, "adults": 0.5}, np.linspace(0.3, 1.39, 100)
    ds = jp.scan(jp.Map(step, state=start, params={"b": 1}, populations=start), {"b": b})
    assert (ds.kind == jp.Kind.EXTINCT).all()
    rate = np.log(0.15 + np.sqrt(0.15**2 + b / 2))
    np.testing.assert_allclose([ds.invasion, ds.lyapunov], [rate] * 2, rtol=1e-9)


@pytest.mark.slow
def test_a_parasitoid_is_absent_from_the_cycles_and_the_chaos_of_its_host():
    def scanned(attack):
        def step(s, p):
            return s.host * jnp.exp(p.r * (1 - s.host) - s.wasp), p.c * s.host * attack(s.wasp)

        start = {"host": 0.5, "wasp": 0.1}
        model = jp.Map(step, state=start, params={"r": 1, "c": 1}, populations=start)
        return jp.scan(model, {"r": [1.5, 2.3, 2.6, 3.0], "c": [0.6, 0.9, 1.05, 1.15, 2.5]})

    ds, right = scanned(rounded), scanned(exact)
    for name in ("kind", "period", "present_wasp"):
        np.testing.assert_array_equal(ds[name], right[name])
    np.testing.assert_allclose(ds.invasion, right.invasion, atol=0.02)


def test_a_population_that_is_tiny_in_earnest_is_present():
    def step(x, a):  # With immigrants, or with an Allee effect.
        return jnp.where(a, a * rounded(x) + 1e-10, 0.5 * x + 3e-9 * rounded(1e9 * x) ** 2)

    ds = jp.scan(one_species(step), {"a": [0, 0.5]})
    upper = brentq(lambda y: 6 * (1 - np.exp(-y)) ** 2 - y, 2, 10)
    assert (ds.period == 1).all()
    np.testing.assert_allclose(ds.mean_x, [1e-9 * upper, 2e-10], rtol=1e-5)


@pytest.mark.slow
def test_a_harvest_that_rounding_loses_still_ends_a_fishery():
    def field(s, p):
        return 3 * s.u * (1 - s.u) - s.u * s.v - p.q * rounded(5 * s.u), s.v * (3 * s.u - 1)

    model = jp.Flow(field, state={"u": 0.34, "v": 0.33}, params={"q": 0.68}, populations=("u", "v"))
    q = np.linspace(0.71, 1, 59)
    ds = jp.scan(model, {"q": q})
    assert (ds.kind == jp.Kind.EXTINCT).all()
    np.testing.assert_allclose(ds.invasion, np.maximum(3 - 5 * q, -1), rtol=1e-6)


@pytest.mark.slow
def test_a_forced_population_dies_out_at_its_mean_rate():
    def field(t, s, p):
        return p.b * (1 + jnp.sin(TAU * t) / 2) * rounded(s.x) - 2 * s.x

    b = np.linspace(0.1, 1.95, 16)
    ds = jp.scan(
        jp.SeasonalODE(field, state={"x": 0.5}, params={"b": 1}, populations="x"), {"b": b}
    )
    assert (ds.kind == jp.Kind.EXTINCT).all()
    np.testing.assert_allclose(ds.invasion, b - 2, atol=1e-6)


def competing(n, p):
    """The growth rates of May and Leonard's species, with a heteroclinic cycle for b > 1.2."""
    return 1 - n - 0.8 * jnp.roll(n, 1) - p.b * jnp.roll(n, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda **rest: jp.Flow(lambda s, p: s.n * competing(s.n, p), **rest),
        lambda **rest: jp.Map(lambda s, p: s.n * jnp.exp(competing(s.n, p)), **rest),
        lambda **rest: jp.SeasonalODE(
            lambda t, s, p: s.n * competing(s.n, p) * (1 + 0.3 * jnp.sin(TAU * t / 20)), 20, **rest
        ),
    ],
    ids=["flow", "map", "forced"],
)
def test_the_floor_closes_no_heteroclinic_cycle(build):
    model = build(state={"n": [0.2, 0.3, 0.5]}, params={"b": 1.1}, populations="n")
    ds = jp.scan(model, {"b": [1.1, 1.21, 1.3, 1.5, 2.0, 3.0]})
    assert ds.mean_n[0] == pytest.approx(3 / 2.9)
    assert (ds.kind[1:] == jp.Kind.UNRESOLVED).all()


def test_multiplying_mod_one_is_chaos_with_a_uniform_density():
    k = np.array([2, 3, 4, 8, 10, 16, 64, 1024])
    ds = jp.scan(jp.Map(lambda s, p: p.k * s.x % 1, state={"x": 0.1234}, params={"k": 2}), {"k": k})
    assert (ds.kind == jp.Kind.CHAOTIC).all()
    np.testing.assert_allclose(ds.lyapunov, np.log(k), rtol=1e-6)
    np.testing.assert_allclose(ds.mean_x, 0.5, atol=0.015)


@pytest.mark.slow
def test_loose_years_move_no_orbit_between_chaos_and_a_torus():
    # Nosé and Hoover's oscillator. At rtol=1e-11 the first start is on a torus, the rest on chaos.
    model = jp.Flow(lambda s, p: (s.y, s.y * s.z - s.x, 1 - s.y**2), state=dict.fromkeys("xyz", 0))
    ds = jp.classify(
        model, initial={"y": np.append(0.3 + 44 * 5.7 / 63, 5 + 1e-6 * np.arange(128))}
    )
    assert ds.kind[0] == jp.Kind.QUASIPERIODIC
    assert ds.kind[1:].isin([jp.Kind.CHAOTIC, jp.Kind.UNRESOLVED]).all()
    assert (ds.kind == jp.Kind.CHAOTIC).mean() > 0.9


@pytest.mark.slow
def test_a_hamiltonian_flow_keeps_its_energy():
    def field(s, p):  # Hénon and Heiles's.
        return s.u, s.v, -s.x - 2 * s.x * s.y, -s.y - s.x**2 + s.y**2

    energy, y = 0.15, np.array([-0.2, -0.1, 0.1, 0.3])
    start = {"y": y, "u": np.sqrt(2 * energy - y**2 + 2 * y**3 / 3)}
    ds = jp.classify(jp.Flow(field, state={"x": 0, "y": 0.1, "u": 0.5, "v": 0}), initial=start)
    x, y, u, v = (ds[f"final_{name}"] for name in "xyuv")
    assert (ds.kind == jp.Kind.CHAOTIC).any()
    final = (x**2 + y**2 + u**2 + v**2) / 2 + x**2 * y - y**3 / 3
    np.testing.assert_allclose(final, energy, rtol=1e-3)
