"""The derivative of the p-th iterate: whole for small states, in a Krylov space for large ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.matrices import (
    balanced,
    first_column_of_inverse,
    log_spectral_radius,
    solve,
)
from jaxpop.analyses.attractor.numerics.scaling import normalised
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.dynamics.flat import FlatSystem

#: A Krylov space is invariant to 26 bits at best, and each bit of a radius costs a squaring.
_KRYLOV_BITS = 34
#: Where a space is not invariant, its exponent is only an estimate, and is found to this share.
_ESTIMATE_ACCURACY = 2.0**-14
#: Work on a Krylov space is done for so many vectors at a time. Most spaces have no more.
_BLOCK = 8
#: A residual is reduced to no less than this share of the model's noise, but at least a little.
_BELOW_NOISE, _LEAST_WORTH = 10, 1e-3


class Iterate(NamedTuple):
    """The `period`-th iterate of a map, with vectors measured in units of `scale`."""

    system: FlatSystem
    theta: Array
    period: Array
    scale: Array
    #: The entries that may be perturbed.
    free: Array

    def residual(self, image: Array, x: Array) -> Array:
        return self.system.space.difference(image, x) / self.scale

    def image(self, x: Array) -> Array:
        def year(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + 1, self.system.step(carry[1], self.theta)

        return jax.lax.while_loop(lambda carry: carry[0] < self.period, year, (jnp.zeros(()), x))[1]

    def push(self, x: Array, vectors: Array) -> "Pushed":
        """Return the image of x, and of each row of `vectors`."""

        def year(carry: tuple[Array, Pushed]) -> tuple[Array, Pushed]:
            t, (x, vectors, log_factor, peak) = carry
            x, vectors = self.system.push_each(x, self.theta, vectors)
            vectors, gain = normalised(jnp.where(self.free, vectors, 0))
            peak = jnp.maximum(peak, jnp.abs(x))
            return t + 1, Pushed(self.system.space.wrapped(x), vectors, log_factor + gain, peak)

        start = Pushed(x, jnp.where(self.free, vectors, 0), jnp.zeros(()), jnp.abs(x))
        return jax.lax.while_loop(lambda c: c[0] < self.period, year, (jnp.zeros(()), start))[1]


class Pushed(NamedTuple):
    image: Array
    #: Over a factor whose logarithm is next.
    vectors: Array
    log_factor: Array
    #: Each entry's greatest size on the way.
    peak: Array


class Monodromy(NamedTuple):
    """The derivative is `matrix` × exp(`log_factor`), on the rows of `basis` if there is one."""

    residual: Array
    matrix: Array
    log_factor: Array
    basis: Array | None
    peak: Array

    def newton_step(self) -> Array:
        """Return Newton's step. If there is a basis, it must have been grown from the residual."""
        shifted = jnp.eye(len(self.matrix)) - self.matrix * jnp.exp(self.log_factor)
        if self.basis is None:
            return solve(shifted, self.residual)
        return (self.basis[0] @ self.residual) * first_column_of_inverse(shifted) @ self.basis

    def log_multiplier(self, is_exact: Array | bool = True, is_used: Array | bool = True) -> Array:
        """Return the logarithm of the largest multiplier's modulus.

        In a Krylov space, one that will not be used only shows whether it is NaN.
        """
        matrix = self.matrix
        if len(self.residual) <= fixed.DENSE_LIMIT:
            return log_spectral_radius(balanced(matrix)) + self.log_factor
        accuracy = jnp.where(is_exact, 0, _ESTIMATE_ACCURACY)

        def of_first(count: int) -> Array:
            return log_spectral_radius(balanced(matrix[:count, :count]), _KRYLOV_BITS, accuracy)

        counts = range(_BLOCK, len(matrix) + 1, _BLOCK)
        # A space that goes on beyond a block has an entry below the diagonal there.
        blocks = 1 + jnp.sum(jnp.stack([matrix[k, k - 1] != 0 for k in counts[:-1]]))
        ways: list[Callable[[], Array]] = [lambda: 0 * jnp.sum(matrix)]
        ways += [functools.partial(of_first, count) for count in counts]
        return jax.lax.switch(jnp.where(is_used, blocks, 0), ways) + self.log_factor


class KrylovSpace(NamedTuple):
    linear: Monodromy
    #: It is invariant to the tolerance.
    is_exact: Array
    #: It was grown from the residual, for Newton's step, and not from the seed.
    solves: Array


class _Arnoldi(NamedTuple):
    size: Array
    #: Its last row is the next to be mapped.
    basis: Array
    #: The Hessenberg matrix, transposed.
    columns: Array
    #: How far the space is from invariant.
    remainder: Array
    solves: Array
    residual: Array
    peak: Array


class _Projection(NamedTuple):
    passes: Array
    vector: Array
    #: What has been taken out of the vector, by block and row of the basis.
    parts: Array
    norm: Array


def leading_log_multiplier(iterate: Iterate, x: Array, seed: Array) -> tuple[Array, Array]:
    """Return the logarithm of the largest modulus, and whether it is more than an estimate."""
    if len(x) <= fixed.DENSE_LIMIT:
        return dense(iterate, x).log_multiplier(), jnp.ones((), bool)
    linear, is_exact, _ = krylov(iterate, x, seed, jnp.inf)
    return linear.log_multiplier(is_exact), is_exact


