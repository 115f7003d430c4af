"""Finding each curve once: seeds are taken where no known curve explains the picture."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxpop.bifurcation.atlas.outlines import Outline, group_of, originals, outline_of
from jaxpop.bifurcation.atlas.picture import Pairs, Picture
from jaxpop.bifurcation.atlas.seeds import Seeder
from jaxpop.bifurcation.atlas.window import Window
from jaxpop.bifurcation.curves import events
from jaxpop.bifurcation.curves.bundle import Bundle, words
from jaxpop.bifurcation.curves.plane import Node
from jaxpop.bifurcation.curves.resonance import NO_FOLDS, edges_from, tips_of
from jaxpop.bifurcation.curves.tracer import both_ways
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import count_of, joined, norm, take

#: In pixels: a border this near to a curve of its cycle needs no walk of its own.
_COVERED = 1.0
#: Walks in the first wave, for a small map and for any other model.
_CHEAP_WALKS, _COSTLY_WALKS = 1024, 64
#: Seeds of one kind and period that are traced at once. A repeat costs less than another wave.
_CHEAP_SEEDS, _COSTLY_SEEDS = 4, 1
#: Tries at a thin tongue that has no tip in the picture.
_RING_WAVES = 3
#: A stem shorter than this share of the picture is not worth keeping without its edges.
_STUB = 0.01
#: Curves that end this close together in the picture are one.
_SAME = 1e-10
#: Below this denominator a resonance is strong, and has no tongue with a tip.
_LEAST_ORDER = 4


class Skipped(NamedTuple):
    """Places that no curve explains."""

    parameters: np.ndarray
    period: np.ndarray
    reason: np.ndarray


class _Marks(NamedTuple):
    """What is known of each curve."""

    #: Such as "2/9", or "".
    tongue: np.ndarray
    #: A number that it shares with its tongue's other edge alone.
    twin: np.ndarray
    #: Whether that other edge is known too.
    is_paired: np.ndarray
    #: Whether tips have been sought on it.
    is_done: np.ndarray

    @staticmethod
    def of(tongue: np.ndarray, twin: np.ndarray, is_paired: bool = False) -> "_Marks":
        return _Marks(tongue, twin, np.full(len(twin), is_paired), np.zeros(len(twin), bool))


class _Seeds(NamedTuple):
    nodes: Node
    tongue: np.ndarray


class Survey:
    """The curves of one family: a map's cycles, or a flow's equilibria or its limit cycles."""

    def __init__(self, window: Window, picture: Picture, fixed: np.ndarray, longest: int) -> None:
        self.window, self._picture, self._longest = window, picture, longest
        self._seeder = Seeder(window, picture, fixed)
        self._is_cheap = window.family.is_cheap
        self.curves: Bundle | None = None
        self._outline = Outline(np.zeros((0, 2)), np.zeros((0, 2)), *np.zeros((2, 0), int))
        self.marks = _Marks.of(words(0), np.zeros(0, int))
        self.skipped: list[Skipped] = []
        #: Tips from which no edges were found to leave.
        self._barren: list[Pairs] = []

    def run(self, borders: Pairs) -> None:
        seeds, wave = None, 0
        walks = _CHEAP_WALKS if self._is_cheap else _COSTLY_WALKS
        while count_of(borders) or (seeds and count_of(seeds)):
            is_due = _spread(borders.period, walks << 2 * wave)
            if is_due.any():
                found = self._walk(take(borders, is_due))
                seeds = self._unknown(joined([seeds, found]) if seeds else found)
            assert seeds is not None
            is_chosen = self._chosen(seeds, wave)
            self._trace(take(seeds, is_chosen))
            self._grow_tongues()
            seeds, borders = self._unknown(take(seeds, ~is_chosen)), take(borders, ~is_due)
            borders, wave = take(borders, ~self.covers(borders)), wave + 1
        if self.window.family.has_resonances:
            self._find_thin_tongues()

    def covers(self, pairs: Pairs) -> np.ndarray:
        """Whether a curve of the cycle, or one that it is born on, passes between the pixels."""
        if self.curves is None:
            return np.zeros(count_of(pairs), bool)
        kind, period = take((self.curves.nodes.kind, self.curves.nodes.period), self.curves.firsts)
        family = self.window.family
        period, born = family.reported_period(period), family.born_period(kind, period)
        return np.any(
            [self._is_near(pairs, pairs.period, own, _COVERED) for own in (period, born)], 0
        )

    def _has_edges(self, pairs: Pairs) -> np.ndarray:
        """Whether both edges are known of the tongue that each pair brackets."""
        wanted = _names(pairs.turns, pairs.period)
        names = np.append(self.marks.tongue, wanted).astype(str)
        _, numbers = np.unique(names, return_inverse=True)
        own, wanted = np.split(numbers, [len(self.marks.tongue)])
        return self._is_near(pairs, wanted, np.where(self.marks.is_paired, own, -1), 2 * _COVERED)

    def _is_near(
        self, pairs: Pairs, wanted: np.ndarray, numbers: np.ndarray, reach: float
    ) -> np.ndarray:
        """Whether a curve with the number wanted lies within so many pixels of each pair."""
        outline = take(self._outline, np.isin(numbers, wanted)[self._outline.owner])
        places = self._picture.in_pixels(self.window.unshared(outline.points))
        middles = pairs.pixel[:, 1:] + pairs.side[:, None] * np.eye(2)[pairs.axis] / 2
        # Numbers lie far apart in a third dimension.
        tree = KDTree(np.column_stack([places, 100 * numbers[outline.owner]]), balanced_tree=False)
        distances = tree.query(np.column_stack([middles, 100 * wanted]), distance_upper_bound=reach)
        return np.isfinite(distances[0])

    def _walk(self, pairs: Pairs) -> _Seeds:
        rows, nodes, reasons = self._seeder.walk(pairs)
        self._skip(take(pairs, reasons != ""), reasons[reasons != ""])
        pairs = take(pairs, rows)
        is_edge = (nodes.kind == Bifurcation.FOLD) & (pairs.turns >= 0)
        return _Seeds(nodes, np.where(is_edge, _names(pairs.turns, pairs.period), ""))

    def _chosen(self, seeds: _Seeds, wave: int) -> np.ndarray:
        nodes = seeds.nodes
        most = (_CHEAP_SEEDS if self._is_cheap else _COSTLY_SEEDS) << wave // 2
        is_chosen = _spread(group_of(nodes.kind, nodes.period), most, is_each=True)
        if not wave and np.any(nodes.kind == Bifurcation.NEIMARK_SACKER):
            # Folds wait, since most are edges that are better grown from their tips.
            is_chosen &= (nodes.kind != Bifurcation.FOLD) | (nodes.period < _LEAST_ORDER)
        return is_chosen

    def _unknown(self, seeds: _Seeds) -> _Seeds:
        """Those on no curve. The others may know their curve's tongue."""
        nodes, window = seeds.nodes, self.window
        points = window.shares(window.parameters(nodes.critical))
        under = self._outline.curves_under(points, group_of(nodes.kind, nodes.period))
        self._name(under[under >= 0], seeds.tongue[under >= 0])
        return take(seeds, under < 0)

    def _trace(self, seeds: _Seeds) -> None:
        if count := count_of(seeds):
            curves = both_ways(self.window, seeds.nodes, seeds.tongue == "")
            self._add(events.ended(self.window, curves), _Marks.of(seeds.tongue, np.arange(count)))

    def _grow_tongues(self) -> None:
        if self.curves is None or not self.window.family.has_resonances:
            return
        kind, period = take((self.curves.nodes.kind, self.curves.nodes.period), self.curves.firsts)
        is_new = (kind == Bifurcation.NEIMARK_SACKER) & ~self.marks.is_done
        self.marks.is_done[:] = True
        turns, orders = fractions(_LEAST_ORDER, self._longest)
        turns, orders = take((turns, orders), 2 * turns < orders)
        if not (is_new := is_new & (period * _LEAST_ORDER <= self._longest)).any():
            return
        which, tips = tips_of(self.window, self.curves.only(np.flatnonzero(is_new)), turns / orders)
        which, tips = take((which, tips), tips.period * orders[which] <= self._longest)
        if not len(which):
            return
        edges, names = edges_from(self.window, tips, orders[which]), _names(turns, orders)[which]
        # At 1:4 there may be no tongue at all.
        places = self.window.shares(self.window.parameters(edges.nodes.critical))
        lengths = norm(places[edges.firsts + edges.counts - 1] - places[edges.firsts])[::2]
        has_none = (edges.ends[::2, 1] == NO_FOLDS) & (lengths < _STUB)
        has_none |= edges.counts[::2] == 1
        pixels = np.pad(
            self._picture.in_pixels(self.window.parameters(tips.critical)), ((0, 0), (1, 0))
        )
        still = 0 * which
        barren = Pairs(
            pixels.round().astype(int), still, still, tips.period * orders[which], turns[which]
        )
        self._barren.append(take(barren, has_none & (edges.ends[::2, 1] != "range")))
        twins = np.repeat(np.flatnonzero(~has_none), 2)
        kept = np.flatnonzero(np.repeat(~has_none, 2))
        self._add(edges.only(kept), _Marks.of(names[twins], twins, True))

    def _find_thin_tongues(self) -> None:
        """Those whose tips are outside the picture, or where a forcing vanishes."""
        pairs = self._picture.brackets(*fractions(2, self._longest))
        is_tried = np.zeros(count_of(pairs), bool)
        for wave in range(_RING_WAVES):
            pairs, is_tried = take((pairs, is_tried), ~self._has_edges(pairs))
            groups = np.where(is_tried, -1, pairs.period * self._longest + pairs.turns)
            most = (2 if self._is_cheap else 1) << wave
            if not (is_due := _spread(groups, most, is_each=True) & ~is_tried).any():
                break
            is_tried |= is_due
            folds, found = self._seeder.ring(due := take(pairs, is_due))
            if len(twins := np.repeat(np.flatnonzero(found), 2)):
                edges = both_ways(self.window, take(folds, np.repeat(found, 2)), False)
                self._add_edges(edges, take(due, twins), twins)
        pairs = joined([pairs, *self._barren])
        pairs = take(pairs, ~self._has_edges(pairs))
        self._skip(pairs, words(count_of(pairs), NO_FOLDS))

    def _add_edges(self, edges: Bundle, rings: Pairs, twins: np.ndarray) -> None:
        """Two curves from each ring, unless they have come out as one."""
        parameters, at = self.window.parameters(edges.nodes.critical), take(rings, edges.owner)
        # One edge may turn round and come back as the other.
        offsets = self._picture.in_pixels(parameters) - at.pixel[:, 1:]
        is_whole = (_passes(offsets, at.axis, edges.owner) > 1).reshape(-1, 2).all(axis=1)
        # Or two phases that were held may have crept to the same fold.
        ends = np.stack([edges.firsts, edges.firsts + edges.counts - 1], axis=1).reshape(-1, 2, 2)
        gaps = norm(np.diff(self.window.shares(parameters)[ends], axis=1))[:, 0]
        is_clear = ~edges.nodes.is_held[ends].any(axis=1)
        is_same = np.all(gaps < _SAME, axis=1) & is_clear.any(axis=1) & ~is_whole
        marks = _Marks.of(_names(rings.turns, rings.period), twins, True)
        marks.is_paired[np.repeat(is_same, 2)] = False
        kept = np.flatnonzero(np.stack([np.ones_like(is_whole), ~(is_whole | is_same)], axis=1))
        self._add(edges.only(kept), take(marks, kept))

    def _add(self, curves: Bundle, marks: _Marks) -> None:
        """Keep the longest of any that coincide, or one that has a tip."""
        if not count_of(marks):
            return
        outline, known = outline_of(self.window, curves), count_of(self.marks)
        outline = joined([self._outline, outline._replace(owner=outline.owner + known)])
        curves = curves if self.curves is None else Bundle.of([self.curves, curves])
        twins = marks.twin + self.marks.twin.max(initial=0) + 1
        self.marks = marks = joined([self.marks, marks._replace(twin=twins)])
        lengths = np.bincount(outline.owner, norm(outline.chords))
        # A new copy of a curve must not displace it by rounding.
        lengths = lengths * np.where(np.arange(len(lengths)) < known, 1.02, 1)
        ranks = np.lexsort([-lengths, curves.ends[:, 0] != "tip"]).argsort()
        original = originals(outline, ranks, marks.twin, known)
        self._name(original, marks.tongue.copy())
        marks.is_paired[original[marks.is_paired]] = True
        is_kept = original == np.arange(len(original))
        self.curves, self.marks = curves.only(np.flatnonzero(is_kept)), take(marks, is_kept)
        outline = take(outline, is_kept[outline.owner])
        self._outline = outline._replace(owner=(np.cumsum(is_kept) - 1)[outline.owner])

    def _name(self, curves: np.ndarray, tongues: np.ndarray) -> None:
        is_news = (tongues != "") & (self.marks.tongue[curves] == "")
        self.marks.tongue[curves[is_news]] = tongues[is_news]

    def _skip(self, pairs: Pairs, reasons: np.ndarray) -> None:
        self.skipped.append(Skipped(self._picture.parameters(pairs), pairs.period, reasons))


