"""A map and its derivatives at given points: as matrices if it is small, or else matrix-free.

A "move" is a scaled change of the unknowns: that of the state in units of its scale, followed by a
step along each of the base point's axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.numerics import krylov
from jaxpop.bifurcation.numerics.batches import Rows, take
from jaxpop.bifurcation.numerics.derivatives import Derivatives
from jaxpop.bifurcation.numerics.products import eigenvalues_of_product


class BasePoint(NamedTuple):
    """The states and parameters at which a jet is taken, with the units of its moves."""

    x: np.ndarray
    #: The free parameters.
    values: np.ndarray
    period: np.ndarray
    #: The size of each entry of the state.
    scale: np.ndarray
    #: A row for each parameter that may move: a change of ordinary size in `values`.
    axes: np.ndarray

    def moved(self, move: np.ndarray) -> "BasePoint":
        x, values = self.change(move[:, None])
        return self._replace(x=self.x + x[:, 0], values=self.values + values[:, 0])

    def change(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert moves to changes of the state and of `values`."""
        size, more = self.x.shape[-1], (None,) * (moves.ndim - 3)
        x = moves[..., :size] * self.scale[:, *more, None]
        return x, moves[..., size:] @ self.axes[:, *more]


class Variation(NamedTuple):
    """First-order changes of a jet, several for each row."""

    #: Of the base point. (rows, count, 1, moves)
    point: np.ndarray
    #: Of the jet's directions. (rows, count, directions, moves)
    directions: np.ndarray
    #: Of the Jacobian's products with those, which follows. (rows, count, directions, state)
    images: np.ndarray


class MatrixJet(NamedTuple):
    #: The image of the state, less the state.
    residual: np.ndarray
    #: The image's derivative along each unit move. (rows, moves, state)
    jacobian: np.ndarray
    #: The derivative of that along each of the jet's directions. (rows, directions, moves, n)
    hessian: np.ndarray | None
    #: In multiple shooting, the Jacobian from each node to the next. (rows, nodes, n, n)
    factors: np.ndarray | None = None

    def first(self, moves: np.ndarray) -> np.ndarray:
        """Return the Jacobian's product with each move."""
        return moves @ self.jacobian

    def second(self, moves: np.ndarray) -> np.ndarray:
        """Return the Hessian's products. Axis 1 of `moves` broadcasts against the directions."""
        return moves @ self.hessian

    def rows(self, rows: Rows) -> "MatrixJet":
        return take(self, rows)

    def multipliers(self, is_exact: bool = False) -> np.ndarray:
        """Return the multipliers by falling modulus."""
        if self.factors is not None:
            return by_falling_modulus(eigenvalues_of_product(self.factors))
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
        """Solve `action(u) = side` for each side. The action is linear, and made from this jet."""
        return solve_matrices(action(np.eye(sides.shape[-1])[None]), sides)

    def _square(self) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.jacobian[:, : self.residual.shape[-1]]
        is_usable = np.isfinite(matrix).all(axis=(1, 2))
        return np.where(is_usable[:, None, None], matrix, 0), is_usable


class KrylovJet:
    """The methods of `MatrixJet`, at a cost in proportion to the state's size."""

    def __init__(
        self,
        derivatives: Derivatives,
        base: BasePoint,
        directions: np.ndarray | None,
        residual: np.ndarray,
    ) -> None:
        self._derivatives, self._base, self._directions = derivatives, base, directions
        self.residual = residual

    def first(self, moves: np.ndarray) -> np.ndarray:
        return _by_parts(
            lambda real: first_derivatives(self._derivatives, self._base, real)[1], moves
        )

    def second(self, moves: np.ndarray) -> np.ndarray:
        directions = self._directions
        assert directions is not None
        return _by_parts(
            lambda m: second_derivatives(self._derivatives, self._base, directions, m)[2], moves
        )

    def rows(self, rows: Rows) -> "KrylovJet":
        return KrylovJet(
            self._derivatives, *take((self._base, self._directions, self.residual), rows)
        )

    def multipliers(self, is_exact: bool = False) -> np.ndarray:
        return self.eigenpairs(is_exact)[0]

    def eigenpairs(self, is_exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        still = self._base._replace(axes=self._base.axes[:, :0])
        return krylov.arnoldi(
            lambda moves: first_derivatives(self._derivatives, still, moves)[1],
            self.residual,
            is_exact,
        )

    def solve(self, action: krylov.Action, sides: np.ndarray) -> np.ndarray:
        return krylov.gmres(action, sides, self._derivatives.noise)


Jet = MatrixJet | KrylovJet


def first_derivatives(
    derivatives: Derivatives, base: BasePoint, moves: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the image, and its derivative along each move."""
    image, jacobian = derivatives(1, *base[:3], *base.change(moves))
    return image[:, 0], jacobian / base.scale[:, None]


def second_derivatives(
    derivatives: Derivatives, base: BasePoint, directions: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the image, its derivative along each move, and that one's along each direction."""
    tangents = *base.change(directions[:, :, None]), *base.change(moves)
    image, jacobian, hessian = derivatives(2, *base[:3], *tangents)
    return image[:, 0, 0], jacobian[:, 0] / base.scale[:, None], hessian / base.scale[:, None, None]


def second_variation(
    derivatives: Derivatives,
    base: BasePoint,
    directions: np.ndarray,
    one: Variation,
    other: Variation,
) -> np.ndarray:
    """Return the second derivative along both variations, of f and then of Df on each direction.

    The shape is (rows, count, 1 + directions, state).
    """

    def second(moves: np.ndarray, point: np.ndarray) -> np.ndarray:
        return derivatives(2, *base[:3], *base.change(moves), *base.change(point))[2]

    both = second(np.concatenate([one.point, one.directions], axis=2), other.point)
    tangents = (t for m in (directions[:, None], one.point, other.point) for t in base.change(m))
    third = derivatives.mixed_third(*base[:3], *tangents)
    images = both[:, :, 1:] + second(other.directions, one.point) + third
    return np.concatenate([both[:, :, :1], images], axis=2) / base.scale[:, None, None]


def solve_matrices(images: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve u @ images = sides for the rows u. A singular matrix gives NaN."""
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
    """Solve the bordered system whose rows are (A − shift) u and then `constraints` @ u.

    With a `column`, u ends in one number more: the multiple of it that is added to the first rows.
    """
    size = jet.residual.shape[-1]

    def action(u: np.ndarray) -> np.ndarray:
        image = jet.first(u if column is None else u[..., :-1])
        image = image - shift[:, None, None] * u[..., :size]
        image = image if column is None else image + u[..., -1:] * column[:, None]
        return np.concatenate([image, u @ constraints.mT], axis=-1)

    return jet.solve(action, sides)


def by_falling_modulus(values: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1, kind="stable"), axis=1)


def _by_parts(linear: Callable[[np.ndarray], np.ndarray], moves: np.ndarray) -> np.ndarray:
    """Apply a real linear map to complex moves."""
    if not np.iscomplexobj(moves):
        return linear(moves)
    if not moves.imag.any():
        return linear(moves.real) + 0j
    real, imaginary = np.split(linear(np.concatenate([moves.real, moves.imag], -2)), 2, -2)
    return real + 1j * imaginary
