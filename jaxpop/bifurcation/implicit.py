"""Giving a solved number the derivatives that the implicit function theorem found for it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxpop.inputs.types import Number


def with_slopes(solved: Number, slopes: Number, inputs: Sequence[ArrayLike]) -> jax.Array:
    """Give `solved` the derivative `slopes[k]` by `inputs[k]`. Second derivatives are NaN."""
    return _attach(jnp.asarray(solved), without_slopes(slopes, inputs), tuple(inputs))


def without_slopes(solved: Number, inputs: Sequence[ArrayLike]) -> jax.Array:
    """Give `solved` NaN derivatives. Left alone it would have zeros, which look like answers."""
    unknown = jnp.full((len(inputs), *jnp.shape(solved)), jnp.nan, jnp.result_type(solved))
    return _attach(jnp.asarray(solved), unknown, tuple(inputs))


@jax.custom_jvp
def _attach(solved: jax.Array, slopes: jax.Array, inputs: tuple[jax.Array, ...]) -> jax.Array:
    return solved


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    solved, slopes, _ = primals
    change = jnp.zeros_like(solved)
    for slope, tangent in zip(slopes, tangents[2]):
        # A slope that does not exist must not spoil the derivatives by other parameters.
        if not isinstance(tangent, SymbolicZero):
            change += slope * tangent.astype(slope.dtype)
    return _attach(*primals), change


_attach.defjvp(_attach_jvp, symbolic_zeros=True)
