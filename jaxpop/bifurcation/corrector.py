"""One point on a branch of cycles, by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx

from jaxpop.bifurcation.family import Family


class Path(NamedTuple):
    """A straight walk of one parameter."""

    #: The free parameters, with 0 for the one that moves.
    others: Any
    #: The unit vector of the one that moves.
    axis: Any
    start: Any
    stop: Any
    period: Any
    #: The least number of steps from `start` to `stop`.
    steps: Any

    def at(self, value: Any) -> jax.Array:
        return self.others + value * self.axis


class Point(NamedTuple):
    """A cycle. Vectors of length n + 1 hold the state and then the moving parameter."""

    place: jax.Array
    #: The size against which each entry of `place` is measured.
    scale: jax.Array
    #: The branch's direction in units of `scale`, of length 1.
    tangent: jax.Array
    #: The Jacobian of the cycle, in units of `scale`.
    monodromy: jax.Array
    #: By falling modulus.
    multipliers: jax.Array
    #: The sign and logarithm of a determinant that vanishes where branches cross, not at folds.
    regularity: jax.Array


def solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A singular matrix gives infinities, which every caller takes as failure."""
    return lx.linear_solve(lx.MatrixLinearOperator(matrix), vector, lx.LU(), throw=False).value


def correct(
    family: Family, path: Path, guess: jax.Array, scale: jax.Array, normal: jax.Array, tries: Any
) -> tuple[Point, jax.Array]:
    """The cycle on the plane through `guess` with this `normal`, and whether one was found.

    The loop is written out because its last Jacobian, the costly part, also gives the tangent
    and the multipliers.
    """
    size = family.size
    # These points only guide the way; the threshold itself is solved for more tightly.
    tolerance = max(1e-7, family.tolerance)

    def improve(carry: tuple) -> tuple:
        place, _, _, count = carry
        gap, slope = family.linearise(place[:-1], path.at(place[-1]), path.period, path.axis[None])
        matrix = jnp.vstack([slope * scale / scale[:-1, None], normal])
        step = solve(matrix, jnp.append(gap / scale[:-1], 0.0))
        return place - step * scale, matrix, jnp.max(jnp.abs(step)), count + 1

    def is_open(carry: tuple) -> jax.Array:
        _, _, change, count = carry
        return (count < tries) & (change > tolerance) & (change < 1e3)

    first = (guess, jnp.eye(size + 1), jnp.ones(()), 0)
    place, matrix, change, _ = jax.lax.while_loop(is_open, improve, first)
    found = (change <= tolerance) & jnp.isfinite(matrix).all()
    matrix = jnp.where(found, matrix, jnp.eye(size + 1))

    tangent = solve(matrix, jnp.zeros(size + 1).at[-1].set(1.0))
    length = jnp.linalg.norm(tangent)
    sign, logarithm = jnp.linalg.slogdet(matrix)
    regularity = jnp.stack([sign, logarithm + jnp.log(length)])
    monodromy = matrix[:-1, :-1] + jnp.eye(size)
    multipliers = jnp.linalg.eigvals(monodromy)
    multipliers = multipliers[jnp.argsort(-jnp.abs(multipliers))]
    return Point(place, scale, tangent / length, monodromy, multipliers, regularity), found
