"""The derivative of the p-th iterate: whole for small states, in a Krylov space for large ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.leading import leading_eigenvalue
from jaxpop.analyses.attractor.numerics.matrices import (
    Dominant,
    balanced,
    balancing,
    dominant,
    first_column_of_inverse,
    log_spectral_radius,
    rescaled,
    solve,
)
from jaxpop.analyses.attractor.numerics.scaling import normalised
from jaxpop.analyses.attractor.record import choose
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace

#: A Krylov space is invariant to 26 bits at best, and each bit of a radius costs a squaring.
_KRYLOV_BITS = 34
#: Where a space is not invariant, its exponent is only an estimate, and is found to this share.
_ESTIMATE_ACCURACY = 2.0**-14
#: A multiplier has an angle only if its vector leaves the Krylov space by less than this share.
_RITZ_ACCURACY = 1e-3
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
    #: For each entry, the distance within which the orbit has returned, if that is to be noted.
    resolution: Array | None = None

    def residual(self, image: Array, x: Array) -> Array:
        return self.system.space.difference(image, x) / self.scale

    def image(self, x: Array) -> Array:
        def year(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + 1, self.system.step(carry[1], self.theta)

        return jax.lax.while_loop(lambda carry: carry[0] < self.period, year, (jnp.zeros(()), x))[1]

    def push(self, x: Array, vectors: Array) -> "Pushed":
        """Return the image of x, and of each row of `vectors`."""
        space = self.system.space

        def year(carry: tuple[Array, Pushed]) -> tuple[Array, Pushed]:
            t, (image, vectors, log_factor, peak, first) = carry
            image, vectors = self.system.push_each(image, self.theta, vectors)
            vectors, gain = normalised(jnp.where(self.free, vectors, 0))
            t, log_factor, peak = t + 1, log_factor + gain, jnp.maximum(peak, jnp.abs(image))
            image = space.wrapped(image)
            if first is not None and self.resolution is not None:
                is_back = jnp.all(jnp.abs(space.difference(image, x)) <= self.resolution)
                is_first = (first.years == 0) & (is_back | (t == self.period))
                first = choose(is_first, FirstReturn(t, vectors, log_factor), first)
            return t, Pushed(image, vectors, log_factor, peak, first)

        vectors, zero = jnp.where(self.free, vectors, 0), jnp.zeros(())
        first = None if self.resolution is None else FirstReturn(zero, vectors, zero)
        start = Pushed(x, vectors, zero, jnp.abs(x), first)
        return jax.lax.while_loop(lambda c: c[0] < self.period, year, (zero, start))[1]


class FirstReturn(NamedTuple):
    """The derivative over the least period, of which an iterate's period may be a multiple.

    A multiplier's angle cannot be had from that of its power.
    """

    years: Array
    #: Over a factor whose logarithm is next.
    matrix: Array
    log_factor: Array


class Pushed(NamedTuple):
    image: Array
    #: Over a factor whose logarithm is next.
    vectors: Array
    log_factor: Array
    #: Each entry's greatest size on the way.
    peak: Array
    #: Its matrix is the vectors. None unless the iterate has a `resolution`.
    first_return: FirstReturn | None


class Multiplier(NamedTuple):
    """The leading one."""

    log_modulus: Array
    #: From 0 to π, over `years`; NaN where it is not well defined.
    angle: Array
    years: Array


class Monodromy(NamedTuple):
    """The derivative is `matrix` × exp(`log_factor`), on the rows of `basis` if there is one."""

    residual: Array
    matrix: Array
    log_factor: Array
    basis: Array | None
    peak: Array
    first_return: FirstReturn | None = None

    def newton_step(self) -> Array:
        """Return Newton's step. If there is a basis, it must have been grown from the residual."""
        shifted = jnp.eye(len(self.matrix)) - self.matrix * jnp.exp(self.log_factor)
        if self.basis is None:
            return solve(shifted, self.residual)
        return (self.basis[0] @ self.residual) * first_column_of_inverse(shifted) @ self.basis

    def log_multiplier(self, is_exact: Array | bool = True) -> Array:
        """Return the logarithm of the largest multiplier's modulus."""
        if self.basis is None:
            return log_spectral_radius(balanced(self.matrix)) + self.log_factor
        return _dominant_in_krylov(self.matrix, is_exact, True, None).growth + self.log_factor

    def multiplier(self, error: Array | float) -> Multiplier:
        """Return the leading multiplier of a dense matrix that has this relative error."""
        assert self.first_return is not None
        years, least, log_factor = self.first_return
        factors = balancing(self.matrix)
        growth, vector = dominant(rescaled(self.matrix, factors), error)
        assert vector is not None
        # A matrix has the invariant subspaces of its power.
        matrix, gain = normalised(rescaled(least, factors))
        found = leading_eigenvalue(matrix, vector, error)
        unit = jnp.exp(log_factor + gain)
        norm = jnp.max(jnp.abs(least)) * jnp.exp(log_factor)
        is_known = _is_not_zero(found.modulus * unit, norm, error)
        return Multiplier(
            growth + self.log_factor, jnp.where(is_known, found.angle, jnp.nan), years
        )


