"""Thresholds and curves without Jacobians, against dense eigenvalues; and curves at kinks."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.bifurcation.numerics import family, jets, krylov

CLASSES = family.DENSE_LIMIT + 32


@pytest.fixture
def no_matrices(monkeypatch):
    assert jp.threshold  # Its modules load on first use, and import these names.
    monkeypatch.delattr(jets, "solve_matrices")
    monkeypatch.delattr(family, "MatrixJet")


@given(st.integers(0, 10**6), st.integers(30, 90))
def test_krylov_spaces_agree_with_lapack(seed, size):
    random = np.random.default_rng(seed)
    matrices = random.normal(size=(2, size, size)) * 0.7 ** np.arange(size)
    sides = random.normal(size=(2, 3, size)) + 1j * random.normal(size=(2, 3, size))
    found = krylov.gmres(lambda u: u @ matrices - u, sides, 0.0)
    np.testing.assert_allclose(found @ matrices - found, sides, atol=1e-7)
    with np.errstate(all="ignore"):
        values, vectors = krylov.arnoldi(lambda u: u @ matrices, sides.real[:, 0], True)
    for matrix, own, (v, *_) in zip(matrices, values, vectors):
        moduli = np.sort(abs(np.linalg.eigvals(matrix)))[::-1]
        count = max(1, np.sum(moduli > 1))
        np.testing.assert_allclose(abs(own[:count]), moduli[:count], rtol=1e-6)
        np.testing.assert_allclose(v @ matrix, own[0] * v, atol=1e-6)


def leslie_multipliers(x, F, P, first_fertile):
    is_fertile = np.arange(len(x)) >= first_fertile - 1
    matrix = P * np.eye(len(x), k=-1)
    matrix[0] = F * np.exp(-x.sum()) * (is_fertile - x @ is_fertile)
    values = np.linalg.eigvals(matrix)
    return values[np.argsort(-abs(values))]


@pytest.mark.slow
def test_a_long_leslie_model_against_its_dense_eigenvalues(no_matrices):
    model = jp.models.leslie(CLASSES, first_fertile=2)
    found = jp.threshold(model, "F", (4, 400), steps=10)
    leading = leslie_multipliers(found.state["x"], found.value, 0.5, 2)[0]
    assert (found.multiplier.real, 1) == pytest.approx((leading.real, abs(leading)), abs=1e-8)

    curve = jp.follow(found, "P", (0.48, 0.52), steps=4)
    for x, F, P in zip(curve.x.values, curve.F.values, curve.P.values):
        assert abs(leslie_multipliers(x, F, P, 2)[0]) == pytest.approx(1, abs=1e-8)
    less, more = (
        jp.threshold(model, "F", (4, 400), params={"P": 0.5 + h}, steps=10).value
        for h in (-1e-5, 1e-5)
    )
    assert found.sensitivity["P"] == pytest.approx((more - less) / 2e-5, rel=1e-6)

    line = jp.branch(model, "F", (4, 5), steps=2)
    radii = [abs(leslie_multipliers(x, F, 0.5, 2)[0]) for x, F in zip(line.x.values, line.F.values)]
    np.testing.assert_allclose(line.modulus, radii, rtol=1e-6)


@pytest.mark.slow
def test_the_extinction_of_a_long_leslie_model_is_where_a_newborn_replaces_itself(no_matrices):
    found = jp.threshold(jp.models.leslie(CLASSES), "F", (2, 0.1), steps=10)
    assert (found.kind, found.value) == (jp.Bifurcation.TRANSCRITICAL, pytest.approx(0.5, 1e-9))
    assert found.sensitivity["P"] == pytest.approx(-1, rel=1e-7)


@pytest.mark.slow
def test_a_tongue_of_many_mixed_patches_is_that_of_one(monkeypatch):
    def patches(count):
        def step(s, p):
            grown = s.x * jnp.exp(p.r * (1 - (1 - p.lag) * s.x - p.lag * s.y))
            return 0.02 * grown + 0.98 * grown.mean(), s.x

        state = {"x": np.linspace(0.5, 0.7, count), "y": np.full(count, 0.4)}
        return jp.Map(step, state=state, params={"r": 1.0, "lag": 0.72}, populations=("x", "y"))

    def corners(count):
        onset = jp.threshold(patches(count), "r", (0.5, 2), steps=10)
        edges = jp.tongue(onset, "1/5", "lag", (0.6, 0.75), within=(1, 1.7), steps=5)
        return np.sort(edges.lag.values[:, [0, -1]], axis=0), onset.coefficient * count

    expected, coefficient = corners(1)
    monkeypatch.delattr(family, "MatrixJet")
    found, scaled = corners(CLASSES // 2)
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert scaled == pytest.approx(coefficient, rel=1e-6) and np.ptp(expected[:, 1]) > 1e-4


#: Above the limit a share h of the excess is taken, so the slope at the steady state K jumps.
CAPPED = jp.Map(
    lambda s, p: (y := s.x * jnp.exp(p.r * (1 - s.x / p.K))) - p.h * jnp.maximum(y - 1, 0),
    state={"x": 0.4},
    params={"r": 1.0, "K": 0.5, "h": 0.3},
    populations="x",
)


def test_a_curve_ends_at_a_border_collision_and_says_so():
    curve = jp.follow(jp.threshold(CAPPED, "r", (1, 3)), "K", (0.5, 2))
    assert json.loads(curve.ends) == ["range", "border collision"]
    np.testing.assert_allclose(curve.r, 2)
    assert curve.K[-1] == pytest.approx(1, abs=2e-4) and curve.sizes["arc"] < 120


def test_a_curve_crosses_a_small_jump_and_goes_on_at_full_stride():
    found = jp.threshold(CAPPED, "r", (1, 3), params={"h": 0.01})
    curve = jp.follow(found, "K", (0.5, 2), steps=20)
    assert json.loads(curve.ends) == ["range", "range"] and curve.sizes["arc"] < 60
    above = curve.isel(arc=curve.K > 1)
    slope = 0.99 * np.exp(above.r * (1 - above.x / above.K)) * (1 - above.r * above.x / above.K)
    np.testing.assert_allclose(slope, -1, rtol=1e-9)


def test_a_threshold_takes_a_device():
    assert jp.threshold(CAPPED, "r", (1, 3), device="cpu").value == pytest.approx(2)
    with pytest.raises(ValueError, match="unknown device"):
        jp.threshold(CAPPED, "r", (1, 3), device="cpus")


def test_a_model_that_the_compiler_lacks_has_thresholds_on_xla_even_under_jit():
    def step(s, p):
        one = jnp.linalg.eigvalsh(jnp.diag(jnp.array([1, 2 + jax.lax.stop_gradient(s.x)])))[0]
        return s.x * jnp.exp(p.r * (one - s.x))

    model = jp.Map(step, state={"x": 0.5}, params={"r": 1.0})
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda start: jp.threshold(model, "r", (start, 3)).value))
        np.testing.assert_allclose(found(np.array([1.0, 1.5])), 2, rtol=1e-12)
