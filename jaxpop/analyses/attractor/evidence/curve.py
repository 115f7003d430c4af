"""Evidence of an invariant curve: a second window does what the last did, and describes it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.exponent import is_neutral
from jaxpop.analyses.attractor.numerics.neighbours import Neighbours, Recurrence, shares
from jaxpop.analyses.attractor.numerics.tally import Tally
from jaxpop.analyses.attractor.numerics.turning import first_angle, first_turns, surveyor
from jaxpop.analyses.attractor.orbits import moved
from jaxpop.analyses.attractor.record import Orbit, Task, choose
from jaxpop.analyses.attractor.schedule import is_long
from jaxpop.analyses.birkhoff import Average, weight
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import rounding
from jaxpop.analyses.stepping import Position, solver_noise
from jaxpop.state.summary import Summary


class CurveFigures(NamedTuple):
    rotation: Array
    lyapunov: Array
    bands: Array
    summary: Summary[Array]


class CurveEvidence(NamedTuple):
    #: At the window's end.
    orbit: Orbit
    end: Position
    #: With the last window; and it slips past every short period.
    agrees: Array
    #: Its returns lie on one line, and so give its rotation and its pieces.
    is_one_dimensional: Array
    figures: CurveFigures


class _Following(NamedTuple):
    at: Position
    tally: Tally
    centre: Average
    #: Of the first angle: its turns a year, and in all.
    rotation: Average
    turns: Array
    nearest: Neighbours
    #: The greatest offset of any entry from the start, if the tally has only the sum of some.
    farthest: Array
    #: The greatest squared distance, which grows with the number of entries as the gaps do.
    widest: Array


class _Stretches(NamedTuple):
    years: Array
    following: _Following
    #: The returns of the first stretch that showed a line, and whether one has.
    early: Neighbours
    has_line: Array


def confirmed(task: Task, orbit: Orbit) -> CurveEvidence:
    """Follow the orbit through one more window, and compare that with the last."""
    space, criteria = task.space, task.criteria
    was_closed, (_, last, early, has_line) = (
        orbit.window.return_times[0] > 0,
        _followed(task, orbit),
    )
    summary, centre, nearest = last.tally.summary(1), last.centre, last.nearest
    extent = jnp.maximum(_extent(task, orbit, last), jnp.max(jnp.abs(centre.mean)))
    noise = solver_noise(task.system) + rounding()
    uncertainty = jnp.maximum(jnp.abs(orbit.window.exponent), jnp.abs(orbit.window.drift))
    # An orbit that is still closing in on its curve was judged by its exponent alone.
    tolerance = jnp.where(is_neutral(task, uncertainty), criteria.mean_tolerance, 1)
    same_means = jnp.all(space.is_angle | (jnp.abs(centre.drift) <= tolerance * extent + noise))
    same_returns = jnp.max(nearest.times) == jnp.max(orbit.window.return_times)
    same_returns &= jnp.min(nearest.times) == jnp.min(orbit.window.return_times)
    same_returns &= _has_plausible_length(last, extent)
    locking = criteria.locking_margin * uncertainty * extent
    least_gap = jnp.where(nearest.times <= criteria.max_period, locking, 0) + noise
    slips = jnp.all(jnp.isfinite(nearest.squares) & (nearest.squares > least_gap**2))
    agrees = jnp.where(was_closed, same_returns, same_means) & slips
    if summary.misses is not None:
        agrees &= summary.misses == 0

    rotation, pieces = choose(was_closed, nearest, early).rotation()
    is_line = was_closed | has_line
    if space.is_angle.any() and summary.gains is not None:
        has_converged = jnp.abs(last.rotation.drift) <= criteria.rotation_tolerance + noise
        agrees &= has_converged | is_long(task)
        rotation = jnp.where(was_closed & ~has_converged, nearest.mean(), last.rotation.mean)
        summary = summary._replace(gains=summary.gains.at[first_angle(space)].set(rotation))
        rotation = jnp.maximum(rotation - jnp.floor(rotation + noise), 0)
    else:
        rotation = jnp.where(is_line, rotation, jnp.nan)
    figures = CurveFigures(rotation, orbit.window.exponent, pieces, summary)
    return CurveEvidence(moved(orbit, last.at, task.length), last.at, agrees, is_line, figures)


def _followed(task: Task, orbit: Orbit) -> _Stretches:
    space, years = task.space, task.length
    recurrence, survey = Recurrence(task.system, orbit), surveyor(task, orbit.x)
    was_closed, closing_shares = (
        orbit.window.return_times[0] > 0,
        shares(orbit.window.return_times, orbit.window.return_gaps),
    )

    has_arrays = space.size > len(space.layout.names)

    def year(t: Array, now: _Following) -> _Following:
        at, summary = task.year_map(orbit).advance(now.at, survey)
        time, offset = t + jnp.ones(()), recurrence.offset(at.state)
        turn = first_turns(space, summary.gains) if space.is_angle.any() else 0
        closing_share = jnp.sum(jnp.where(time <= orbit.window.return_times, closing_shares, 0))
        return _Following(
            at,
            now.tally.add(summary, jnp.where(was_closed, closing_share, weight(t, years))),
            now.centre.add(offset, t, years),
            now.rotation.add(turn, t, years),
            now.turns + turn,
            recurrence.note(now.nearest, at.state, time, now.turns + turn),
            jnp.maximum(now.farthest, jnp.max(jnp.abs(offset))) if has_arrays else now.farthest,
            jnp.maximum(now.widest, jnp.sum(offset**2)) if has_arrays else now.widest,
        )

    # If the orbit still drifts across its curve, only early returns lie in line with the start.
    # So the first stretch that shows a line of plausible length is kept.
    def stretch(k: Array, now: _Stretches) -> _Stretches:
        until = jnp.where(
            k == fixed.CURVE_LOOKS - 1, years, jnp.minimum(years, fixed.FIRST_LOOK << 2 * k)
        )
        last: _Following = jax.lax.fori_loop(now.years, until, year, now.following)
        fits = last.nearest.is_line(until, fixed.ROUGHLY_IN_LINE)
        fits &= _has_plausible_length(last, _extent(task, orbit, last))
        early = choose(now.has_line, now.early, last.nearest)
        return _Stretches(until, last, early, now.has_line | fits)

    none, sums = Neighbours.none(), (Average.empty((space.size,)), Average.empty(), jnp.zeros(()))
    first = _Following(Position.at(orbit.x), Tally.empty(orbit), *sums, none, *jnp.zeros(2))
    start = _Stretches(0 * years, first, none, jnp.zeros((), bool))
    return jax.lax.fori_loop(0, fixed.CURVE_LOOKS, stretch, start)


def _has_plausible_length(seen: _Following, extent: Array) -> Array:
    diameter = jnp.maximum(extent, jnp.sqrt(seen.widest))
    return seen.nearest.circumference() <= fixed.LONGEST_CURVE * diameter


def _extent(task: Task, orbit: Orbit, seen: _Following) -> Array:
    space, firsts = task.space, task.space.layout.firsts
    ranges = (seen.tally.high - seen.tally.low)[: len(firsts)]
    extents = ranges / space.by_variable(orbit.units)[firsts]
    own = jnp.max(jnp.where(space.accumulates[firsts], 0, extents))
    return jnp.maximum(own, seen.farthest)
