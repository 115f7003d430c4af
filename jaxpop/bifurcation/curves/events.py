"""Special points on curves of bifurcations: each is the zero of a function of a node."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.curves.bundle import Bundle, words
from jaxpop.bifurcation.curves.plane import Node, Plane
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
    nodes: Node


def forms_of(plane: Plane, nodes: Node) -> NormalForm:
    return normal_form(plane.family, plane.frame(nodes), nodes.critical)


def detuning(rotation: np.ndarray | float, nodes: Node) -> np.ndarray:
    return nodes.critical.pair_sum / 2 - np.cos(2 * np.pi * rotation)


def next_multiplier(kind: np.ndarray, form: NormalForm) -> np.ndarray:
    """The largest that is not critical, or 0."""
    rest, rows = form.multipliers.copy(), np.arange(len(kind))
    for critical, has_it in (
        (form.multiplier, True),
        (form.multiplier.conj(), kind == Bifurcation.NEIMARK_SACKER),
    ):
        nearest = np.abs(rest - critical[:, None]).argmin(axis=1)
        rest[rows, nearest] = np.where(has_it, 0, rest[rows, nearest])
    return rest[rows, np.abs(rest).argmax(axis=1)]


def marked(plane: Plane, bundle: Bundle) -> Bundle:
    """With the special points among the nodes."""
    bundle = _beside_singular_ends(plane, ended(plane, bundle))
    form = forms_of(plane, bundle.nodes)
    segments, heights = bundle.segments, _measures(plane, bundle.nodes, form)
    # There the coefficient's sign is that of rounding.
    heights[np.isin(bundle.event, SINGULAR), _CRITICALITY] = np.nan
    # A measure that is zero all along the curve, or at its end, changes sign by rounding alone.
    noise = 100 * np.maximum(
        plane.family.tolerance, (np.abs(bundle.nodes.hold) * bundle.nodes.is_held)[segments, None]
    )
    is_end = (np.diff(bundle.owner, prepend=-1) != 0) | (np.diff(bundle.owner, append=-1) != 0)
    heights[is_end[:, None] & (np.abs(heights) < 100 * bundle.nodes.tolerance[:, None])] = np.nan
    before, after = heights[segments], heights[segments + 1]
    before[form.is_degenerate[segments] & form.is_degenerate[segments + 1], _CRITICALITY] = np.nan
    places, columns = np.nonzero((before * after < 0) & (np.abs(before - after) > noise))
    if not len(places):
        return bundle

    def measure(rows: np.ndarray, nodes: Node) -> np.ndarray:
        return _measures(plane, nodes, forms_of(plane, nodes))[np.arange(len(rows)), columns[rows]]

    rows, shares, nodes = locate(plane, bundle, segments[places], measure)
    names = _NAMES[columns[rows]]
    if len(rows):
        # A second multiplier that crosses at the same place as the first is a resonance.
        form = forms_of(plane, nodes)
        is_same = np.abs(next_multiplier(nodes.kind, form) - form.multiplier) < 1e-3
        is_same &= (names == "double") & (nodes.kind != Bifurcation.NEIMARK_SACKER)
        names[is_same] = plane.family.double_one_name
        names[is_same & (nodes.kind == Bifurcation.FLIP)] = "1:2"
    return bundle.with_nodes(segments[places[rows]], shares, nodes, names)


def ended(plane: Plane, bundle: Bundle) -> Bundle:
    """With each curve that has stepped past a double multiplier ending exactly on it."""
    curves, sides = np.nonzero(np.isin(bundle.ends, list(_ENDS)))
    if not len(curves):
        return bundle
    bundle, names = copied(bundle), bundle.ends[curves, sides]
    outer = bundle.firsts[curves] + sides * (bundle.counts[curves] - 1)
    turns = np.array([_ENDS[name] for name in names])
    zeros = locate(plane, bundle, outer - sides, lambda rows, nodes: detuning(turns[rows], nodes))
    put(bundle.nodes, outer, take(bundle.nodes, outer + 1 - 2 * sides))
    put(bundle.nodes, outer[zeros.rows], zeros.nodes)
    names[names == "1:1"] = plane.family.double_one_name
    bundle.ends[curves, sides] = names
    # An end that was not solved for leaves the curve a step short, on an ordinary point.
    bundle.event[outer[zeros.rows]] = names[zeros.rows]
    return bundle


def _beside_singular_ends(plane: Plane, bundle: Bundle) -> Bundle:
    """With a node close to each, where the coefficient still has a sign."""
    segments, is_singular = bundle.segments, np.isin(bundle.event, SINGULAR)
    if not len(after := segments[is_singular[segments] != is_singular[segments + 1]]):
        return bundle
    shares = np.where(is_singular[after], _MARGIN, 1 - _MARGIN)
    nodes, found = plane.step(take(bundle.nodes, after), shares * bundle.lengths(plane, after))
    return bundle.with_nodes(*take((after, shares, nodes, words(len(after))), found))


def locate(
    plane: Plane,
    bundle: Bundle,
    segments: np.ndarray,
    measure: Callable[[np.ndarray, Node], np.ndarray],
) -> Zeros:
    """Where `measure(rows, nodes)` is zero in each segment, if it is."""
    starts, lengths = take(bundle.nodes, segments), bundle.lengths(plane, segments)
    latest, every = copied(starts), np.arange(len(segments))

    def height_at(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        nodes, found = plane.step(take(starts, rows), shares * lengths[rows])
        put(latest, rows, nodes)
        return np.where(found, measure(rows, nodes), np.nan)

    ends = measure(every, starts), measure(every, take(bundle.nodes, segments + 1))
    shares = zeros_between(height_at, *ends, 0.01 * starts.tolerance / np.abs(lengths))
    return take(Zeros(every, shares, latest), np.isfinite(shares))


def _measures(plane: Plane, nodes: Node, form: NormalForm) -> np.ndarray:
    """A column for each of `_NAMES`; NaN where it does not apply."""
    # Powers of the size, and the time, make a coefficient independent of the model's units.
    kind, size, time = nodes.kind, norm(nodes.critical.basis[:, 0]), plane.family.step_time
    power = np.where(kind == Bifurcation.TRANSCRITICAL, 1, 2)
    is_turning = (kind == Bifurcation.NEIMARK_SACKER) & plane.family.has_resonances
    columns = [
        np.abs(next_multiplier(kind, form)) - 1,
        np.where(kind == Bifurcation.FOLD, form.quadratic * size * time, np.nan),
        np.where(kind != Bifurcation.FOLD, form.coefficient * size**power * time, np.nan),
        *(np.where(is_turning, detuning(turn, nodes), np.nan) for turn in _RESONANCES.values()),
    ]
    return np.stack(columns, axis=1)
