"""Checking that what reads the time repeats after one `length`, since each year starts it again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.model.base import Model
from jaxpop.model.setting import Setting
from jaxpop.placement import on_host

_MOMENTS = 64
_LATER = np.array([1.0, 3.0, 10.0, 100.0])  # years
#: The change allowed per year, relative to the swing within one: a period typed to six digits.
_DRIFT = 1e-4


def repeats(function: Callable[[Any, Any, Any], list[Any]], model: Model, is_map: bool) -> Any:
    """Whether each value of `function(t, s, p)` repeats, at the model's default parameters."""
    # Irrational steps keep clear of the edges of a square wave, and of states that hide a term.
    spread = np.arange(1, _MOMENTS + 1) * (5**0.5 - 1) / 2 % 1
    with jax.enable_x64(True), on_host():
        start, p = Setting(model).named({})
        s = type(start)(*(x + 0.1 + spread[k % _MOMENTS] / 2 for k, x in enumerate(start)))
        year = model._seasons if is_map else float(model._duration(p))
        moments = np.floor(spread * year) if is_map else spread * year
        times = moments + year * np.append(0.0, _LATER)[:, None]
        at = jax.jit(jax.vmap(lambda t: jnp.stack(function(t, s, p))))
        values = np.asarray(at(times.ravel())).reshape(*times.shape, -1)
    now, later = values[0], values[1:]
    with np.errstate(invalid="ignore"):
        swing = np.fmax.reduce(now) - np.fmin.reduce(now)
        allowed = _LATER[:, None, None] * (_DRIFT * swing + 1e-12 * (1 + np.abs(now)))
        return ~(np.abs(later - now) > allowed).any(axis=(0, 1))
