"""The edges of an Arnold tongue."""

import dataclasses
import json
import re
from fractions import Fraction
from functools import partial
from itertools import pairwise

import jax
import numpy as np
import xarray as xr

from jaxpop.bifurcation import events
from jaxpop.bifurcation.curve import plane_of, trace, whole_curve
from jaxpop.bifurcation.datasets import CURVE_NAMES, check_names, curve_dataset
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.resonance import Surface
from jaxpop.bifurcation.result import Threshold
from jaxpop.bifurcation.tracer import Node, Plane


def tongue(
    threshold: Threshold,
    rotation: str | Fraction,
    name: str,
    span: tuple[float, float],
    *,
    within: tuple[float, float] | None = None,
    steps: int | None = None,
) -> xr.Dataset:
    """The two fold curves that bound a p/q tongue, from its tip on a Neimark–Sacker curve.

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
    """
    ratio = _ratio(rotation)
    with jax.enable_x64(True):
        plane = plane_of(threshold, name, span, within, steps)
        check_names(plane.family, plane.names, (*CURVE_NAMES, "edge", "feasible"))
        if threshold.kind != Bifurcation.NEIMARK_SACKER:
            raise ValueError(
                f"tongues grow from a Neimark–Sacker curve, and this threshold is a "
                f"{Bifurcation(int(threshold.kind)).label} point; use jp.follow for its curve"
            )
        tip = _tip(plane, threshold, ratio)
        # Near the tip the phase of the cycle is ill-conditioned, though the parameters are not.
        folds = dataclasses.replace(
            plane,
            kind=Bifurcation.FOLD,
            period=plane.period * ratio.denominator,
            tolerance=100 * plane.tolerance,
            stops_at_zero=False,
        )
        surface = Surface(folds, tip, plane.period)
        stem, origins, reason = surface.grow()
        if not origins and (not stem or (ratio.denominator == 4 and reason == "lost")):
            raise ValueError(
                f"no fold curves were found leaving the {ratio} point at {_where(plane, tip)}; "
                "find the cycle with jp.threshold(..., period=q), and jp.follow its fold"
            )
        edges = [trace(folds, origin) for origin in origins] or [([], reason)] * 2
        count = max(len(nodes) for nodes, _ in edges)
        shared = [surface.at_tip()._replace(event=str(ratio).replace("/", ":")), *stem]
        parts = [_edge(folds, shared + _filled(folds, nodes, count)) for nodes, _ in edges]
    ds = xr.concat(parts, "edge").assign_coords(edge=[0, 1])
    ds["rotation"] = xr.full_like(ds["rotation"], float(ratio))
    return ds.assign_attrs(tongue=str(ratio), ends=json.dumps([end for _, end in edges]))


def _edge(plane: Plane, nodes: list[Node]) -> xr.Dataset:
    feasible = np.array([not plane.is_negative(node) for node in nodes])
    return curve_dataset(plane, nodes).assign(feasible=("arc", feasible))


def _ratio(rotation: object) -> Fraction:
    """p/q in lowest terms, folded into [0, 1/2] like every rotation."""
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


def _tip(plane: Plane, threshold: Threshold, ratio: Fraction) -> Node:
    nodes = whole_curve(plane, threshold).nodes
    measure = partial(events.detuning, float(ratio))
    tips = [node for node in nodes if abs(measure(node)) < 1e-3 * plane.tolerance]
    for node, following in pairwise(nodes):
        if node.event == "1:4" == str(ratio).replace("/", ":"):
            tips.append(node)
        elif measure(node) * measure(following) < 0:
            found = events.locate(plane, node, following, measure)
            tips += [found[1]] if found else []
    if not tips:
        rotations = np.abs(np.angle([node.form.multiplier for node in nodes])) / (2 * np.pi)
        raise ValueError(
            f"the {ratio} tongue has no tip in this range of {plane.names[1]!r}: along the curve "
            f"the rotation runs from {rotations.min():.4f} to {rotations.max():.4f}, and "
            f"{ratio} is {float(ratio):.4f}; widen the range, or choose another tongue"
        )
    origin = plane.axes @ np.asarray(threshold._critical.values)

    def distance(tip: Node) -> float:
        return float(np.hypot(*(plane.place(tip.critical)[-2:] - origin) / tip.scale[-2:]))

    return min(tips, key=distance)


def _filled(plane: Plane, nodes: list[Node], count: int) -> list[Node]:
    """The same edge with `count` nodes, so that both edges fit one array without gaps."""
    nodes = list(nodes)
    gaps = [float(plane.offset(a, b) @ plane.heading(a)) for a, b in pairwise(nodes)]
    while len(nodes) < count:
        index = int(np.argmax(gaps)) if gaps else 0
        half = gaps[index] / 2 if gaps else 0.0
        middle = plane.step(nodes[index], half) if half > 0 else None
        nodes.insert(index + 1, middle or nodes[index]._replace(event=""))
        gaps[index : index + 1] = [half, half] if middle else [0.0, 0.0]
    return nodes


def _where(plane: Plane, node: Node) -> str:
    values = plane.place(node.critical)[-2:]
    return ", ".join(f"{name} = {value:.10g}" for name, value in zip(plane.names, values))
