"""Which populations are absent from an attractor, and how fast they would grow if they were rare.

On a cycle Newton's method has already put the absent ones at zero. Elsewhere a small population is
only a suspect: it is absent if it still falls, and if it also shrinks when it is vanishingly rare.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.birkhoff import weight
from jaxpop.attractor.monodromy import Iterate, leading_log_multiplier
from jaxpop.attractor.record import Orbit, Stage, Task, choose, trace_level
from jaxpop.attractor.rounds import long_window
from jaxpop.attractor.scaling import rescaling
from jaxpop.attractor.stepping import Position, advance, generic_entries, plain, units
from jaxpop.attractor.tally import extinct_if_empty
from jaxpop.systems.flat import hair

#: A suspect still falls if its peak drops below this share from one half of a watch to the next.
_FALLING = 0.75


def invasion(task: Task, orbit: Orbit) -> Orbit:
    """The exponent across the boundary on which a cycle lies, from its multipliers."""
    is_absent, period, unit = orbit.rare > 0, orbit.result.period, units(orbit)
    # A solver holds a population to its own size, and so follows any rate if there is a trace.
    system = task.system.off_boundary(hair() * unit * is_absent * task.system.is_continuous)
    iterate = Iterate(system, orbit.theta, period, unit, is_absent)
    seed = generic_entries(system) * is_absent
    exponent, is_exact = leading_log_multiplier(iterate, orbit.x, seed)
    finished = extinct_if_empty(system, orbit.update(stage=Stage.DONE, invasion=exponent / period))
    # A model of ratios has no one matrix at zero, and its rate depends on the proportions.
    is_singular = jnp.isnan(exponent) | _has_no_slope(task, orbit, seed)
    onward = orbit.update(stage=Stage.RARITY, singular=is_singular)
    return choose(is_exact & ~is_singular, finished, onward)


def _has_no_slope(task: Task, orbit: Orbit, tangent: jax.Array) -> jax.Array:
    def changes(x: jax.Array) -> jax.Array:
        return task.system.changes(jnp.full((), 0.5), x, orbit.theta)[0]

    if not task.system.is_continuous:
        return jnp.zeros((), bool)
    return jnp.isnan(jnp.stack(jax.jvp(changes, (orbit.x,), (tangent,)))).any()


def rarity(task: Task, orbit: Orbit) -> Orbit:
    """Remove the suspects, and follow a tangent among them. Those that grow are let go."""
    system, summary = task.system, orbit.result.summary
    years = 4 * jnp.minimum(task.length, long_window(task.criteria)).astype(int)
    was_there = system.by_entry(summary.high) > 0
    is_rare = (orbit.rare > 0) & ~(was_there & ~_falls(task, orbit, years, was_there))
    start = system.neutral.rebalanced(jnp.where(is_rare, 0, orbit.x), orbit.x)
    bare = orbit.update(state=start, floor=jnp.where(is_rare, 0, orbit.floor))
    exponent, grows, is_refilled = _growth_when_rare(task, bare, is_rare, years)

    # A population that the floor holds up in a deep trough is there too, if it can grow.
    is_alive = is_rare & (system.by_variable(orbit.floor) > 0) & (orbit.result.period == 0)
    stays = is_refilled | (is_alive & grows)
    is_singular = jnp.isnan(exponent) & (orbit.singular == 0)
    stays &= ~is_singular
    firsts = system.layout.firsts

    def by_quantity(entries: jax.Array) -> jax.Array:
        return jnp.zeros(len(summary.high), bool).at[: len(firsts)].set(entries[firsts])

    high = jnp.where(by_quantity(stays), jnp.maximum(summary.high, trace_level()), summary.high)
    again = orbit.update(
        rare=is_rare & ~stays,
        singular=(orbit.singular > 0) | is_singular,
        summary=summary._replace(high=high),
    )
    finished = orbit.update(
        stage=Stage.DONE,
        state=start,
        invasion=jnp.where(is_rare.any(), exponent, jnp.nan),
        # Where nothing else moves, there is no other exponent.
        lyapunov=jnp.where((is_rare & (orbit.floor > 0)).all(), exponent, orbit.result.lyapunov),
        summary=jax.tree.map(lambda values: jnp.where(by_quantity(is_rare), 0, values), summary),
    )
    return choose(stays.any() | is_singular, again, extinct_if_empty(system, finished))


def _falls(task: Task, orbit: Orbit, years: jax.Array, was_there: jax.Array) -> jax.Array:
    """For each entry, whether its variable's peak still drops."""
    length = years * jnp.any((orbit.rare > 0) & was_there)

    def year(carry: Any) -> Any:
        t, at, early, late = carry
        at = plain(task, orbit, at)
        early = jnp.where(2 * t < length, jnp.maximum(early, at.state), early)
        return t + 1, at, early, jnp.where(2 * t < length, late, jnp.maximum(late, at.state))

    start = (0 * years, Position(orbit.x, orbit.x), 0 * orbit.x, 0 * orbit.x)
    _, _, *peaks = jax.lax.while_loop(lambda carry: carry[0] < length, year, start)
    early, late = map(task.system.by_variable, peaks)
    return (late < _FALLING * early) | ((late < trace_level()) & (orbit.floor > 0))


def _growth_when_rare(
    task: Task, orbit: Orbit, is_rare: jax.Array, years: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The exponent; and for each entry, whether its variable grows, and whether others feed it."""
    system, unit = task.system, units(orbit)
    is_traced = (orbit.singular > 0) | system.is_continuous

    def year(t: Any, carry: Any) -> Any:
        at, shares, exponent, total, is_refilled = carry
        # A model of ratios has a slope at zero only along the direction in which it is approached.
        near = system.off_boundary(
            hair() * unit * jnp.maximum(shares, hair()) * is_rare * is_traced
        )
        at, tangent = advance(task, orbit, at, lambda x: near.push(x, orbit.theta, shares * unit))
        shares = jnp.where(is_rare, tangent / unit, 0)
        factor, log_size = rescaling(shares)
        size = jnp.sum(jnp.abs(shares * factor))
        gain = log_size + jnp.log(size)
        shares = jnp.where(size > 0, shares * factor / size, 0)
        is_refilled |= is_rare & (at.state > 0)
        return at, shares, exponent + weight(t, years) * gain, total + gain, is_refilled

    first = generic_entries(system) * is_rare
    first /= jnp.maximum(jnp.sum(first), 1)
    start = (Position(orbit.x, orbit.x), first, *jnp.zeros(2), jnp.zeros_like(is_rare))
    _, shares, exponent, total, is_refilled = jax.lax.fori_loop(0, years, year, start)
    grows = jnp.log(system.by_variable(jnp.abs(shares))) + total > 0
    return exponent, grows, system.by_variable(is_refilled)
