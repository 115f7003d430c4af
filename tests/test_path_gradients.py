"""Gradients along curves and under drivers, and the thresholds that noise has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop as jp

NOISY = jp.Map(
    lambda s, p: s.x * (1 - p.h) * jnp.exp(p.r * (1 - s.x) + p.sigma * p.z - p.sigma**2 / 2),
    state={"x": 0.5},
    params={"r": 1.0, "h": 0.2, "sigma": 0.4},
    drivers={"z": jp.Noise()},
    populations="x",
)
CATASTROPHES = jp.Map(
    lambda s, p: p.r * jnp.where(p.u < p.chance, 0.5, 1) * s.x,
    state={"x": 0.5},
    params={"r": 1.0, "chance": 0.2},
    drivers={"u": jp.Noise("uniform")},
    populations="x",
)


def weights(count):
    u = (np.arange(count) + 0.5) / count
    return (each := np.exp(-1 / (u * (1 - u)))) / each.sum()


def test_a_circle_in_closed_form():
    # The radius tends to √mu, and the angle gains omega + shear × mu turns.
    def step(s, p):
        square = s.x**2 + s.y**2
        gain, angle = jnp.exp(p.mu - square), 2 * np.pi * (p.omega + p.shear * square)
        cosine, sine = gain * jnp.cos(angle), gain * jnp.sin(angle)
        return cosine * s.x - sine * s.y, sine * s.x + cosine * s.y

    model = jp.Map(
        step,
        state={"x": 0.3, "y": 0.1},
        params={"mu": 0.4, "omega": 0.1234, "shear": 0.0731},
        observables={"square": lambda s, p: s.x**2},
    )
    ds = jp.classify(model, params={"omega": [0.1234, 0.7071]}, gradients="all")
    assert (ds.kind == jp.Kind.QUASIPERIODIC).all()
    np.testing.assert_allclose(ds.gradient_mean_square, [[0.5, 0, 0]] * 2, atol=1e-6)
    # Past half a turn the rotation number is folded back.
    right = np.outer([1, -1], [0.0731, 1, 0.4])
    np.testing.assert_allclose(ds.gradient_rotation, right, atol=1e-6)
    assert (ds.gradient_lyapunov == 0).all()


def test_an_angle_and_an_observable_that_jumps_on_its_circle():
    model = jp.Map(
        lambda s, p: s.a + p.omega,
        state={"a": 0.1},
        params={"omega": 0.381966, "level": 0.3},
        angles={"a": 1.0},
        observables={
            "wave": lambda s, p: p.level * jnp.cos(2 * np.pi * s.a) ** 2,
            "below": lambda s, p: 1.0 * (s.a < p.level),
        },
    )
    point = jp.classify(model, gradients="all")
    np.testing.assert_allclose(point.gradient_rotation, [1, 0], atol=1e-9)
    np.testing.assert_allclose(point.gradient_mean_wave, [0, 0.5], atol=1e-6)
    # The share below the level rises with it, though no one year's value has a slope.
    assert point.gradient_mean_below.sel(parameter="level").isnull()


def test_circles_round_a_centre_depend_on_the_start():
    def step(s, p):
        x = s.x * jnp.exp(p.r - s.y)
        return x, s.y * jnp.exp(x - 1)

    observables = {"square": lambda s, p: s.x**2}
    model = jp.Map(step, state={"x": 1.2, "y": 1.0}, params={"r": 1.1}, observables=observables)
    point = jp.classify(model, gradients="r")
    assert point.kind == jp.Kind.QUASIPERIODIC
    assert point.gradient_mean_square.isnull() and point.gradient_rotation.isnull()
    # This mean is r on every one of them.
    assert point.gradient_mean_y.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_the_curve_of_a_forced_ode_against_scipy():
    def field(t, x, y, mu, force, library=np):
        return y, mu * (1 - x**2) * y - 6.1 * x + force * library.cos(2 * np.pi * t)

    def mean_square(mu, force):
        def extended(t, v):
            return *field(t, v[0], v[1], mu, force), v[0] ** 2

        years = np.arange(40, 400)
        solution = solve_ivp(extended, (0, 400), [2, 0, 0], "DOP853", years, rtol=1e-11, atol=1e-11)
        return weights(len(years) - 1) @ np.diff(solution.y[2])

    model = jp.SeasonalODE(
        lambda t, s, p: field(t, *s, *p, jnp),
        state={"x": 2.0, "y": 0.0},
        params={"mu": 1.0, "force": 8.0},
        observables={"square": lambda s, p: s.x**2},
    )
    point = jp.classify(model, gradients="all")
    assert point.kind == jp.Kind.QUASIPERIODIC
    right = [
        (mean_square(1.01, 8) - mean_square(0.99, 8)) / 0.02,
        (mean_square(1, 8.01) - mean_square(1, 7.99)) / 0.02,
    ]
    np.testing.assert_allclose(point.gradient_mean_square, right, atol=2e-6)


def test_a_rhythm_has_a_gradient_by_its_period_unless_it_repeats():
    model = jp.Map(
        lambda s, p: p.a * s.x + jnp.cos(2 * np.pi * p.phase),
        state={"x": 0.5},
        params={"a": 0.5, "T": np.pi},
        drivers={"phase": jp.Rhythm("T")},
        observables={"square": lambda s, p: s.x**2},
    )

    def square(a, T):
        return 0.5 / (1 + a**2 - 2 * a * jnp.cos(2 * np.pi / T))

    ds = jp.classify(model, params={"T": [np.pi, 3.0]}, gradients="all")
    with jax.enable_x64(True):
        right = np.array([jax.grad(square, (0, 1))(0.5, T) for T in (np.pi, 3.0)])
    right[1, 1] = np.nan
    np.testing.assert_allclose(ds.gradient_mean_square, right, atol=1e-6)
    np.testing.assert_allclose(ds.gradient_lyapunov, [[2, 0], [2, np.nan]], atol=1e-6)


def test_the_mean_under_noise_is_within_its_errors():
    ds = jp.scan(NOISY, {"r": [0.7, 1.0, 1.6, 3.4]}, gradients="all")
    r, loss = ds.r.values[:3, None], np.log(0.8) - 0.08
    right = np.hstack([-loss / r**2, -1 / (0.8 * r), -0.4 / r])
    slopes, errors = ds.gradient_mean_x.values, ds.error_gradient_mean_x.values
    assert (np.abs(slopes[:3] - right) < 4 * errors[:3]).all() and (errors[:3] < 0.03).all()
    assert ds.kind[3] == jp.Kind.CHAOTIC and np.isnan(slopes[3]).all()
    # The slope of the map passes through zero, so that of its logarithm has no mean.
    assert ds.gradient_lyapunov[1].isnull().all()


def test_standard_errors_match_the_scatter_between_seeds():
    points = [jp.classify(NOISY, gradients="all", seed=seed) for seed in range(24)]
    scores = [(p.gradient_mean_x[2] + 0.4) / p.error_gradient_mean_x[2] for p in points]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize(("factor", "kind"), [(0.5, jp.Kind.EXTINCT), (1.0, jp.Kind.DIVERGENT)])
def test_the_stochastic_elasticities_of_a_matrix_model_sum_to_one(factor, kind):
    A = factor * np.array([[0, 1.5, 2.0], [0.4, 0, 0], [0, 0.5, 0.3]])
    model = jp.Map(
        lambda s, p: (p.A * jnp.exp(0.5 * p.z * np.array([[1.0], [0], [0]]))) @ s.n,
        state={"n": np.ones(3)},
        params={"A": A},
        drivers={"z": jp.Noise()},
        populations="n",
    )
    point = jp.classify(model, gradients="A")
    assert point.kind == kind
    assert np.sum(point.gradient_invasion * A.ravel()) == pytest.approx(1, abs=1e-9)

    def growth(changes, years=40_000):
        n, total = np.ones((len(changes), 3)), 0
        for z in np.random.default_rng(0).normal(size=years):
            n = np.einsum("kij,kj->ki", A + changes, n) * [np.exp(0.5 * z), 1, 1]
            total, n = total + np.log(n.sum(axis=1)), n / n.sum(axis=1, keepdims=True)
        return total / years

    steps = 1e-5 * np.eye(9).reshape(9, 3, 3)
    right = (growth(steps) - growth(-steps)) / 2e-5
    assert (abs(point.gradient_invasion - right) < 5 * point.error_gradient_invasion).all()


def test_a_jump_that_a_parameter_moves_gives_no_number():
    point = jp.classify(CATASTROPHES, params={"chance": 0.001, "r": 0.9}, gradients="all")
    np.testing.assert_allclose(point.gradient_invasion, [1 / 0.9, np.nan])

    model = jp.Map(
        lambda s, p: 0.5 * s.x + p.z - jnp.where(s.x > p.limit, 1, 0) + p.level,
        state={"x": 0.0},
        params={"limit": 0.0, "level": 1.0},
        drivers={"z": jp.Noise()},
    )
    # The orbit meets the first limit often, and the second never.
    ds = jp.classify(model, params={"limit": [1.0, 50.0]}, gradients="all")
    np.testing.assert_allclose(ds.gradient_mean_x, [[np.nan, np.nan], [0, 2]])


def test_the_harvest_at_which_a_noisy_population_dies_out():
    survival = np.exp(-1 + 0.08)
    for span, initial in (((0, 0.9), None), ((0.9, 0), None), ((0, 0.9), {"x": 0.0})):
        found = jp.threshold(NOISY, "h", span, initial=initial)
        assert found.kind == jp.Bifurcation.TRANSCRITICAL
        assert abs(found.value - (1 - survival)) < 4 * found.error < 2e-3
        for name, right in (("r", survival), ("sigma", -0.4 * survival)):
            assert abs(found.sensitivity[name] - right) < 4 * found.sensitivity_error[name] < 5e-3
    assert "±" in str(found)
    with pytest.raises(ValueError, match="no curve"):
        jp.follow(found, "r", (1, 2))
    with pytest.raises(ValueError, match="widen the range"):
        jp.threshold(NOISY, "h", (0, 0.2))


def test_the_onset_of_chaos_under_noise():
    found = jp.threshold(NOISY, "r", (2, 3.6), params={"sigma": 0.1})
    assert found.kind == jp.Bifurcation.CHAOS
    r, x, total = found.value + np.array([-5, 5]) * found.error, np.full((400, 1), 0.5), 0
    for year, z in enumerate(np.random.default_rng(0).normal(size=(5200, 400, 1))):
        factor = 0.8 * np.exp(r * (1 - x) + 0.1 * z - 0.005)
        total, x = total + (year >= 200) * np.log(np.abs(factor * (1 - r * x))), x * factor
    assert np.sign(total.mean(axis=0)).tolist() == [-1, 1]
    # Only r + ln(1 − h) matters.
    assert abs(found.sensitivity["h"] - 1 / 0.8) < 3 * found.sensitivity_error["h"] < 0.5


def test_a_threshold_is_sensitive_to_the_chance_of_a_catastrophe():
    found = jp.threshold(CATASTROPHES, "r", (0.8, 1.5))
    assert abs(found.value - 2**0.2) < 4 * found.error
    miss = abs(found.sensitivity["chance"] - 2**0.2 * np.log(2))
    assert miss < 3 * found.sensitivity_error["chance"] < 0.3


def test_a_noisy_threshold_under_transformations():
    def harvest(sigma, last=0.9):
        return jp.threshold(NOISY, "h", (0, last), params={"sigma": sigma})

    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.grad(lambda s: harvest(s).value)))(np.array([0.2, 0.4]))
        missing = jax.jit(harvest)(0.4, 0.2)
    np.testing.assert_allclose(slopes, [harvest(s).sensitivity["sigma"] for s in (0.2, 0.4)])
    assert int(missing.kind) == jp.Bifurcation.NONE and np.isnan(float(missing.value))
