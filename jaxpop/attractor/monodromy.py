"""The derivative of the p-th iterate: whole for small states, in a Krylov space for large ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.matrices import first_column_of_inverse, log_spectral_radius, solve
from jaxpop.attractor.record import precision
from jaxpop.attractor.scaling import normalised
from jaxpop.systems.flat import FlatSystem

#: The most entries for which the whole matrix is formed.
DENSE_LIMIT = 32
KRYLOV_SIZE = 24


class Iterate(NamedTuple):
    """The `period`-th iterate of a map, with vectors measured in units of `scale`."""

    system: FlatSystem
    theta: jax.Array
    period: jax.Array
    scale: jax.Array
    #: The entries that may be perturbed.
    free: jax.Array

    def residual(self, image: jax.Array, x: jax.Array) -> jax.Array:
        return self.system.difference(image, x) / self.scale

    def image(self, x: jax.Array) -> jax.Array:
        def year(carry: Any) -> Any:
            return carry[0] + 1, self.system.step(carry[1], self.theta)

        return jax.lax.while_loop(lambda carry: carry[0] < self.period, year, (jnp.zeros(()), x))[1]

    def push(self, x: jax.Array, vectors: jax.Array) -> "Pushed":
        """The image of x, and of each row of `vectors`."""

        def one(x: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda x: self.system.lift(x, self.theta), (x,), (vector,))

        def year(carry: tuple[jax.Array, Pushed]) -> tuple[jax.Array, Pushed]:
            t, (x, vectors, log_factor, peak) = carry
            if len(vectors) == 1:
                x, vector = self.system.push(x, self.theta, vectors[0])
                vectors = vector[None]
            else:
                images, vectors = jax.vmap(one, (None, 0))(x, vectors)
                x = images[0]
            vectors, gain = normalised(jnp.where(self.free, vectors, 0))
            peak = jnp.maximum(peak, jnp.abs(x))
            return t + 1, Pushed(self.system.wrapped(x), vectors, log_factor + gain, peak)

        start = Pushed(x, jnp.where(self.free, vectors, 0), jnp.zeros(()), jnp.abs(x))
        return jax.lax.while_loop(lambda c: c[0] < self.period, year, (jnp.zeros(()), start))[1]


class Pushed(NamedTuple):
    image: jax.Array
    #: Over a factor whose logarithm is next.
    vectors: jax.Array
    log_factor: jax.Array
    #: Each entry's greatest size on the way.
    peak: jax.Array


class Monodromy(NamedTuple):
    """The derivative is `matrix` × exp(`log_factor`), on the rows of `basis` if there is one."""

    residual: jax.Array
    matrix: jax.Array
    log_factor: jax.Array
    basis: jax.Array | None
    peak: jax.Array

    def newton_step(self) -> jax.Array:
        """A basis must have been grown from the residual."""
        shifted = jnp.eye(len(self.matrix)) - self.matrix * jnp.exp(self.log_factor)
        if self.basis is None:
            return solve(shifted, self.residual)
        return (self.basis[0] @ self.residual) * first_column_of_inverse(shifted) @ self.basis

    def log_multiplier(self) -> jax.Array:
        """The logarithm of the largest multiplier's modulus."""
        return log_spectral_radius(self.matrix) + self.log_factor


def leading_log_multiplier(
    iterate: Iterate, x: jax.Array, seed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The logarithm of the largest modulus, and whether it is more than an estimate."""
    if len(x) <= DENSE_LIMIT:
        return dense(iterate, x).log_multiplier(), jnp.ones((), bool)
    linear, is_exact = krylov(iterate, x, seed, krylov_accuracy(iterate.system))
    return linear.log_multiplier(), is_exact


def krylov_accuracy(system: FlatSystem) -> float:
    return max(float(precision().eps) ** 0.5, min(system.noise, 1e-6))


def dense(iterate: Iterate, x: jax.Array) -> Monodromy:
    image, columns, log_factor, peak = iterate.push(x, jnp.eye(len(x)))
    matrix = columns.T * iterate.scale / iterate.scale[:, None]
    return Monodromy(iterate.residual(image, x), matrix, log_factor, None, peak)


def krylov(
    iterate: Iterate, x: jax.Array, seed: jax.Array, tolerance: Any
) -> tuple[Monodromy, jax.Array]:
    """Arnoldi's process from `seed`, or from the residual if the seed is zero.

    It stops once the space is invariant to `tolerance`, and says whether it got there. That takes
    few vectors if few multipliers are far from zero, or if the map has long filtered the seed.
    """
    index = jnp.arange(KRYLOV_SIZE)

    def extend(carry: Any) -> Any:
        k, vector, basis, matrix, remainder, _, _ = carry
        basis = jnp.where((index == k)[:, None], vector, basis)
        image, pushed, log_factor, peak = iterate.push(x, (vector * iterate.scale)[None])
        residual = iterate.residual(image, x)
        # Round −1 only finds the residual; it is here so that the model is compiled once.
        vector = jnp.where(k < 0, residual, pushed[0] * jnp.exp(log_factor) / iterate.scale)
        column = jnp.zeros(KRYLOV_SIZE)
        for _ in range(2):
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        norm = jnp.linalg.norm(vector)
        # The entry below the diagonal stays out of the square part until its row is filled in.
        matrix = jnp.where(index == k, jnp.where(index == k + 1, norm, column)[:, None], matrix)
        # A residual near the model's noise is not worth reducing by the whole tolerance.
        worth = jnp.clip(10 * tolerance * norm / (iterate.system.noise + precision().tiny), 1e-3, 1)
        remainder = remainder * jnp.where(k < 0, (norm > 0) * worth, norm)
        vector = vector / jnp.maximum(norm, precision().tiny)
        return k + 1, vector, basis, matrix, remainder, residual, peak

    def unfinished(carry: Any) -> jax.Array:
        return (carry[0] < KRYLOV_SIZE) & (carry[4] > tolerance) & (iterate.period > 0)

    empty = jnp.zeros((KRYLOV_SIZE, len(x))), jnp.zeros((KRYLOV_SIZE, KRYLOV_SIZE))
    is_seeded = jnp.any(seed != 0)
    first = jnp.where(is_seeded, seed / jnp.linalg.norm(seed), 0)
    start = (is_seeded - 1, first, *empty, jnp.ones(()), jnp.zeros_like(x), x)
    size, _, basis, matrix, remainder, residual, peak = jax.lax.while_loop(
        unfinished, extend, start
    )
    square = jnp.where((index < size)[:, None], matrix, 0)
    return Monodromy(residual, square, jnp.zeros(()), basis, peak), remainder <= tolerance
