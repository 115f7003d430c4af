"""The eigenvalues of a product of matrices, small ones too."""

import numpy as np

#: Beside an eigenvalue this large, a product's rounding begins to show in those of size 1.
_LARGE = 1e7
_SWEEPS = 3
#: A subspace that a sweep turns by less than this is invariant.
_CONVERGED = 1e-9


def eigenvalues_of_product(factors: np.ndarray) -> np.ndarray:
    """Return those of `factors[:, 0] @ factors[:, 1] @ …`, unsorted. (rows, count, n, n)"""
    product = factors[:, 0]
    for factor in factors.swapaxes(0, 1)[1:]:
        product = product @ factor
    is_finite = np.isfinite(product).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(is_finite[:, None, None], product, 0)).astype(complex)
    for row in np.flatnonzero(np.abs(values).max(axis=1) > _LARGE):
        values[row] = _by_orthogonal_iteration(factors[row].mT)
    return np.where(is_finite[:, None], values, np.nan)


def _by_orthogonal_iteration(factors: np.ndarray) -> np.ndarray:
    """Make each factor triangular, so that eigenvalues of very different sizes come apart."""
    size = factors.shape[-1]
    basis = np.linalg.qr(np.cos(np.arange(size**2) ** 2).reshape(size, size))[0]
    for _ in range(_SWEEPS):
        first, triangle = basis, np.eye(size)
        for factor in factors:
            basis, upper = np.linalg.qr(factor @ basis)
            triangle = upper @ triangle
    turn = first.T @ basis
    cuts = [k for k in range(1, size) if np.abs(turn[k:, :k]).max() < _CONVERGED]
    blocks = (np.ix_(part, part) for part in np.split(np.arange(size), cuts))
    return np.concatenate([np.linalg.eigvals(turn[each] @ triangle[each]) for each in blocks])
