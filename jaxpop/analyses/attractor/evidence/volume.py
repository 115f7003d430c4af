"""Whether a model in continuous time keeps volume, and so has no attractor to undo an error."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.orbits import (
    generic_entries,
)
from jaxpop.analyses.attractor.record import (
    Orbit,
    Task,
)
from jaxpop.analyses.precision import rounding

#: A larger state would take too long to compile.
_MOST_ENTRIES = 16
_PHASES = 4


def may_be_kept(task: Task, orbit: Orbit) -> Array:
    """Return whether the divergence is zero beside the start, plainly or in logarithms.

    Those are the cases of Hamiltonian systems and of Lotka and Volterra's. A yes by chance costs
    only time.
    """
    system, unit = task.system, orbit.units
    if system.size > _MOST_ENTRIES:
        return jnp.zeros((), bool)
    x = jnp.abs(orbit.x) + 0.1 * unit * generic_entries(system)
    count = 1 if system.is_flow else _PHASES

    def at_phase(k: Array, is_kept: Array) -> Array:
        def add_entry(entry: Array, sums: Array) -> Array:
            own = jnp.arange(system.size) == entry
            changes, slopes = jax.jvp(
                lambda x: system.changes((k + 0.4) / count, x, task.theta)[0], (x,), (1.0 * own,)
            )
            slope, rate = (jnp.sum(jnp.where(own, v, 0), axis=1) for v in (slopes, changes / x))
            return sums + jnp.stack([slope, slope - rate, jnp.abs(slope) + jnp.abs(rate)])

        rows = len(jax.eval_shape(system.changes, 0.0, x, task.theta)[0])
        sums = jax.lax.fori_loop(0, system.size, add_entry, jnp.zeros((3, rows)))
        return is_kept & jnp.all(jnp.abs(sums[:2]) <= rounding() * sums[2], axis=1)

    return jax.lax.fori_loop(0, count, at_phase, jnp.ones(2, bool)).any()
