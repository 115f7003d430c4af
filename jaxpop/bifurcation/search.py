"""The search for a threshold: settle on a cycle, continue it, and locate its first bifurcation.

Failure is data, so that a search can run on many rows, and under `jit`.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.continuation import BranchRun, speed_at, start_run
from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.crossing import (
    Crossing,
    by_time_step,
    locate_bifurcation,
    reported_kind,
    why_unsolved,
)
from jaxpop.bifurcation.defining_system import Critical, slopes_of
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.normal_form import normal_form
from jaxpop.bifurcation.numerics.batches import by_row, dot, extended, joined, put, take
from jaxpop.bifurcation.numerics.family import Family, rotation_of
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium
from jaxpop.bifurcation.refinement import continue_and_refine
from jaxpop.bifurcation.resolution import errors_at
from jaxpop.bifurcation.settle import Settled, settle

#: A limit cycle that is this much slower than it was has closed in on an equilibrium.
_SHRUNK = 0.02
#: How far past its end its Hopf point is sought from, as a share of the way that it came.
_OVERSHOOT = 1e-2


class Numbers(NamedTuple):
    """A threshold's numbers. Slopes are derivatives, with an axis for the free parameters."""

    value: np.ndarray
    x: np.ndarray
    rotation: np.ndarray
    value_slopes: np.ndarray
    x_slopes: np.ndarray
    rotation_slopes: np.ndarray
    frequency_slopes: np.ndarray
    elasticities: np.ndarray
    multiplier: np.ndarray
    coefficient: np.ndarray
    frequency: np.ndarray


class Seed(NamedTuple):
    """What a curve needs of the threshold that it starts from."""

    #: Of the equations that were solved.
    kind: np.ndarray
    period: np.ndarray
    #: The size of each entry of the state, and then of the parameter.
    scale: np.ndarray
    critical: Critical
    #: That of the family which found it.
    step_time: np.ndarray


class FoundThresholds(NamedTuple):
    outcome: np.ndarray
    kind: np.ndarray
    supercritical: np.ndarray
    numbers: Numbers
    seed: Seed

    @staticmethod
    def none(family: Family, path: ParameterPath) -> "FoundThresholds":
        """Return a result for each path in which nothing has been found."""
        rows, n, m = len(path.start), family.size, len(family.names)

        def unknown(*shape: int) -> np.ndarray:
            return np.full((rows, *shape), np.nan)

        shapes = (), (n,), (), (m,), (m, n), (m,), (m,), (m,), (), (), ()
        numbers = Numbers(*(unknown(*shape) for shape in shapes))
        critical = Critical(unknown(n), unknown(m), unknown(2, n), unknown(2, 2), unknown())
        step_time = np.full(rows, family.step_time)
        outcome, kind, solved = np.zeros((3, rows), int)
        seed = Seed(solved, path.period.copy(), unknown(n + 1), critical, step_time)
        numbers = numbers._replace(multiplier=unknown() + 0j)
        return FoundThresholds(outcome, kind, np.zeros(rows, bool), numbers, seed)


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
    run, _, spacing = continue_and_refine(
        family, path, start_run(family, settled.point, settled.is_stable), is_thorough
    )
    found = FoundThresholds.none(family, path)
    found.outcome[:] = np.where(has_shrunk(family, path, settled, run), Outcome.SHRUNK, run.outcome)
    if not len(crossed := np.flatnonzero(found.outcome == Outcome.CROSSED)):
        return SearchResult(settled, run, found, spacing)
    for suited, part, converted in by_time_step(family, take(run, crossed)):
        crossing = locate_bifurcation(suited, take(path, crossed[part]), converted)
        if len(rows := crossed[part][~crossing.found]):
            found.outcome[rows] = why_unsolved(family, *take((path, run), rows))
        if len(rows := crossed[part][crossing.found]):
            put(
                found,
                rows,
                _thresholds_at(suited, take(path, rows), take(crossing, crossing.found)),
            )
    # The run's own multipliers tell of a search that found nothing.
    found.seed.step_time[found.outcome != Outcome.CROSSED] = family.step_time
    return SearchResult(settled, run, found, spacing)


