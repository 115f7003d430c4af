"""Tracing a curve of bifurcations from one of its points to its ends."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.bifurcation import events
from jaxpop.bifurcation.compiling import is_traced
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.problem import check_one_number, ends, step_count
from jaxpop.bifurcation.result import Threshold
from jaxpop.bifurcation.tracer import Node, Plane, turned_round
from jaxpop.systems.entries import whole_of
from jaxpop.systems.names import check_identifier, unknown_name

_ESCAPE = 1e3  # growth of the state or of a parameter at which a curve counts as unbounded
_SPARE_NODES = 2000


class Curve(NamedTuple):
    nodes: list[Node]
    #: Why the curve stops at its first node, and at its last.
    ends: tuple[str, str]


def plane_of(threshold: Threshold, name: str, span: Any, within: Any, steps: Any) -> Plane:
    """Check the arguments that `follow` and `tongue` share."""
    if not isinstance(threshold, Threshold):
        raise TypeError(f"expected a result of jp.threshold, not a {type(threshold).__name__}")
    if is_traced((threshold, span, within)):
        raise TypeError("a curve cannot be followed under jit, vmap or grad; call this plainly")
    if np.ndim(threshold.value):
        raise ValueError(
            "this is a batch of thresholds; pick one with jax.tree.map(lambda a: a[0], batch)"
        )
    if threshold.kind == Bifurcation.NONE:
        raise ValueError("no threshold was found here; call jp.threshold plainly to see why")
    family, first = threshold._family, threshold.name
    check_identifier("parameter", whole_of(name))
    check_one_number(name, family.free.shapes.get(name, ()))
    name = family.free.spelt(name)
    if name == first:
        raise ValueError(f"the threshold is already in {name!r}; name a second parameter")
    if name not in family.names and whole_of(name) in family.derived:
        raise ValueError(
            f"{name!r} is derived from other parameters; follow one of those, or give {name!r} "
            "a number in the `params` of jp.threshold"
        )
    if name not in family.names:
        raise ValueError(unknown_name("parameter", name, family.free.shapes, family.model.name))
    limits = (-np.inf, np.inf) if within is None else sorted(ends(first, within))
    if not limits[0] <= threshold.value <= limits[1]:
        raise ValueError(
            f"`within` bounds {first!r}, and leaves out the threshold {threshold.value:g}; widen it"
        )
    bounds = np.array([limits, sorted(ends(name, span))])
    kind, period = int(threshold._frame.kind), int(threshold._frame.period)
    steps = step_count(family, steps)
    return Plane(family, (first, name), bounds, kind, period, steps, family.tolerance)


def whole_curve(plane: Plane, threshold: Threshold) -> Curve:
    """The curve through a threshold, running the way that the second parameter rises there."""
    origin = _inside(plane, _origin(plane, threshold))
    ahead, last = trace(plane, origin)
    if last == "closed":
        return Curve(ahead, (last, last))
    behind, first = trace(plane, turned_round(origin))
    return Curve([*map(turned_round, behind[:0:-1]), *ahead], (first, last))


def trace(plane: Plane, origin: Node) -> tuple[list[Node], str]:
    """Nodes from `origin` on, the way that it heads, and why they stop."""
    nodes, node, length = [origin], origin, plane.longest / 8
    limit = _ESCAPE * origin.scale
    limit[-2:] = np.where(np.isfinite(plane.bounds[:, 0]), np.inf, limit[-2:])
    while len(nodes) < 20 * plane.steps + _SPARE_NODES:
        if (advanced := plane.advance(node, length)) is None:
            return nodes, "lost"
        following, length, is_last = advanced
        if following is node:
            return nodes, "range"
        if plane.stops_at_zero and plane.is_negative(following):
            if length < plane.family.bracket:
                return nodes, "negative"
            length /= 4
            continue
        end = events.ending(plane, node, following)
        is_closed = len(nodes) > 3 and _passes(plane, node, origin, length)
        following = origin if is_closed else end or following
        nodes += [*events.between(plane, node, following), following]
        if is_closed or end or is_last:
            return nodes, "closed" if is_closed else end.event if end else "range"
        if np.any(following.scale > limit):
            return nodes, "unbounded"
        node, length = following, min(1.5 * length, plane.longest)
    return nodes, "too long"


def _origin(plane: Plane, threshold: Threshold) -> Node:
    frame, critical = jax.tree.map(np.asarray, (threshold._frame, threshold._critical))
    critical = jax.tree.map(lambda part: part.astype(float), critical)
    second, width = abs(plane.place(critical)[-1]), np.ptp(plane.bounds[1])
    units = [np.abs(frame.axes).max(), max(second, 1e-2 * width) if second else width]
    scale = np.append(frame.scale, units)
    origin = plane.solve(critical, scale, np.eye(1, len(scale), len(scale) - 1)[0])
    if origin is None:
        raise ValueError(
            f"the threshold is a singular point of its curve in {plane.names[1]!r}, or changing "
            "that parameter destroys it; start from another value of it"
        )
    return origin


def _inside(plane: Plane, origin: Node) -> Node:
    """A threshold that lies outside the range is first followed to its nearer end."""
    value, (low, high) = plane.place(origin.critical)[-1], plane.bounds[1]
    if low <= value <= high:
        return origin
    is_below = value < low
    way = (value - (high - low), low) if is_below else (high, value + (high - low))
    approach = dataclasses.replace(plane, bounds=np.array([plane.bounds[0], way]))
    nodes, _ = trace(approach, origin if is_below else turned_round(origin))
    reached = plane.place(nodes[-1].critical)[-2:]
    if not plane.contains(reached, 1e-9 * origin.scale[-2:]):
        name = plane.names[1]
        raise ValueError(
            f"the curve through the threshold at {name} = {value:g} does not reach the range "
            f"({low:g}, {high:g}); widen the range, or find a threshold inside it"
        )
    return nodes[-1] if is_below else turned_round(nodes[-1])


def _passes(plane: Plane, node: Node, origin: Node, length: float) -> bool:
    """Whether the step from `node` goes through `origin`, and the same way."""
    offset, heading = plane.offset(node, origin), plane.heading(node)
    along = offset @ heading
    is_on_the_way = np.linalg.norm(offset - along * heading) < 0.2 * along <= 0.2 * length
    return bool(is_on_the_way and plane.place(origin.tangent) / node.scale @ heading > 0)
