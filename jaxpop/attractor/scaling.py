"""Keeping tangents within the range of floats. Powers of two cost little, and are exact."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxpop.attractor.record import precision

#: log m on [1, 2], right in value and slope at both ends; within 3e-4, and its slope within 0.3%.
_LOG = (1.0, -0.47829417, 0.22917707, -0.05773571)


def rescaling(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A factor that takes the largest of the values to between 1 and 2, and minus its logarithm."""
    largest, tiny = jnp.max(jnp.abs(values)), float(precision().tiny)
    exponent, _, factor = _parts(jnp.clip(largest, tiny, 1 / tiny))
    return factor, jnp.where(largest > 0, exponent * math.log(2), largest - jnp.inf)


def normalised(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The matrix over a number near its largest entry, and that number's logarithm."""
    factor, log_size = rescaling(matrix)
    return matrix * factor, log_size


def rough_log(x: jax.Array) -> jax.Array:
    """For the size of a tangent. Its error is smooth and bounded, so it acts like another norm."""
    exponent, mantissa, _ = _parts(x)
    f = mantissa - 1
    return exponent * math.log(2) + f * (_LOG[0] + f * (_LOG[1] + f * (_LOG[2] + f * _LOG[3])))


def _parts(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """e, m and 2⁻ᵉ, where a positive x is m 2ᵉ with 1 ≤ m < 2."""
    form = precision()
    bits, bias = lax.bitcast_convert_type(x, f"int{form.bits}"), form.maxexp - 1
    field, whole = bits & (2 * bias + 1) << form.nmant, (bias + form.nmant) << form.nmant
    shifted, mantissa, inverse = (
        lax.bitcast_convert_type(part, x.dtype)
        for part in (
            lax.shift_right_logical(field, form.nmant) | whole,
            bits - field | bias << form.nmant,
            (2 * bias << form.nmant) - field,
        )
    )
    return shifted - (2.0**form.nmant + bias), mantissa, inverse