def fractions(least: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The p and q of each p/q between 0 and 1 with such a denominator, by rising size."""
    each: Iterator[Fraction] = (Fraction(p, q) for q in range(2, most + 1) for p in range(1, q))
    found = sorted({ratio for ratio in each if ratio.denominator >= least})
    turns, periods = np.array([r.as_integer_ratio() for r in found], int).reshape(-1, 2).T
    return turns, periods


def _passes(offsets: np.ndarray, axis: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """How often each curve crosses the row of its pixel close by. `offsets` are in pixels."""
    rows = np.arange(len(axis))
    along, across = offsets[rows, axis], offsets[rows, 1 - axis]
    crosses = ((across[1:] > 1e-6) != (across[:-1] > 1e-6)) & (owner[1:] == owner[:-1])
    at = along[:-1] - np.diff(along) * across[:-1] / np.diff(across)
    return np.bincount(owner[1:][crosses & (np.abs(at) < 2 * _COVERED)], minlength=owner[-1] + 1)


def _names(turns: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return np.array([f"{p}/{q}" for p, q in zip(turns, periods)], object)


def _spread(groups: np.ndarray, most: int, is_each: bool = False) -> np.ndarray:
    """A mask of rows from all over each group: `most` of each, or about so many in all."""
    values, counts = np.unique(groups, return_counts=True)
    is_chosen = np.zeros(len(groups), bool)
    for value, count in zip(values, counts):
        wanted = min(count, most if is_each else 1 + most // len(values))
        places = ((np.arange(wanted) + 0.5) * count / wanted).astype(int)
        is_chosen[np.flatnonzero(groups == value)[places]] = True
    return is_chosen
