"""A matrix's leading eigenvalue, from a vector that a high power has left in its subspace."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.scaling import normalised
from jaxpop.analyses.precision import precision


class Eigenvalue(NamedTuple):
    """Of a complex pair, the one above the real axis."""

    real: Array
    imaginary: Array

    @property
    def modulus(self) -> Array:
        return jnp.sqrt(self.real**2 + self.imaginary**2)

    @property
    def angle(self) -> Array:
        return jnp.arctan2(self.imaginary, self.real)


def leading_eigenvalue(matrix: Array, vector: Array, error: Array | float) -> Eigenvalue:
    """Return the eigenvalue to whose line or plane `vector` belongs, by two steps of Arnoldi.

    It is NaN if there is none, as when eigenvalues of different angles tie for the lead. A pair
    that a relative `error` in the matrix could make real counts as real.
    """
    if len(matrix) == 1:
        return Eigenvalue(matrix[0, 0], jnp.zeros(()))
    eps = float(precision().eps)
    first = normalised(vector)[0]
    first /= jnp.linalg.norm(first)
    image = matrix @ first
    a = first @ image
    across = image - a * first
    c = jnp.linalg.norm(across)
    second = across / c
    image = matrix @ second
    b, d = first @ image, second @ image
    outside = jnp.linalg.norm(image - b * first - d * second)

    # In their plane the matrix is [[a, b], [c, d]], with the eigenvalues mean ± √discriminant.
    mean, half_gap = (a + d) / 2, (a - d) / 2
    discriminant = half_gap**2 + b * c
    spread = 2 * jnp.abs(half_gap) + jnp.abs(b) + c
    size = jnp.abs(mean) + spread
    # The smaller c is, the more of the second vector is rounding.
    doubt = spread * (outside + size * (error + eps * size / c))
    slack = eps ** (1 / 3)
    is_plane = outside**2 <= slack**2 * (mean**2 + jnp.abs(discriminant))
    is_line = c <= eps**0.5 * jnp.abs(a)
    is_pair = is_plane & (discriminant < -doubt) & ~is_line
    # Powers are slow to reach the eigenvector of a double eigenvalue.
    is_line |= c * (spread + outside) <= (slack + error) * a**2
    on_line = jnp.where(is_line, 0, jnp.nan)
    return Eigenvalue(
        jnp.where(is_pair, mean, a + on_line), jnp.where(is_pair, jnp.sqrt(-discriminant), on_line)
    )


def period_of(frequency: Array) -> Array:
    """Return the period of an angular frequency; NaN if nothing turns."""
    return jnp.where(frequency > 0, 2 * jnp.pi / frequency, jnp.nan)
