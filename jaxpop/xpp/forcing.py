"""Checking that what reads the time repeats after one `length`, since each year starts it again."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.model.base import Model
from jaxpop.model.setting import Setting
from jaxpop.placement import on_host
from jaxpop.xpp.equations import NodeFunction

#: Values at this many times of the first year are compared with those of some later years.
_SAMPLES = 64
_YEARS_LATER = np.array([1.0, 3.0, 10.0, 100.0])
#: The change allowed per year, relative to the range within a year. It admits a period that was
#: typed to six digits.
_DRIFT = 1e-4


def repeats(function: NodeFunction, model: Model, is_map: bool) -> list[bool]:
    """Return whether each value of `function` repeats yearly, at the default parameters."""
    # Irrational steps keep clear of the edges of a square wave, and of states that hide a term.
    spread = np.arange(1, _SAMPLES + 1) * (5**0.5 - 1) / 2 % 1
    with jax.enable_x64(True), on_host():
        start, p = Setting(model).named({})
        start = model._layout.present(start)
        s = type(start)(*(x + 0.1 + spread[k % _SAMPLES] / 2 for k, x in enumerate(start)))
        year = model._seasons if is_map else float(model._duration(p))
        within_year = np.floor(spread * year) if is_map else spread * year
        times = within_year + year * np.append(0.0, _YEARS_LATER)[:, None]
        at = jax.jit(jax.vmap(lambda t: jnp.stack(function(t, s, p))))
        values = np.asarray(at(times.ravel())).reshape(*times.shape, -1)
    now, later = values[0], values[1:]
    with np.errstate(invalid="ignore"):
        swing = np.fmax.reduce(now) - np.fmin.reduce(now)
        allowed = _YEARS_LATER[:, None, None] * (_DRIFT * swing + 1e-12 * (1 + np.abs(now)))
        return (~(np.abs(later - now) > allowed).any(axis=(0, 1))).tolist()
