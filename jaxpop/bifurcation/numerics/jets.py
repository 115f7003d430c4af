"""The map over a whole cycle near given points: as matrices if it is small, or else by its action.

A move is a change of the state in units of its scale, followed by a step along each axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.numerics import krylov
from jaxpop.bifurcation.numerics.batches import Rows, take
from jaxpop.bifurcation.numerics.derivatives import Derivatives


class Site(NamedTuple):
    """Where a jet is taken."""

    x: np.ndarray
    #: The free parameters.
    values: np.ndarray
    period: np.ndarray
    #: The size of each entry of the state.
    scale: np.ndarray
    #: A row for each parameter that may move: a change of ordinary size in `values`.
    axes: np.ndarray

    def moved(self, move: np.ndarray) -> "Site":
        x, values = self.change(move[:, None])
        return self._replace(x=self.x + x[:, 0], values=self.values + values[:, 0])

    def change(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Moves as changes of the state and of `values`."""
        size, more = self.x.shape[-1], (None,) * (moves.ndim - 3)
        x = moves[..., :size] * self.scale[:, *more, None]
        return x, moves[..., size:] @ self.axes[:, *more]


class MatrixJet(NamedTuple):
    #: The image of the state, less the state.
    gap: np.ndarray
    #: The image's change in each unit move. (rows, moves, state)
    slopes: np.ndarray
    #: The change of those along each of the jet's directions. (rows, directions, moves, state)
    bends: np.ndarray | None

    def first(self, moves: np.ndarray) -> np.ndarray:
        return moves @ self.slopes

    def second(self, moves: np.ndarray) -> np.ndarray:
        """`moves` has an axis for the directions, which may be of length 1."""
        return moves @ self.bends

    def rows(self, rows: Rows) -> "MatrixJet":
        return take(self, rows)

    def multipliers(self, is_exact: bool = False) -> np.ndarray:
        """By falling modulus."""
        matrix, is_usable = self._square()
        if matrix.shape[-1] == 2:
            (a, b), (c, d) = matrix.transpose(1, 2, 0)
            mean, root = (a + d) / 2, np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
            root = np.where(mean < 0, -root, root)
            values = np.stack([mean + root, mean - root], axis=1)
        else:
            values = by_falling_modulus(np.linalg.eigvals(matrix).astype(complex))
        return np.where(is_usable[:, None], values, np.nan)

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        matrix, is_usable = self._square()
        values, vectors = np.linalg.eig(matrix.mT)
        return np.where(is_usable[:, None], values + 0j, np.nan), vectors.mT + 0j

    def solve(self, action: krylov.Action, sides: np.ndarray) -> np.ndarray:
        """The vectors that a linear `action`, which is made from this jet, takes to `sides`."""
        return solve_matrices(action(np.eye(sides.shape[-1])[None]), sides)

    def _square(self) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.slopes[:, : self.gap.shape[-1]]
        is_usable = np.isfinite(matrix).all(axis=(1, 2))
        return np.where(is_usable[:, None, None], matrix, 0), is_usable


class KrylovJet:
    """The methods of `MatrixJet`, at a cost in proportion to the state's size."""

    def __init__(
        self, derivatives: Derivatives, site: Site, directions: np.ndarray | None, gap: np.ndarray
    ) -> None:
        self._derivatives, self._site, self._directions = derivatives, site, directions
        self.gap = gap

    def first(self, moves: np.ndarray) -> np.ndarray:
        return _by_parts(lambda real: pushed(self._derivatives, self._site, real)[1], moves)

    def second(self, moves: np.ndarray) -> np.ndarray:
        directions = self._directions
        assert directions is not None
        return _by_parts(lambda m: bent(self._derivatives, self._site, directions, m)[2], moves)

    def rows(self, rows: Rows) -> "KrylovJet":
        return KrylovJet(self._derivatives, *take((self._site, self._directions, self.gap), rows))

    def multipliers(self, is_exact: bool = False) -> np.ndarray:
        return self.eigenpairs(is_exact)[0]

    def eigenpairs(self, is_exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        still = self._site._replace(axes=self._site.axes[:, :0])
        return krylov.arnoldi(
            lambda moves: pushed(self._derivatives, still, moves)[1], self.gap, is_exact
        )

    def solve(self, action: krylov.Action, sides: np.ndarray) -> np.ndarray:
        return krylov.gmres(action, sides, self._derivatives.noise)


Jet = MatrixJet | KrylovJet


def pushed(derivatives: Derivatives, site: Site, moves: np.ndarray) -> tuple[np.ndarray, ...]:
    """The image, and its change in each move."""
    image, slopes = derivatives(1, *site[:3], *site.change(moves))
    return image[:, 0], slopes / site.scale[:, None]


def bent(
    derivatives: Derivatives, site: Site, directions: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, ...]:
    """As `pushed`, and the change of that along each direction."""
    ways = *site.change(directions[:, :, None]), *site.change(moves)
    image, slopes, bends = derivatives(2, *site[:3], *ways)
    return image[:, 0, 0], slopes[:, 0] / site.scale[:, None], bends / site.scale[:, None, None]


def solve_matrices(images: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The rows u with u @ images = sides. A singular matrix gives NaN."""
    try:
        return np.linalg.solve(images.mT, sides.mT).mT
    except np.linalg.LinAlgError:
        is_regular = np.isfinite(np.linalg.slogdet(images.mT)[1])[:, None, None]
        safe = np.where(is_regular, images, np.eye(images.shape[-1]))
        return np.where(is_regular, np.linalg.solve(safe.mT, sides.mT).mT, np.nan)


def solve_bordered(
    jet: Jet,
    shift: np.ndarray,
    constraints: np.ndarray,
    sides: np.ndarray,
    column: np.ndarray | None = None,
) -> np.ndarray:
    """The moves u whose image less `shift` u, followed by `constraints` @ u, equals each side.

    With a `column`, u ends in one number more: the multiple of it that is added to the image.
    """
    size = jet.gap.shape[-1]

    def action(u: np.ndarray) -> np.ndarray:
        image = jet.first(u if column is None else u[..., :-1])
        image = image - shift[:, None, None] * u[..., :size]
        image = image if column is None else image + u[..., -1:] * column[:, None]
        return np.concatenate([image, u @ constraints.mT], axis=-1)

    return jet.solve(action, sides)


def by_falling_modulus(values: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1, kind="stable"), axis=1)


def _by_parts(linear: Callable[[np.ndarray], np.ndarray], moves: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(moves):
        return linear(moves)
    if not moves.imag.any():
        return linear(moves.real) + 0j
    real, imaginary = np.split(linear(np.concatenate([moves.real, moves.imag], -2)), 2, -2)
    return real + 1j * imaginary
