"""The largest few Lyapunov exponents of an orbit that is already on its attractor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.birkhoff import weight
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.attractor.stepping import Position, advance, started

#: The first years only turn the frame, and one of them may flatten it.
_TURNING = 4


class _Stretching(NamedTuple):
    at: Position
    #: A tangent in each row.
    frame: Array
    total: Array
    weights: Array


def exponents(task: Task, orbit: Orbit) -> Array:
    """Of a blank orbit over `length` years; a flow's each take the time `times[0]`.

    `tangent` marks the entries that may be perturbed.
    """
    system, begun, count = task.system, started(task, orbit), task.system.exponent_count
    generic = np.random.default_rng(0).normal(size=(count, system.size))

    def year(t: Array, now: _Stretching) -> _Stretching:
        def stretched(x: Array) -> tuple[Array, tuple[Array, Array]]:
            following, frame, growth = system.stretched(x, orbit.theta, now.frame, orbit.times[0])
            return following, (frame, growth)

        at, (frame, growth) = advance(task, begun, now.at, stretched)
        share = jnp.where(t < _TURNING, 0, weight(t - _TURNING, task.length - _TURNING))
        total = now.total + jnp.where(share > 0, share * growth, 0)
        return _Stretching(at, frame, total, now.weights + share)

    start = _Stretching(
        Position.of(begun), orbit.tangent * generic, jnp.zeros(count), jnp.zeros(())
    )
    end = jax.lax.fori_loop(0, task.length, year, start)
    return end.total / end.weights
