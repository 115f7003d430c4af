"""Whether a model in continuous time keeps volume, and so has no attractor to undo an error."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.seasons import Changes, sum_over_phases
from jaxpop.analyses.attractor.orbits import generic_entries
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import rounding

#: A larger state would take too long to compile.
_MOST_ENTRIES = 16


def may_be_conserved(task: Task, orbit: Orbit) -> Array:
    """Return whether the divergence is zero beside the start, plainly or in logarithms.

    Those are the cases of Hamiltonian systems and of Lotka and Volterra's. A yes by chance costs
    only time.
    """
    space, unit = task.space, orbit.units
    if space.size > _MOST_ENTRIES:
        return jnp.zeros((), bool)
    x = jnp.abs(orbit.x) + 0.1 * unit * generic_entries(space)

    def changes_of_volume(changes: Changes) -> Array:
        def add_entry(entry: Array, sums: Array) -> Array:
            own = jnp.arange(space.size) == entry
            values, slopes = jax.jvp(changes, (x,), (1.0 * own,))
            slope, rate = (jnp.sum(jnp.where(own, v, 0), axis=1) for v in (slopes, values / x))
            return sums + jnp.stack([slope, slope - rate, jnp.abs(slope) + jnp.abs(rate)])

        rows = len(jax.eval_shape(changes, x))
        sums = jax.lax.fori_loop(0, space.size, add_entry, jnp.zeros((3, rows)))
        return 1.0 * ~jnp.all(jnp.abs(sums[:2]) <= rounding() * sums[2], axis=1)

    return jnp.any(sum_over_phases(task, fixed.VOLUME_PHASES, changes_of_volume, jnp.zeros(2)) == 0)
