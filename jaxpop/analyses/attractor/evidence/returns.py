"""The closest return: a candidate for the period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.exponent import has_unaligned_tangent
from jaxpop.analyses.attractor.orbits import moved, scarcest
from jaxpop.analyses.attractor.record import LastSearch, Orbit, Task, choose
from jaxpop.analyses.attractor.schedule import is_long
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import floor_level, population_floor
from jaxpop.analyses.repeating import Followed
from jaxpop.analyses.stepping import Position, sizes_of


class ReturnEvidence(NamedTuple):
    #: With its candidate period, and its size.
    orbit: Orbit
    end: Position
    #: Newton's method may find a cycle that the orbit tends to.
    is_promising: Array


class _Best(NamedTuple):
    """The least score so far, and what had it."""

    score: Array
    value: Array

    def offered(self, score: Array, value: Array) -> "_Best":
        return choose(score < self.score, _Best(score, value), self)


class _Searching(NamedTuple):
    orbit: Followed
    sizes: Array
    period: _Best
    chord: _Best
    richest: _Best


def closest(task: Task, orbit: Orbit, may_end_in_trough: bool = True) -> ReturnEvidence:
    """Find the candidate period, and take the attractor's size on the way.

    The orbit moves on to the end of the search, unless that lies in a trough and it may not.
    """
    space, years, per_unit = task.space, task.longest_period_sought, 1 / orbit.units

    def year(t: Array, now: _Searching) -> _Searching:
        followed = now.orbit.next(task.year_map(orbit), years)
        at, period = followed.at, t + jnp.ones(())
        way = space.difference(at.state, orbit.x)
        miss = jnp.sum(jnp.abs(way) * per_unit)
        least = scarcest(space, orbit, at.state)
        return _Searching(
            followed,
            jnp.maximum(now.sizes, jnp.abs(at.state)),
            # A spiral or a curve also comes close again, by chance, at about 1/period. The square
            # discounts that, and keeps Newton's method on short periods until a long one is real.
            now.period.offered(miss * period**2, period),
            now.chord.offered(miss, way),
            now.richest.offered(jnp.where(2 * t >= years, -least, 0), at.state),
        )

    none = _Best(jnp.full((), jnp.inf), orbit.x)
    first = Followed.starting(task.system, orbit.x)
    start = _Searching(first, jnp.abs(orbit.x), none._replace(value=jnp.ones(())), none, none)
    (end, _), sizes, period, chord, richest = jax.lax.fori_loop(0, years, year, start)
    peak = sizes_of(space, sizes)
    vanished = (orbit.sizes.recent < floor_level()) & (peak <= orbit.sizes.recent)
    has_heading = has_unaligned_tangent(task, orbit) & (chord.score > 0)
    # A tangent that has lined up with a curve is worth more than these few years.
    stays = jnp.any(orbit.tangent != 0)
    if not may_end_in_trough:
        stays |= jnp.any(space.is_population & (end.state < fixed.POOR_START * orbit.x))
    searched = moved(orbit, end, years).update(
        search=LastSearch(
            period=period.value,
            distance=period.score / period.value**2,
            has_vanished=space.is_population.any() & jnp.all(vanished | ~space.is_population),
        ),
        sizes=orbit.sizes._replace(
            recent=peak,
            greatest=jnp.maximum(orbit.sizes.greatest, peak),
            floor=jnp.where(sizes > 0, population_floor(), orbit.sizes.floor),
        ),
        tangent=jnp.where(has_heading, chord.value / chord.score, orbit.tangent),
        state=jnp.where(stays, orbit.x, end.state),
    )
    is_near = is_near_return(task, searched)
    is_in_trough = scarcest(space, orbit, searched.x) < -fixed.POOR_START * richest.score
    is_in_trough &= is_near & (period.value > 1)
    searched = choose(is_in_trough, searched.update(state=richest.value, tangent=0), searched)
    # A cycle that is still far off can be accepted only on the word of a negative exponent.
    contracts = (orbit.chaos.e_folds == 0) & (
        (orbit.window.exponent < -jnp.abs(orbit.window.drift) / 2) | is_long(task)
    )
    is_promising = contracts | is_near
    if task.system.is_continuous:
        is_promising &= ~_is_chance_return(task, searched)
    return ReturnEvidence(searched, end, is_promising)


def _is_chance_return(task: Task, orbit: Orbit) -> Array:
    """An ODE's chaos is thin, and keeps passing close to long cycles that are dear to solve for."""
    is_growing = orbit.chaos.is_suspected
    is_growing |= orbit.window.exponent * task.length > fixed.GROWING_E_FOLDS
    period, distance, _ = orbit.search
    return is_growing & ~(distance * period**3 < task.criteria.cycle_reach * task.system.size)


def is_near_return(task: Task, orbit: Orbit) -> Array:
    return orbit.search.distance < fixed.NEAR_RETURN * task.criteria.cycle_reach * task.system.size


def is_too_long(task: Task, orbit: Orbit) -> Array:
    """Return whether its cycle is beyond `max_period`: it repeats, but no search came near."""
    is_searched = task.longest_period_sought >= task.criteria.max_period
    return is_searched & (orbit.search.distance > task.criteria.nudge) & orbit.window.repeats
