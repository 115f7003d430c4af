"""A round of driven years: a tangent's growth, the statistics, and the sizes of the entries."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.scaling import rescaling
from jaxpop.analyses.attractor.numerics.tally import Tally
from jaxpop.analyses.attractor.numerics.turning import gains_of_years
from jaxpop.analyses.attractor.orbits import generic_entries
from jaxpop.analyses.birkhoff import weight
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.analyses.response.averages import Batches
from jaxpop.analyses.response.record import Orbit, Task, Track
from jaxpop.analyses.stepping import Position, YearMap
from jaxpop.dynamics.environment import Memory
from jaxpop.floats import rough_log
from jaxpop.state.summary import Summary

#: A tangent is rescaled once its square has used this share of the exponents of a float.
_RANGE = 1 / 16

#: From a state and a year's parameters to the next state, and that year's summary.
_Survey = Callable[[Array, Array], tuple[Array, Summary[Array]]]


class Sizes(NamedTuple):
    """Of each entry's magnitude in a round, at the starts of its years."""

    peak: Array
    trough: Array
    #: In the round's first quarter, and in its last.
    early_peak: Array
    late_peak: Array


class Round(NamedTuple):
    #: With its estimates brought up to date.
    track: Track
    end: Position
    #: The kind of a lost orbit; `Kind.PENDING` if it is not lost.
    loss: Array
    batches: Batches
    sizes: Sizes
    #: Each entry's part in the tangent, summed over the last quarter.
    shares: Array
    #: None unless statistics were taken. Its last columns are squares about the earlier means.
    summary: Summary[Array] | None


class _Years(NamedTuple):
    at: Position
    memory: Memory
    tangent: Array
    #: The e-folds that rescaling has taken out of the tangent.
    taken: Array
    #: Under weights: all e-folds so far, and the weighted sum of each year's.
    e_folds: Array
    growth: Array
    tally: Tally | None
    peak: Array
    trough: Array


class _Batching(NamedTuple):
    years: _Years
    batches: Batches
    tally: Tally | None
    sizes: Sizes
    shares: Array


