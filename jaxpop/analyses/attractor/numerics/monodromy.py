"""The derivative of the p-th iterate: whole for small states, in a Krylov space for large ones."""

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

    def log_multiplier(self) -> Array:
        """Return the logarithm of the largest multiplier's modulus."""
        bits = precision().nmant if len(self.residual) <= fixed.DENSE_LIMIT else _KRYLOV_BITS
        return log_spectral_radius(balanced(self.matrix), bits) + self.log_factor


class _Arnoldi(NamedTuple):
    size: Array
    #: The next of the basis.
    vector: Array
    basis: Array
    hessenberg: Array
    #: How far the space is from invariant.
    remainder: Array
    residual: Array
    peak: Array


def leading_log_multiplier(iterate: Iterate, x: Array, seed: Array) -> tuple[Array, Array]:
    """Return the logarithm of the largest modulus, and whether it is more than an estimate."""
    if len(x) <= fixed.DENSE_LIMIT:
        return dense(iterate, x).log_multiplier(), jnp.ones((), bool)
    linear, is_exact = krylov(iterate, x, seed, krylov_accuracy(iterate.system))
    return linear.log_multiplier(), is_exact


def krylov_accuracy(system: FlatSystem) -> float:
    return max(float(precision().eps) ** 0.5, min(float(system.noise), fixed.ROUGHEST_KRYLOV))


def dense(iterate: Iterate, x: Array) -> Monodromy:
    image, columns, log_factor, peak = iterate.push(x, jnp.eye(len(x)))
    matrix = columns.T * iterate.scale / iterate.scale[:, None]
    return Monodromy(iterate.residual(image, x), matrix, log_factor, None, peak)


def krylov(
    iterate: Iterate, x: Array, seed: Array, tolerance: Array | float
) -> tuple[Monodromy, Array]:
    """Arnoldi's process from `seed`, or from the residual if the seed is zero.

    It stops once the space is invariant to `tolerance`, and says whether it got there. That takes
    few vectors if few multipliers are far from zero, or if the map has long filtered the seed.
    """
    index = jnp.arange(fixed.KRYLOV_SIZE)

    def extend(now: _Arnoldi) -> _Arnoldi:
        k, vector, basis, matrix, remainder, _, _ = now
        basis = jnp.where((index == k)[:, None], vector, basis)
        image, pushed, log_factor, peak = iterate.push(x, (vector * iterate.scale)[None])
        residual = iterate.residual(image, x)
        # Round −1 only finds the residual; it is here so that the model is compiled once.
        vector = jnp.where(k < 0, residual, pushed[0] * jnp.exp(log_factor) / iterate.scale)
        column = jnp.zeros(fixed.KRYLOV_SIZE)
        for _ in range(2):
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        norm = jnp.linalg.norm(vector)
        # The entry below the diagonal stays out of the square part until its row is filled in.
        matrix = jnp.where(index == k, jnp.where(index == k + 1, norm, column)[:, None], matrix)
        worth = _BELOW_NOISE * tolerance * norm / (iterate.system.noise + precision().tiny)
        worth = jnp.clip(worth, _LEAST_WORTH, 1)
        remainder = remainder * jnp.where(k < 0, (norm > 0) * worth, norm)
        vector = vector / jnp.maximum(norm, precision().tiny)
        return _Arnoldi(k + 1, vector, basis, matrix, remainder, residual, peak)

    def unfinished(now: _Arnoldi) -> Array:
        return (now.size < fixed.KRYLOV_SIZE) & (now.remainder > tolerance) & (iterate.period > 0)

    empty = (
        jnp.zeros((fixed.KRYLOV_SIZE, len(x))),
        jnp.zeros((fixed.KRYLOV_SIZE, fixed.KRYLOV_SIZE)),
    )
    is_seeded = jnp.any(seed != 0)
    first = jnp.where(is_seeded, seed / jnp.linalg.norm(seed), 0)
    start = _Arnoldi(is_seeded - 1, first, *empty, jnp.ones(()), jnp.zeros_like(x), x)
    size, _, basis, matrix, remainder, residual, peak = jax.lax.while_loop(
        unfinished, extend, start
    )
    square = jnp.where((index < size)[:, None], matrix, 0)
    return Monodromy(residual, square, jnp.zeros(()), basis, peak), remainder <= tolerance
