"""Continuing curves of bifurcations by pseudo-arclength, each with its own step, side by side."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.curves.bundle import KINK, Bundle, words
from jaxpop.bifurcation.curves.plane import Node, Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics import jets
from jaxpop.bifurcation.numerics.batches import choose, copied, dot, joined, norm, put, take
from jaxpop.bifurcation.numerics.iteration import MOST_CORRECTION, continued, up_to_the_end

_SHORTEST = 1e-8  # a step, relative to the state and the parameters
_STRAIGHT = 0.99  # the least cosine between successive tangents
_ESCAPE = 1e3  # growth of the state or of a parameter at which a curve counts as unbounded
#: A smooth Jacobian changes alike on both sides of a point. At a kink, one side this much more.
_JUMP = 5.0
_SHRUNK = 0.05  # the share of its first speed at which a limit cycle is all but a point
#: Failed steps count too, so that no curve can crawl.
_ATTEMPTS_PER_NODE = 2


class _Course(NamedTuple):
    origin: Node
    stops_at_zero: np.ndarray


class _Head(NamedTuple):
    node: Node
    #: Of the next step.
    length: np.ndarray
    #: The length that served before steps began to fail.
    stride: np.ndarray
    #: How far the cycle is from repeating in a part of its period.
    spread: np.ndarray
    taken: np.ndarray
    end: np.ndarray


def both_ways(plane: Plane, origins: Node, stops_at_zero: np.ndarray | bool = True) -> Bundle:
    """The whole curve through each origin, running the way that it heads."""
    count = len(origins.kind)
    stops = np.tile(np.broadcast_to(stops_at_zero, count), 2)
    halves = trace(plane, joined([origins, origins.turned_round()]), stops)
    ahead, behind = halves.only(np.arange(count)), halves.only(count + np.arange(count))
    is_closed = ahead.ends[:, 1] == "closed"
    is_kept = ~is_closed[behind.owner]
    is_kept[behind.firsts] = False
    behind.ends[is_closed] = "closed"
    return behind.rows(np.flatnonzero(is_kept)).backwards().followed_by(ahead)


def trace(plane: Plane, origins: Node, stops_at_zero: np.ndarray | bool = True) -> Bundle:
    """From each origin on, the way that it heads.

    A Neimark–Sacker curve that ends in "1:1" or "1:2" has its last node just past that point.
    """
    count = len(origins.kind)
    course = _Course(origins, np.broadcast_to(stops_at_zero, count))

    def attempt(course: _Course, head: _Head) -> tuple[_Head, tuple[Node, np.ndarray], np.ndarray]:
        following, has_leapt = _attempt(plane, course, head)
        return following, (following.node, has_leapt), following.taken > head.taken

    length = np.full(count, plane.longest / 8)
    start = _Head(
        origins, length, length, plane.tour(origins)[1], np.zeros(count, int), words(count)
    )
    first, most = (origins, np.zeros(count, bool)), _ATTEMPTS_PER_NODE * plane.most_nodes
    last, owner, (nodes, has_leapt) = continued(
        attempt, lambda head: head.end == "", course, start, first, most
    )
    end = last.end
    if plane.family.can_shrink:
        # A section loses a cycle that shrinks onto an equilibrium.
        was, now = (
            plane.family.speed(*n.critical[:2], last.node.scale[:, :-2])
            for n in (origins, last.node)
        )
        end[np.isin(end, ["lost", "border collision"]) & (now < _SHRUNK * was)] = "merged"
    ends = np.stack([words(count), np.where(end == "", "too long", end)], axis=1)
    return Bundle(nodes, owner, np.where(has_leapt, KINK, words(len(owner))), ends)


def _attempt(plane: Plane, course: _Course, head: _Head) -> tuple[_Head, np.ndarray]:
    """One step for each curve, and whether that leapt over a kink."""
    node, bracket, heading = head.node, plane.family.bracket, plane.heading(head.node)
    speeds = plane.parameters(node.tangent)
    rooms = np.where(speeds > 0, *plane.bounds.T[::-1]) - plane.parameters(node.critical)
    rooms = np.where(np.abs(heading[:, -2:]) > 1e-12, np.abs(rooms / speeds), np.inf)
    room, nearest = rooms.min(axis=1), rooms.argmin(axis=1)
    longest = np.minimum((plane.strides(node) / np.abs(speeds)).min(axis=1), plane.longest)
    length, is_last = up_to_the_end(np.minimum(head.length, longest), room, 1.05)
    landing = plane.along_axis(nearest) * np.sign(heading)
    following, found = plane.step(node, length, choose(is_last, landing, heading))
    if not plane.family.can_flip:
        # A step that passes the multiplier −1 has overshot.
        found &= following.critical.pair_sum > -2

    offset, is_smooth = plane.offset(node, following), _is_smooth(plane, node, following, length)
    # No step is short enough to make a corner look smooth.
    is_corner = ~is_smooth & (length < bracket) & (norm(offset) < 10 * bracket)
    is_sound = found & _is_inside(plane, following) & (is_smooth | is_corner) & (room >= _SHORTEST)
    is_kink, has_leapt = np.zeros((2, len(found)), bool)
    if len(rows := np.flatnonzero(~is_sound & (length < bracket) & (room >= _SHORTEST))):
        is_kink[rows] = _is_at_a_kink(plane, take(node, rows))
    if len(rows := np.flatnonzero(is_kink)):
        lengths = np.minimum(np.minimum(head.stride, longest), room / 2)[rows]
        beyond, has_leapt[rows] = _leap(plane, take(node, rows), lengths)
        put(following := copied(following), rows, beyond)
        is_sound, is_last = is_sound | has_leapt, is_last & ~has_leapt

    is_negative, spread = plane.tour(choose(is_sound, following, node))
    is_barred = is_sound & is_negative & course.stops_at_zero
    is_taken = is_sound & ~is_barred
    is_closed = is_taken & (head.taken >= 3) & _passes(plane, node, course.origin, length)
    # Where its points merge a cycle's curve turns back on itself, so steps stop short of that.
    reach = np.where(spread < head.spread, length * spread / (head.spread - spread), np.inf)
    stride = np.where(is_taken, np.maximum(length, 0.9 * head.stride), head.stride)
    grown = np.minimum(np.where(is_smooth, 1.5 * length, stride), 0.6 * reach)
    length_next = np.where(is_taken, grown, length * np.where(found & ~is_barred, 0.5, 0.25))

    pair_sum = following.critical.pair_sum
    is_pair = is_taken & (node.kind == Bifurcation.NEIMARK_SACKER)
    is_free = np.append(np.ones(plane.family.size, bool), np.isinf(plane.bounds[:, 0]))
    has_escaped = np.any(is_free & (following.scale > _ESCAPE * course.origin.scale), axis=1)
    # Later lines overrule earlier ones.
    end = words(len(found))
    end[~(length_next >= _SHORTEST)] = "lost"
    end[~(length_next >= _SHORTEST) & (head.spread < 100 * bracket)] = "merged"
    end[is_kink & ~has_leapt] = "border collision"
    end[is_barred & (length < bracket)] = "negative"
    end[head.taken >= plane.most_nodes] = "too long"
    end[is_taken & has_escaped] = "unbounded"
    end[is_taken & (spread < 10 * bracket) & (reach < 100 * bracket)] = "merged"
    end[(is_taken & is_last) | (room < _SHORTEST)] = "range"
    end[is_pair & (pair_sum >= 2 + plane.family.double_one_margin)] = "1:1"
    end[is_pair & (pair_sum <= -2)] = "1:2"
    end[is_closed] = "closed"
    following = choose(is_closed, course.origin, following)
    # A held phase may have crept to where the fold's own grip cancels the hold. A firmer one helps.
    is_slipping = node.is_held & (np.abs(node.hold) < 100 * plane.resolution)
    node = node._replace(hold=np.where(is_slipping, 10 * node.hold, node.hold))
    node, spread = choose(is_taken, (following, spread), (node, head.spread))
    return _Head(node, length_next, stride, spread, head.taken + is_taken, end), has_leapt


def _is_smooth(plane: Plane, node: Node, following: Node, length: np.ndarray) -> np.ndarray:
    """Whether the step went where it was aimed, and the curve has hardly turned."""
    heading, turned = plane.heading(node), plane.place(following.tangent) / node.scale
    miss = plane.offset(node, following) - length[:, None] * heading
    is_near = norm(miss) < plane.longest / 2
    if (is_held := node.is_held | following.is_held).any():
        # A phase that is held creeps towards the fold's own, however short the step.
        v = np.pad(node.critical.basis[:, 0], ((0, 0), (0, 2))) / node.scale
        v *= (is_held / norm(v))[:, None]
        heading, turned, miss = (u - dot(u, v)[:, None] * v for u in (heading, turned, miss))
    is_straight = dot(heading, turned) > _STRAIGHT * norm(heading) * norm(turned)
    return is_near & is_straight & (norm(miss) < MOST_CORRECTION * length)


def _is_inside(plane: Plane, node: Node) -> np.ndarray:
    parameters = plane.parameters(node.critical)
    return plane.contains(parameters, 1e-12 * np.maximum(node.scale[:, -2:], np.abs(parameters)))


def _is_at_a_kink(plane: Plane, node: Node) -> np.ndarray:
    """Whether the model's Jacobian jumps close to these nodes."""
    family, slopes = plane.family, []
    generic = np.append(1 + np.cos(np.arange(family.size) ** 2) / 2, [0.3, 0.7])[None, None]
    for length in (-2, 0, 2):
        beside = node.ahead(np.full(len(node.kind), length * family.bracket))
        site = plane.frame(beside).site(beside.critical)
        slopes.append(jets.pushed(family.derivatives, site, generic)[1][:, 0])
    changes = family.step_time * norm(np.diff(slopes, axis=0))
    return changes.max(axis=0) > _JUMP * changes.min(axis=0) + 100 * node.tolerance


def _leap(plane: Plane, node: Node, lengths: np.ndarray) -> tuple[Node, np.ndarray]:
    """At a kink the multipliers jump, and so does the curve. A small jump is crossed."""
    beyond, found = plane.step(node, lengths)
    is_near = norm(plane.offset(node, beyond)) < 2 * lengths
    return beyond, found & is_near & _is_inside(plane, beyond) & (
        lengths > 4 * plane.family.bracket
    )


def _passes(plane: Plane, node: Node, origin: Node, length: np.ndarray) -> np.ndarray:
    """Whether the step from `node` goes through `origin`, and the same way."""
    offset, heading = plane.offset(node, origin), plane.heading(node)
    along = dot(offset, heading)
    is_on_the_way = (norm(offset - along[:, None] * heading) < 0.2 * along) & (along <= length)
    return is_on_the_way & (dot(plane.place(origin.tangent) / node.scale, heading) > 0)
