"""The longest step in each part of the season that cannot pass over a narrow, smooth pulse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

#: Any feature that lasts a 2000th of the season holds one of these.
SAMPLES = 2048
_PARTS = 16
#: A longer vector of signals is summed.
_MOST_SIGNALS = 16


def step_limit(signals: Callable[[Array], tuple[list[Any], list[Any]]]) -> Callable[[Array], Array]:
    """A function of the phase. `signals(phase)` gives some values, and the modes."""

    def sampled(phase: Array) -> tuple[list[Array], list[Array]]:
        values, modes = signals(phase)
        values = [jnp.ravel(value).astype(float) for value in values]
        return [v if len(v) <= _MOST_SIGNALS else jnp.sum(v, keepdims=True) for v in values], modes

    values, modes = jax.vmap(sampled)((jnp.arange(SAMPLES + 2, dtype=float) - 0.5) / SAMPLES)
    # Steps end on switches anyway, so what happens across one is no pulse.
    is_smooth, sharpest = jnp.ones(SAMPLES, bool), jnp.zeros(SAMPLES)
    for mode in modes:
        is_smooth &= jnp.all((mode[:-2] == mode[1:-1]) & (mode[1:-1] == mode[2:]), axis=1)
    for value in values:
        finite = jnp.where(jnp.isfinite(value), value, 0)
        bend = jnp.abs(value[:-2] - 2 * value[1:-1] + value[2:])
        swing = jnp.ptp(finite, axis=0) + 1e4 * jnp.finfo(value.dtype).eps * jnp.abs(finite).max(0)
        sharpest = jnp.maximum(sharpest, jnp.max(jnp.where(bend > 0, bend / swing, 0), axis=1))
    sharpest = jnp.where(is_smooth, jnp.minimum(sharpest, 1), 0).reshape(_PARTS, -1).max(axis=1)
    # For a Gaussian this is its standard deviation.
    widths = jax.lax.stop_gradient(jnp.minimum(1 / (SAMPLES * jnp.sqrt(sharpest)), 1 / _PARTS))

    def limit(phase: Array) -> Array:
        part = jnp.minimum(jnp.floor(phase * _PARTS), _PARTS - 1)
        here, ahead = (widths[jnp.minimum(part + k, _PARTS - 1).astype("int32")] for k in (0, 1))
        return jnp.minimum(here, (part + 1) / _PARTS - phase + ahead)

    return limit
