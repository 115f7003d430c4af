"""Curves as lines in the picture: what lies on them, and which of them repeat another."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpop.bifurcation.atlas.window import Window
from jaxpop.bifurcation.curves.bundle import Bundle, inner_shares
from jaxpop.bifurcation.numerics.batches import dot, norm, take

#: As shares of the picture: the spacing of an outline's points, and how near to it is on it.
_SPACING, _ON = 1 / 1024, 1e-4
#: A curve with this share of its length on others repeats them.
_REPEATED = 0.9


class Outline(NamedTuple):
    """Points along curves, each with the way to the next."""

    #: In shares of the picture.
    points: np.ndarray
    chords: np.ndarray
    owner: np.ndarray
    #: The same number for curves of the same kind and period.
    group: np.ndarray

    def curves_under(self, points: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """For each point, the number of a curve of its group that it lies on, or else −1."""
        if not (len(self.points) and len(points)):
            return np.full(len(points), -1)
        # Groups lie far apart in a third dimension.
        tree = KDTree(np.column_stack([self.points, self.group]), balanced_tree=False)
        near = tree.query(np.column_stack([points, groups]), 6, distance_upper_bound=0.01)[1]
        near = np.minimum(near, len(self.points) - 1)
        offsets, chords = points[:, None] - self.points[near], self.chords[near]
        shares = np.nan_to_num(dot(offsets, chords) / dot(chords, chords)).clip(0, 1)
        is_on = norm(offsets - shares[..., None] * chords) < _ON
        is_on &= self.group[near] == groups[:, None]
        owners = self.owner[near[np.arange(len(near)), is_on.argmax(axis=1)]]
        return np.where(is_on.any(axis=1), owners, -1)


def group_of(kind: np.ndarray, period: np.ndarray) -> np.ndarray:
    return 8 * period + kind


def outline_of(window: Window, bundle: Bundle) -> Outline:
    """By Hermite's cubics between the nodes."""
    nodes, owner = bundle.nodes, bundle.owner
    parameters = window.parameters(nodes.critical)
    points, slopes = window.shares(parameters), window.parameters(nodes.tangent)
    slopes /= window.units(parameters)
    chords = np.diff(points, axis=0) * (owner[1:] == owner[:-1])[:, None]
    leaving, arriving, segments = chords.copy(), chords.copy(), bundle.segments
    here, there = take(nodes, segments), take(nodes, segments + 1)
    leaving[segments] = slopes[segments] * norm(window.offset(here, there))[:, None]
    arriving[segments] = slopes[segments + 1] * norm(window.offset(there, here))[:, None]

    after, shares = inner_shares(np.ceil(norm(chords) / _SPACING).astype(int))
    s, chord = shares[:, None], chords[after]
    bulge = s * (1 - s) * ((1 - s) * (leaving[after] - chord) - s * (arriving[after] - chord))
    order = np.argsort(np.append(np.arange(len(owner)), after + shares))
    points = np.concatenate([points, points[after] + s * chord + bulge])[order]
    rows = np.append(np.arange(len(owner)), after)[order]
    chords = np.zeros_like(points)
    chords[:-1] = np.diff(points, axis=0) * (np.diff(owner[rows]) == 0)[:, None]
    return Outline(points, chords, owner[rows], group_of(nodes.kind, nodes.period)[rows])


def originals(outline: Outline, ranks: np.ndarray, twins: np.ndarray, known: int) -> np.ndarray:
    """For each curve, its own number, or that of one of a lower rank that it repeats.

    Curves with the same number in `twins` are the edges of one tongue, which may well coincide.
    The first `known` curves do not repeat each other.
    """
    original = np.arange(len(ranks))
    firsts = np.searchsorted(outline.owner, np.arange(len(ranks) + 1))
    groups, kept = outline.group[firsts[:-1]], np.zeros(len(ranks), bool)
    for curve in np.argsort(ranks):
        kept[curve] = True
        others = kept & (groups == groups[curve]) & (twins != twins[curve])
        if not others[known * (curve < known) :].any():
            continue
        samples = np.linspace(firsts[curve], firsts[curve + 1] - 1, 64).astype(int)
        rows = np.concatenate([np.arange(*firsts[k : k + 2]) for k in np.flatnonzero(others)])
        under = take(outline, rows).curves_under(outline.points[samples], outline.group[samples])
        if np.mean(under >= 0) >= _REPEATED:
            kept[curve], original[curve] = False, np.bincount(under[under >= 0]).argmax()
    return original
