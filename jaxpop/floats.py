"""Logarithms from the bits of a float, where three digits will do and time matters."""

import math

import jax
import jax.numpy as jnp
from jax import lax

#: log m on [1, 2], right in value and slope at both ends; within 4e-4, and its slope within 0.3%.
_LOG = (1.0, -0.47829417, 0.22917707, -0.05773571)


def rough_log(x: jax.Array) -> jax.Array:
    """Of a positive number. Its error is smooth and bounded."""
    exponent, mantissa, _ = binary_parts(x)
    f = mantissa - 1
    return exponent * math.log(2) + f * (_LOG[0] + f * (_LOG[1] + f * (_LOG[2] + f * _LOG[3])))


def binary_parts(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """e, m and 2⁻ᵉ, where a positive x is m 2ᵉ with 1 ≤ m < 2."""
    form = jnp.finfo(x.dtype)
    bits, bias = lax.bitcast_convert_type(x, f"int{form.bits}"), form.maxexp - 1
    field, whole = bits & (2 * bias + 1) << form.nmant, (bias + form.nmant) << form.nmant
    shifted, mantissa, inverse = (
        lax.bitcast_convert_type(part, x.dtype)
        for part in (
            lax.shift_right_logical(field, form.nmant) | whole,
            bits & (1 << form.nmant) - 1 | bias << form.nmant,
            (2 * bias << form.nmant) - field,
        )
    )
    return shifted - (2.0**form.nmant + bias), mantissa, inverse