def krylov_accuracy(system: FlatSystem) -> float:
    return max(float(precision().eps) ** 0.5, min(float(system.noise), fixed.ROUGHEST_KRYLOV))


def dense(iterate: Iterate, x: Array) -> Monodromy:
    image, columns, log_factor, peak = iterate.push(x, jnp.eye(len(x)))
    matrix = columns.T * iterate.scale / iterate.scale[:, None]
    return Monodromy(iterate.residual(image, x), matrix, log_factor, None, peak)


def krylov(iterate: Iterate, x: Array, seed: Array, negligible: Array | float) -> KrylovSpace:
    """Run Arnoldi's process from the residual; or from `seed`, if no entry exceeds `negligible`.

    It stops once the space is invariant. That takes few vectors if few multipliers are far from
    zero, or if the map has long filtered the seed.
    """
    index, accuracy = jnp.arange(fixed.KRYLOV_SIZE), krylov_accuracy(iterate.system)
    noise = iterate.system.noise + precision().eps

    def extend(now: _Arnoldi) -> _Arnoldi:
        k, basis = now.size, now.basis
        image, pushed, log_factor, peak = iterate.push(x, (basis[k] * iterate.scale)[None])
        residual = iterate.residual(image, x)
        # The seed's round also finds the residual, so that the model is compiled once.
        restarts = (k == 0) & ~now.solves & jnp.any(jnp.abs(residual) > negligible)
        vector = jnp.where(restarts, residual, pushed[0] * jnp.exp(log_factor) / iterate.scale)
        size = jnp.where(restarts, 0, k + 1)
        vector, column, norm = _orthogonalised(vector, basis, size)
        worth = jnp.clip(_BELOW_NOISE * fixed.INEXACT_STEP * norm / noise, _LEAST_WORTH, 1)
        vector *= 1 / jnp.maximum(norm, precision().tiny)
        return _Arnoldi(
            size,
            _with_row(basis, size, vector),
            _with_row(now.columns, k, jnp.where(index == size, norm, column)),
            jnp.where(restarts, (norm > 0) * worth, now.remainder * norm),
            now.solves | restarts,
            residual,
            peak,
        )

    def tolerance(now: _Arnoldi) -> Array:
        return jnp.where(now.solves, fixed.INEXACT_STEP, accuracy)

    def unfinished(now: _Arnoldi) -> Array:
        has_room = (now.size < fixed.KRYLOV_SIZE) & (iterate.period > 0)
        return has_room & (now.remainder > tolerance(now))

    first = seed / jnp.maximum(jnp.linalg.norm(seed), precision().tiny)
    start = _Arnoldi(
        jnp.zeros((), int),
        jnp.where(jnp.arange(fixed.KRYLOV_SIZE + 1)[:, None] == 0, first, 0),
        jnp.zeros((fixed.KRYLOV_SIZE, fixed.KRYLOV_SIZE)),
        jnp.ones(()),
        jnp.zeros((), bool),
        jnp.zeros_like(x),
        x,
    )
    end = jax.lax.while_loop(unfinished, extend, start)
    # The entry below the last column's diagonal is no part of the square matrix.
    is_used = index < end.size
    matrix = jnp.where(is_used[:, None] & is_used, end.columns.T, 0)
    linear = Monodromy(end.residual, matrix, jnp.zeros(()), end.basis[:-1], end.peak)
    return KrylovSpace(linear, end.remainder <= tolerance(end), end.solves)


def _with_row(matrix: Array, k: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(matrix, row, k, 0)


def _orthogonalised(vector: Array, basis: Array, count: Array) -> tuple[Array, Array, Array]:
    """Return the vector less its parts along the first rows of the basis, those, and its norm.

    This is Gram–Schmidt by blocks, done again if so much cancels that rounding could show.
    """

    def without_block(block: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        (vector, parts), first = now, block * _BLOCK
        rows = jax.lax.dynamic_slice_in_dim(basis, first, _BLOCK)
        overlap = jnp.where(first + jnp.arange(_BLOCK) < count, rows @ vector, 0)
        return vector - overlap @ rows, _with_row(parts, block, parts[block] + overlap)

    def project(now: _Projection) -> _Projection:
        blocks = jax.lax.div(count + (_BLOCK - 1), jnp.asarray(_BLOCK, count.dtype))
        vector, parts = jax.lax.fori_loop(0, blocks, without_block, (now.vector, now.parts))
        return _Projection(now.passes + 1, vector, parts, jnp.linalg.norm(vector))

    def is_doubtful(now: _Projection) -> Array:
        return (now.passes == 0) | ((now.passes == 1) & (now.norm < jnp.linalg.norm(now.parts)))

    parts = jnp.zeros((fixed.KRYLOV_SIZE // _BLOCK, _BLOCK))
    start = _Projection(jnp.zeros(()), vector, parts, jnp.zeros(()))
    end = jax.lax.while_loop(is_doubtful, project, start)
    return end.vector, end.parts.ravel(), end.norm