def has_shrunk(family: Family, path: ParameterPath, first: Settled, run: BranchRun) -> np.ndarray:
    """Return whether a run has ended because its limit cycle shrank onto an equilibrium."""
    has_ended = np.isin(run.outcome, (Outcome.CROSSED, Outcome.LOST)) & family.can_shrink
    if not has_ended.any():
        return has_ended
    rows, is_shrunk = np.flatnonzero(has_ended), has_ended.copy()
    path, start, point = take((path, first.point, run.point), rows)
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


def undefined_slopes(
    family: Family, critical: Critical, imperfections: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Return NaN for each parameter whose change leaves no threshold, and 0 for the others.

    One such as immigration pulls crossing branches apart.
    """
    is_undefined = is_imperfect(imperfections * parameter_sizes(critical), tolerance)
    return np.where(is_undefined | family.compiled.has_no_slope, np.nan, 0.0)


def parameter_sizes(critical: Critical) -> np.ndarray:
    """Return a change of ordinary size in each free parameter."""
    return np.where(critical.values == 0, 1.0, np.abs(critical.values))


def is_imperfect(imperfections: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Return whether changes of ordinary size part two branches by more than errors explain."""
    return np.abs(imperfections) > 1e3 * tolerance[:, None]


def _thresholds_at(family: Family, path: ParameterPath, crossing: Crossing) -> FoundThresholds:
    """Classify located bifurcations, and compute their normal forms and derivatives."""
    defining, critical, _ = crossing
    form, slopes = normal_form(family, defining, critical), slopes_of(family, defining, critical)
    value, unit = dot(critical.values, path.axis), dot(defining.axes[:, 0], path.axis)
    is_beyond = (value - path.stop) * np.sign(path.stop - path.start) > defining.tolerance * unit
    outcome = np.where(is_beyond, Outcome.LEFT_RANGE, Outcome.CROSSED)
    outcome = np.where(form.radius < 1 + 100 * defining.tolerance, outcome, Outcome.UNSOLVED)

    # A pair that meets the circle at −1 or 1 is a double real multiplier, with no such form.
    is_pair = defining.kind == Bifurcation.NEIMARK_SACKER
    is_double = is_pair & (1 - np.abs(form.multiplier.real) < defining.tolerance)
    real_kind = np.where(form.multiplier.real < 0, Bifurcation.FLIP, Bifurcation.FOLD)
    outcome[is_double & (form.multiplier.real < 0) & (not family.can_flip)] = Outcome.UNSOLVED
    kind = np.where(is_double, real_kind, reported_kind(family, defining.kind, form.is_symmetric))
    multiplier = np.where(is_double, np.sign(form.multiplier.real), form.multiplier)
    rotation = rotation_of(multiplier)
    rotation_slopes = -np.trace(slopes.block, axis1=2, axis2=3) / (
        4 * np.pi * multiplier.imag[:, None]
    )
    undefined = undefined_slopes(family, critical, slopes.imperfection, defining.tolerance)
    value_slopes = np.where(path.axis > 0, 0, slopes.steps[..., 0] * unit[:, None]) + undefined
    rotation_slopes = np.where(is_pair[:, None], rotation_slopes, 0) + undefined
    is_hopf = kind == Bifurcation.HOPF
    by_rotation = np.where(is_hopf, family.frequency_derivatives(rotation)[0], np.nan)
    # A running total has no value of its own on a cycle, and counts from here.
    x = family.wrapped(family.without_roundoff(critical.x, defining.scale))
    numbers = Numbers(
        value=value,
        x=np.where(family.space.accumulates, 0.0, x),
        rotation=rotation,
        value_slopes=value_slopes,
        x_slopes=slopes.x * defining.scale[:, None] + undefined[..., None],
        rotation_slopes=rotation_slopes,
        frequency_slopes=by_rotation[:, None] * rotation_slopes,
        elasticities=value_slopes * critical.values / value[:, None],
        multiplier=multiplier,
        coefficient=np.where(is_double, np.nan, form.reported),
        frequency=np.where(is_hopf, family.frequency(rotation), np.nan),
    )
    is_found, step_time = outcome == Outcome.CROSSED, np.full(len(value), family.step_time)
    return FoundThresholds(
        outcome,
        np.where(is_found, kind, Bifurcation.NONE),
        is_found & ~is_double & form.supercritical,
        Numbers(*(np.where(by_row(is_found, part), part, np.nan) for part in numbers)),
        Seed(defining.kind, defining.period, extended(defining.scale, unit), critical, step_time),
    )
