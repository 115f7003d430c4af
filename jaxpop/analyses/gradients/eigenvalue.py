"""The derivative of a matrix's leading eigenvalue, in elementwise operations.

With V and W bases of the right and left invariant subspaces that hold it, it is an eigenvalue of
(W V)⁻¹ W M V, to first order in any change of M. Two dimensions hold a complex pair or a tie, and
the eigenvalues of a 2×2 matrix have a closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.matrices import solve
from jaxpop.analyses.attractor.numerics.scaling import normalised

#: A power of the matrix has rank 1 or 2 once the rest is below this share of it.
_NEGLIGIBLE = 1e-12
#: These part moduli that differ by 1e-9.
_MOST_SQUARINGS = 35


class Subspace(NamedTuple):
    """Each has two rows, or one for a state of one entry."""

    vectors: Array
    #: Its products with the vectors are the identity. A row of zeros stands for no dimension.
    duals: Array


class Leading(NamedTuple):
    """The logarithm of the greatest modulus, or the greatest real part; and its derivative."""

    value: Array
    slope: Array


class _Squaring(NamedTuple):
    squarings: Array
    power: Array
    vectors: Array
    rows: Array
    rest: Array


def dominant_subspace(matrix: Array) -> Subspace:
    """Return that of the eigenvalues of greatest modulus. It is NaN if more than two tie."""
    if (size := len(matrix)) <= 2:
        return Subspace(jnp.eye(size), jnp.eye(size))

    def square(now: _Squaring) -> _Squaring:
        power = normalised(now.power @ now.power)[0]
        column, row, rest = _without_pivot(power)
        is_line = jnp.max(jnp.abs(rest)) < _NEGLIGIBLE
        next_column, next_row, rest = _without_pivot(rest)
        vectors = jnp.stack([column, jnp.where(is_line, column, next_column)])
        rows = jnp.stack([row, jnp.where(is_line, 0, next_row)])
        rest = jnp.where(is_line, 0, jnp.max(jnp.abs(rest)))
        return _Squaring(now.squarings + 1, power, vectors, rows, rest)

    def is_open(now: _Squaring) -> Array:
        return (now.squarings < _MOST_SQUARINGS) & (now.rest >= _NEGLIGIBLE)

    blank = jnp.zeros((2, size))
    start = _Squaring(jnp.zeros(()), normalised(matrix)[0], blank, blank, jnp.ones(()))
    _, _, vectors, rows, rest = jax.lax.while_loop(is_open, square, start)
    is_line = jnp.all(rows[1] == 0)
    overlaps = jnp.where(is_line & np.array([[0, 1], [1, 1]], bool), np.eye(2), rows @ vectors.T)
    duals = jax.vmap(solve, (None, 1), 1)(overlaps, rows)
    return Subspace(vectors, jnp.where(rest < _NEGLIGIBLE, duals, jnp.nan))


def rightmost_subspace(matrix: Array, real_part: Array) -> Subspace:
    """Return that of the eigenvalues whose real part is the greatest, which must be given."""
    eye = jnp.eye(len(matrix))
    shifted = matrix - real_part * eye
    small = shifted / (2 * jnp.max(jnp.sum(jnp.abs(shifted), axis=1)))
    # Cayley's transform takes them to the unit circle, and all others inside it.
    return dominant_subspace(jax.vmap(solve, (None, 1), 1)(eye - small, eye + small))


def leading(
    subspace: Subspace, images: Array, slopes: Array, error: float, is_rate: bool
) -> Leading:
    """Return the leading eigenvalue, from the images of the vectors and their derivatives.

    Where two real ones tie, within a relative `error`, and move apart, there is no derivative.
    """
    matrix, change = subspace.duals @ images.T, subspace.duals @ slopes.T
    if len(matrix) == 1:
        value, slope = matrix[0, 0], change[0, 0]
        return Leading(value, slope) if is_rate else Leading(jnp.log(jnp.abs(value)), slope / value)
    is_line = jnp.all(subspace.duals[1] == 0)
    (a, b), (c, d) = jnp.where(is_line, matrix[0, 0] * np.eye(2), matrix)
    (da, db), (dc, dd) = jnp.where(is_line, change[0, 0] * np.eye(2), change)
    # The eigenvalues are mean ± √discriminant.
    mean, mean_slope = (a + d) / 2, (da + dd) / 2
    discriminant = ((a - d) / 2) ** 2 + b * c
    discriminant_slope = (a - d) * (da - dd) / 2 + b * dc + c * db
    root = jnp.sqrt(jnp.abs(discriminant))
    size = jnp.abs(mean) + root
    is_double, is_pair = root <= error * size, discriminant < 0
    side = 1 if is_rate else jnp.where(mean < 0, -1, 1)
    real = mean + side * root
    real_slope = mean_slope + side * discriminant_slope / (2 * root)
    # A double eigenvalue stays one only under a change by a multiple of the identity.
    parting = jnp.abs(da - dd) + jnp.sqrt(jnp.abs(db * dc)) + jnp.abs(discriminant_slope) / size
    if is_rate:
        value = jnp.where(is_pair, mean, real)
        slope = jnp.where(is_pair | is_double, mean_slope, real_slope)
    else:
        square = mean**2 - discriminant
        value = jnp.log(jnp.where(is_pair, jnp.sqrt(square), jnp.abs(real)))
        of_pair = (mean * mean_slope - discriminant_slope / 2) / square
        slope = jnp.where(is_pair | is_double, of_pair, real_slope / real)
        # So do two of opposite sign, if their sum stays zero.
        is_opposite = ~is_pair & (jnp.abs(mean) <= error * size)
        parting = jnp.where(is_opposite, jnp.abs(mean_slope), parting) / size
        is_double |= is_opposite
    has_corner = is_double & (parting > error**0.5 * jnp.abs(slope))
    return Leading(value, jnp.where(has_corner, jnp.nan, slope))


def _without_pivot(matrix: Array) -> tuple[Array, Array, Array]:
    """Take a step of elimination at the greatest entry: return its column, its row and the rest."""
    index, sizes = jnp.arange(len(matrix)), jnp.abs(matrix)

    def first_greatest(values: Array) -> Array:
        return index == jnp.min(jnp.where(values == jnp.max(values), index, len(index)))

    is_row = first_greatest(jnp.max(sizes, axis=1))
    row = jnp.sum(jnp.where(is_row[:, None], matrix, 0), axis=0)
    is_column = first_greatest(jnp.abs(row))
    column = jnp.sum(jnp.where(is_column, matrix, 0), axis=1)
    pivot = jnp.sum(jnp.where(is_column, row, 0))
    return column / pivot, row / pivot, matrix - column[:, None] * (row / pivot)
