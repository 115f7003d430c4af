"""From a short bracket on a branch to the exact bifurcation inside it."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import Path, Point, correct
from jaxpop.bifurcation.defining import Critical, Frame, solve_critical
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.march import Walk, unstable_count
from jaxpop.bifurcation.numerics.batches import (
    choose,
    copied,
    dot,
    extended,
    in_blocks,
    largest,
    norm,
    put,
    repeated,
    take,
)
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.verification import is_leading_confirmed

#: In brackets: how far from the walk's last point a solution may lie.
_NEAR = 10
#: A bracket in which a modulus changes by more than this is halved, at most so many times.
_STEEP, _HALVINGS = 1e-2, 16


class Crossing(NamedTuple):
    frame: Frame
    critical: Critical
    #: Whether the defining system was solved, and inside the bracket.
    found: np.ndarray


def reported_kind(family: Family, kind: np.ndarray, is_symmetric: np.ndarray) -> np.ndarray:
    """Pitchforks and Hopf points solve the equations of other kinds."""
    kind = np.where((kind == Bifurcation.TRANSCRITICAL) & is_symmetric, Bifurcation.PITCHFORK, kind)
    return np.where(kind == Bifurcation.NEIMARK_SACKER, family.pair_kind, kind)


def by_time_step(family: Family, walk: Walk) -> Iterator[tuple[Family, np.ndarray, Walk]]:
    """Yield families whose time step suits these crossings, with their rows and their runs."""
    multipliers = walk.point.multipliers
    crossed = np.minimum(unstable_count(walk.before), unstable_count(walk.point))
    mu = multipliers[np.arange(len(crossed)), crossed.clip(max=multipliers.shape[1] - 1)]
    for suited, rows in family.suited_to_multipliers(mu):
        part = take(walk, rows)
        before, point = (
            each._replace(multipliers=suited.multipliers_from(family, each.multipliers))
            for each in (part.before, part.point)
        )
        yield suited, rows, part._replace(before=before, point=point)


def pinpoint(family: Family, path: Path, walk: Walk) -> Crossing:
    """For walks that have crossed."""
    crossing = _attempted(family, path, walk)
    # Where multipliers move fast, Newton's method may fail, or find the far edge of a window.
    value, before, point = dot(crossing.critical.values, path.axis), walk.before, walk.point
    is_inside = (value - before.place[:, -1]) * (value - point.place[:, -1]) <= 0
    is_inside |= crossing.frame.kind == Bifurcation.FOLD
    if len(rows := np.flatnonzero(_is_steep(walk) & ~(crossing.found & is_inside))):
        path, walk = take((path, walk), rows)
        walk = repeated(partial(_bisected, family), _is_steep, path, walk, _HALVINGS)
        put(crossing, rows, _attempted(family, path, walk))
    return crossing


def _is_steep(walk: Walk) -> np.ndarray:
    old, new = (np.abs(point.multipliers) for point in (walk.before, walk.point))
    return largest(((old < 1) != (new < 1)) & (np.abs(new - old) > _STEEP))


def _bisected(family: Family, path: Path, walk: Walk) -> Walk:
    before, point = walk.before, walk.point
    middle, found = correct(
        family, path, (before.place + point.place) / 2, point.scale, point.tangent, 6
    )
    is_short = unstable_count(middle) == unstable_count(before)
    return walk._replace(
        before=choose(found & is_short, middle, before),
        point=choose(found & ~is_short, middle, point),
    )


def _attempted(family: Family, path: Path, walk: Walk) -> Crossing:
    frame, guess = in_blocks(family.block, lambda given: _guess(family, *given), (path, walk))
    crossing = copied(_solved(family, path, walk.point, frame, guess))
    # A population that dies out may take the model's smoothness with it.
    is_faint = family.system.is_population & (
        family.sizes(guess.x) < _NEAR * family.bracket * frame.scale
    )
    is_real = frame.kind <= Bifurcation.TRANSCRITICAL
    if len(rows := np.flatnonzero(~crossing.found & is_real & is_faint.any(axis=1))):
        frame = frame._replace(kind=np.full_like(frame.kind, Bifurcation.TRANSCRITICAL))
        guess = guess._replace(x=np.where(is_faint, 0, guess.x))
        put(crossing, rows, _solved(family, *take((path, walk.point, frame, guess), rows)))
    return crossing


def why_unsolved(family: Family, path: Path, walk: Walk) -> np.ndarray:
    """The `Outcome` of walks whose crossing was not found. Not all of them lost stability."""
    point, value = walk.point, walk.point.place[:, -1]
    has_changed = unstable_count(walk.before) != unstable_count(point)
    is_near = np.abs(np.abs(point.multipliers) - 1).min(axis=1) < family.bracket
    outcome = np.where(has_changed | is_near, Outcome.UNSOLVED, Outcome.LOST)
    outcome[~has_changed & ((value == path.stop) | (value == path.start))] = Outcome.LEFT_RANGE
    if family.needs_verification:
        outcome[~is_leading_confirmed(family, path.site(point.place, point.scale))] = Outcome.LOST
    return outcome


def _solved(family: Family, path: Path, point: Point, frame: Frame, guess: Critical) -> Crossing:
    solution, found = solve_critical(family, frame, guess)
    critical = solution.critical
    place = extended(critical.x, dot(critical.values, path.axis))
    is_near = norm((place - point.place) / point.scale) < _NEAR * family.bracket
    # det M = 1 also holds for a real pair μ and 1/μ, which is no bifurcation.
    is_on_circle = np.abs(critical.pair_sum) < 2 + 100 * frame.tolerance
    is_possible = (frame.kind != Bifurcation.FLIP) | family.can_flip
    return Crossing(frame, critical, found & is_near & is_on_circle & is_possible)


def _guess(family: Family, path: Path, walk: Walk) -> tuple[Frame, Critical]:
    before, point, rows = walk.before, walk.point, np.arange(len(path.start))
    site = path.site(point.place, point.scale)
    multipliers = point.multipliers
    # The multipliers that crossed are those nearest the circle on the side that gained some.
    gained = unstable_count(point) - unstable_count(before)
    height = np.abs(multipliers) - 1
    distance = np.where(gained[:, None] * height < 0, np.inf, np.abs(height))
    reach = np.sort(distance)[rows, np.maximum(np.abs(gained) - 1, 0)] + family.tolerance
    # When a population that breeds once invades, several roots of unity cross together. The
    # root 1 is the one that says so.
    is_growth = (distance <= reach[:, None]) & (multipliers.imag == 0) & (multipliers.real > 0)
    index = np.argmin(np.where(is_growth, distance - 1, distance), axis=1)
    mu = multipliers[rows, index]
    # Newton's last step may have taken a population just below zero, where a power has no value.
    is_dust = family.system.is_population & (np.abs(site.x) < family.bracket**1.5 * site.scale)
    values, vectors = family.jet(
        site._replace(x=np.where(is_dust, abs(site.x), site.x))
    ).eigenpairs()
    vector = vectors[rows, np.abs(values - mu[:, None]).argmin(axis=1)]

    is_pair = mu.imag != 0
    is_halving = walk.is_halving & is_growth[rows, index]
    is_regular = np.abs(_regularity(point) / _regularity(before) - 1) < 0.1
    is_fold = is_regular & (point.tangent[:, -1] * before.tangent[:, -1] <= 0)
    kind = np.select(
        [is_pair, (mu.real < 0) | is_halving, is_fold],
        [Bifurcation.NEIMARK_SACKER, Bifurcation.FLIP, Bifurcation.FOLD],
        Bifurcation.TRANSCRITICAL,
    )

    real = np.where(is_halving, -1.0, mu.real)
    block = np.stack([real, -mu.imag, mu.imag, real * is_pair], axis=1).reshape(-1, 2, 2)
    # t is the branch's slope, less its part along v.
    heading, speed = point.tangent[:, :-1], point.tangent[:, -1:]
    slope = heading - dot(heading, vector.real)[:, None] * vector.real
    slope = np.where(np.abs(speed) > 1e-2, slope / speed, 0.0)
    second = np.where((kind == Bifurcation.TRANSCRITICAL)[:, None], slope, vector.imag)
    basis = np.stack([vector.real, second], axis=1) * site.scale[:, None]
    frame = Frame(
        kind=kind,
        period=np.where(is_halving, path.period // 2, path.period),
        scale=site.scale,
        axes=np.concatenate([site.axes, 0 * site.axes], axis=1),
        across=np.tile([1.0, 0.0], (len(rows), 1)),
        normal=extended(np.zeros_like(point.place), 1),
        tolerance=np.full(len(rows), family.tolerance),
        hold=np.zeros(len(rows)),
    )
    return frame, Critical(site.x, site.values, basis, block, np.zeros(len(rows)))


def _regularity(point: Point) -> np.ndarray:
    """This passes through zero where branches cross, but hardly changes round a fold."""
    gaps = point.multipliers - 1
    return gaps[np.arange(len(gaps)), np.abs(gaps).argmin(axis=1)].real / point.tangent[:, -1]
