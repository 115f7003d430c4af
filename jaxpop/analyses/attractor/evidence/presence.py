"""What an attractor's statistics say of its populations."""

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.orbits import (
    is_removed,
)
from jaxpop.analyses.attractor.record import (
    Orbit,
)
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.stepping import negative_slack
from jaxpop.dynamics.flat import FlatSystem

#: Beside the most that it has been, a population this small may be on its way out.
_SUSPECT = 1e-2


def suspects(system: FlatSystem, orbit: Orbit) -> Array:
    """Return, for each entry, whether it may be absent. On a cycle it would be exactly zero."""
    most = jnp.where(
        orbit.result.kind == Kind.PERIODIC, 0, _SUSPECT * system.by_variable(orbit.units)
    )
    is_small = system.by_entry(orbit.result.summary.high) <= most
    return (is_small | is_removed(orbit)) & system.is_population & ~system.neutral.accumulates


def goes_negative(system: FlatSystem, orbit: Orbit) -> Array:
    """Return whether a population goes below zero within the year, which only statistics see."""
    low = system.by_entry(orbit.result.summary.low)
    slack = negative_slack(system) * system.by_variable(orbit.units)
    return jnp.any(system.is_population & (low < -slack))


def is_empty(system: FlatSystem, orbit: Orbit) -> Array:
    """Return whether no population is left. A resource or a forcing's phase may still move."""
    return jnp.all(~system.is_population | (system.by_entry(orbit.result.summary.high) <= 0))
