"""Evidence of an invariant curve from near returns alone: they are those of a smooth circle map.

On a curve, let the nearest returns ahead of the start and behind it come after a and b years. The
next that is nearer comes after exactly a + b years, and no cycle on the curve is shorter than both.
If the map is smoothly conjugate to a rotation, the new return's offset is nearly the sum of theirs.
If the orbit does not spiral, the parabola through all three passes through the start.

This takes one pass, which ends as soon as the evidence is in, and carries no tangent. That matters
where a year is costly, and where a field has many kinks, as upwind fluxes do: there a tangent's
error is hundreds of the solver's tolerances, and hides whether the exponent is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.curve import CurveFigures
from jaxpop.analyses.attractor.evidence.exponent import is_neutral
from jaxpop.analyses.attractor.numerics.neighbours import Neighbours, Recurrence, shares
from jaxpop.analyses.attractor.numerics.tally import Tally
from jaxpop.analyses.attractor.numerics.turning import first_angle, surveyor
from jaxpop.analyses.attractor.orbits import moved
from jaxpop.analyses.attractor.record import Orbit, Task, choose
from jaxpop.analyses.attractor.schedule import is_long
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import rounding
from jaxpop.analyses.stepping import Position, solver_noise
from jaxpop.dynamics.flat import FlatSystem

#: Operations in a year beyond which the years saved repay the compiling of one more stage.
_COSTLY = 50_000


class CircleEvidence(NamedTuple):
    #: Where the pass ended.
    orbit: Orbit
    end: Position
    is_curve: Array
    figures: CurveFigures


class _Return(NamedTuple):
    #: From the start, in the orbit's units.
    offset: Array
    #: Of the years up to it.
    tally: Tally


class _Step(NamedTuple):
    """What a return after a + b years shows. It means nothing in any other year."""

    #: Of the a-th iterate between the start and the return behind, and of the b-th likewise.
    slopes: Array
    #: The logarithm of those slopes, per year of the closed orbit.
    exponent: Array
    #: The exponent of a spiral that would miss the start as far as the parabola does.
    drift: Array
    #: The most by which the slip past a, b or a + b years would change, for its size, before the
    #: orbit reached the next phase of that period. At 1 it would come to rest on a cycle.
    slowing: Array


class _Circling(NamedTuple):
    at: Position
    years: Array
    tally: Tally
    #: The sum of the offsets, and the least and the greatest of their lengths.
    offsets: Array
    closest: Array
    farthest: Array
    nearest: Neighbours
    ahead: _Return
    behind: _Return
    #: The year of the last nearer return that a smooth circle map would not have made.
    last_misfit: Array
    #: The offset at the last multiple of `LEAST_RETURN_TIME` years.
    anchor: Array
    exponent: Array
    is_curve: Array
    goes_on: Array


def is_worth_compiling(system: FlatSystem) -> bool:
    return system.traced.cost > _COSTLY


def is_worth_trying(task: Task, orbit: Orbit) -> Array:
    """Return whether the last window's tangent kept its length, with no stable cycle in sight."""
    is_level = jnp.abs(orbit.window.exponent) * task.length < fixed.CIRCLE_E_FOLDS
    # An angle's rotation number is wanted to more digits than a short closed orbit gives.
    should_wait = (orbit.cycle_exponent < 0) | task.space.is_angle.any()
    is_due = ((task.length >= fixed.LEAST_RETURN_TIME) & ~should_wait) | is_long(task)
    return is_level & is_due & (_years_allowed(task, orbit) > 2 * fixed.LEAST_RETURN_TIME)


def followed(task: Task, orbit: Orbit) -> CircleEvidence:
    """Follow the orbit until its returns show a curve, or show that this pass cannot."""
    last = _last_year(task, orbit)
    nearest = last.nearest
    weights = shares(nearest.times, nearest.gaps)
    summary = last.tally.between(last.ahead.tally, last.behind.tally, weights).summary(1)
    rotation, pieces = nearest.rotation()
    if task.space.is_angle.any() and summary.gains is not None:
        turns = summary.gains[first_angle(task.space)]
        rotation = turns - jnp.floor(turns)
    is_curve = last.is_curve & (summary.misses is None or summary.misses == 0)
    figures = CurveFigures(rotation, last.exponent, pieces, summary)
    return CircleEvidence(moved(orbit, last.at, last.years), last.at, is_curve, figures)


def _years_allowed(task: Task, orbit: Orbit) -> Array:
    left = task.criteria.max_steps - orbit.result.steps - task.criteria.max_period
    return fixed.CIRCLE_BUDGET * left


