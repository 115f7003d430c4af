"""Whether an orbit tends to a stable cycle. Newton's method also finds ones it never reaches."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.monodromy import Iterate
from jaxpop.attractor.newton import Cycle
from jaxpop.attractor.record import Orbit, Task
from jaxpop.attractor.rounds import is_ending, slow_rate

#: Shares of the way from the cycle to the orbit: 1/64 stands for the linear map, then 1/8 to 1.
_PROBES = 5


def is_approaching(
    task: Task, orbit: Orbit, iterate: Iterate, cycle: Cycle, distance: jax.Array
) -> jax.Array:
    pull = 1 - jnp.exp(cycle.log_multiplier)
    near = (distance <= task.criteria.cycle_reach) & (cycle.bend <= 0.1 * pull)
    # Farther out, the orbit's own exponent shows whether the cycle governs it.
    exponent = cycle.log_multiplier / orbit.candidate
    rate = orbit.exponent / exponent
    governed = (rate >= 0.75) & (jnp.abs(orbit.drift) <= -orbit.exponent) & (cycle.bend <= 0.1)
    # Next to a bifurcation the pull is too weak to take over within any budget.
    outpacing = governed & is_ending(task, orbit) & (exponent >= -2 * slow_rate(orbit))
    matching = cycle.converged & governed & (rate <= 1.25) & (pull > 0) & ~near
    probed = iterate._replace(period=iterate.period * matching, scale=cycle.scale)
    return near | outpacing | (matching & (_nonlinearity(probed, cycle.state, orbit.x) <= pull / 2))


def _nonlinearity(iterate: Iterate, centre: jax.Array, x: jax.Array) -> jax.Array:
    """The most that nonlinear terms can take from the pull, between the cycle and the orbit.

    On a slow spiral the quadratic terms average out and act only through their square, while the
    cubic ones act directly. Probing on both sides of the cycle tells them apart.
    """
    system = iterate.system
    way = system.difference(x, centre)
    size = jnp.max(jnp.abs(way) / iterate.scale)
    # There is no other side to a population at zero.
    back = jnp.where(system.is_population & (centre < way), 0, -way)

    def probe(k: Any, carry: Any) -> Any:
        share, ahead, linear_odd, linear_even, worst = carry
        is_behind = k % 2 == 1
        image = iterate.image(centre + share * jnp.where(is_behind, back, way))
        moved = iterate.residual(image, centre) / (2 * share * size)
        odd, even = ahead - moved, ahead + moved
        excess = jnp.max(jnp.abs(odd - linear_odd) + (even - linear_even) ** 2)
        return (
            jnp.where(k == 1, 1 / 8, jnp.where(is_behind, 2 * share, share)),
            moved,
            jnp.where(k == 1, odd, linear_odd),
            jnp.where(k == 1, even, linear_even),
            jnp.where(is_behind & (k > 1), jnp.maximum(worst, excess), worst),
        )

    start = (jnp.full((), 1 / 64), way, way, way, jnp.zeros(()))
    return jax.lax.fori_loop(0, 2 * _PROBES, probe, start)[-1]
