"""Finding each curve once: seeds are taken where no known curve explains the picture."""

import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpop.bifurcation.atlas import offshoots
from jaxpop.bifurcation.atlas.picture import Pairs, Picture
from jaxpop.bifurcation.atlas.polylines import Polylines, group_of, originals, polylines_of
from jaxpop.bifurcation.atlas.scan_plane import ScanPlane
from jaxpop.bifurcation.atlas.seeds import Seeder
from jaxpop.bifurcation.curves import special_points
from jaxpop.bifurcation.curves.continuation import continue_both_ways
from jaxpop.bifurcation.curves.curve_set import CurveSet, labels
from jaxpop.bifurcation.curves.plane import CurvePoint
from jaxpop.bifurcation.curves.tongue_edges import NO_FOLDS, edges_from, tips_of
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import count_of, joined, norm, take

#: In pixels: a border this near to a curve of its cycle needs no run of its own.
_COVERED = 1.0
#: Continuation runs in the first round, for a small map and for any other model.
_CHEAP_RUNS, _COSTLY_RUNS = 1024, 64
#: Seeds of one kind and period that are continued at once. A repeat costs less than another round.
_CHEAP_SEEDS, _COSTLY_SEEDS = 4, 1
#: Attempts at a thin tongue that has no tip in the picture.
_THIN_TONGUE_ROUNDS = 3
#: A stem shorter than this share of the picture is not worth keeping without its edges.
_STUB = 0.01
#: Curves that end this close together in the picture are one.
_SAME = 1e-10
#: Below this denominator a resonance is strong, and has no tongue with a tip.
_LEAST_ORDER = 4
#: How many times curves are grown from the special points of those that were grown so.
_GENERATIONS = 8


class Skipped(NamedTuple):
    """Places that no curve explains."""

    parameters: np.ndarray
    period: np.ndarray
    reason: np.ndarray


class _CurveNotes(NamedTuple):
    """What is known of each curve."""

    #: Such as "2/9", or "".
    tongue: np.ndarray
    #: A number that it shares with its tongue's other edge alone.
    twin: np.ndarray
    #: Whether that other edge is known too.
    is_paired: np.ndarray
    #: Whether tips have been sought on it.
    is_done: np.ndarray
    #: Whether it has its special points.
    is_marked: np.ndarray

    @staticmethod
    def of(tongue: np.ndarray, twin: np.ndarray, is_paired: bool = False) -> "_CurveNotes":
        return _CurveNotes(
            tongue, twin, np.full(len(twin), is_paired), *np.zeros((2, len(twin)), bool)
        )


class _Seeds(NamedTuple):
    points: CurvePoint
    tongue: np.ndarray


