"""A window of years with a tangent vector: the largest Lyapunov exponent, and what it suggests."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.birkhoff import Average
from jaxpop.attractor.chaos import after_chaos
from jaxpop.attractor.neighbours import Lookout, Neighbours
from jaxpop.attractor.record import Orbit, Stage, Task, choose, precision
from jaxpop.attractor.rounds import (
    can_afford,
    is_ending,
    is_long,
    long_window,
    next_round,
    slow_rate,
)
from jaxpop.attractor.scaling import rescaling
from jaxpop.attractor.stepping import Position, advance, moved, unit_tangent, units, unless_lost
from jaxpop.systems.floats import rough_log

#: An average's drift over a window, if the value rises steadily by 1 in it.
_DRIFT_OF_A_SLOPE = 3 / 19


def window(task: Task, orbit: Orbit) -> Orbit:
    """Measure the exponent. Chaos may be confirmed here; a curve is only suspected."""
    system, years = task.system, task.length
    per_unit, tangent = 1 / units(orbit), unit_tangent(system, orbit)
    lookout = Lookout(system, orbit)

    def rescaled(tangent: jax.Array, taken: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor, log_size = rescaling(tangent * per_unit)
        return tangent * factor, taken + jnp.maximum(log_size, np.log(precision().tiny))

    def year(t: Any, carry: Any) -> Any:
        at, tangent, taken, before, average, seen = carry
        at, tangent = advance(task, orbit, at, lambda x: system.push(x, orbit.theta, tangent))
        # The error of this logarithm only acts like another choice of norm.
        level = rough_log(jnp.sum((tangent * per_unit) ** 2))
        growth = taken + level / 2
        seen = lookout.note(seen, at.state, t + jnp.ones(()), growth)
        is_far = jnp.abs(level) > precision().maxexp / 16
        tangent, taken = jax.lax.cond(is_far, rescaled, lambda *same: same, tangent, taken)
        return at, tangent, taken, growth, average.add(growth - before, t, years), seen

    start = (Position(orbit.x, orbit.x), tangent, *jnp.zeros(2), Average.empty(), Neighbours.none())
    end, tangent, _, growth, average, seen = jax.lax.fori_loop(0, years, year, start)
    tangent /= jnp.sqrt(jnp.sum((tangent * per_unit) ** 2) + precision().tiny)
    # Shear stretches a tangent in proportion to time, which is an exponent of zero.
    is_sheared = _is_sheared(orbit.exponent, average, years)
    orbit = moved(orbit, end, years).update(
        tangent=tangent,
        exponent=jnp.where(is_sheared, 0, average.mean),
        drift=jnp.where(is_sheared, 0, average.drift),
    )
    # Each half must grow on its own, or the window saw the end of a transient.
    least_growth = jnp.minimum(growth, (average.mean - jnp.abs(average.drift) / 2) * years)
    chaotic = least_growth > task.criteria.chaos_growth
    verdicts = after_chaos(task, orbit, growth, years), _after_order(task, orbit, seen, is_sheared)
    return unless_lost(task, choose(chaotic, *verdicts), end)


def is_neutral(task: Task, *exponents: jax.Array) -> jax.Array:
    tolerance = jnp.maximum(task.criteria.exponent_tolerance, 30 * task.system.noise)
    return jnp.max(jnp.abs(jnp.stack(exponents))) <= tolerance


def is_adrift(task: Task, orbit: Orbit) -> jax.Array:
    """Whether nothing pulls the tangent into line with a curve, as in a neutral rotation."""
    is_late = 2 * task.length >= long_window(task.criteria)
    return is_neutral(task, orbit.exponent, orbit.drift) & (orbit.times[0] == 0) & is_late


def _is_sheared(earlier: jax.Array, growth: Average, years: jax.Array) -> jax.Array:
    """Whether the rate of growth falls as 1/t, both within this window and since the last."""
    within = growth.drift / (-_DRIFT_OF_A_SLOPE * years * growth.mean**2)
    between = (1 / growth.mean - 1 / earlier) / years
    # The middles of the two windows lie from three quarters of a window to a whole one apart.
    return (earlier > 0) & (jnp.abs(within - 1) < 0.2) & (between > 0.65) & (between < 1.15)


def _after_order(task: Task, orbit: Orbit, seen: Neighbours, is_sheared: jax.Array) -> Orbit:
    closed = seen.is_line(task.length, slope=0.04) & (is_neutral(task, seen.mean()) | is_sheared)
    smooth = is_neutral(task, orbit.exponent, orbit.drift)
    if task.system.is_angle.any():
        # An angle's rotation number is wanted to more digits than a short closed orbit gives.
        closed &= smooth | is_long(task)
    # Just past a Neimark–Sacker bifurcation the approach outlasts any budget. But an orbit that
    # still contracts around a cycle that repels has an attracting curve between them.
    slow = slow_rate(orbit)
    closing_in = (
        is_ending(task, orbit)
        & (orbit.cycle_exponent > 0)
        & (orbit.cycle_exponent < 2 * slow)
        & (orbit.exponent > -slow)
        & (orbit.exponent < -jnp.abs(orbit.drift) / 2)
    )
    # What a long window does not close lies on a torus, or is still a little off its curve.
    suspected = closed | (smooth & is_long(task)) | closing_in
    orbit = orbit.update(
        stage=jnp.where(
            suspected & can_afford(task, orbit, task.length), Stage.CURVE, Stage.SEARCH
        ),
        exponent=jnp.where(closed & ~smooth, seen.mean(), orbit.exponent),
        repeats=(jnp.min(seen.squares) <= task.criteria.cycle_tolerance**2) & (orbit.exponent < 0),
        times=seen.times * closed,
        gaps=seen.gaps * closed,
        growth=0,
        growth_steps=0,
        described=False,
    )
    # An orbit that hardly contracts is not about to reach a cycle, so the search can wait.
    is_idle = (jnp.abs(orbit.exponent) * task.length < 0.25) & ~is_long(task) & (orbit.repeats == 0)
    is_idle &= not task.system.is_flow  # Its search also looks for an equilibrium.
    is_idle &= ~is_adrift(task, orbit) & (jnp.min(seen.squares) > task.criteria.cycle_tolerance)
    return choose(is_idle & (orbit.stage == Stage.SEARCH), next_round(task, orbit), orbit)
