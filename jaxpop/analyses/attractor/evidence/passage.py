"""How near an orbit passes to a given state. Sweeps and the grouping of attractors use this."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.attractor.stepping import Position, plain


def nearest(task: Task, orbit: Orbit, target: Array, units: Array) -> tuple[Position, Array]:
    """Where a round ends, and its least distances from the target and from its own start."""
    system, per_unit, marks = task.system, 1 / units, (target, orbit.x)

    def year(_: Array, carry: tuple[Position, Array]) -> tuple[Position, Array]:
        at = plain(task, orbit, carry[0])
        gaps = [jnp.max(jnp.abs(system.difference(at.state, mark)) * per_unit) for mark in marks]
        return at, jnp.minimum(carry[1], jnp.stack(gaps))

    return jax.lax.fori_loop(0, task.length, year, (Position.of(orbit), jnp.full(2, jnp.inf)))