class CurveFinder:
    """Finds the curves of one family: a map's cycles, or a flow's equilibria or limit cycles."""

    def __init__(self, plane: ScanPlane, picture: Picture, fixed: np.ndarray, longest: int) -> None:
        self.plane, self._picture, self._longest = plane, picture, longest
        self._seeder = Seeder(plane, picture, fixed)
        self._is_cheap = plane.family.is_cheap
        self.curves: CurveSet | None = None
        self._polylines = Polylines(np.zeros((0, 2)), np.zeros((0, 2)), *np.zeros((2, 0), int))
        self.notes = _CurveNotes.of(labels(0), np.zeros(0, int))
        self.skipped: list[Skipped] = []
        #: Tips from which no edges were found to leave.
        self._tips_without_edges: list[Pairs] = []

    def find(self, borders: Pairs) -> None:
        """Continue curves in rounds of growing size, until every border is explained or skipped."""
        seeds, round_ = None, 0
        runs = _CHEAP_RUNS if self._is_cheap else _COSTLY_RUNS
        while count_of(borders) or (seeds and count_of(seeds)):
            is_due = _evenly_chosen(borders.period, runs << 2 * round_)
            if is_due.any():
                found = self._seeds_from(take(borders, is_due))
                seeds = self._unknown(joined([seeds, found]) if seeds else found)
            assert seeds is not None
            is_chosen = self._chosen(seeds, round_)
            self._trace(take(seeds, is_chosen))
            self._grow_tongues()
            seeds, borders = self._unknown(take(seeds, ~is_chosen)), take(borders, ~is_due)
            borders, round_ = take(borders, ~self.covers(borders)), round_ + 1
        if self.plane.family.has_resonances:
            self._find_thin_tongues()
        self._grow_offshoots()

    def grow_from(self, seeds: CurvePoint, others: Iterable["CurveFinder"]) -> None:
        """Continue the curves of these seeds, but not those that other finders have."""
        unnamed = _Seeds(seeds, labels(count_of(seeds)))
        for other in others:
            unnamed = other._unknown(unnamed)
        self._trace_each_once(unnamed)
        self._grow_offshoots()

    def covers(self, pairs: Pairs) -> np.ndarray:
        """Return whether a curve of the cycle, or one it is born on, passes between the pixels."""
        if self.curves is None:
            return np.zeros(count_of(pairs), bool)
        kind, period = self.curves.kinds, self.curves.periods
        family = self.plane.family
        born = family.born_period(kind, period)
        period = family.reported_period(period) // family.model._years
        return np.any(
            [self._is_near(pairs, pairs.period, own, _COVERED) for own in (period, born)], 0
        )

    def _has_edges(self, pairs: Pairs) -> np.ndarray:
        """Return whether both edges are known of the tongue that each pair brackets."""
        wanted = _names(pairs.turns, pairs.period)
        names = np.append(self.notes.tongue, wanted).astype(str)
        _, numbers = np.unique(names, return_inverse=True)
        own, wanted = np.split(numbers, [len(self.notes.tongue)])
        return self._is_near(pairs, wanted, np.where(self.notes.is_paired, own, -1), 2 * _COVERED)

    def _is_near(
        self, pairs: Pairs, wanted: np.ndarray, numbers: np.ndarray, reach: float
    ) -> np.ndarray:
        """Return whether a curve with the number wanted lies within so many pixels of each pair."""
        polylines = take(self._polylines, np.isin(numbers, wanted)[self._polylines.owner])
        places = self._picture.in_pixels(self.plane.from_picture(polylines.vertices))
        middles = pairs.pixel[:, 1:] + pairs.side[:, None] * np.eye(2)[pairs.axis] / 2
        # Numbers lie far apart in a third dimension.
        tree = KDTree(
            np.column_stack([places, 100 * numbers[polylines.owner]]), balanced_tree=False
        )
        distances = tree.query(np.column_stack([middles, 100 * wanted]), distance_upper_bound=reach)
        return np.isfinite(distances[0])

    def _seeds_from(self, pairs: Pairs) -> _Seeds:
        rows, points, reasons = self._seeder.continue_cycles(pairs)
        self._skip(take(pairs, reasons != ""), reasons[reasons != ""])
        pairs = take(pairs, rows)
        is_edge = (points.kind == Bifurcation.FOLD) & (pairs.turns >= 0)
        return _Seeds(points, np.where(is_edge, _names(pairs.turns, pairs.period), ""))

    def _chosen(self, seeds: _Seeds, round_: int) -> np.ndarray:
        points = seeds.points
        most = (_CHEAP_SEEDS if self._is_cheap else _COSTLY_SEEDS) << round_ // 2
        is_chosen = _evenly_chosen(group_of(points.kind, points.period), most, is_each=True)
        if not round_ and np.any(points.kind == Bifurcation.NEIMARK_SACKER):
            # Folds wait, since most are edges that are better grown from their tips.
            is_chosen &= (points.kind != Bifurcation.FOLD) | (points.period < _LEAST_ORDER)
        return is_chosen

    def _unknown(self, seeds: _Seeds) -> _Seeds:
        """Return the seeds on no known curve. The others may tell their curve's tongue."""
        points, plane = seeds.points, self.plane
        vertices = plane.to_picture(plane.parameters(points.critical))
        under = self._polylines.curves_under(vertices, group_of(points.kind, points.period))
        self._name_tongues(under[under >= 0], seeds.tongue[under >= 0])
        return take(seeds, under < 0)

    def _trace(self, seeds: _Seeds) -> None:
        if count := count_of(seeds):
            curves = continue_both_ways(self.plane, seeds.points, seeds.tongue == "")
            self._add(
                special_points.with_exact_ends(self.plane, curves),
                _CurveNotes.of(seeds.tongue, np.arange(count)),
            )

    def _trace_each_once(self, seeds: _Seeds) -> None:
        round_ = 0
        while count_of(seeds := self._unknown(seeds)):
            is_chosen = self._chosen(seeds, round_)
            self._trace(take(seeds, is_chosen))
            seeds, round_ = take(seeds, ~is_chosen), round_ + 1
        self._grow_tongues()

    def _grow_offshoots(self) -> None:
        """Mark the special points of new curves, and continue the curves that leave those."""
        plane, longest = self.plane, self._longest
        for generation in itertools.count():
            if self.curves is None or (is_old := self.notes.is_marked).all():
                return
            old, new = (self.curves.only(np.flatnonzero(each)) for each in (is_old, ~is_old))
            new = special_points.with_special_points(plane, new)
            self.curves = CurveSet.of([old, new]).only(np.argsort(~is_old, kind="stable").argsort())
            self.notes.is_marked[:] = True
            if generation == _GENERATIONS:
                return
            special = offshoots.special_points_of(plane, new)
            seeds = joined(
                [
                    *offshoots.same_cycles(plane, special),
                    *offshoots.borders_met(plane, new),
                    *offshoots.born_cycles(plane, special, longest),
                ]
            )
            self._trace_each_once(_Seeds(seeds, labels(count_of(seeds))))

    def _grow_tongues(self) -> None:
        """Continue the edges of the tongues whose tips lie on new Neimark–Sacker curves."""
        if self.curves is None or not self.plane.family.has_resonances:
            return
        kind, period = self.curves.kinds, self.curves.periods
        is_new = (kind == Bifurcation.NEIMARK_SACKER) & ~self.notes.is_done
        self.notes.is_done[:] = True
        turns, orders = fractions(_LEAST_ORDER, self._longest)
        turns, orders = take((turns, orders), 2 * turns < orders)
        if not (is_new := is_new & (period * _LEAST_ORDER <= self._longest)).any():
            return
        which, tips = tips_of(self.plane, self.curves.only(np.flatnonzero(is_new)), turns / orders)
        which, tips = take((which, tips), tips.period * orders[which] <= self._longest)
        if not len(which):
            return
        edges, names = edges_from(self.plane, tips, orders[which]), _names(turns, orders)[which]
        # At 1:4 there may be no tongue at all.
        places = self.plane.to_picture(self.plane.parameters(edges.points.critical))
        lengths = norm(places[edges.firsts + edges.counts - 1] - places[edges.firsts])[::2]
        has_none = (edges.ends[::2, 1] == NO_FOLDS) & (lengths < _STUB)
        has_none |= edges.counts[::2] == 1
        pixels = np.pad(
            self._picture.in_pixels(self.plane.parameters(tips.critical)), ((0, 0), (1, 0))
        )
        still = 0 * which
        without_edges = Pairs(
            pixels.round().astype(int), still, still, tips.period * orders[which], turns[which]
        )
        self._tips_without_edges.append(
            take(without_edges, has_none & (edges.ends[::2, 1] != "range"))
        )
        twins = np.repeat(np.flatnonzero(~has_none), 2)
        kept = np.flatnonzero(np.repeat(~has_none, 2))
        self._add(edges.only(kept), _CurveNotes.of(names[twins], twins, True))

    def _find_thin_tongues(self) -> None:
        """Find the tongues whose tips are outside the picture, or where a forcing vanishes."""
        pairs = self._picture.brackets(*fractions(2, self._longest))
        is_tried = np.zeros(count_of(pairs), bool)
        for round_ in range(_THIN_TONGUE_ROUNDS):
            pairs, is_tried = take((pairs, is_tried), ~self._has_edges(pairs))
            groups = np.where(is_tried, -1, pairs.period * self._longest + pairs.turns)
            most = (2 if self._is_cheap else 1) << round_
            if not (is_due := _evenly_chosen(groups, most, is_each=True) & ~is_tried).any():
                break
            is_tried |= is_due
            folds, found = self._seeder.tongue_folds(due := take(pairs, is_due))
            if len(twins := np.repeat(np.flatnonzero(found), 2)):
                edges = continue_both_ways(self.plane, take(folds, np.repeat(found, 2)), False)
                self._add_edges(edges, take(due, twins), twins)
        pairs = joined([pairs, *self._tips_without_edges])
        pairs = take(pairs, ~self._has_edges(pairs))
        self._skip(pairs, labels(count_of(pairs), NO_FOLDS))

    def _add_edges(self, edges: CurveSet, rings: Pairs, twins: np.ndarray) -> None:
        """Add two curves for each ring, unless they have come out as one."""
        parameters, at = self.plane.parameters(edges.points.critical), take(rings, edges.owner)
        # One edge may turn round and come back as the other.
        offsets = self._picture.in_pixels(parameters) - at.pixel[:, 1:]
        is_whole = (_passes(offsets, at.axis, edges.owner) > 1).reshape(-1, 2).all(axis=1)
        # Or two regularised phases may have drifted to the same fold.
        ends = np.stack([edges.firsts, edges.firsts + edges.counts - 1], axis=1).reshape(-1, 2, 2)
        gaps = norm(np.diff(self.plane.to_picture(parameters)[ends], axis=1))[:, 0]
        is_clear = ~edges.points.is_regularised[ends].any(axis=1)
        is_same = np.all(gaps < _SAME, axis=1) & is_clear.any(axis=1) & ~is_whole
        notes = _CurveNotes.of(_names(rings.turns, rings.period), twins, True)
        notes.is_paired[np.repeat(is_same, 2)] = False
        kept = np.flatnonzero(np.stack([np.ones_like(is_whole), ~(is_whole | is_same)], axis=1))
        self._add(edges.only(kept), take(notes, kept))

    def _add(self, curves: CurveSet, notes: _CurveNotes) -> None:
        """Add curves. Of any that coincide, keep the longest, or one that has a tip."""
        if not count_of(notes):
            return
        polylines, known = polylines_of(self.plane, curves), count_of(self.notes)
        polylines = joined([self._polylines, polylines._replace(owner=polylines.owner + known)])
        curves = curves if self.curves is None else CurveSet.of([self.curves, curves])
        twins = notes.twin + self.notes.twin.max(initial=0) + 1
        self.notes = notes = joined([self.notes, notes._replace(twin=twins)])
        lengths = np.bincount(polylines.owner, norm(polylines.chords))
        # A new copy of a curve must not displace it by rounding.
        lengths = lengths * np.where(np.arange(len(lengths)) < known, 1.02, 1)
        ranks = np.lexsort([-lengths, curves.ends[:, 0] != "tip"]).argsort()
        original = originals(polylines, ranks, notes.twin, known)
        self._name_tongues(original, notes.tongue.copy())
        notes.is_paired[original[notes.is_paired]] = True
        is_kept = original == np.arange(len(original))
        self.curves, self.notes = curves.only(np.flatnonzero(is_kept)), take(notes, is_kept)
        polylines = take(polylines, is_kept[polylines.owner])
        self._polylines = polylines._replace(owner=(np.cumsum(is_kept) - 1)[polylines.owner])

    def _name_tongues(self, curves: np.ndarray, tongues: np.ndarray) -> None:
        is_news = (tongues != "") & (self.notes.tongue[curves] == "")
        self.notes.tongue[curves[is_news]] = tongues[is_news]

    def _skip(self, pairs: Pairs, reasons: np.ndarray) -> None:
        self.skipped.append(Skipped(self._picture.parameters(pairs), pairs.period, reasons))


