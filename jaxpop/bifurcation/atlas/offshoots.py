"""Seeds of the curves that leave a curve's points of codimension two.

Some belong to the same cycle, and another multiplier. Others belong to the cycle that is born on
the curve, and are found as that branch's first bifurcation, on either side of the point.
"""

from collections.abc import Iterator

import numpy as np

from jaxpop.bifurcation.atlas.scan_plane import ScanPlane
from jaxpop.bifurcation.atlas.seeds import as_seeds, located
from jaxpop.bifurcation.border import nearest_border
from jaxpop.bifurcation.branches import switching
from jaxpop.bifurcation.branches.switching import Departures
from jaxpop.bifurcation.continuation import continue_branch, start_run
from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.critical import Critical
from jaxpop.bifurcation.crossing import guess_from_multiplier
from jaxpop.bifurcation.curves.continuation import persists
from jaxpop.bifurcation.curves.curve_set import CurveSet
from jaxpop.bifurcation.curves.plane import CurvePoint
from jaxpop.bifurcation.curves.special_points import next_multiplier, normal_forms_at
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import count_of, dot, extended, joined, norm, take
from jaxpop.bifurcation.numerics.jets import MatrixJet

#: The step from a point to those beside it, and as a share of the picture, how far a seed may be.
_BESIDE, _NEAR = 0.02, 0.1
#: At a point that matters, the multipliers that are not critical are within this of the circle.
_STABLE = 1e-2
_STEPS, _MOST_ATTEMPTS = 4, 60
_DOUBLE_MULTIPLIERS = ("1:1", "1:2", "Bogdanov–Takens")


def special_points_of(plane: ScanPlane, curves: CurveSet) -> CurveSet:
    """Return the points from which curves may leave, if the cycle is otherwise stable there."""
    events = ("double", "criticality", *_DOUBLE_MULTIPLIERS)
    points = curves.rows(np.flatnonzero(np.isin(curves.event, events)))
    return points.rows(np.flatnonzero(_is_stable(plane, points.points)))


def same_cycles(plane: ScanPlane, special: CurveSet) -> Iterator[CurvePoint]:
    """Yield seeds of the curves on which the other critical multiplier stays critical."""
    kind = special.points.kind
    is_smooth = kind != Bifurcation.BORDER_COLLISION
    if count_of(points := take(special.points, is_smooth & (special.event == "double"))):
        # Where branches cross, the other curve's equations are singular at the point itself.
        points = joined(
            [points, _beside(plane, take(points, points.kind == Bifurcation.TRANSCRITICAL))]
        )
        mu = next_multiplier(points.kind, normal_forms_at(plane, points))
        is_growth = (mu.imag == 0) & (mu.real > 0)
        kinds = np.select(
            [mu.imag != 0, is_growth],
            [Bifurcation.NEIMARK_SACKER, Bifurcation.FOLD],
            Bifurcation.FLIP,
        )
        yield _with_multiplier(plane, points, mu, kinds)
        crossing = np.full(is_growth.sum(), Bifurcation.TRANSCRITICAL)
        yield _with_multiplier(plane, take(points, is_growth), mu[is_growth], crossing)
    is_double, is_pair = (
        np.isin(special.event, _DOUBLE_MULTIPLIERS),
        kind == Bifurcation.NEIMARK_SACKER,
    )
    mu = np.where(special.event == "1:2", -1.0, 1.0)
    real = np.where(mu < 0, Bifurcation.FLIP, Bifurcation.FOLD)
    yield _with_multiplier(plane, *take((special.points, mu, real), is_double & is_pair))
    if (is_due := is_double & is_smooth & ~is_pair).any():
        pairs = _beside(plane, _with_pair(plane, *take((special.points, mu), is_due)))
        yield take(pairs, np.abs(pairs.critical.pair_sum) < 2)


def borders_met(plane: ScanPlane, curves: CurveSet) -> Iterator[CurvePoint]:
    """Yield seeds of the collision curves on which smooth ones end."""
    is_smooth = curves.kinds != Bifurcation.BORDER_COLLISION
    which, sides = np.nonzero((curves.ends == "border collision") & is_smooth[:, None])
    ends = take(curves.points, curves.firsts[which] + sides * (curves.counts[which] - 1))
    ends, sides = take((ends, sides), _is_stable(plane, ends))
    if not (len(sides) and plane.family.has_switches):
        return
    onward = plane.unit_tangent(ends) * (2 * sides[:, None] - 1)
    border = nearest_border(
        plane.family, plane.defining_system(ends).base_point(ends.critical), onward
    )
    guess = ends._replace(scale=np.hstack([border.scale, ends.scale[:, -2:]]))
    kind = np.full(len(sides), Bifurcation.BORDER_COLLISION)
    seeds = _beside(plane, _solved(plane, *take((guess, border.guess, kind), border.is_near)))
    yield take(seeds, _is_stable(plane, seeds) & ~persists(plane, seeds))


