"""How fast the populations that are absent from a cycle would grow, from its multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.monodromy import Iterate, leading_log_multiplier
from jaxpop.analyses.attractor.numerics.seasons import Changes, sum_over_phases
from jaxpop.analyses.attractor.orbits import generic_entries
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.criteria import fixed
from jaxpop.dynamics.space import infinitesimal


class Invasion(NamedTuple):
    exponent: Array
    #: If not, it is an estimate from too small a Krylov space.
    is_exact: Array
    #: A model of ratios has no one matrix at zero, and its rate depends on the proportions.
    is_singular: Array


def on_a_cycle(task: Task, orbit: Orbit) -> Invasion:
    """Return the rate of invasion. Newton's method has already put the absent ones at zero."""
    is_absent, period = orbit.absence.is_suspect, orbit.result.period
    unit = task.space.by_mesh(orbit.units)
    # A solver holds a population to its own size, and so follows any rate if there is a trace.
    traces = infinitesimal() * unit * is_absent * task.system.is_continuous
    iterate = Iterate(task.system.off_boundary(traces), task.theta, period, unit, is_absent)
    seed = generic_entries(task.space) * is_absent
    exponent, is_exact = leading_log_multiplier(iterate, orbit.x, seed)
    is_singular = jnp.isnan(exponent) | _has_no_slope(task, orbit, seed)
    return Invasion(exponent / period, is_exact, is_singular)


def _has_no_slope(task: Task, orbit: Orbit, tangent: Array) -> Array:
    """Return whether the field is 0/0 at some phase: a ratio may act in a short season alone."""
    if not task.system.is_continuous:
        return jnp.zeros((), bool)

    def nans(changes: Changes) -> Array:
        return 1.0 * jnp.isnan(jnp.stack(jax.jvp(changes, (orbit.x,), (tangent,)))).any()

    return sum_over_phases(task, fixed.SINGULARITY_PHASES, nans, jnp.zeros(())) > 0
