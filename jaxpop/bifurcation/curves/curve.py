"""The curve through one threshold."""

import dataclasses

import jax
import numpy as np

from jaxpop.bifurcation.curves.continuation import continue_both_ways, continue_curves
from jaxpop.bifurcation.curves.curve_set import CurveSet
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import take
from jaxpop.bifurcation.problem import Span, check_one_number, ends, step_count
from jaxpop.bifurcation.result import Threshold
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.names import check_identifier, unknown_name
from jaxpop.jaxprs.callback import is_traced


def plane_of(
    threshold: Threshold, name: str, span: Span, within: Span | None, steps: int | None
) -> Plane:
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
    if threshold._family is None or threshold._seed is None:
        raise ValueError(
            "a threshold under random drivers has no curve; draw the zero contour of `invasion` or "
            "`lyapunov` in a scan"
        )
    if threshold._seed.kind == Bifurcation.NONE:
        raise ValueError(
            f"this {Bifurcation(int(threshold.kind)).label} point has no equations that could be "
            "continued; use jp.thresholds over the second parameter"
        )
    family, first = threshold._family.retimed(float(threshold._seed.step_time)), threshold.name
    check_identifier("parameter", whole_of(name))
    check_one_number(name, family.free.shapes.get(name, ()))
    name = family.free.spelt(name)
    if name == first:
        raise ValueError(f"the threshold is already in {name!r}; name a second parameter")
    if name not in family.names and whole_of(name) in family.compiled.derived:
        raise ValueError(
            f"{name!r} is derived from other parameters; follow one of those, or give {name!r} "
            "a number in the `params` of jp.threshold"
        )
    if name not in family.names:
        raise ValueError(unknown_name("parameter", name, family.free.shapes, family.model.name))
    if name in family.model._timing:
        raise ValueError(f"{name!r} sets when the drivers repeat, so no cycle can follow it")
    limits = (-np.inf, np.inf) if within is None else sorted(ends(first, within))
    if not limits[0] <= threshold.value <= limits[1]:
        raise ValueError(
            f"`within` bounds {first!r}, and leaves out the threshold {threshold.value:g}; widen it"
        )
    bounds = np.array([limits, sorted(ends(name, span))])
    return Plane(family.for_curves(), (first, name), bounds, step_count(family, steps))


def whole_curve(plane: Plane, threshold: Threshold) -> CurveSet:
    """Return the curve through a threshold, oriented so that the second parameter rises there."""
    return continue_both_ways(plane, _inside(plane, _origin(plane, threshold)))


def _origin(plane: Plane, threshold: Threshold) -> CurvePoint:
    kind, period, scale, critical, _ = jax.tree.map(lambda a: np.array(a)[None], threshold._seed)
    second, width = abs(plane.parameters(critical)[0, 1]), np.ptp(plane.bounds[1])
    scale = np.append(scale, max(second, 1e-2 * width) if second else width)[None]
    guess = CurvePoint.guess(critical, scale, kind, period, np.full(1, plane.family.tolerance))
    origin, found = plane.solve(guess, plane.along_axis(np.ones(1, int)))
    if not found[0]:
        raise ValueError(
            f"the threshold is a singular point of its curve in {plane.names[1]!r}, or changing "
            "that parameter destroys it; start from another value of it"
        )
    return origin


def _inside(plane: Plane, origin: CurvePoint) -> CurvePoint:
    """Continue a threshold that lies outside the range to its nearer end."""
    value, (low, high) = plane.parameters(origin.critical)[0, 1], plane.bounds[1]
    if low <= value <= high:
        return origin
    is_below = value < low
    way = (value - (high - low), low) if is_below else (high, value + (high - low))
    approach = dataclasses.replace(plane, bounds=np.array([plane.bounds[0], way]))
    last = take(continue_curves(approach, origin if is_below else origin.reversed()).points, [-1])
    if not plane.contains(plane.parameters(last.critical), 1e-9 * origin.scale[:, -2:])[0]:
        name = plane.names[1]
        raise ValueError(
            f"the curve through the threshold at {name} = {value:g} does not reach the range "
            f"({low:g}, {high:g}); widen the range, or find a threshold inside it"
        )
    return last if is_below else last.reversed()
