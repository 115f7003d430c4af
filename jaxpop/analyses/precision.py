"""The limits of the floats in which an analysis is being traced."""

import jax.numpy as jnp
import numpy as np

from jaxpop.analyses.criteria import fixed


def precision() -> np.finfo:
    return np.finfo(jnp.result_type(float))


def rounding() -> float:
    """Return the relative error that rounding may leave in a year."""
    return fixed.ROUNDING_ULPS * float(precision().eps)


def population_floor() -> float:
    """Return the level above which populations are held, so that underflow never kills one."""
    return float(precision().tiny) * fixed.ABOVE_UNDERFLOW


def floor_level() -> float:
    """Return the level below which a population is only what the floor has left of it."""
    return population_floor() * float(precision().eps) ** -1


def dither(floats: np.finfo) -> float:
    """Return an irrational share that fills the last quarter of a float's digits."""
    return float(floats.eps) ** 0.75 * (np.sqrt(5) - 1) / 2
