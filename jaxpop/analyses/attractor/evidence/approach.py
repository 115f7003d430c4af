"""Whether an orbit tends to a stable cycle. Newton's method also finds ones it never reaches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.monodromy import Iterate
from jaxpop.analyses.attractor.numerics.newton import Cycle
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.attractor.schedule import is_ending, slow_rate
from jaxpop.analyses.criteria import fixed


class _Probing(NamedTuple):
    share: Array
    #: The image of the last probe, over its distance.
    ahead: Array
    #: The odd and the even part of the linear map's.
    odd: Array
    even: Array
    worst: Array


def is_approaching(
    task: Task, orbit: Orbit, iterate: Iterate, cycle: Cycle, distance: Array
) -> Array:
    """Return whether the orbit, at this distance from a stable cycle, will reach it."""
    contraction = 1 - jnp.exp(cycle.log_multiplier)
    near = (distance <= task.criteria.cycle_reach) & (
        cycle.first_step_error <= fixed.NEARLY_LINEAR * contraction
    )
    # Farther out, the orbit's own exponent shows whether the cycle governs it.
    exponent = cycle.log_multiplier / orbit.search.period
    rate = orbit.window.exponent / exponent
    governed = (
        (rate >= fixed.SLOWEST_APPROACH)
        & (jnp.abs(orbit.window.drift) <= -orbit.window.exponent)
        & (cycle.first_step_error <= fixed.NEARLY_LINEAR)
    )
    # Next to a bifurcation the contraction is too weak to take over in any budget.
    outpacing = governed & is_ending(task, orbit) & (exponent >= -2 * slow_rate(orbit))
    matching = (
        cycle.converged & governed & (rate <= fixed.FASTEST_APPROACH) & (contraction > 0) & ~near
    )
    probed = iterate._replace(period=iterate.period * matching, scale=cycle.scale)
    return (
        near
        | outpacing
        | (matching & (_nonlinearity(probed, cycle.state, orbit.x) <= contraction / 2))
    )


def _nonlinearity(iterate: Iterate, centre: Array, x: Array) -> Array:
    """Return the most that nonlinear terms take from the contraction, up to the orbit.

    On a slow spiral the quadratic terms average out and act only through their square, while the
    cubic ones act directly. Probing on both sides of the cycle tells them apart.
    """
    space = iterate.system.space
    way = space.difference(x, centre)
    size = jnp.max(jnp.abs(way) / iterate.scale)
    # There is no other side to a population at zero.
    back = jnp.where(space.is_population & (centre < way), 0, -way)

    def probe(k: Array, now: _Probing) -> _Probing:
        is_behind = k % 2 == 1
        image = iterate.image(centre + now.share * jnp.where(is_behind, back, way))
        moved = iterate.residual(image, centre) / (2 * now.share * size)
        odd, even = now.ahead - moved, now.ahead + moved
        excess = jnp.max(jnp.abs(odd - now.odd) + (even - now.even) ** 2)
        return _Probing(
            jnp.where(k == 1, fixed.FIRST_PROBE, jnp.where(is_behind, 2 * now.share, now.share)),
            moved,
            jnp.where(k == 1, odd, now.odd),
            jnp.where(k == 1, even, now.even),
            jnp.where(is_behind & (k > 1), jnp.maximum(now.worst, excess), now.worst),
        )

    start = _Probing(jnp.full((), fixed.LINEAR_PROBE), way, way, way, jnp.zeros(()))
    return jax.lax.fori_loop(0, 2 * fixed.APPROACH_PROBES, probe, start).worst