def fractions(least: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the p and q of each p/q between 0 and 1 with such a denominator, by rising size."""
    each: Iterator[Fraction] = (Fraction(p, q) for q in range(2, most + 1) for p in range(1, q))
    found = sorted({ratio for ratio in each if ratio.denominator >= least})
    turns, periods = np.array([r.as_integer_ratio() for r in found], int).reshape(-1, 2).T
    return turns, periods


def _passes(offsets: np.ndarray, axis: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Count how often each curve crosses the row of its pixel close by. `offsets` are in pixels."""
    rows = np.arange(len(axis))
    along, across = offsets[rows, axis], offsets[rows, 1 - axis]
    crosses = ((across[1:] > 1e-6) != (across[:-1] > 1e-6)) & (owner[1:] == owner[:-1])
    at = along[:-1] - np.diff(along) * across[:-1] / np.diff(across)
    return np.bincount(owner[1:][crosses & (np.abs(at) < 2 * _COVERED)], minlength=owner[-1] + 1)


def _names(turns: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return np.array([f"{p}/{q}" for p, q in zip(turns, periods)], object)


def _evenly_chosen(groups: np.ndarray, most: int, is_each: bool = False) -> np.ndarray:
    """Return a mask of rows from all over each group: `most` of each, or about so many in all."""
    values, counts = np.unique(groups, return_counts=True)
    is_chosen = np.zeros(len(groups), bool)
    for value, count in zip(values, counts):
        wanted = min(count, most if is_each else 1 + most // len(values))
        places = ((np.arange(wanted) + 0.5) * count / wanted).astype(int)
        is_chosen[np.flatnonzero(groups == value)[places]] = True
    return is_chosen
