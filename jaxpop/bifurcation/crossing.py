"""Locating a bifurcation exactly, from two points of a branch that bracket it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.continuation import BranchRun, narrowed, unstable_count
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.critical import Critical, DefiningSystem
from jaxpop.bifurcation.defining_system import solve_defining_system
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.numerics.batches import (
    copied,
    dot,
    extended,
    in_blocks,
    largest,
    norm,
    put,
    take,
)
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint
from jaxpop.bifurcation.verification import is_leading_confirmed

#: In brackets: how far from the run's last point a solution may lie.
_NEAR = 10
#: A bracket in which a modulus changes by more than this is halved.
_STEEP = 1e-2


class Crossing(NamedTuple):
    defining: DefiningSystem
    critical: Critical
    #: Whether the defining system was solved, and inside the bracket.
    found: np.ndarray


def reported_kind(family: Family, kind: np.ndarray, is_symmetric: np.ndarray) -> np.ndarray:
    """Name pitchforks and Hopf points, which solve the defining systems of other kinds."""
    kind = np.where((kind == Bifurcation.TRANSCRITICAL) & is_symmetric, Bifurcation.PITCHFORK, kind)
    return np.where(kind == Bifurcation.NEIMARK_SACKER, family.pair_kind, kind)


def by_time_step(family: Family, run: BranchRun) -> Iterator[tuple[Family, np.ndarray, BranchRun]]:
    """Yield families whose time step suits these crossings, with their rows and their runs."""
    multipliers = run.point.multipliers
    crossed = np.minimum(unstable_count(run.before), unstable_count(run.point))
    mu = multipliers[np.arange(len(crossed)), crossed.clip(max=multipliers.shape[1] - 1)]
    for suited, rows in family.suited_to_multipliers(mu):
        part = take(run, rows)
        before, point = (
            each._replace(multipliers=suited.multipliers_from(family, each.multipliers))
            for each in (part.before, part.point)
        )
        yield suited, rows, part._replace(before=before, point=point)


def locate_bifurcation(family: Family, path: ParameterPath, run: BranchRun) -> Crossing:
    """Solve the defining system inside the bracket of each run that has crossed."""
    crossing = _solve_in_bracket(family, path, run)
    # Where multipliers move fast, Newton's method may fail, or find the far edge of a window.
    value, before, point = dot(crossing.critical.values, path.axis), run.before, run.point
    is_inside = (value - before.position[:, -1]) * (value - point.position[:, -1]) <= 0
    is_inside |= crossing.defining.kind == Bifurcation.FOLD
    if len(rows := np.flatnonzero(_is_steep(run) & ~(crossing.found & is_inside))):
        path, run = take((path, run), rows)
        put(crossing, rows, _solve_in_bracket(family, path, narrowed(family, path, run, _is_steep)))
    return crossing


def _is_steep(run: BranchRun) -> np.ndarray:
    old, new = (np.abs(point.multipliers) for point in (run.before, run.point))
    return largest(((old < 1) != (new < 1)) & (np.abs(new - old) > _STEEP))


def _solve_in_bracket(family: Family, path: ParameterPath, run: BranchRun) -> Crossing:
    defining, guess = in_blocks(
        family.block, lambda given: _initial_guess(family, *given), (path, run)
    )
    crossing = copied(_solve_near(family, path, run.point, defining, guess))
    # A population that dies out may take the model's smoothness with it.
    is_vanishing = family.space.is_population & (
        family.sizes(guess.x) < _NEAR * family.bracket * defining.scale
    )
    is_real = defining.kind <= Bifurcation.TRANSCRITICAL
    if len(rows := np.flatnonzero(~crossing.found & is_real & is_vanishing.any(axis=1))):
        defining = defining._replace(kind=np.full_like(defining.kind, Bifurcation.TRANSCRITICAL))
        guess = guess._replace(x=np.where(is_vanishing, 0, guess.x))
        put(crossing, rows, _solve_near(family, *take((path, run.point, defining, guess), rows)))
    is_noisy_fold = (crossing.defining.kind == Bifurcation.FOLD) & (family.multiplier_noise > 0)
    if len(rows := np.flatnonzero(~crossing.found & is_noisy_fold)):
        given = take((path, run.point, crossing.defining, guess), rows)
        put(crossing, rows, _fold_at_its_guess(family, *given))
    return crossing


def _fold_at_its_guess(
    family: Family,
    path: ParameterPath,
    point: CyclePoint,
    defining: DefiningSystem,
    guess: Critical,
) -> Crossing:
    """Hold the phase of a fold that is so flat that noise in its multiplier hides it.

    The parameter is stationary there, so its error is of second order in the phase's.
    """
    held = defining._replace(regularisation=np.ones(len(defining.kind)))
    crossing = _solve_near(family, path, point, held, guess)
    is_critical = np.abs(crossing.critical.block[:, 0, 0] - 1) < family.multiplier_noise
    return crossing._replace(found=crossing.found & is_critical)


def why_unsolved(family: Family, path: ParameterPath, run: BranchRun) -> np.ndarray:
    """Return the `Outcome` of runs whose crossing was not located. Not all have lost stability."""
    point, value = run.point, run.point.position[:, -1]
    has_changed = unstable_count(run.before) != unstable_count(point)
    is_near = np.abs(np.abs(point.multipliers) - 1).min(axis=1) < family.bracket
    outcome = np.where(has_changed | is_near, Outcome.UNSOLVED, Outcome.LOST)
    outcome[~has_changed & ((value == path.stop) | (value == path.start))] = Outcome.LEFT_RANGE
    if family.needs_verification:
        base = path.base_point(point.position, point.scale)
        outcome[~is_leading_confirmed(family, base)] = Outcome.LOST
    return outcome


def _solve_near(
    family: Family,
    path: ParameterPath,
    point: CyclePoint,
    defining: DefiningSystem,
    guess: Critical,
) -> Crossing:
    solution, found = solve_defining_system(family, defining, guess)
    critical = solution.critical
    position = extended(critical.x, dot(critical.values, path.axis))
    is_near = norm((position - point.position) / point.scale) < _NEAR * family.bracket
    # det M = 1 also holds for a real pair μ and 1/μ, which is no bifurcation.
    is_on_circle = np.abs(critical.pair_sum) < 2 + 100 * defining.tolerance
    is_possible = (defining.kind != Bifurcation.FLIP) | family.can_flip
    return Crossing(defining, critical, found & is_near & is_on_circle & is_possible)


def _initial_guess(
    family: Family, path: ParameterPath, run: BranchRun
) -> tuple[DefiningSystem, Critical]:
    """Choose the defining system from the multiplier that crossed, and guess its solution."""
    before, point, rows = run.before, run.point, np.arange(len(path.start))
    base = path.base_point(point.position, point.scale)
    multipliers = point.multipliers
    # The multipliers that crossed are those nearest the circle on the side that gained some.
    gained = unstable_count(point) - unstable_count(before)
    test = np.abs(multipliers) - 1
    distance = np.where(gained[:, None] * test < 0, np.inf, np.abs(test))
    reach = np.sort(distance)[rows, np.maximum(np.abs(gained) - 1, 0)] + family.tolerance
    # When a population that breeds once invades, several roots of unity cross together. The
    # root 1 is the one that says so.
    is_growth = (distance <= reach[:, None]) & (multipliers.imag == 0) & (multipliers.real > 0)
    index = np.argmin(np.where(is_growth, distance - 1, distance), axis=1)
    mu = multipliers[rows, index]
    # Newton's last step may have taken a population just below zero, where a power has no value.
    is_roundoff = family.space.is_population & (np.abs(base.x) < family.bracket**1.5 * base.scale)
    inside = base._replace(x=np.where(is_roundoff, abs(base.x), base.x))
    values, vectors = family.jet(inside).eigenpairs()
    vector = vectors[rows, np.abs(values - mu[:, None]).argmin(axis=1)]

    is_pair = mu.imag != 0
    is_halving = run.is_halving & is_growth[rows, index]
    is_regular = np.abs(_branch_point_test(point) / _branch_point_test(before) - 1) < 0.1
    is_fold = is_regular & (point.tangent[:, -1] * before.tangent[:, -1] <= 0)
    kind = np.select(
        [is_pair, (mu.real < 0) | is_halving, is_fold],
        [Bifurcation.NEIMARK_SACKER, Bifurcation.FLIP, Bifurcation.FOLD],
        Bifurcation.TRANSCRITICAL,
    )

    real = np.where(is_halving, -1.0, mu.real)
    block = np.stack([real, -mu.imag, mu.imag, real * is_pair], axis=1).reshape(-1, 2, 2)
    # t is the branch's slope, less its part along v.
    direction, speed = point.tangent[:, :-1], point.tangent[:, -1:]
    slope = direction - dot(direction, vector.real)[:, None] * vector.real
    slope = np.where(np.abs(speed) > 1e-2, slope / speed, 0.0)
    second = np.where((kind == Bifurcation.TRANSCRITICAL)[:, None], slope, vector.imag)
    basis = np.stack([vector.real, second], axis=1) * base.scale[:, None]
    period = np.where(is_halving, path.period // 2, path.period)
    defining = DefiningSystem.in_one_parameter(family, kind, period, base.scale, base.axes[:, 0])
    return defining, Critical.smooth(base.x, base.values, basis, block)


def guess_from_multiplier(
    family: Family, base: BasePoint, mu: np.ndarray, is_pair: np.ndarray
) -> Critical:
    """Guess a fold, a flip or a pair on the circle, from the multiplier that is nearest to `mu`."""
    rows, (values, vectors) = np.arange(len(mu)), family.jet(base).eigenpairs()
    nearest = np.abs(values - mu[:, None]).argmin(axis=1)
    mu, vector = values[rows, nearest], vectors[rows, nearest]
    turn = mu.imag * is_pair
    block = np.stack([mu.real, -turn, turn, mu.real * is_pair], axis=1).reshape(-1, 2, 2)
    basis = np.stack([vector.real, vector.imag * is_pair[:, None]], axis=1) * base.scale[:, None]
    return Critical.smooth(base.x, base.values, basis, block)


def _branch_point_test(point: CyclePoint) -> np.ndarray:
    """Return a test function that is zero where branches cross, but hardly changes round a fold."""
    gaps = point.multipliers - 1
    return gaps[np.arange(len(gaps)), np.abs(gaps).argmin(axis=1)].real / point.tangent[:, -1]