def born_cycles(plane: ScanPlane, special: CurveSet, longest: int) -> Iterator[CurvePoint]:
    """Yield seeds of the curves of doubled cycles, and of the branches that cross."""
    points = take(special.points, special.event != plane.family.double_one_name)
    is_flip = (points.kind == Bifurcation.FLIP) & (2 * points.period <= longest)
    is_crossing = points.kind == Bifurcation.TRANSCRITICAL
    for is_due, times, sides in ((is_flip, 2, [1]), (is_crossing, 1, [1, -1])):
        if count_of(beside := _beside(plane, take(points, is_due))):
            path, scale = _across(plane, beside)
            path = path._replace(period=times * path.period)
            for side in sides:
                born = switching.along_eigenvector(plane.family, path, beside.critical, scale, side)
                yield first_bifurcations(plane, born, beside.critical)


def born_limit_cycles(plane: ScanPlane, special: CurveSet) -> tuple[Departures, Critical] | None:
    """Return the limit cycles that are born beside the special points of Hopf curves."""
    is_due = (special.points.kind == Bifurcation.NEIMARK_SACKER) & np.isin(
        special.event, ["double", "criticality"]
    )
    if not count_of(beside := _beside(plane, take(special.points, is_due))):
        return None
    family, (path, scale) = plane.family, _across(plane, beside)
    born = switching.oscillating(switching.Flows(family), family, path, beside.critical, scale)
    return born, beside.critical


def first_bifurcations(plane: ScanPlane, born: Departures, origin: Critical) -> CurvePoint:
    family, path, point, found, _ = born
    found = found & ~family.is_infeasible(point.position[:, :-1], point.scale[:, :-1])
    run = continue_branch(family, path, start_run(family, point, found), _MOST_ATTEMPTS)[0]
    rows, crossing = located(family, path, run)
    seeds, found = as_seeds(plane, crossing, np.argmin(path.axis[rows] @ plane.axes.T, axis=1))
    here, there = (plane.to_picture(plane.parameters(each)) for each in (origin, seeds.critical))
    return take(seeds, found & (norm(there - here[rows]) < _NEAR))


def _across(plane: ScanPlane, points: CurvePoint) -> tuple[ParameterPath, np.ndarray]:
    """Return short paths along the axis that crosses each curve more squarely."""
    which = np.abs(plane.unit_tangent(points)[:, -2:]).argmin(axis=1)
    axis, unit = plane.axes[which], points.scale[np.arange(len(which)), which - 2]
    value, (low, high) = dot(points.critical.values, axis), plane.bounds[which].T
    low, high = np.maximum(low, value - _NEAR * unit), np.minimum(high, value + _NEAR * unit)
    others, steps = points.critical.values * (1 - axis), np.full(len(which), _STEPS)
    path = ParameterPath(others, axis, low, high, points.period, steps)
    return path, extended(points.scale[:, :-2], unit)


def _beside(plane: ScanPlane, points: CurvePoint) -> CurvePoint:
    """Return the points a short step to each side, within the picture."""
    both = joined([points, points.reversed()])
    if not count_of(both):
        return both
    beside, found = plane.step(both, np.full(count_of(both), _BESIDE))
    return take(beside, found & plane.contains(plane.parameters(beside.critical)))


def _is_stable(plane: ScanPlane, points: CurvePoint) -> np.ndarray:
    if not count_of(points):
        return np.zeros(0, bool)
    is_stable = np.abs(normal_forms_at(plane, points).multipliers[:, 0]) < 1 + _STABLE
    return is_stable & ~plane.check_orbit(points)[0]


def _with_multiplier(
    plane: ScanPlane, points: CurvePoint, mu: np.ndarray, kind: np.ndarray
) -> CurvePoint:
    if not len(mu):
        return points
    base = plane.defining_system(points).base_point(points.critical)
    guess = guess_from_multiplier(plane.family, base, mu, kind == Bifurcation.NEIMARK_SACKER)
    # A special point is found only between two others.
    return _beside(plane, _solved(plane, points, guess, kind))


def _with_pair(plane: ScanPlane, points: CurvePoint, mu: np.ndarray) -> CurvePoint:
    """Solve for a pair on the circle, from the invariant plane of a double multiplier."""
    base = plane.defining_system(points).base_point(points.critical)
    if not isinstance(jet := plane.family.jet(base), MatrixJet):
        return take(points, slice(0))
    matrix = np.nan_to_num(jet.jacobian[:, : plane.family.size])
    shifted = matrix - mu[:, None, None] * np.eye(plane.family.size)
    basis = np.linalg.svd(shifted @ shifted)[0].mT[:, -2:]
    guess = points.critical._replace(
        basis=basis * base.scale[:, None], block=basis @ matrix @ basis.mT
    )
    return _solved(plane, points, guess, np.full(len(mu), Bifurcation.NEIMARK_SACKER))


def _solved(plane: ScanPlane, near: CurvePoint, guess: Critical, kind: np.ndarray) -> CurvePoint:
    """Solve with each parameter fixed in turn, since the new curve may run along either."""
    start = CurvePoint.guess(guess, near.scale, kind, near.period, near.tolerance)
    if not len(kind):
        return start
    start, fixed = joined([start, start]), np.repeat([0, 1], len(kind))
    start.tangent.values[:] = plane.axes[fixed]
    points, found = plane.solve(start, plane.along_axis(fixed))
    found &= plane.contains(plane.parameters(points.critical))
    found &= norm(plane.offset(start, points)) < _NEAR
    found[len(kind) :] &= ~found[: len(kind)]
    return take(points, found)
