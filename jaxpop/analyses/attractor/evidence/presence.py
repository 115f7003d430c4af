"""What an attractor's statistics say of its populations."""

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.orbits import is_removed
from jaxpop.analyses.attractor.record import Orbit
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.stepping import negative_slack
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace


def suspects(space: StateSpace, orbit: Orbit) -> Array:
    """Return, for each entry, whether it may be absent. On a cycle it would be exactly zero."""
    most = jnp.where(
        orbit.result.kind == Kind.PERIODIC, 0, fixed.SUSPECT_SHARE * space.by_variable(orbit.units)
    )
    is_small = space.by_entry(orbit.result.summary.high) <= most
    return (is_small | is_removed(orbit)) & space.is_population & ~space.accumulates


def goes_negative(system: FlatSystem, orbit: Orbit) -> Array:
    """Return whether a population goes below zero within the year, which only statistics see."""
    low = system.space.by_entry(orbit.result.summary.low)
    slack = negative_slack(system) * system.space.by_variable(orbit.units)
    return jnp.any(system.space.is_population & (low < -slack))


def is_empty(space: StateSpace, orbit: Orbit) -> Array:
    """Return whether no population is left. A resource or a forcing's phase may still move."""
    return jnp.all(~space.is_population | (space.by_entry(orbit.result.summary.high) <= 0))
