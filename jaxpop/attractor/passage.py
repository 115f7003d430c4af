"""How near an orbit passes to a given state. Sweeps and the grouping of attractors use this."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.record import Orbit, Stage, Task, choose
from jaxpop.attractor.stepping import Position, begin, moved, plain, unless_lost


def passage(task: Task, orbit: Orbit) -> Orbit:
    """Run a blank orbit for `length` years, with the target in `tangent` and the units in `peak`.

    `gaps` then holds its least distances from the target and from its own start. The kind stays
    pending unless the orbit is lost.
    """
    system, per_unit = task.system, 1 / orbit.peak
    begun = begin(task, orbit)
    marks = (orbit.tangent, begun.x)

    def year(_: Any, carry: Any) -> Any:
        at = plain(task, begun, carry[0])
        gaps = [jnp.max(jnp.abs(system.difference(at.state, mark)) * per_unit) for mark in marks]
        return at, jnp.minimum(carry[1], jnp.stack(gaps))

    start = (Position(begun.x, begun.x), jnp.full(2, jnp.inf))
    end, gaps = jax.lax.fori_loop(0, task.length, year, start)
    passed = moved(begun, end, task.length).update(stage=Stage.DONE, gaps=gaps)
    return choose(begun.stage == Stage.DONE, begun, unless_lost(task, passed, end))
