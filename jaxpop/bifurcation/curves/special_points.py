"""Special points on curves of bifurcations, as the zeros of test functions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.curves.curve_set import CurveSet, labels
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.normal_form import NormalForm, normal_form
from jaxpop.bifurcation.numerics.batches import copied, norm, put, take
from jaxpop.bifurcation.numerics.roots import zeros_between

#: Here a complex pair meets on the real axis, and a Neimark–Sacker curve ends.
_ENDS = {"1:1": 0.0, "1:2": 1 / 2}
_RESONANCES = {"1:3": 1 / 3, "1:4": 1 / 4}
_NAMES = np.array(["double", "cusp", "criticality", *_RESONANCES], object)
_CRITICALITY = list(_NAMES).index("criticality")
#: The share of the last step before a singular end in which no change of criticality is sought.
_MARGIN = 0.02
#: Where the coefficient's formula divides by zero.
SINGULAR = (*_ENDS, "1:3", "Bogdanov–Takens")


class Zeros(NamedTuple):
    #: Which of the segments that were searched.
    rows: np.ndarray
    shares: np.ndarray
    points: CurvePoint


def normal_forms_at(plane: Plane, points: CurvePoint) -> NormalForm:
    return normal_form(plane.family, plane.defining_system(points), points.critical)


def resonance_test(rotation: np.ndarray | float, points: CurvePoint) -> np.ndarray:
    """Return a test function that is zero where a Neimark–Sacker point has this rotation."""
    return points.critical.pair_sum / 2 - np.cos(2 * np.pi * rotation)


def next_multiplier(kind: np.ndarray, form: NormalForm) -> np.ndarray:
    """Return the largest multiplier that is not critical, or 0."""
    rest, rows = form.multipliers.copy(), np.arange(len(kind))
    for critical, has_it in (
        (form.multiplier, kind != Bifurcation.BORDER_COLLISION),
        (form.multiplier.conj(), kind == Bifurcation.NEIMARK_SACKER),
    ):
        nearest = np.abs(rest - critical[:, None]).argmin(axis=1)
        rest[rows, nearest] = np.where(has_it, 0, rest[rows, nearest])
    return rest[rows, np.abs(rest).argmax(axis=1)]


def with_special_points(plane: Plane, curve_set: CurveSet) -> CurveSet:
    """Detect and locate the special points, and insert them into the curves."""
    curve_set = _beside_singular_ends(plane, with_exact_ends(plane, curve_set))
    form = normal_forms_at(plane, curve_set.points)
    segments, tests = curve_set.segments, _test_functions(plane, curve_set.points, form)
    # There the coefficient's sign is that of rounding.
    tests[np.isin(curve_set.event, SINGULAR), _CRITICALITY] = np.nan
    # A measure that is zero all along the curve, or at its end, changes sign by rounding alone.
    noise = 100 * np.maximum(
        plane.family.tolerance,
        (np.abs(curve_set.points.regularisation) * curve_set.points.is_regularised)[segments, None],
    )
    is_end = np.diff(curve_set.owner, prepend=-1) != 0
    is_end |= np.diff(curve_set.owner, append=-1) != 0
    tests[is_end[:, None] & (np.abs(tests) < 100 * curve_set.points.tolerance[:, None])] = np.nan
    before, after = tests[segments], tests[segments + 1]
    before[form.is_degenerate[segments] & form.is_degenerate[segments + 1], _CRITICALITY] = np.nan
    places, columns = np.nonzero((before * after < 0) & (np.abs(before - after) > noise))
    if not len(places):
        return curve_set

    def test_function(rows: np.ndarray, points: CurvePoint) -> np.ndarray:
        tests = _test_functions(plane, points, normal_forms_at(plane, points))
        return tests[np.arange(len(rows)), columns[rows]]

    rows, shares, points = locate(plane, curve_set, segments[places], test_function)
    names = _NAMES[columns[rows]]
    if len(rows):
        # A second multiplier that crosses at the same place as the first is a resonance.
        form = normal_forms_at(plane, points)
        is_same = np.abs(next_multiplier(points.kind, form) - form.multiplier) < 1e-3
        is_same &= (names == "double") & (points.kind != Bifurcation.NEIMARK_SACKER)
        names[is_same] = plane.family.double_one_name
        names[is_same & (points.kind == Bifurcation.FLIP)] = "1:2"
    return curve_set.with_points(segments[places[rows]], shares, points, names)


def with_exact_ends(plane: Plane, curve_set: CurveSet) -> CurveSet:
    """Make each curve that has stepped past a double multiplier end exactly on it."""
    curves, sides = np.nonzero(np.isin(curve_set.ends, list(_ENDS)))
    if not len(curves):
        return curve_set
    curve_set, names = copied(curve_set), curve_set.ends[curves, sides]
    outer = curve_set.firsts[curves] + sides * (curve_set.counts[curves] - 1)
    turns = np.array([_ENDS[name] for name in names])
    zeros = locate(
        plane, curve_set, outer - sides, lambda rows, points: resonance_test(turns[rows], points)
    )
    put(curve_set.points, outer, take(curve_set.points, outer + 1 - 2 * sides))
    put(curve_set.points, outer[zeros.rows], zeros.points)
    names[names == "1:1"] = plane.family.double_one_name
    curve_set.ends[curves, sides] = names
    # An end that was not solved for leaves the curve a step short, on an ordinary point.
    curve_set.event[outer[zeros.rows]] = names[zeros.rows]
    return curve_set


def _beside_singular_ends(plane: Plane, curve_set: CurveSet) -> CurveSet:
    """Insert a point close to each singular one, where the coefficient still has a sign."""
    segments, is_singular = curve_set.segments, np.isin(curve_set.event, SINGULAR)
    if not len(after := segments[is_singular[segments] != is_singular[segments + 1]]):
        return curve_set
    shares = np.where(is_singular[after], _MARGIN, 1 - _MARGIN)
    points, found = plane.step(
        take(curve_set.points, after), shares * curve_set.lengths(plane, after)
    )
    return curve_set.with_points(*take((after, shares, points, labels(len(after))), found))


def locate(
    plane: Plane,
    curve_set: CurveSet,
    segments: np.ndarray,
    test_function: Callable[[np.ndarray, CurvePoint], np.ndarray],
) -> Zeros:
    """Find the zero of `test_function(rows, points)` in each segment, if it has one."""
    starts, lengths = take(curve_set.points, segments), curve_set.lengths(plane, segments)
    latest, every = copied(starts), np.arange(len(segments))

    def test_at(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        points, found = plane.step(take(starts, rows), shares * lengths[rows])
        if len(again := np.flatnonzero(~found)):
            # The equations are singular exactly where another branch crosses.
            beside = (shares * lengths[rows] + 100 * starts.tolerance[rows])[again]
            put((points, found), again, plane.step(take(starts, rows[again]), beside))
        put(latest, rows, points)
        return np.where(found, test_function(rows, points), np.nan)

    ends = test_function(every, starts), test_function(every, take(curve_set.points, segments + 1))
    shares = zeros_between(test_at, *ends, 0.01 * starts.tolerance / np.abs(lengths))
    return take(Zeros(every, shares, latest), np.isfinite(shares))


def _test_functions(plane: Plane, points: CurvePoint, form: NormalForm) -> np.ndarray:
    """Return a column for each of `_NAMES`, with NaN where it does not apply."""
    # Powers of the size, and the time, make a coefficient independent of the model's units.
    kind, size, time = points.kind, norm(points.critical.basis[:, 0]), plane.family.step_time
    # A state at the origin has no size of its own, so the model's start gives one.
    is_origin = norm(points.critical.x / points.scale[:, :-2]) < 1e-6
    start = norm(np.concatenate(plane.family.model._typical_state, None))
    size = np.where(is_origin, np.maximum(size, start), size)
    power = np.where(kind == Bifurcation.TRANSCRITICAL, 1, 2)
    is_turning = (kind == Bifurcation.NEIMARK_SACKER) & plane.family.has_resonances
    columns = [
        np.abs(next_multiplier(kind, form)) - 1,
        np.where(kind == Bifurcation.FOLD, form.quadratic * size * time, np.nan),
        np.where(kind != Bifurcation.FOLD, form.coefficient * size**power * time, np.nan),
        *(
            np.where(is_turning, resonance_test(turn, points), np.nan)
            for turn in _RESONANCES.values()
        ),
    ]
    return np.stack(columns, axis=1)
