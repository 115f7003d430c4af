"""Small dense linear algebra in elementwise operations, which vectorise across orbits.

LAPACK would be called once per orbit, and has no eigenvalue routine on every device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.scaling import normalised, rescaling
from jaxpop.analyses.precision import precision

_Three = tuple[Array, Array, Array]

#: Each squaring gives one more bit of a radius. So many of a float's last are lost to rounding.
_SPARED = 8
#: Of the exponential's series. The time is so short that the next is at the level of rounding.
_TERMS = 8


def solve(matrix: Array, right: Array) -> Array:
    """Solve by Gauss–Jordan elimination with pivoting. A singular matrix gives inf or NaN."""
    size = len(right)
    index = jnp.arange(size)

    def eliminate(k: Array, carry: _Three) -> _Three:
        matrix, right, column_of = carry
        column = jnp.sum(jnp.where(index == k, matrix, 0), axis=1)
        weight = jnp.where(column_of < 0, jnp.abs(column), -1)
        pivot = index == jnp.min(jnp.where(weight == jnp.max(weight), index, size))
        divisor = jnp.sum(jnp.where(pivot, column, 0))
        row = jnp.sum(jnp.where(pivot[:, None], matrix, 0), axis=0) / divisor
        value = jnp.sum(jnp.where(pivot, right, 0)) / divisor
        matrix = jnp.where(pivot[:, None], row, matrix - column[:, None] * row)
        right = jnp.where(pivot, value, right - column * value)
        return matrix, right, jnp.where(pivot, k, column_of)

    _, right, column_of = jax.lax.fori_loop(0, size, eliminate, (matrix, right, index * 0 - 1))
    solution = jnp.sum(jnp.where(column_of == index[:, None], right, 0), axis=1)
    return jnp.where(jnp.all(column_of >= 0), solution, jnp.nan)


def first_column_of_inverse(hessenberg: Array) -> Array:
    """Hyman's method, in n² operations. A singular matrix gives inf or NaN.

    From the last row up, the entry left of the diagonal lets one more unknown zero that row.
    """
    index = jnp.arange(len(hessenberg))

    def zero_row(column: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        k, row = item
        is_new = index == k - 1
        # Multiplying through needs no pivot, and a zero there starts the column afresh.
        column = jnp.where(is_new, -jnp.sum(row * column), jnp.sum(row * is_new) * column)
        return column / jnp.max(jnp.abs(column)), None

    last = (index == index[-1]).astype(hessenberg.dtype)
    column, _ = jax.lax.scan(zero_row, last, (index[1:], hessenberg[1:]), reverse=True)
    return column / jnp.sum(hessenberg[0] * column)


def balanced(matrix: Array) -> Array:
    """A similar matrix with rows about as large as its columns, by a sweep of Osborne's method.

    Powers of a matrix with entries of 1e200 and 1e-200 would lose the small ones to underflow.
    """
    return rescaled(matrix, balancing(matrix))


def balancing(matrix: Array) -> Array:
    """Return the factors by which `balanced` scales the rows."""
    if len(matrix) == 1:
        return jnp.ones(1)
    index, sizes = jnp.arange(len(matrix)), jnp.abs(matrix)

    def balance(factors: Array, item: _Three) -> tuple[Array, None]:
        k, row, column = item
        own = index == k
        diagonal = jnp.max(jnp.where(own, row, 0))
        row, column = (jnp.max(jnp.where(own, 0, v)) for v in (row / factors, column * factors))
        # With a row or a column of zeros, the other may as well shrink to the diagonal.
        row, column = (jnp.where(size > 0, size, diagonal) for size in (row, column))
        factor = rescaling(jnp.sqrt(row) / jnp.sqrt(column))[0]
        return jnp.where(own & (row > 0) & (column > 0), factor, factors), None

    return jax.lax.scan(balance, jnp.ones(len(matrix)), (index, sizes, sizes.T))[0]


def rescaled(matrix: Array, factors: Array) -> Array:
    """Return the similar matrix with its rows times these factors, and its columns over them."""
    if len(matrix) == 1:
        return matrix
    index = jnp.arange(len(matrix))
    # Each entry is scaled in the order of the sweep, in which no product overflows.
    rows, columns = factors[:, None], 1 / factors
    return jnp.where(index[:, None] < index, matrix * rows * columns, matrix * columns * rows)


class Dominant(NamedTuple):
    """What a high power shows of a matrix's leading eigenvalues."""

    #: The logarithm of their modulus; or, from `rightmost`, their real part.
    growth: Array
    #: A generic vector of their invariant subspace, if it was asked for.
    vector: Array | None


class _Squaring(NamedTuple):
    #: Flat, the entries are rescaled in one loop, and not in a short one for each row.
    entries: Array
    total: Array
    #: One over the next power.
    share: Array
    vector: Array | None


def log_spectral_radius(matrix: Array) -> Array:
    return dominant(matrix).growth


def dominant(
    matrix: Array,
    tie: Array | float | None = None,
    most_bits: int = 64,
    accuracy: Array | None = None,
) -> Dominant:
    """Take Gelfand's limit of ‖Mⁿ‖^(1/n), by squaring. The error halves with each square.

    With an `accuracy` it stops sooner, once 1/n is that share of the result. With a `tie` it keeps
    a vector from n near 1/tie, which is too soon to part moduli that differ by only that share.
    """
    bits = min(precision().nmant - _SPARED, most_bits)
    generic = np.cos(1 + np.arange(len(matrix)) ** 2.0)
    tie = None if tie is None else jnp.clip(tie, 2.0 ** (1 - bits), 0.5)

    def square(now: _Squaring) -> _Squaring:
        power, vector = now.entries.reshape(matrix.shape), now.vector
        if tie is not None and len(matrix) > 1:
            is_due = (now.share <= tie) & (2 * now.share > tie)
            vector = jax.lax.cond(is_due, lambda: power @ generic, lambda: now.vector)
        entries, gain = normalised((power @ power).ravel())
        return _Squaring(entries, now.total + now.share * gain, now.share / 2, vector)

    def is_rough(now: _Squaring) -> Array:
        assert accuracy is not None
        return (now.share > 2.0**-bits) & (now.share > accuracy * jnp.abs(now.total))

    blank = None if tie is None else jnp.zeros(len(matrix))
    start = _Squaring(*normalised(matrix.ravel()), jnp.full((), 0.5), blank)
    if accuracy is None:
        end = jax.lax.fori_loop(1, bits, lambda _, now: square(now), start)
    else:
        end = jax.lax.while_loop(is_rough, square, start)
    return Dominant(end.total, end.vector)


def rightmost(matrix: Array, tie: Array | float | None = None) -> Dominant:
    """Find the eigenvalues of greatest real part, from the exponential over a short time.

    A `tie` is a share of the matrix's norm.
    """
    size = jnp.maximum(jnp.max(jnp.sum(jnp.abs(matrix), axis=1)), precision().tiny)
    share, eye = precision().eps ** (1 / (_TERMS + 2)), jnp.eye(len(matrix))
    small = matrix * (share / size)
    exponential = jax.lax.fori_loop(0, _TERMS, lambda k, e: eye + small @ e / (_TERMS - k), eye)
    growth, vector = dominant(exponential, None if tie is None else tie * share)
    return Dominant(growth * (size / share), vector)
