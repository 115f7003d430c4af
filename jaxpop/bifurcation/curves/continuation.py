"""Pseudo-arclength continuation of bifurcations in two parameters, many curves side by side."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.collision import multipliers_beside, switches_near
from jaxpop.bifurcation.curves.curve_set import KINK, CurveSet, labels
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics import jets
from jaxpop.bifurcation.numerics.batches import choose, copied, dot, joined, norm, put, take
from jaxpop.bifurcation.numerics.iteration import continued
from jaxpop.bifurcation.numerics.step_control import StepControl

_SHORTEST = 1e-8  # a step, relative to the state and the parameters
_UNBOUNDED = 1e3  # growth of the state or of a parameter at which a curve counts as unbounded
#: A smooth Jacobian changes alike on both sides of a point. At a kink, one side this much more.
_JUMP = 5.0
_SHRUNK = 0.05  # the share of its first speed at which a limit cycle is all but a point
#: A fold that is this share of its greatest distance from a branch point has come to one.
_BRANCHING = 1e-2
#: Failed steps count too, so that every curve ends in bounded time.
_ATTEMPTS_PER_POINT = 2


class _CurveStart(NamedTuple):
    origin: CurvePoint
    stops_at_zero: np.ndarray


class _CurveRun(NamedTuple):
    point: CurvePoint
    #: The length of the next step.
    length: np.ndarray
    #: The length that served before steps began to fail.
    usual_length: np.ndarray
    #: How far the cycle is from repeating in a part of its period.
    repeat_distance: np.ndarray
    #: How many steps have been accepted.
    accepted: np.ndarray
    #: Why the curve has ended, or "".
    end: np.ndarray


def continue_both_ways(
    plane: Plane, origins: CurvePoint, stops_at_zero: np.ndarray | bool = True
) -> CurveSet:
    """Return the whole curve through each origin, oriented along its tangent."""
    count = len(origins.kind)
    stops = np.tile(np.broadcast_to(stops_at_zero, count), 2)
    halves = continue_curves(plane, joined([origins, origins.reversed()]), stops)
    ahead, behind = halves.only(np.arange(count)), halves.only(count + np.arange(count))
    is_closed = ahead.ends[:, 1] == "closed"
    is_kept = ~is_closed[behind.owner]
    is_kept[behind.firsts] = False
    behind.ends[is_closed] = "closed"
    return behind.rows(np.flatnonzero(is_kept)).backwards().followed_by(ahead)


def continue_curves(
    plane: Plane, origins: CurvePoint, stops_at_zero: np.ndarray | bool = True
) -> CurveSet:
    """Continue from each origin along its tangent.

    A Neimark–Sacker curve that ends in "1:1" or "1:2" has its last point just past that resonance.
    """
    count = len(origins.kind)
    given = _CurveStart(origins, np.broadcast_to(stops_at_zero, count))

    def attempt(
        given: _CurveStart, run: _CurveRun
    ) -> tuple[_CurveRun, tuple[CurvePoint, np.ndarray], np.ndarray]:
        following, has_crossed_kink = _attempt_step(plane, given, run)
        return following, (following.point, has_crossed_kink), following.accepted > run.accepted

    length = np.full(count, plane.longest / 8)
    start = _CurveRun(
        origins, length, length, plane.check_orbit(origins)[1], np.zeros(count, int), labels(count)
    )
    first, most = (origins, np.zeros(count, bool)), _ATTEMPTS_PER_POINT * plane.most_points
    last, owner, (points, has_crossed_kink) = continued(
        attempt, lambda run: run.end == "", given, start, first, most
    )
    end = last.end
    if plane.family.can_shrink:
        # A section loses a cycle that shrinks onto an equilibrium.
        was, now = (
            plane.family.speed(*n.critical[:2], last.point.scale[:, :-2])
            for n in (origins, last.point)
        )
        end[np.isin(end, ["lost", "border collision"]) & (now < _SHRUNK * was)] = "merged"
    if (is_lost := end == "lost").any() and plane.family.has_switches:
        before, after = (_switches_near(plane, take(n, is_lost)) for n in (origins, last.point))
        end[np.flatnonzero(is_lost)[after > before]] = "border collision"
    ends = np.stack([labels(count), np.where(end == "", "too long", end)], axis=1)
    events = np.where(has_crossed_kink, KINK, labels(len(owner)))
    return _until_merged(plane, CurveSet(points, owner, events, ends))


def _until_merged(plane: Plane, curves: CurveSet) -> CurveSet:
    """End each fold where it joins the curve that it was born on, which solves it too."""
    if not len(rows := np.flatnonzero(curves.points.kind == Bifurcation.FOLD)):
        return curves
    distance = np.ones(len(curves.owner))
    distance[rows] = plane.distance_from_branching(take(curves.points, rows))
    usual = np.concatenate(list(map(np.maximum.accumulate, np.split(distance, curves.firsts[1:]))))
    is_branching = distance < np.minimum(_BRANCHING * usual, 10 * plane.family.bracket)
    # A curve that only passes through such a point has no two of them in a row.
    is_branching[:-1] &= is_branching[1:] | (np.diff(curves.owner) != 0)
    so_far = np.cumsum(is_branching)
    is_past = so_far > so_far[curves.firsts][curves.owner]
    curves.ends[curves.owner[is_past], 1] = "merged"
    return curves.rows(np.flatnonzero(~is_past))


def _attempt_step(plane: Plane, given: _CurveStart, run: _CurveRun) -> tuple[_CurveRun, np.ndarray]:
    """Try one predictor–corrector step on each curve, and return also whether it crossed a kink."""
    # Predict and correct.
    point, bracket, direction = run.point, plane.family.bracket, plane.unit_tangent(run.point)
    control = StepControl(plane.longest, stretch=1.05, least_cosine=0.99, corner=bracket)
    speeds = plane.parameters(point.tangent)
    to_bounds = np.where(speeds > 0, *plane.bounds.T[::-1]) - plane.parameters(point.critical)
    length, longest, remaining, nearest, is_last = control.planned(
        run.length, speeds, point.scale[:, -2:], to_bounds, plane.longest_moves(point)
    )
    landing = plane.along_axis(nearest) * np.sign(direction)
    following, found = plane.step(point, length, choose(is_last, landing, direction))
    if not plane.family.can_flip:
        # A step that passes the multiplier −1 has overshot.
        found &= following.critical.pair_sum > -2

    # Accept or reject.
    is_smooth = _is_smooth(plane, control, point, following, length)
    is_valid = found & _is_inside(plane, following) & (remaining >= _SHORTEST)
    is_valid &= is_smooth | control.is_at_corner(length, plane.offset(point, following))
    is_kink, has_crossed_kink = np.zeros((2, len(found)), bool)
    is_stuck = ~is_valid & (length < bracket) & (remaining >= _SHORTEST)
    if len(rows := np.flatnonzero(is_stuck & (point.kind != Bifurcation.BORDER_COLLISION))):
        is_kink[rows] = _is_at_a_kink(plane, take(point, rows))
    if len(rows := np.flatnonzero(is_kink)):
        lengths = np.minimum(np.minimum(run.usual_length, longest), remaining / 2)[rows]
        beyond, has_crossed_kink[rows] = _step_over_kink(plane, take(point, rows), lengths)
        put(following := copied(following), rows, beyond)
        is_valid, is_last = is_valid | has_crossed_kink, is_last & ~has_crossed_kink

    candidate = choose(is_valid, following, point)
    is_negative, repeat_distance = plane.check_orbit(candidate)
    is_infeasible = is_valid & is_negative & given.stops_at_zero
    is_harmless = is_valid & persists(plane, candidate)
    is_accepted = is_valid & ~is_infeasible & ~is_harmless
    is_closed = is_accepted & (run.accepted >= 3) & _passes(plane, point, given.origin, length)

    # Control the step size.
    # Where its points merge a cycle's curve turns back on itself, so steps stop short of that.
    closing = run.repeat_distance - repeat_distance
    reach = np.where(closing > 0, length * repeat_distance / closing, np.inf)
    usual_length = np.where(
        is_accepted, np.maximum(length, 0.9 * run.usual_length), run.usual_length
    )
    grown = np.minimum(np.where(is_smooth, 1.5 * length, usual_length), 0.6 * reach)
    length_next = np.where(is_accepted, grown, length * np.where(found & ~is_infeasible, 0.5, 0.25))

    # End the curves that can go no further.
    pair_sum = following.critical.pair_sum
    is_pair = is_accepted & (point.kind == Bifurcation.NEIMARK_SACKER)
    is_free = np.append(np.ones(plane.family.size, bool), np.isinf(plane.bounds[:, 0]))
    has_escaped = np.any(is_free & (following.scale > _UNBOUNDED * given.origin.scale), axis=1)
    # Later lines overrule earlier ones.
    end = labels(len(found))
    end[~(length_next >= _SHORTEST)] = "lost"
    end[~(length_next >= _SHORTEST) & (run.repeat_distance < 100 * bracket)] = "merged"
    end[is_kink & ~has_crossed_kink] = "border collision"
    end[is_infeasible & (length < bracket)] = "negative"
    end[is_harmless & (length < bracket)] = "persists"
    end[run.accepted >= plane.most_points] = "too long"
    end[is_accepted & has_escaped] = "unbounded"
    end[is_accepted & (repeat_distance < 10 * bracket) & (reach < 100 * bracket)] = "merged"
    end[(is_accepted & is_last) | (remaining < _SHORTEST)] = "range"
    end[is_pair & (pair_sum >= 2 + plane.family.double_one_margin)] = "1:1"
    end[is_pair & (pair_sum <= -2)] = "1:2"
    end[is_closed] = "closed"
    following = choose(is_closed, given.origin, following)
    # The phase may have drifted to where the fold's own term cancels the regularisation.
    is_cancelling = point.is_regularised & (np.abs(point.regularisation) < 100 * plane.resolution)
    point = point._replace(
        regularisation=np.where(is_cancelling, 10 * point.regularisation, point.regularisation)
    )
    point, repeat_distance = choose(
        is_accepted, (following, repeat_distance), (point, run.repeat_distance)
    )
    accepted = run.accepted + is_accepted
    run = _CurveRun(point, length_next, usual_length, repeat_distance, accepted, end)
    return run, has_crossed_kink


def persists(plane: Plane, points: CurvePoint) -> np.ndarray:
    """Return whether each is a border collision that leaves its cycle stable on both sides."""
    is_harmless = points.kind == Bifurcation.BORDER_COLLISION
    if is_harmless.any():
        points = take(points, is_harmless)
        own, far = multipliers_beside(plane.family, plane.defining_system(points), points.critical)
        is_harmless[np.flatnonzero(is_harmless)] = np.maximum(abs(own), abs(far))[:, 0] < 1
    return is_harmless


def _switches_near(plane: Plane, points: CurvePoint) -> np.ndarray:
    base = plane.defining_system(points).base_point(points.critical)
    return switches_near(plane.family, base, 10 * plane.family.bracket)


def _is_smooth(
    plane: Plane, control: StepControl, point: CurvePoint, following: CurvePoint, length: np.ndarray
) -> np.ndarray:
    """Return whether a step is smooth, apart from the drift of a regularised phase."""
    direction, turned = plane.unit_tangent(point), plane.position(following.tangent) / point.scale
    correction = plane.offset(point, following) - length[:, None] * direction
    is_near = norm(correction) < plane.longest / 2
    if (is_regularised := point.is_regularised | following.is_regularised).any():
        # A regularised phase drifts towards the fold's own, however short the step.
        v = np.pad(point.critical.basis[:, 0], ((0, 0), (0, 2))) / point.scale
        v *= (is_regularised / norm(v))[:, None]
        direction, turned, correction = (
            u - dot(u, v)[:, None] * v for u in (direction, turned, correction)
        )
    return is_near & control.is_smooth(length, correction, direction, turned)


def _is_inside(plane: Plane, point: CurvePoint) -> np.ndarray:
    parameters = plane.parameters(point.critical)
    return plane.contains(parameters, 1e-12 * np.maximum(point.scale[:, -2:], np.abs(parameters)))


def _is_at_a_kink(plane: Plane, point: CurvePoint) -> np.ndarray:
    """Return whether the model's Jacobian jumps close to these points."""
    family, slopes = plane.family, []
    generic = np.append(1 + np.cos(np.arange(family.size) ** 2) / 2, [0.3, 0.7])[None, None]
    for length in (-2, 0, 2):
        beside = point.predicted(np.full(len(point.kind), length * family.bracket))
        base = plane.defining_system(beside).base_point(beside.critical)
        slopes.append(jets.first_derivatives(family.derivatives, base, generic)[1][:, 0])
    changes = family.step_time * norm(np.diff(slopes, axis=0))
    return changes.max(axis=0) > _JUMP * changes.min(axis=0) + 100 * point.tolerance


def _step_over_kink(
    plane: Plane, point: CurvePoint, lengths: np.ndarray
) -> tuple[CurvePoint, np.ndarray]:
    """Step over a kink, where the multipliers jump, if the curve jumps only a little with them."""
    beyond, found = plane.step(point, lengths)
    is_near = norm(plane.offset(point, beyond)) < 2 * lengths
    is_long = lengths > 4 * plane.family.bracket
    return beyond, found & is_near & is_long & _is_inside(plane, beyond)


def _passes(plane: Plane, point: CurvePoint, origin: CurvePoint, length: np.ndarray) -> np.ndarray:
    """Return whether the step from `point` goes through `origin`, in the same direction."""
    offset, direction = plane.offset(point, origin), plane.unit_tangent(point)
    along = dot(offset, direction)
    is_on_the_way = (norm(offset - along[:, None] * direction) < 0.2 * along) & (along <= length)
    return is_on_the_way & (dot(plane.position(origin.tangent) / point.scale, direction) > 0)