class KrylovSpace(NamedTuple):
    linear: Monodromy
    #: It is invariant to the tolerance.
    is_exact: Array
    #: It was grown from the residual, for Newton's step, and not from the seed.
    solves: Array
    #: For each vector of the basis, the length of its image outside the space.
    outside: Array
    #: The years to the orbit's first return, if the iterate has a `resolution`.
    least_period: Array

    def multiplier(
        self, years: Array, error: Array | float, is_used: Array
    ) -> tuple[Multiplier, Array]:
        """Return the leading multiplier, and a vector of its invariant subspace.

        One that will not be used only shows whether it is NaN.
        """
        matrix, basis = self.linear.matrix, self.linear.basis
        growth, vector = _dominant_in_krylov(matrix, self.is_exact, is_used, error)
        assert vector is not None and basis is not None
        vector /= jnp.maximum(jnp.linalg.norm(vector), precision().tiny)
        found = leading_eigenvalue(matrix, vector, error)
        # `is_exact` bounds an absolute error, which may be all of a small multiplier.
        turned = matrix @ vector / found.modulus
        residual = self.outside @ (jnp.abs(vector) + jnp.abs(turned))
        is_known = self.is_exact & (residual <= _RITZ_ACCURACY * found.modulus)
        is_known &= _is_not_zero(found.modulus, jnp.max(jnp.abs(matrix)), error)
        return Multiplier(growth, jnp.where(is_known, found.angle, jnp.nan), years), vector @ basis


def _is_not_zero(modulus: Array, norm: Array, error: Array | float) -> Array:
    """An error in a matrix moves a double zero by the square root of it times the norm."""
    return modulus**2 > error * jnp.minimum(norm, 1)


def _dominant_in_krylov(
    matrix: Array, is_exact: Array | bool, is_used: Array | bool, tie: Array | float | None
) -> Dominant:
    """Square only those blocks of a Hessenberg matrix that are in use."""
    accuracy = jnp.where(is_exact, 0, _ESTIMATE_ACCURACY)

    def of_first(count: int) -> Dominant:
        block = matrix[:count, :count]
        factors = balancing(block)
        growth, vector = dominant(rescaled(block, factors), tie, _KRYLOV_BITS, accuracy)
        if vector is not None:
            vector = jnp.pad(vector / factors, (0, len(matrix) - count))
        return Dominant(growth, vector)

    counts = range(_BLOCK, len(matrix) + 1, _BLOCK)
    # A space that goes on beyond a block has an entry below the diagonal there.
    blocks = 1 + jnp.sum(jnp.stack([matrix[k, k - 1] != 0 for k in counts[:-1]]))
    blank = None if tie is None else jnp.zeros(len(matrix))
    ways: list[Callable[[], Dominant]] = [lambda: Dominant(0 * jnp.sum(matrix), blank)]
    ways += [functools.partial(of_first, count) for count in counts]
    return jax.lax.switch(jnp.where(is_used, blocks, 0), ways)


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
    #: The length of the last image's part outside the space.
    outside: Array
    least_period: Array


class _Projection(NamedTuple):
    passes: Array
    vector: Array
    #: What has been taken out of the vector, by block and row of the basis.
    parts: Array
    norm: Array


def is_dense(space: StateSpace) -> bool:
    """Return whether the whole matrix is formed. Nodes add only multipliers that are near zero."""
    return space.size <= (fixed.KRYLOV_SIZE if space.layout.nodes else fixed.DENSE_LIMIT)


def leading_log_multiplier(iterate: Iterate, x: Array, seed: Array) -> tuple[Array, Array]:
    """Return the logarithm of the largest modulus, and whether it is more than an estimate."""
    if is_dense(iterate.system.space):
        return dense(iterate, x).log_multiplier(), jnp.ones((), bool)
    space = krylov(iterate, x, seed, jnp.inf)
    return space.linear.log_multiplier(space.is_exact), space.is_exact


def krylov_accuracy(system: FlatSystem) -> float:
    return max(float(precision().eps) ** 0.5, min(float(system.noise), fixed.ROUGHEST_KRYLOV))


def dense(iterate: Iterate, x: Array) -> Monodromy:
    def in_units(columns: Array) -> Array:
        return columns.T * iterate.scale / iterate.scale[:, None]

    image, columns, log_factor, peak, first = iterate.push(x, jnp.eye(len(x)))
    first = first and first._replace(matrix=in_units(first.matrix))
    return Monodromy(iterate.residual(image, x), in_units(columns), log_factor, None, peak, first)


def krylov(iterate: Iterate, x: Array, seed: Array, negligible: Array | float) -> KrylovSpace:
    """Run Arnoldi's process from the residual; or from `seed`, if no entry exceeds `negligible`.

    It stops once the space is invariant. That takes few vectors if few multipliers are far from
    zero, or if the map has long filtered the seed.
    """
    index, accuracy = jnp.arange(fixed.KRYLOV_SIZE), krylov_accuracy(iterate.system)
    noise = iterate.system.noise + precision().eps

    def extend(now: _Arnoldi) -> _Arnoldi:
        k, basis = now.size, now.basis
        image, pushed, log_factor, peak, back = iterate.push(x, (basis[k] * iterate.scale)[None])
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
            norm,
            now.least_period if back is None else back.years,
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
        jnp.zeros(()),
        jnp.zeros(()),
    )
    end = jax.lax.while_loop(unfinished, extend, start)
    # The entry below the last column's diagonal is no part of the square matrix.
    is_used = index < end.size
    matrix = jnp.where(is_used[:, None] & is_used, end.columns.T, 0)
    linear = Monodromy(end.residual, matrix, jnp.zeros(()), end.basis[:-1], end.peak)
    outside = jnp.where(index == end.size - 1, end.outside, 0)
    is_exact = end.remainder <= tolerance(end)
    return KrylovSpace(linear, is_exact, end.solves, outside, end.least_period)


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
