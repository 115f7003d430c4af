"""Whether small populations are absent from an attractor that is no cycle.

One is absent if it still falls, and if it also shrinks when it is vanishingly rare.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.scaling import rescaling
from jaxpop.analyses.attractor.orbits import generic_entries, is_removed
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.attractor.schedule import long_window
from jaxpop.analyses.birkhoff import weight
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import floor_level
from jaxpop.analyses.stepping import Position
from jaxpop.dynamics.space import infinitesimal


class Rarity(NamedTuple):
    #: No suspect turned out to be present.
    is_settled: Array
    #: The orbit if so, with their rate of invasion; and the orbit to test again if not.
    without_them: Orbit
    with_fewer_suspects: Orbit
    #: One that rounding held would grow, so the orbit is not the model's.
    would_regrow: Array


class _Peaks(NamedTuple):
    year: Array
    at: Position
    #: Each entry's peak in the first half, and in the second.
    early: Array
    late: Array


class _Invading(NamedTuple):
    at: Position
    #: The tangent in the orbit's units, of sum 1.
    shares: Array
    exponent: Array
    e_folds: Array
    #: For each entry, whether others have fed it.
    is_refilled: Array


def tested(task: Task, orbit: Orbit) -> Rarity:
    """Remove the suspects, and follow a tangent among them. Those that grow are let go."""
    space, summary = task.space, orbit.result.summary
    years = fixed.RARITY_WINDOWS * jnp.minimum(task.length, long_window(task.criteria)).astype(int)
    was_there = (space.by_entry(summary.high) > 0) & ~is_removed(orbit)
    is_rare = orbit.absence.is_suspect & ~(was_there & ~_falls(task, orbit, years, was_there))
    start = space.neutral.rebalanced(jnp.where(is_rare, 0, orbit.x), orbit.x)
    floor = jnp.where(is_rare, 0, orbit.sizes.floor)
    bare = orbit.update(state=start, sizes=orbit.sizes._replace(floor=floor))
    end = _invaded(task, bare, is_rare, years)
    grows = jnp.log(space.by_variable(jnp.abs(end.shares))) + end.e_folds > 0

    # A population that the floor holds up in a deep trough is there too, if it can grow.
    is_alive = is_rare & (space.by_variable(orbit.sizes.floor) > 0) & (orbit.result.period == 0)
    is_singular = jnp.isnan(end.exponent) & ~orbit.absence.is_singular
    stays = (space.by_variable(end.is_refilled) | (is_alive & grows)) & ~is_singular
    firsts = space.layout.firsts

    def by_quantity(entries: Array) -> Array:
        is_whole = ~space.by_variable(~entries)[firsts]
        return jnp.zeros(len(summary.high), bool).at[: len(firsts)].set(is_whole)

    high = jnp.where(by_quantity(stays), jnp.maximum(summary.high, floor_level()), summary.high)
    again = orbit.update(
        absence=orbit.absence._replace(
            is_suspect=is_rare & ~stays, is_singular=orbit.absence.is_singular | is_singular
        ),
        summary=summary._replace(high=high),
    )
    # Where nothing else moves, there is no other exponent.
    is_alone = (is_rare & ((orbit.sizes.floor > 0) | is_removed(orbit))).all()
    is_zero, statistics = by_quantity(is_rare), summary[:4]
    mean, low, high, variation = jax.tree.map(lambda v: jnp.where(is_zero, 0, v), statistics)
    without_them = orbit.update(
        state=start,
        invasion=jnp.where(is_rare.any(), end.exponent, jnp.nan),
        lyapunov=jnp.where(is_alone, end.exponent, orbit.result.lyapunov),
        summary=summary._replace(mean=mean, low=low, high=high, variation=variation),
    )
    would_regrow = jnp.any(is_rare & is_removed(orbit) & grows)
    return Rarity(~(stays.any() | is_singular), without_them, again, would_regrow)


def _falls(task: Task, orbit: Orbit, years: Array, was_there: Array) -> Array:
    """Return, for each entry, whether its variable's peak still drops."""
    length = years * jnp.any(orbit.absence.is_suspect & was_there)

    def year(now: _Peaks) -> _Peaks:
        at, is_early = task.year_map(orbit).next(now.at), 2 * now.year < length
        early = jnp.where(is_early, jnp.maximum(now.early, at.state), now.early)
        late = jnp.where(is_early, now.late, jnp.maximum(now.late, at.state))
        return _Peaks(now.year + 1, at, early, late)

    start = _Peaks(0 * years, Position.at(orbit.x), 0 * orbit.x, 0 * orbit.x)
    end = jax.lax.while_loop(lambda now: now.year < length, year, start)
    early, late = map(task.space.by_variable, (end.early, end.late))
    return (late < fixed.STILL_FALLING * early) | ((late < floor_level()) & (orbit.sizes.floor > 0))


def _invaded(task: Task, orbit: Orbit, is_rare: Array, years: Array) -> _Invading:
    system, unit = task.system, orbit.units
    is_traced = orbit.absence.is_singular | system.is_continuous

    def year(t: Array, now: _Invading) -> _Invading:
        # A model of ratios has a slope at zero only along the direction in which it is approached.
        traces = (
            infinitesimal() * unit * jnp.maximum(now.shares, infinitesimal()) * is_rare * is_traced
        )
        near, tangent = system.off_boundary(traces), now.shares * unit
        at, tangent = task.year_map(orbit).advance(
            now.at, lambda x: near.push(x, task.theta, tangent)
        )
        shares = jnp.where(is_rare, tangent / unit, 0)
        factor, log_size = rescaling(shares)
        size = jnp.sum(jnp.abs(shares * factor))
        gain = log_size + jnp.log(size)
        return _Invading(
            at,
            jnp.where(size > 0, shares * factor / size, 0),
            now.exponent + weight(t, years) * gain,
            now.e_folds + gain,
            now.is_refilled | (is_rare & (at.state > 0)),
        )

    first, zero = generic_entries(system.space) * is_rare, jnp.zeros(())
    first /= jnp.maximum(jnp.sum(first), 1)
    start = _Invading(Position.at(orbit.x), first, zero, zero, jnp.zeros_like(is_rare))
    return jax.lax.fori_loop(0, years, year, start)
