"""The search for a threshold: settle on a cycle, continue it, and locate its first bifurcation.

Failure is data, so that a search can run on many rows, and under `jit`.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.border import goes_on_stably
from jaxpop.bifurcation.continuation import BranchRun, speed_at, start_run
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.found import FoundThresholds
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.locating import is_unexplained, locate, locate_on_long_cycle
from jaxpop.bifurcation.long_cycles import retried
from jaxpop.bifurcation.numerics.batches import copied, joined, put, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium
from jaxpop.bifurcation.refinement import continue_and_refine
from jaxpop.bifurcation.resolution import errors_at
from jaxpop.bifurcation.settle import Settled, settle

#: A limit cycle that is this much slower than it was has closed in on an equilibrium.
_SHRUNK = 0.02
#: How far past its end its Hopf point is sought from, as a share of the way that it came.
_OVERSHOOT = 1e-2
#: How many borders that stop its steps, and not the cycle, a search may pass.
_MOST_BORDERS = 64


class SearchResult(NamedTuple):
    settled: Settled
    run: BranchRun
    found: FoundThresholds
    #: The widest gap in the parameter between two samples of the run.
    spacing: np.ndarray


def search(
    family: Family,
    path: ParameterPath,
    origin: np.ndarray,
    least_sizes: np.ndarray,
    is_thorough: bool = False,
) -> SearchResult:
    """Find the first loss of stability on each path.

    `is_thorough` is as in `continue_and_refine`.
    """
    parts = [
        (rows, _searched(suited, *take((path, origin, least_sizes), rows), is_thorough))
        for suited, rows in family.suited_to_states(origin, path.at(path.start), least_sizes)
    ]
    ended = parts[0][1]
    if len(parts) > 1:
        rows, searches = joined(parts)
        ended = take(searches, np.argsort(rows))
    if resolution := family.model._resolution:
        position = ended.run.point.position
        x = np.where(ended.settled.is_stable[:, None], position[:, :-1], ended.settled.last)
        value = np.where(ended.settled.is_stable, position[:, -1], path.start)
        rows = np.flatnonzero(
            errors_at(family, x, path.at(value), path.period) > resolution.allowed_error
        )
        put(ended.found, rows, FoundThresholds.none(family, take(path, rows)))
        ended.found.outcome[rows] = Outcome.TOO_COARSE
    return ended


def _searched(
    family: Family,
    path: ParameterPath,
    origin: np.ndarray,
    least_sizes: np.ndarray,
    is_thorough: bool,
) -> SearchResult:
    family.derivatives.prepare()
    settled = settle(family, path, origin, least_sizes)
    start = start_run(family, settled.point, settled.is_stable)
    return SearchResult(settled, *_first_loss(family, path, start, is_thorough, _MOST_BORDERS))


def _first_loss(
    family: Family, path: ParameterPath, start: BranchRun, is_thorough: bool, borders: int
) -> tuple[BranchRun, FoundThresholds, np.ndarray]:
    run, history, spacing = continue_and_refine(family, path, start, is_thorough)
    is_shrunk = has_shrunk(family, path, start.point, run)
    run = copied(run._replace(outcome=np.where(is_shrunk, Outcome.SHRUNK, run.outcome)))
    found, _, beyond, goes_on = locate(family, path, run, must_be_stable=True)
    for row in np.flatnonzero(is_unexplained(found)).tolist():
        if ended := retried(family, path, run, history, row):
            own = take(path, [row])
            other = locate_on_long_cycle(family, own, ended, must_be_stable=True).found
            if other.outcome[0] in (Outcome.CROSSED, Outcome.LEFT_RANGE):
                put((run, found), [row], (ended.as_single_shot(own)[1], other))
    if len(rows := np.flatnonzero(goes_on_stably(beyond, goes_on))):
        again = start_run(family, take(beyond, rows), np.ones(len(rows), bool))
        if not borders:
            again.outcome[:] = Outcome.LOST
        last = _first_loss(family, take(path, rows), again, is_thorough, borders - 1)
        put((run, found, spacing), rows, (*last[:2], np.maximum(spacing[rows], last[2])))
    # The run's own multipliers tell of a search that found nothing.
    found.seed.step_time[found.outcome != Outcome.CROSSED] = family.step_time
    return run, found, spacing


def has_shrunk(
    family: Family, path: ParameterPath, first: CyclePoint, run: BranchRun
) -> np.ndarray:
    """Return whether a run has ended because its limit cycle shrank onto an equilibrium."""
    has_ended = np.isin(run.outcome, (Outcome.CROSSED, Outcome.LOST)) & family.can_shrink
    if not has_ended.any():
        return has_ended
    rows, is_shrunk = np.flatnonzero(has_ended), has_ended.copy()
    path, start, point = take((path, first, run.point), rows)
    was, now = (speed_at(family, path, each, point.scale) for each in (start, point))
    base = path.base_point(point.position, point.scale)
    distance, eigenvalues = nearest_equilibrium(family, base.x, base.values, base.scale)
    is_small = (distance < 10 * family.bracket) | ((now < _SHRUNK * was) & (distance < _SHRUNK))
    is_neutral = np.abs(point.multipliers - 1).min(axis=1) < _SHRUNK
    is_imaginary = np.abs(eigenvalues.real) < 10 * _SHRUNK * np.abs(eigenvalues.imag)
    is_shrunk[rows] = is_small & is_neutral & is_imaginary.any(axis=1)
    return is_shrunk


def hopf_range(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the range in which to seek a shrunken cycle's Hopf point, from its other side."""
    margin = _OVERSHOOT * (end - start)
    return end + margin, end - margin
