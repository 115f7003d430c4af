"""Linear systems and leading eigenvalues of a large matrix that is known only by its action.

Most multipliers of a structured population are near zero, so a few dozen vectors hold all that
matters. Where they do not, the space grows until it is the whole. Rows of a batch grow in step.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from jaxpop.bifurcation.numerics.batches import dot, norm

#: From vectors (rows, count, size) to their images.
Action = Callable[[np.ndarray], np.ndarray]

#: The most vectors in a space, beside those that it starts from.
MOST_VECTORS = 1000
#: How many multipliers of a large state are kept.
LEADING = 24
_RESIDUAL = 1e-10
#: A vector that loses all but this share to the others adds nothing new.
_DEPENDENT = 1e-13


class _Basis:
    """Orthonormal vectors. One that adds nothing to its row is zero."""

    def __init__(self, like: np.ndarray, most: int) -> None:
        self._storage = np.zeros((len(like), most, like.shape[-1]), like.dtype)
        self.count = 0

    @property
    def vectors(self) -> np.ndarray:
        return self._storage[:, : self.count]

    def add(self, vector: np.ndarray) -> np.ndarray:
        """Orthogonalise a vector twice by Gram–Schmidt, add it, and return its coordinates."""
        known, size = self.vectors, norm(vector)
        coordinates = np.zeros((len(vector), self.count + 1), vector.dtype)
        for _ in range(2):
            overlap = (known @ vector.conj()[..., None])[..., 0].conj()
            vector = vector - (overlap[:, None] @ known)[:, 0]
            coordinates[:, :-1] += overlap
        rest = norm(vector)
        is_new = rest > _DEPENDENT * size
        self._storage[:, self.count] = np.where(is_new[:, None], vector / rest[:, None], 0)
        coordinates[:, -1] = np.where(is_new, rest, 0)
        self.count += 1
        return coordinates


def gmres(action: Action, sides: np.ndarray, noise: float) -> np.ndarray:
    """Solve for each side in one block Krylov space. The result is NaN if that does not converge.

    It is no more exact than the matrix, whose relative error is `noise`.
    """
    rows, count, size = sides.shape
    most = min(size, MOST_VECTORS + 8 * count) + 2 * count
    space, images = _Basis(sides, most), _Basis(sides, most)
    columns, shares = list[np.ndarray](), list[np.ndarray]()
    is_usable = np.isfinite(sides).all(axis=-1)
    fresh = residuals = np.where(is_usable[..., None], sides, 0)
    wanted = max(_RESIDUAL, noise / 10) * norm(residuals)
    while space.count + fresh.shape[1] <= most:
        first = space.count
        for vector in fresh.swapaxes(0, 1):
            if not space.add(vector)[:, -1].any():
                space.count -= 1
        if space.count == first:
            break
        fresh = action(space.vectors[:, first:])
        is_usable &= np.isfinite(fresh.sum(axis=(1, 2)))[:, None]
        fresh = np.where(np.isfinite(fresh), fresh, 0)
        for image in fresh.swapaxes(0, 1):
            columns.append(images.add(image))
            newest = images.vectors[:, -1:]
            shares.append(dot(newest.conj(), residuals))
            residuals = residuals - shares[-1][..., None] * newest
        if not np.any(is_usable & (norm(residuals) > wanted)):
            break
    solutions = np.zeros_like(sides)
    for row in range(rows if columns else 0):
        triangle = np.zeros((len(columns),) * 2, sides.dtype)
        for k, column in enumerate(columns):
            triangle[: k + 1, k] = column[row]
        triangle += np.diag(np.diag(triangle) == 0)
        weights = solve_triangular(triangle, np.array([share[row] for share in shares]))
        solutions[row] = weights.T @ space.vectors[row]
    return np.where((is_usable & (norm(residuals) <= 100 * wanted))[..., None], solutions, np.nan)


def arnoldi(action: Action, like: np.ndarray, is_exact: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the `LEADING` eigenvalues by falling modulus and their vectors, or else NaN.

    Those near the unit circle or outside it are exact, and with `is_exact` so is the first. Of one
    that is only an estimate, the modulus alone is given.
    """
    rows, size = like.shape
    most = min(size, MOST_VECTORS)
    vector = np.tile(np.random.default_rng(0).uniform(0.2, 1.8, size), (rows, 1))
    space, hessenberg = _Basis(vector, most + 1), np.zeros((rows, most + 1, most))
    values = np.full((rows, LEADING), np.nan, complex)
    vectors = np.zeros((rows, LEADING, size), complex)
    space.add(vector)
    is_open, next_check = np.ones(rows, bool), 12
    for k in range(1, most + 1):
        image = action(space.vectors[:, -1:])[:, 0]
        is_open &= np.isfinite(image).all(axis=-1)
        hessenberg[:, : k + 1, k - 1] = space.add(np.where(is_open[:, None], image, 0))
        is_due = (k >= next_check) | (k == most) | (hessenberg[:, k, k - 1] == 0)
        next_check = int(1.3 * k) if k >= next_check else next_check
        for row in np.flatnonzero(is_open & is_due):
            if (found := _ritz(hessenberg[row, : k + 1, :k], is_exact, k == size)) is not None:
                values[row], is_open[row] = 0, False
                values[row, :k], vectors[row, :k] = found[0], found[1] @ space.vectors[row, :k]
        if not is_open.any():
            break
    return values, vectors


def _ritz(
    hessenberg: np.ndarray, is_exact: bool, is_whole: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the leading Ritz values and vectors, or None if the space must grow further."""
    values, vectors = np.linalg.eig(hessenberg[:-1])
    order = np.argsort(-np.abs(values), kind="stable")
    values, vectors = values[order].astype(complex), vectors.T[order[:LEADING]]
    leading, steps = values[:LEADING], np.diag(hessenberg, -1)
    is_sure = is_whole | (steps[-1] * np.abs(vectors[:, -1]) < 1e-7 * np.abs(leading) + _RESIDUAL)
    # The characteristic polynomial takes the start to a vector as long as the product of the
    # steps. So an eigenvalue where that polynomial is far greater can have no part in the start.
    distances = np.abs(np.exp(1j * np.angle(leading))[:, None] - values)
    np.fill_diagonal(distances, 1)
    unseen = np.log(steps).sum() - np.log(np.maximum(distances, 1e-6)).sum(axis=1).min()
    is_needed = (np.abs(leading) >= 1) | (is_exact & (np.arange(len(leading)) == 0))
    if not is_whole and (unseen > np.log(_RESIDUAL) or np.any(is_needed & ~is_sure)):
        return None
    return np.where(is_sure, leading, np.abs(leading)), vectors
