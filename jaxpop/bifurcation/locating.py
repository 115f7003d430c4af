"""What has stopped a continuation: a smooth bifurcation, a border, or an infinite period."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.border import locate_collision
from jaxpop.bifurcation.continuation import BranchRun, unstable_count
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.crossing import by_time_step, locate_bifurcation, why_unsolved
from jaxpop.bifurcation.found import FoundThresholds, thresholds_at
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.long_cycles import LongRun, upright_slopes, with_narrow_bracket
from jaxpop.bifurcation.numerics.batches import copied, put, take
from jaxpop.bifurcation.numerics.family import Family, rotation_of

#: A multiplier that has crossed is this near to the circle, once its bracket is narrow.
_CRITICAL = 0.05
#: A branch whose parameter has less than this share of its direction is upright.
_UPRIGHT = 1e-4


class Located(NamedTuple):
    found: FoundThresholds
    #: The state in the branch's own first year.
    x: np.ndarray
    #: The cycle just beyond a border, and whether there is one.
    beyond: CyclePoint
    goes_on: np.ndarray


def is_unexplained(found: FoundThresholds) -> np.ndarray:
    return np.isin(found.outcome, (Outcome.LOST, Outcome.UNSOLVED))


def locate(family: Family, path: ParameterPath, run: BranchRun, must_be_stable: bool) -> Located:
    """Solve for the bifurcation at which each run has stopped. Other runs keep their outcome."""
    found = FoundThresholds.none(family, path)
    found.outcome[:] = run.outcome
    if len(crossed := np.flatnonzero(run.outcome == Outcome.CROSSED)):
        for suited, part, converted in by_time_step(family, take(run, crossed)):
            crossing = locate_bifurcation(suited, take(path, crossed[part]), converted)
            if len(rows := crossed[part][~crossing.found]):
                found.outcome[rows] = why_unsolved(family, *take((path, run), rows))
            if len(rows := crossed[part][crossing.found]):
                solved = take(path, rows), take(crossing, crossing.found)
                put(found, rows, thresholds_at(suited, *solved, must_be_stable))
    located = Located(
        found, found.numbers.x.copy(), copied(run.point), np.zeros_like(found.is_stable)
    )
    if len(rows := np.flatnonzero(is_unexplained(found))) and family.has_switches:
        collision = locate_collision(family, *take((path, run), rows))
        rows, (crossing, *others) = take((rows, collision), collision.crossing.found)
        if len(rows):
            thresholds = thresholds_at(family, take(path, rows), crossing, must_be_stable)
            put(located, rows, (thresholds, *others))
    return located


def locate_on_long_cycle(
    family: Family, path: ParameterPath, ended: LongRun, must_be_stable: bool
) -> Located:
    """Do the same for one run of multiple shooting, which may itself have to tell the kind."""
    located = locate(family, *ended.as_single_shot(path), must_be_stable)
    outcome = ended.run.outcome[0]
    if outcome == Outcome.INFINITE_PERIOD:
        return _without_equations(path, ended, located, Bifurcation.INFINITE_PERIOD, np.nan)
    if not (outcome == Outcome.CROSSED and is_unexplained(located.found)[0]):
        return located
    ended = with_narrow_bracket(path, ended)
    located = locate(family, *ended.as_single_shot(path), must_be_stable)
    before, point = ended.run[:2]
    mu = point.multipliers[0, np.abs(np.abs(point.multipliers[0]) - 1).argmin()]
    has_crossed = unstable_count(before) != unstable_count(point) and abs(abs(mu) - 1) < _CRITICAL
    if not (is_unexplained(located.found)[0] and has_crossed):
        return located
    if mu.imag or mu.real < 0:
        kind = Bifurcation.NEIMARK_SACKER if mu.imag else Bifurcation.FLIP
        return _without_equations(path, ended, located, kind, mu / abs(mu))
    if abs(point.tangent[0, -1]) < _UPRIGHT:
        return _without_equations(path, ended, located, Bifurcation.FOLD, 1)
    return located


def _without_equations(
    path: ParameterPath, ended: LongRun, located: Located, kind: Bifurcation, mu: complex
) -> Located:
    """Make a threshold of the run's last cycle. It has sensitivities if its branch is upright."""
    cycle, family = ended.last, ended.last.shooting.family
    found = FoundThresholds.none(family, path._replace(period=located.found.seed.period))
    x, values, moduli = cycle.nodes[:1], path.at(cycle.value), np.abs(cycle.point.multipliers[0])
    slopes = np.full_like(values, np.nan)
    if kind in (Bifurcation.FOLD, Bifurcation.INFINITE_PERIOD):
        slopes = np.where(
            path.axis > 0, 0, upright_slopes(path, cycle._replace(point=ended.run.point))
        )
        slopes[:, family.compiled.has_no_slope] = np.nan
    multiplier = np.full(1, complex(mu.real, abs(mu.imag)))
    numbers = found.numbers._replace(
        value=cycle.value,
        x=np.where(family.space.accumulates, 0.0, family.wrapped(x)),
        rotation=rotation_of(multiplier),
        value_slopes=slopes,
        elasticities=slopes * values / cycle.value,
        multiplier=multiplier,
    )
    found.outcome[:], found.kind[:], found.is_stable[:] = (
        Outcome.CROSSED,
        kind,
        moduli[0] < 1 + _CRITICAL,
    )
    return located._replace(found=found._replace(numbers=numbers), x=x)
