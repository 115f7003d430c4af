"""The tile interpreter against `jax.vmap`, and the small linear algebra against LAPACK."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxpop as jp
from jaxpop.attractor.matrices import first_column_of_inverse, log_spectral_radius, solve
from jaxpop.attractor.stages import STAGES
from jaxpop.engine.lanes.fusing import fused
from jaxpop.engine.pool import Engine
from jaxpop.engine.vector_math import REPLACEMENTS
from jaxpop.systems.flat import FlatSystem

MATRIX = np.arange(9.0).reshape(3, 3) / 7
PROGRAMS = {
    "elementwise": lambda x, k: jnp.log(x) ** k + jnp.sin(x) % 0.3 + jnp.clip(x, 1.2, 1.7),
    "products": lambda x, k: MATRIX @ x + jnp.einsum("i,j,j->i", x, x, x) + jnp.outer(x, x).T[1],
    "moves": lambda x, k: jnp.roll(x, 1) + x[::-1] + jnp.pad(x, 1)[:3] + x[np.array([2, 0, 0])],
    "updates": lambda x, k: x.at[0].set(k).at[1:].add(x[:2]) + jnp.cumsum(x),
    "moving index": lambda x, k: x[jnp.argmax(x)] + jnp.sort(x) + x[k.astype(int)],
    "large": lambda x, k: jnp.log(x[:, None] + np.arange(50)).sum(1) + jnp.ones(40).sum() * k,
    "solve": lambda x, k: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "branches": lambda x, k: lax.cond(
        x[0] > 1.5, jnp.exp, jnp.sqrt, lax.cond(k > 1, jnp.log, jnp.cos, x)
    ),
    "uneven loop": lambda x, k: lax.while_loop(lambda y: y.sum() < 50, lambda y: y * x, x),
    "even loop": lambda x, k: lax.fori_loop(0, k.astype(int), lambda i, y: y * x + i, jnp.ones(3)),
    "scan": lambda x, k: lax.scan(
        lambda c, row: (c + row @ x, c * row), k, MATRIX * x, reverse=True
    ),
}


def long_rows(x, k):
    def turn(_, row):
        flux = jnp.pad(row[1:] * row[:-1], 1, constant_values=k) / jnp.max(row)
        return 1 + (flux[1:] + flux[:-1]) / row.sum() + row[np.array([3, 200])].prod() / 9

    return jax.lax.fori_loop(0, 3, turn, jnp.tile(x, 101) + np.linspace(0, 1, 303))


def loops_beside_a_library(x, k):
    def climb(carry):
        count, row, odd = carry
        return count - 1, row * 1.3 + k, ~odd

    start = (0, jnp.tile(x, 7) ** 4, False)
    count, row, odd = jax.lax.while_loop(lambda c: c[1][0] < 30, climb, start)
    return jnp.outer(row, row) @ row + count + odd


PROGRAMS |= {"long rows": long_rows, "loops beside a library": loops_beside_a_library}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_tile_computes_what_vmap_does(name):
    program, x = PROGRAMS[name], np.random.default_rng(0).uniform(1.1, 2, (8, 3))

    def flat(x, k):
        return jnp.concatenate([jnp.ravel(v) * 1.0 for v in jax.tree.leaves(program(x, k))])

    def ours(message):
        def tile(lanes, message):
            return lanes.map(flat, message[1:].reshape(8, 3), message[0])

        return fused(tile, message, 8, REPLACEMENTS)

    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(flat, (0, None)))(x, 2.0)
        np.testing.assert_allclose(jax.jit(ours)(np.append(2.0, x)), expected, rtol=1e-13)


@pytest.mark.parametrize("model", [jp.models.consumer_resource(3), jp.models.circle()])
def test_every_stage_of_a_small_model_is_one_function_with_no_scalar_calls(model):
    engine = Engine(FlatSystem(model), jp.Criteria())
    if not engine.backend.is_cpu:
        pytest.skip("these rewrites are for the CPU")
    for stage in STAGES:
        with jax.enable_x64(True):
            text = engine.kernels.traced(stage, engine.backend.devices[0]).lower().as_text()
        assert "xla_cpu_small_call" in text
        assert not re.search(r"stablehlo.log .*f64", text)


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 5]))
def test_small_linear_algebra(seed, size):
    random = np.random.default_rng(seed)
    matrix, right = random.normal(size=(size, size)), random.normal(size=size)
    matrix[0, 0] *= size == 1  # A zero here needs pivoting.
    with jax.enable_x64(True):
        solution, radius = jax.jit(solve)(matrix, right), jax.jit(log_spectral_radius)(matrix)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-9)
    assert float(radius) == pytest.approx(
        np.log(np.abs(np.linalg.eigvals(matrix)).max()), abs=1e-10
    )


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 24]), st.sampled_from([0, 1e-12, 1]))
def test_the_first_column_of_a_hessenberg_inverse(seed, size, coupling):
    random = np.random.default_rng(seed)
    matrix = np.eye(size) - np.triu(random.normal(size=(size, size)), -1) / size**0.5
    # A Krylov space that closes early leaves nothing, or next to nothing, below the diagonal.
    row = random.integers(size)
    matrix[row, :row] *= coupling
    with jax.enable_x64(True):
        column = jax.jit(first_column_of_inverse)(matrix)
    expected = np.linalg.inv(matrix)[:, 0]
    np.testing.assert_allclose(column, expected, atol=1e-9 * np.abs(expected).max())
