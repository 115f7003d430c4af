"""A window of years with a tangent vector: the largest Lyapunov exponent, and what it suggests."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.birkhoff import Average
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, Task, choose, precision
from jaxpop.attractor.rounds import can_afford, counts_for_chaos, is_ending
from jaxpop.attractor.stepping import (
    Position,
    advance,
    generic_direction,
    moved,
    nudged,
    units,
    unless_lost,
)
from jaxpop.attractor.tally import unless_extinct


def window(task: Task, orbit: Orbit) -> Orbit:
    """Measure the exponent. Chaos may be confirmed here; a curve is only suspected."""
    system, years = task.system, task.round.length
    unit = units(orbit)
    per_unit = 1 / unit
    length = jnp.sum(jnp.abs(orbit.tangent * per_unit))
    usable = (length > precision().eps) & jnp.isfinite(length)
    tangent = jnp.where(usable, orbit.tangent, unit * generic_direction(system, orbit))

    def year(t: Any, carry: Any) -> Any:
        at, tangent, average, growth = carry
        at, tangent = advance(
            task,
            orbit,
            at,
            lambda x: jax.jvp(lambda x: system.lift(x, orbit.theta), (x,), (tangent,)),
        )
        # Any divisor will do, as long as it is the one whose logarithm is counted.
        square = jnp.sum((tangent * per_unit) ** 2) + precision().tiny
        gain = 0.5 * jnp.log(square)
        return at, tangent * jax.lax.rsqrt(square), average.add(gain, t, years), growth + gain

    start = (Position(orbit.x, orbit.x), tangent, Average.empty(), jnp.zeros(()))
    end, tangent, average, growth = jax.lax.fori_loop(0, years, year, start)
    orbit = moved(orbit, end, years).update(
        tangent=tangent, exponent=average.mean, drift=average.drift
    )
    # Each half must grow on its own, or the window saw the end of a transient.
    least_growth = jnp.minimum(growth, (average.mean - jnp.abs(average.drift) / 2) * years)
    chaotic = least_growth > task.criteria.chaos_growth
    verdict = choose(chaotic, _after_chaos(task, orbit, growth), _after_order(task, orbit))
    return unless_lost(task, verdict, end)


def is_neutral(task: Task, orbit: Orbit) -> jax.Array:
    """Whether the last window's exponent was zero, in both halves."""
    tolerance = jnp.maximum(task.criteria.exponent_tolerance, 30 * task.system.noise)
    return jnp.maximum(jnp.abs(orbit.exponent), jnp.abs(orbit.drift)) <= tolerance


def _after_order(task: Task, orbit: Orbit) -> Orbit:
    # Just past a Neimark–Sacker bifurcation the approach outlasts any budget. But an orbit that
    # still contracts around a cycle that repels has an attracting curve between them.
    slow = 8 / orbit.result.steps
    closing_in = (
        is_ending(task, orbit)
        & (orbit.cycle_exponent > 0)
        & (orbit.cycle_exponent < 2 * slow)
        & (orbit.exponent > -slow)
        & (orbit.exponent < -jnp.abs(orbit.drift) / 2)
    )
    affordable = can_afford(task, orbit, task.round.length + task.round.search)
    suspected = (is_neutral(task, orbit) | closing_in) & affordable
    stage = jnp.where(suspected, Stage.CURVE, Stage.SEARCH)
    return orbit.update(stage=stage, growth=0, growth_steps=0, described=False)


def _after_chaos(task: Task, orbit: Orbit, growth: jax.Array) -> Orbit:
    years, first = task.round.length, orbit.growth == 0
    # A short window only raises the suspicion; it may hold a transient, so it is not averaged.
    kept = orbit.described > 0
    orbit = orbit.update(
        growth=growth + jnp.where(kept, orbit.growth, 0),
        growth_steps=years + jnp.where(kept, orbit.growth_steps, 0),
    )
    confirmed = orbit.finish(
        Kind.CHAOTIC,
        lyapunov=orbit.growth / orbit.growth_steps,
        bands=orbit.result.bands,
        summary=orbit.result.summary,
    )
    # Regular motion on an unstable invariant set has a positive exponent too.
    orbit = choose(first, nudged(task, orbit, orbit.peak), orbit)
    ready = counts_for_chaos(task, years) & can_afford(task, orbit, 2 * years + task.round.search)
    onward = orbit.update(stage=jnp.where(ready, Stage.CLOUD, Stage.SEARCH), tangent=0)
    return choose(kept, unless_extinct(task.system, confirmed), onward)
