"""Whether rounding holds a tiny population where it is, as in `1 - exp(-x)` at x = 1e-16.

Derivatives do not suffer from that cancellation. If the slope is the same at the population's size
as at zero, the model is linear between them, and any change beyond the slope's is rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.seasons import Changes, sum_over_phases
from jaxpop.analyses.attractor.orbits import generic_entries
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.precision import precision, rounding
from jaxpop.dynamics.space import StateSpace


class _Sums(NamedTuple):
    """For each entry, over the phases, and per share of the way from zero to the state."""

    #: The size of the linear terms, and how much their sum differs between the state and zero.
    linear: Array
    curvature: Array
    #: How far the change is from that sum; at the state, and far below it.
    miss: Array
    deep_miss: Array
    #: The change at zero.
    inflow: Array


class Rounded(NamedTuple):
    #: For each entry, whether it is linear in the suspects, of which rounding moves at least one.
    is_held: Array
    #: Some suspect is renewed from outside, and so is tiny in earnest.
    has_inflow: Array


def suspects(space: StateSpace, orbit: Orbit) -> Array:
    """Return, for each entry of a finished orbit, whether rounding may be what holds it."""
    kind, x, eps = orbit.result.kind, space.scales(orbit.x), float(precision().eps)
    lately = orbit.sizes.in_loops
    if lately is None:
        lately = jnp.where(orbit.result.period == 1, x, orbit.sizes.recent)
    lately = jnp.where((kind == Kind.FAILED) | (kind == Kind.EQUILIBRIUM), x, lately)
    high = space.by_entry(orbit.result.summary.high)
    high = jnp.where(space.is_apart | jnp.isnan(high), lately, high)
    is_small = jnp.maximum(high, x) <= jnp.maximum(
        eps**fixed.TINY_SHARE_POWER * orbit.units, eps**fixed.TINY_POWER
    )
    is_small &= space.is_population & ~space.accumulates & (jnp.maximum(high, x) > 0)
    has_escaped = (kind == Kind.DIVERGENT) | (kind == Kind.INFEASIBLE)
    return is_small & jnp.any(is_small & (x > 0)) & ~has_escaped


def tested(task: Task, orbit: Orbit) -> Rounded:
    """Compare each suspect's change with what its slope at zero explains."""
    space, eps = task.space, float(precision().eps)
    is_suspect = suspects(space, orbit)
    # What lies on the floor is tried where its changes do not underflow.
    way = jnp.where(is_suspect, jnp.maximum(orbit.x, eps**2 * orbit.units), 0)
    shares = jnp.array([1, eps, eps**2, eps**2])
    # At rest an entry's gains and losses cancel along the way, but not along a generic direction.
    tangents = jnp.stack([way, way, way, way * generic_entries(space)])

    def at_phase(changes: Changes) -> _Sums:
        def at(share: Array, tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(changes, (jnp.where(is_suspect, share * way, orbit.x),), (tangent,))

        values, slopes = jax.lax.map(lambda each: at(*each), (shares, tangents))
        misses = [(values[n] - values[2]) / shares[n] - slopes[n] for n in (0, 1)]
        parts = slopes[3], slopes[0] - slopes[2], *misses, values[2]
        return _Sums(*(jnp.sum(jnp.abs(part), axis=0) for part in parts))

    sums = sum_over_phases(task, fixed.ROUNDING_PHASES, at_phase, _Sums(*[0 * way] * 5))
    # A map's change is a difference from the state, and has the state's rounding.
    size = sums.linear + (0 if task.system.is_continuous else way)
    explained = fixed.BEYOND_CURVATURE * sums.curvature + rounding() * size
    is_rounded = is_suspect & (jnp.minimum(sums.miss, sums.deep_miss) > explained)
    is_linear = (fixed.BEYOND_CURVATURE * sums.curvature < sums.linear) & is_rounded.any()
    has_inflow = is_suspect & (sums.inflow > eps * size)
    return Rounded((is_rounded | is_linear) & is_suspect & ~has_inflow, has_inflow.any())
