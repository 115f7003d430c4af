"""The largest few Lyapunov exponents of an orbit that is already on its attractor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.birkhoff import weight
from jaxpop.attractor.record import Orbit, Stage, Task
from jaxpop.attractor.stepping import Position, advance, begin


def spectrum(task: Task, orbit: Orbit) -> Orbit:
    """Run a blank orbit for `length` years; a flow's each take the time `times[0]`.

    `tangent` marks the entries that may be perturbed, and then starts with the exponents.
    """
    system, begun, count = task.system, begin(task, orbit), task.system.exponent_count
    generic = np.random.default_rng(0).normal(size=(count, system.size))

    def year(t: Any, carry: Any) -> Any:
        at, rows, exponents = carry

        def stretched(x: jax.Array) -> tuple[jax.Array, Any]:
            following, *rest = system.stretched(x, orbit.theta, rows, orbit.times[0])
            return following, rest

        at, (rows, growth) = advance(task, begun, at, stretched)
        # The first years only turn the frame, and one of them may flatten it.
        return at, rows, exponents + jnp.where(t < 4, 0, weight(t, task.length) * growth)

    begun = begun.update(dither=orbit.dither)
    start = (Position(begun.x, begun.x), generic * orbit.tangent, jnp.zeros(count))
    exponents = jax.lax.fori_loop(0, task.length, year, start)[-1]
    return orbit.update(stage=Stage.DONE, tangent=jnp.pad(exponents, (0, system.size - count)))
