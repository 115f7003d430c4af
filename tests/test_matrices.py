"""The classifier's small linear algebra against LAPACK."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpop.analyses.attractor.numerics.matrices import (
    balanced,
    first_column_of_inverse,
    log_spectral_radius,
    solve,
)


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


@given(st.integers(0, 2**32))
def test_balancing_keeps_the_radius_of_a_badly_scaled_matrix(seed):
    random = np.random.default_rng(seed)
    matrix, units = random.normal(size=(3, 3)), 10.0 ** random.uniform(-100, 100, 3)
    with jax.enable_x64(True):
        found = balanced_radius(matrix * units[:, None] / units)
    assert found == pytest.approx(np.log(np.abs(np.linalg.eigvals(matrix)).max()), abs=1e-8)


@jax.jit
def balanced_radius(matrix):
    return log_spectral_radius(balanced(matrix))
