"""Evidence of chaos alone: how much a perturbation grows in each half of a window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.scaling import rescaling
from jaxpop.analyses.attractor.orbits import moved, unit_tangent
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.stepping import Position

#: Years between rescalings of the tangent.
_STRIDE = 16


class GrowthEvidence(NamedTuple):
    #: At the window's end, with its tangent and exponent.
    orbit: Orbit
    end: Position
    e_folds: Array
    years: Array
    is_chaotic: Array


class _Moving(NamedTuple):
    at: Position
    tangent: Array


class _Growing(NamedTuple):
    moving: _Moving
    #: The e-folds of the first half, and so far.
    early: Array
    total: Array


def measured(task: Task, orbit: Orbit) -> GrowthEvidence:
    space, per_unit = task.space, 1 / orbit.units
    strides = task.length // (2 * _STRIDE)

    def year(_: Array, now: _Moving) -> _Moving:
        return _Moving(
            *task.year_map(orbit).advance(
                now.at, lambda x: task.system.push(x, task.theta, now.tangent)
            )
        )

    def stride(k: Array, now: _Growing) -> _Growing:
        at, tangent = jax.lax.fori_loop(0, _STRIDE, year, now.moving)
        factor, log_size = rescaling(tangent * per_unit)
        total = now.total + log_size
        return _Growing(
            _Moving(at, tangent * factor), jnp.where(k < strides, total, now.early), total
        )

    start = _Growing(_Moving(Position.at(orbit.x), unit_tangent(space, orbit)), *jnp.zeros(2))
    (end, tangent), early, total = jax.lax.fori_loop(0, 2 * strides, stride, start)
    size = jnp.sqrt(jnp.sum((tangent * per_unit) ** 2))
    total += jnp.log(size)
    years, late = 2 * _STRIDE * strides, total - early
    window = orbit.window._replace(exponent=total / years, drift=2 * (late - early) / years)
    orbit = moved(orbit, end, years).update(tangent=tangent / size, window=window)
    is_chaotic = 2 * jnp.minimum(early, late) > task.criteria.chaos_growth
    return GrowthEvidence(orbit, end, total, years, is_chaotic)
