"""Keeping tangents within the range of floats. Powers of two cost little, and are exact."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.precision import precision
from jaxpop.floats import binary_parts


def rescaling(values: Array) -> tuple[Array, Array]:
    """Return a factor that takes the largest value into [1, 2), and minus its logarithm."""
    largest, tiny = jnp.max(jnp.abs(values)), float(precision().tiny)
    exponent, _, factor = binary_parts(jnp.clip(largest, tiny, 1 / tiny))
    return factor, jnp.where(largest > 0, exponent * math.log(2), largest - jnp.inf)


def normalised(matrix: Array) -> tuple[Array, Array]:
    """Return the matrix over a number near its largest entry, and that number's logarithm."""
    factor, log_size = rescaling(matrix)
    return matrix * factor, log_size