def followed(
    task: Task, orbit: Orbit, track: Track, is_free: Array, floor: Array, has_statistics: bool
) -> Round:
    """Follow a track for a round, with a tangent in the entries that are free."""
    system, traits, space = task.system, task.traits, task.space
    length, per_unit = task.length // fixed.BATCHES, 1 / orbit.units
    theta = task.environment.year(task.first_year, track.memory).theta
    year_map = YearMap(system, theta, task.criteria.escape, floor, orbit.units)
    survey = _surveyor(task, track, theta) if has_statistics else None
    far = 2.0 ** (_RANGE * precision().maxexp / np.log(2))

    def square(tangent: Array) -> Array:
        return jnp.sum((tangent * per_unit) ** 2)

    def rescaled(tangent: Array, taken: Array) -> tuple[Array, Array]:
        factor, log_size = rescaling(tangent * per_unit)
        return tangent * factor, taken + jnp.maximum(log_size, np.log(precision().tiny))

    def year(number: Array, now: _Years) -> _Years:
        theta, memory = task.environment.year(task.first_year + number, now.memory)

        def step(x: Array) -> tuple[Array, tuple[Array, Summary[Array] | None]]:
            # A map's two passes are one in the compiled code.
            following, tangent = system.push(x, theta, now.tangent) if traits.is_smooth else (x, x)
            following, summary = survey(x, theta) if survey else (following, None)
            return following, (jnp.where(is_free, tangent, 0), summary)

        at, (tangent, summary) = year_map.advance(now.at, step)
        share = 1.0 if traits.is_random else task.length * weight(number, task.length)
        level, e_folds, growth = square(tangent), now.e_folds, now.growth
        if not traits.is_random:
            # A rough logarithm is not smooth, and would spoil the weights' fast convergence.
            e_folds = now.taken + jnp.log(jnp.maximum(level, precision().tiny)) / 2
            growth += share * (e_folds - now.e_folds)
        is_far = traits.is_smooth & ((level > far) | (level < 1 / far))
        tangent, taken = jax.lax.cond(is_far, rescaled, lambda *same: same, tangent, now.taken)
        tally = now.tally.add(summary, share) if now.tally and summary else None
        size = jnp.abs(at.state)
        peak = jnp.where(size > now.peak, size, now.peak)
        trough = jnp.where(size < now.trough, size, now.trough)
        return _Years(at, memory, tangent, taken, e_folds, growth, tally, peak, trough)

    def batch(number: Array, done: _Batching) -> _Batching:
        first, before = number * length, done.years
        # What has died is kept out of reach of a lucky run of years.
        x = jnp.where(orbit.presence.has_died, floor, before.at.state)
        start = before._replace(at=before.at._replace(state=x), growth=zero, tally=empty)
        start = start._replace(peak=0 * x, trough=0 * x + jnp.inf)
        now = jax.lax.fori_loop(0, length, lambda k, now: year(first + k, now), start)
        if traits.is_random:
            e_folds = now.taken + rough_log(square(now.tangent)) / 2
            now = now._replace(e_folds=e_folds, growth=e_folds - before.e_folds)
        means = now.tally.total[: len(system.quantities)] if now.tally else jnp.zeros(0)
        is_early, is_late = 4 * number < fixed.BATCHES, 4 * number >= 3 * fixed.BATCHES
        sizes = Sizes(
            jnp.maximum(done.sizes.peak, now.peak),
            jnp.minimum(done.sizes.trough, now.trough),
            jnp.maximum(done.sizes.early_peak, is_early * now.peak),
            jnp.maximum(done.sizes.late_peak, is_late * now.peak),
        )
        return _Batching(
            now._replace(tally=None),
            done.batches.add(number, jnp.append(now.growth, means) / length),
            done.tally.joined(now.tally) if done.tally and now.tally else None,
            sizes,
            done.shares + is_late * (now.tangent * per_unit) ** 2 / square(now.tangent),
        )

    zero, nothing = jnp.zeros(()), jnp.zeros(space.size)
    empty = Tally.like(jax.eval_shape(survey, track.x, theta)[1]) if survey else None
    is_usable = (square(track.tangent) > 0) & jnp.isfinite(square(track.tangent))
    is_present = (orbit.presence.floor > 0) | ~space.is_population | orbit.presence.is_tested
    generic = (is_free & is_present) * generic_entries(space) * orbit.units
    tangent = jnp.where(is_usable, track.tangent, generic)
    tangent /= jnp.sqrt(square(tangent) + precision().tiny)
    start = _Years(
        Position.at(track.x), track.memory, tangent, zero, zero, zero, None, *[nothing] * 2
    )
    sizes = Sizes(nothing, nothing + jnp.inf, nothing, nothing)
    first = _Batching(start, Batches.none(len(track.averages.values)), empty, sizes, nothing)
    last: _Batching = jax.lax.fori_loop(0, fixed.BATCHES, batch, first)

    end = last.years
    averages = track.averages.with_round(
        last.batches, task.length, traits.is_random, task.criteria.sign_margin
    )
    return Round(
        Track(end.at.state, end.memory, end.tangent, averages),
        end.at,
        jnp.where(year_map.is_good(end.at), 0, year_map.kind_of_loss(end.at)),
        last.batches,
        last.sizes,
        last.shares,
        last.tally and last.tally.summary(task.length),
    )


def _surveyor(task: Task, track: Track, first_theta: Array) -> _Survey:
    system = task.system
    system = system.with_squares(track.averages.values[1:]) if task.traits.is_random else system
    gains = gains_of_years(system, first_theta, track.x)

    def survey(x: Array, theta: Array) -> tuple[Array, Summary[Array]]:
        following, summary = system.survey(x, theta)
        return following, summary._replace(gains=gains(x, following))

    return survey
