"""Confirming chaos: a perturbation must grow in one long window after another."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, Task, choose
from jaxpop.attractor.rounds import can_afford, has_outlasted_transients, is_long
from jaxpop.attractor.scaling import rescaling
from jaxpop.attractor.stepping import (
    Position,
    advance,
    moved,
    nudged,
    unit_tangent,
    units,
    unless_lost,
)
from jaxpop.attractor.tally import reviewed

#: Years between rescalings of the tangent.
_STRIDE = 16


def growth(task: Task, orbit: Orbit) -> Orbit:
    """A window that measures nothing but the tangent's growth, in each of its halves."""
    system, per_unit = task.system, 1 / units(orbit)
    strides = task.length // (2 * _STRIDE)

    def year(_: Any, carry: Any) -> Any:
        at, tangent = carry
        return advance(task, orbit, at, lambda x: system.push(x, orbit.theta, tangent))

    def stride(k: Any, carry: Any) -> Any:
        moving, early, total = carry
        at, tangent = jax.lax.fori_loop(0, _STRIDE, year, moving)
        factor, log_size = rescaling(tangent * per_unit)
        total += log_size
        return (at, tangent * factor), jnp.where(k < strides, total, early), total

    start = ((Position(orbit.x, orbit.x), unit_tangent(system, orbit)), *jnp.zeros(2))
    (end, tangent), early, total = jax.lax.fori_loop(0, 2 * strides, stride, start)
    size = jnp.sqrt(jnp.sum((tangent * per_unit) ** 2))
    tangent, total = tangent / size, total + jnp.log(size)
    years, late = 2 * _STRIDE * strides, total - early
    measured = moved(orbit, end, years).update(
        tangent=tangent, exponent=total / years, drift=2 * (late - early) / years
    )
    orderly = measured.update(stage=Stage.SEARCH, growth=0, growth_steps=0, described=False)
    chaotic = 2 * jnp.minimum(early, late) > task.criteria.chaos_growth
    verdict = choose(chaotic, after_chaos(task, measured, total, years), orderly)
    # In a deep trough the tangent underflows, unless it is rescaled every year.
    in_range = jnp.isfinite(measured.exponent)
    return choose(in_range, unless_lost(task, verdict, end), orbit.update(stage=Stage.WINDOW))


def after_chaos(task: Task, orbit: Orbit, growth: jax.Array, years: jax.Array) -> Orbit:
    """The orbit after a window of `years`, in which a perturbation grew by `growth` e-folds."""
    first = orbit.growth == 0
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
    ready = has_outlasted_transients(task, orbit) & is_long(task)
    ready &= can_afford(task, orbit, 2 * task.length)
    onward = orbit.update(
        stage=jnp.where(ready, Stage.CLOUD, Stage.SEARCH),
        tangent=0,
        chaos_length=task.length,
        repeats=False,
    )
    return choose(kept, reviewed(task.system, confirmed), onward)
