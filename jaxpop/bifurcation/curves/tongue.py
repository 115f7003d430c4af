"""The edges of an Arnold tongue."""

import json
import re
from fractions import Fraction

import numpy as np
import xarray as xr

from jaxpop.bifurcation.curves import special_points
from jaxpop.bifurcation.curves.curve import plane_of, whole_curve
from jaxpop.bifurcation.curves.curve_set import CurveSet
from jaxpop.bifurcation.curves.description import CURVE_NAMES, curve_dataset
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.curves.tongue_edges import NO_FOLDS, edges_from, tips_of
from jaxpop.bifurcation.datasets import check_names
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import norm, take
from jaxpop.bifurcation.problem import host_float64
from jaxpop.bifurcation.result import Threshold


def tongue(
    threshold: Threshold,
    rotation: str | Fraction,
    name: str,
    span: tuple[float, float],
    *,
    within: tuple[float, float] | None = None,
    steps: int | None = None,
) -> xr.Dataset:
    """Continue the two fold curves that bound a p/q tongue, from its tip on a Neimark–Sacker curve.

    Args:
        threshold: A Neimark–Sacker result of `jp.threshold`.
        rotation: The tongue, such as "2/9", with q at least 4. If the curve passes this rotation
            more than once, the tip nearest to the threshold is taken.
        name: The second parameter.
        span: Its range, `(low, high)`, for the tip and for the edges.
        within: A range for the threshold's own parameter, which is otherwise free.
        steps: As in `jp.follow`.

    Returns:
        A Dataset along `edge` (2) and `arc`, with the variables of `jp.follow`. `arc` 0 is the
        tip. An edge goes on where a population is below zero in some year of the cycle, since
        it may come back; `feasible` is false there. The attribute `ends` says why each edge stops.

    Examples:
        >>> onset = jp.threshold(jp.models.consumer_resource(), "theta", (10, 30))
        >>> edges = jp.tongue(onset, "1/4", "delta", (0.5, 0.8), within=(10, 17), steps=20)
        >>> tip = edges.isel(edge=0, arc=0)
        >>> print(f"theta = {tip.theta:.2f}, delta = {tip.delta:.2f}")
        theta = 11.54, delta = 0.69
    """
    ratio = _ratio(rotation)
    with host_float64():
        plane = plane_of(threshold, name, span, within, steps)
        check_names(plane.family, plane.names, (*CURVE_NAMES, "edge", "feasible"))
        if threshold.kind != Bifurcation.NEIMARK_SACKER:
            raise ValueError(
                f"tongues grow from a Neimark–Sacker curve, and this threshold is a "
                f"{Bifurcation(int(threshold.kind)).label} point; use jp.follow for its curve"
            )
        tip = _tip(plane, threshold, ratio)
        edges = edges_from(plane, tip, np.array([ratio.denominator]))
        has_failed = edges.ends[0, 1] == NO_FOLDS
        if edges.counts[0] == 1 or (has_failed and ratio.denominator == 4):
            raise ValueError(
                f"no fold curves were found leaving the {ratio} point at {_where(plane, tip)}; "
                "find the cycle with jp.threshold(..., period=q), and jp.follow its fold"
            )
        edges = special_points.with_special_points(plane, edges)
        edges.event[edges.firsts] = str(ratio).replace("/", ":")
        parts = [_edge(plane, edges.only(np.array([k])), edges.counts.max()) for k in (0, 1)]
    ds = xr.concat(parts, "edge").assign_coords(edge=[0, 1])
    ds["rotation"] = xr.full_like(ds["rotation"], float(ratio))
    ends = ["lost"] * 2 if has_failed else list(edges.ends[:, 1])
    return ds.assign_attrs(tongue=str(ratio), ends=json.dumps(ends))


def _edge(plane: Plane, edge: CurveSet, count: int) -> xr.Dataset:
    """Return an edge with `count` points, so that both edges fit one array without gaps."""
    segments = edge.segments
    lengths, pieces = edge.lengths(plane, segments), np.ones(len(segments), int)
    for _ in range((count - len(edge.owner)) * bool(len(segments))):
        pieces[np.argmax(lengths / pieces)] += 1
    edge = edge.divided(plane, segments, pieces)
    is_spare = np.arange(count) >= len(edge.owner)
    edge = edge.rows(np.minimum(np.arange(count), len(edge.owner) - 1))
    edge.event[is_spare] = ""
    return curve_dataset(plane, edge).assign(feasible=("arc", ~plane.check_orbit(edge.points)[0]))


def _ratio(rotation: object) -> Fraction:
    """Return p/q in lowest terms, folded into [0, 1/2] like every rotation."""
    if not isinstance(rotation, str | Fraction):
        raise TypeError(f'give the tongue as a fraction such as "2/9", not {rotation!r}')
    match = re.fullmatch(r"\s*(\d+)\s*[/:]\s*(\d+)\s*", str(rotation))
    if not match or not 0 < int(match[1]) < int(match[2]):
        raise ValueError(
            f'give the tongue as "p/q" with 0 < p < q, such as "2/9", not {rotation!r}'
        )
    ratio = Fraction(int(match[1]), int(match[2]))
    if ratio.denominator < 4:
        raise ValueError(
            f"no tongue has its tip at the strong resonance {ratio}; find the cycle with "
            f"jp.threshold(..., period={ratio.denominator}), and jp.follow its bifurcations"
        )
    return min(ratio, 1 - ratio)


def _tip(plane: Plane, threshold: Threshold, ratio: Fraction) -> CurvePoint:
    curve = special_points.with_exact_ends(plane, whole_curve(plane, threshold))
    which, tips = tips_of(plane, curve, np.array([float(ratio)]))
    if not len(which):
        rotations = np.arccos(special_points.resonance_test(1 / 4, curve.points).clip(-1, 1)) / (
            2 * np.pi
        )
        raise ValueError(
            f"the {ratio} tongue has no tip in this range of {plane.names[1]!r}: along the curve "
            f"the rotation runs from {rotations.min():.4f} to {rotations.max():.4f}, and "
            f"{ratio} is {float(ratio):.4f}; widen the range, or choose another tongue"
        )
    assert threshold._seed is not None
    offsets = plane.parameters(tips.critical) - plane.axes @ np.array(
        threshold._seed.critical.values
    )
    return take(tips, [int(np.argmin(norm(offsets / tips.scale[:, -2:])))])


def _where(plane: Plane, point: CurvePoint) -> str:
    values = plane.parameters(point.critical)[0]
    return ", ".join(f"{name} = {value:.10g}" for name, value in zip(plane.names, values))
