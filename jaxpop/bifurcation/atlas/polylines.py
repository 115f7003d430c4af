"""Curves as polylines in the picture: what lies on them, and which of them repeat another."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpop.bifurcation.atlas.scan_plane import ScanPlane
from jaxpop.bifurcation.curves.curve_set import CurveSet
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import dot, norm, subdivisions, take

#: As shares of the picture: the spacing of a polyline's vertices, and how near to it is on it.
_SPACING, _ON = 1 / 1024, 1e-4
#: A curve with this share of its length on others repeats them.
_REPEATED = 0.9


class Polylines(NamedTuple):
    """Vertices along curves, each with its chord to the next."""

    #: In shares of the picture.
    vertices: np.ndarray
    chords: np.ndarray
    owner: np.ndarray
    #: The same number for curves of the same kind and period.
    group: np.ndarray

    def curves_under(self, vertices: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return for each vertex the number of a curve of its group that it lies on, or else −1."""
        if not (len(self.vertices) and len(vertices)):
            return np.full(len(vertices), -1)
        # Groups lie far apart in a third dimension.
        tree = KDTree(np.column_stack([self.vertices, self.group]), balanced_tree=False)
        near = tree.query(np.column_stack([vertices, groups]), 6, distance_upper_bound=0.01)[1]
        near = np.minimum(near, len(self.vertices) - 1)
        offsets, chords = vertices[:, None] - self.vertices[near], self.chords[near]
        shares = np.nan_to_num(dot(offsets, chords) / dot(chords, chords)).clip(0, 1)
        is_on = norm(offsets - shares[..., None] * chords) < _ON
        is_on &= self.group[near] == groups[:, None]
        owners = self.owner[near[np.arange(len(near)), is_on.argmax(axis=1)]]
        return np.where(is_on.any(axis=1), owners, -1)


def group_of(kind: np.ndarray, period: np.ndarray) -> np.ndarray:
    return len(Bifurcation) * period + kind


def polylines_of(plane: ScanPlane, curve_set: CurveSet) -> Polylines:
    """Interpolate between the points of curves, by cubic Hermite splines."""
    points, owner = curve_set.points, curve_set.owner
    parameters = plane.parameters(points.critical)
    vertices, slopes = plane.to_picture(parameters), plane.parameters(points.tangent)
    slopes /= plane.units(parameters)
    chords = np.diff(vertices, axis=0) * (owner[1:] == owner[:-1])[:, None]
    leaving, arriving, segments = chords.copy(), chords.copy(), curve_set.segments
    here, there = take(points, segments), take(points, segments + 1)
    leaving[segments] = slopes[segments] * norm(plane.offset(here, there))[:, None]
    arriving[segments] = slopes[segments + 1] * norm(plane.offset(there, here))[:, None]

    after, shares = subdivisions(np.ceil(norm(chords) / _SPACING).astype(int))
    s, chord = shares[:, None], chords[after]
    bulge = s * (1 - s) * ((1 - s) * (leaving[after] - chord) - s * (arriving[after] - chord))
    order = np.argsort(np.append(np.arange(len(owner)), after + shares))
    vertices = np.concatenate([vertices, vertices[after] + s * chord + bulge])[order]
    rows = np.append(np.arange(len(owner)), after)[order]
    chords = np.zeros_like(vertices)
    chords[:-1] = np.diff(vertices, axis=0) * (np.diff(owner[rows]) == 0)[:, None]
    return Polylines(vertices, chords, owner[rows], group_of(points.kind, points.period)[rows])


def originals(polylines: Polylines, ranks: np.ndarray, twins: np.ndarray, known: int) -> np.ndarray:
    """Return for each curve its own number, or that of one of a lower rank that it repeats.

    Curves with the same number in `twins` are the edges of one tongue, which may well coincide.
    The first `known` curves do not repeat each other.
    """
    original = np.arange(len(ranks))
    firsts = np.searchsorted(polylines.owner, np.arange(len(ranks) + 1))
    groups, kept = polylines.group[firsts[:-1]], np.zeros(len(ranks), bool)
    for curve in np.argsort(ranks):
        kept[curve] = True
        others = kept & (groups == groups[curve]) & (twins != twins[curve])
        if not others[known * (curve < known) :].any():
            continue
        samples = np.linspace(firsts[curve], firsts[curve + 1] - 1, 64).astype(int)
        rows = np.concatenate([np.arange(*firsts[k : k + 2]) for k in np.flatnonzero(others)])
        under = take(polylines, rows).curves_under(
            polylines.vertices[samples], polylines.group[samples]
        )
        if np.mean(under >= 0) >= _REPEATED:
            kept[curve], original[curve] = False, np.bincount(under[under >= 0]).argmax()
    return original
