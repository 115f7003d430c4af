"""How fast the populations that are absent from a cycle would grow, from its multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.monodromy import Iterate, leading_log_multiplier
from jaxpop.analyses.attractor.orbits import (
    generic_entries,
)
from jaxpop.analyses.attractor.record import (
    Orbit,
    Task,
)
from jaxpop.dynamics.flat import infinitesimal

_PHASES = 64


class Invasion(NamedTuple):
    exponent: Array
    #: If not, it is an estimate from too small a Krylov space.
    is_exact: Array
    #: A model of ratios has no one matrix at zero, and its rate depends on the proportions.
    is_singular: Array


def on_a_cycle(task: Task, orbit: Orbit) -> Invasion:
    """Return the rate of invasion. Newton's method has already put the absent ones at zero."""
    is_absent, period, unit = (
        orbit.absence.is_suspect,
        orbit.result.period,
        task.system.by_mesh(orbit.units),
    )
    # A solver holds a population to its own size, and so follows any rate if there is a trace.
    system = task.system.off_boundary(
        infinitesimal() * unit * is_absent * task.system.is_continuous
    )
    iterate = Iterate(system, task.theta, period, unit, is_absent)
    seed = generic_entries(system) * is_absent
    exponent, is_exact = leading_log_multiplier(iterate, orbit.x, seed)
    is_singular = jnp.isnan(exponent) | _has_no_slope(task, orbit, seed)
    return Invasion(exponent / period, is_exact, is_singular)


def _has_no_slope(task: Task, orbit: Orbit, tangent: Array) -> Array:
    """Return whether the field is 0/0 at some phase: a ratio may act in a short season alone."""
    system, no = task.system, jnp.zeros((), bool)

    def at_phase(k: Array, is_found: Array) -> Array:
        def changes(x: Array) -> Array:
            return system.changes((k + 0.5) / _PHASES, x, task.theta)[0]

        return is_found | jnp.isnan(jnp.stack(jax.jvp(changes, (orbit.x,), (tangent,)))).any()

    if not system.is_continuous:
        return no
    return jax.lax.fori_loop(0, 1 if system.is_flow else _PHASES, at_phase, no)
