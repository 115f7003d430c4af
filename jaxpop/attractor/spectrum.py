"""The largest few Lyapunov exponents of an orbit that is already on its attractor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.birkhoff import weight
from jaxpop.attractor.record import Orbit, Stage, Task
from jaxpop.attractor.stepping import Position, advance, begin

#: The first years only turn the frame, and one of them may flatten it.
_TURNING = 4


def spectrum(task: Task, orbit: Orbit) -> Orbit:
    """Run a blank orbit for `length` years; a flow's each take the time `times[0]`.

    `tangent` marks the entries that may be perturbed, and then starts with the exponents.
    """
    system, begun, count = task.system, begin(task, orbit), task.system.exponent_count
    generic = np.random.default_rng(0).normal(size=(count, system.size))

    def year(t: Any, carry: Any) -> Any:
        at, rows, total, weights = carry

        def stretched(x: jax.Array) -> tuple[jax.Array, Any]:
            following, *rest = system.stretched(x, orbit.theta, rows, orbit.times[0])
            return following, rest

        at, (rows, growth) = advance(task, begun, at, stretched)
        share = jnp.where(t < _TURNING, 0, weight(t - _TURNING, task.length - _TURNING))
        return at, rows, total + jnp.where(share > 0, share * growth, 0), weights + share

    begun = begun.update(dither=orbit.dither)
    start = (Position(begun.x, begun.x), generic * orbit.tangent, jnp.zeros(count), jnp.zeros(()))
    *_, total, weights = jax.lax.fori_loop(0, task.length, year, start)
    exponents = total / weights
    return orbit.update(stage=Stage.DONE, tangent=jnp.pad(exponents, (0, system.size - count)))