def _last_year(task: Task, orbit: Orbit) -> _Circling:
    recurrence, survey = Recurrence(task.system, orbit), surveyor(task, orbit.x)
    year_map = task.year_map(orbit)
    allowed, noise = _years_allowed(task, orbit), solver_noise(task.system) + rounding()

    def year(now: _Circling) -> _Circling:
        at, summary = year_map.advance(now.at, survey)
        years, offset, old = now.years + 1, recurrence.offset(at.state), now.nearest
        here, offsets = _Return(offset, now.tally.add(summary)), now.offsets + offset
        nearest = recurrence.note(old, at.state, years, jnp.zeros(()))
        is_nearer, is_expected = nearest.times == years, years == jnp.sum(old.times)
        is_in_order = is_nearer.any() == is_expected
        step = _step(recurrence, now, offset, offsets / years)
        fits = is_in_order & jnp.all(jnp.abs(step.slopes - 1) < fixed.RETURN_SLOPE)
        last_misfit = jnp.where(is_nearer.any() & ~fits, years, now.last_misfit)
        is_curve = is_expected & fits & (jnp.min(nearest.times) > fixed.LEAST_RETURN_TIME)
        # Intermittent chaos fits too, but only for the part of the time that it all but repeats.
        is_curve &= years >= 2 * last_misfit
        is_curve &= is_neutral(task, step.drift, step.exponent) & (jnp.min(old.gaps) > noise)
        is_curve &= ~_may_lock(task, nearest, step)

        closest = jnp.minimum(now.closest, _length(offset))
        farthest = jnp.maximum(now.farthest, _length(offset))
        # Of so many points on a curve, two are within its length over their number.
        may_close = years * closest <= fixed.LONGEST_CURVE * farthest
        # An orbit that all but repeats is left to Newton's method, unless that has had its turns.
        least_slip = jnp.where(is_long(task), 0, farthest / allowed) + noise
        slips = _length(offset - now.anchor) > least_slip
        # Early returns are too far off for the tangent to tell their order.
        keeps_order = is_in_order | (jnp.min(old.times) <= fixed.LEAST_RETURN_TIME)
        is_affordable = jnp.maximum(years + 1, jnp.sum(nearest.times)) <= allowed
        goes_on = may_close & slips & keeps_order & is_affordable
        return _Circling(
            at,
            years,
            here.tally,
            offsets,
            closest,
            farthest,
            nearest,
            choose(is_nearer[0], here, now.ahead),
            choose(is_nearer[1], here, now.behind),
            last_misfit,
            jnp.where(years % fixed.LEAST_RETURN_TIME == 0, offset, now.anchor),
            step.exponent,
            is_curve,
            goes_on & ~is_curve & year_map.is_good(at),
        )

    zero, origin, no = jnp.zeros(()), jnp.zeros(task.space.size), jnp.zeros((), bool)
    start = _Return(origin, Tally.empty(orbit))
    first = _Circling(
        Position.at(orbit.x),
        years=zero,
        tally=start.tally,
        offsets=origin,
        closest=zero + jnp.inf,
        farthest=zero,
        nearest=Neighbours.none(),
        ahead=start,
        behind=start,
        last_misfit=zero,
        anchor=origin,
        exponent=zero,
        is_curve=no,
        goes_on=~no,
    )
    return jax.lax.while_loop(lambda now: now.goes_on, year, first)


def _may_lock(task: Task, nearest: Neighbours, step: _Step) -> Array:
    """Return whether the orbit may yet come to rest on a cycle of either return's period."""
    # Where a slip is at its greatest it is not slowing, so a period that is sought needs more.
    is_slow = nearest.gaps < fixed.LEAST_SLIP * nearest.gaps[::-1]
    is_sought = nearest.times <= task.criteria.max_period
    return jnp.any(is_slow & is_sought) | ~(step.slowing < fixed.MOST_SLOWING)


def _step(recurrence: Recurrence, now: _Circling, offset: Array, centre: Array) -> _Step:
    """Compare a new return with the nearest two. `centre` is the orbit's mean offset."""
    (a, b), (ahead, behind) = now.nearest.times, now.nearest.gaps
    behind, new = -behind, recurrence.along(offset)
    slopes = jnp.stack([(new - ahead) / behind, (new - behind) / ahead])

    def at_the_start(of_ahead: Array, of_behind: Array, of_new: Array) -> Array:
        """Interpolate by Lagrange's formula."""
        return (
            behind * new / ((ahead - behind) * (ahead - new)) * of_ahead
            + ahead * new / ((behind - ahead) * (behind - new)) * of_behind
            + ahead * behind / ((new - ahead) * (new - behind)) * of_new
        )

    miss = _length(at_the_start(now.ahead.offset, now.behind.offset, offset))
    radius = jnp.sqrt(jnp.sum(centre**2) - recurrence.along(centre) ** 2)
    # A curve in pieces goes round the centre of each, and not round that of them all.
    pieces = now.nearest.rotation()[1]
    radius = jnp.minimum(radius, now.nearest.circumference() / (2 * jnp.pi * pieces))
    exponent = now.nearest._replace(sums=jnp.log(jnp.abs(slopes))).mean()
    drift = miss / (radius * at_the_start(a, b, a + b))
    # A slope is the change of one slip in the years of the other return. Over far fewer years than
    # the slip's own, that change is mostly noise.
    gaps, times = now.nearest.gaps, now.nearest.times
    changes = jnp.abs(slopes - 1) * gaps / gaps[::-1] * jnp.minimum(times[::-1] / times, 2)
    slowing = jnp.maximum(jnp.max(changes), jnp.abs((new - ahead - behind) / new))
    return _Step(slopes, exponent, drift, slowing)


def _length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))
