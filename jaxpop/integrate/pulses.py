"""A limit on the step size, so that no step passes over a narrow, smooth pulse of forcing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

#: Returns the longest step from a phase.
StepLimit = Callable[[Array], Array]

#: Any feature that lasts a 2000th of the season holds one of the samples.
_SAMPLES = 2048
#: The season is divided into this many intervals, each with its own limit.
_INTERVALS = 16
#: A longer array of forcing terms is summed.
_MOST_TERMS = 16


def step_limit(forcing: Callable[[Array], tuple[list[Array], list[Array]]]) -> StepLimit:
    """Sample the forcing through the season, and limit steps to the width of its features.

    `forcing(phase)` returns the terms that may have pulses, and the modes that depend on time.
    """

    def sample(phase: Array) -> tuple[list[Array], list[Array]]:
        terms, modes = forcing(phase)
        terms = [jnp.ravel(term).astype(float) for term in terms]
        return [v if len(v) <= _MOST_TERMS else jnp.sum(v, keepdims=True) for v in terms], modes

    terms, modes = jax.vmap(sample)((jnp.arange(_SAMPLES + 2, dtype=float) - 0.5) / _SAMPLES)
    # Steps end on switches anyway, so what happens across one is no pulse.
    is_smooth, curvature = jnp.ones(_SAMPLES, bool), jnp.zeros(_SAMPLES)
    for mode in modes:
        is_smooth &= jnp.all((mode[:-2] == mode[1:-1]) & (mode[1:-1] == mode[2:]), axis=1)
    for term in terms:
        curvature = jnp.maximum(curvature, _relative_curvature(term))
    curvature = jnp.where(is_smooth, jnp.minimum(curvature, 1), 0)
    curvature = curvature.reshape(_INTERVALS, -1).max(axis=1)
    # For a Gaussian pulse the width is its standard deviation.
    widths = jnp.minimum(1 / (_SAMPLES * jnp.sqrt(curvature)), 1 / _INTERVALS)
    widths = jax.lax.stop_gradient(widths)

    def limit(phase: Array) -> Array:
        last = _INTERVALS - 1
        interval = jnp.minimum(jnp.floor(phase * _INTERVALS), last)
        here, ahead = (widths[jnp.minimum(interval + k, last).astype("int32")] for k in (0, 1))
        return jnp.minimum(here, (interval + 1) / _INTERVALS - phase + ahead)

    return limit


def _relative_curvature(samples: Array) -> Array:
    """Return, at each inner sample, the greatest second difference of a column over its range."""
    finite = jnp.where(jnp.isfinite(samples), samples, 0)
    second = jnp.abs(samples[:-2] - 2 * samples[1:-1] + samples[2:])
    extent = jnp.ptp(finite, axis=0) + 1e4 * jnp.finfo(samples.dtype).eps * jnp.abs(finite).max(0)
    return jnp.max(jnp.where(second > 0, second / extent, 0), axis=1)
