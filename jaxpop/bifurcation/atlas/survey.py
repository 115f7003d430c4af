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
from jaxpop.bifurcation.numerics.batches import count_of, joined, take

#: In pixels: a border this near to a curve of its cycle needs no walk of its own.
_COVERED = 1.0
#: Walks in the first wave, for a small map and for any other model.
_CHEAP_WALKS, _COSTLY_WALKS = 1024, 64
#: Seeds of one kind and period that are traced at once. A repeat costs less than another wave.
_CHEAP_SEEDS, _COSTLY_SEEDS = 4, 1
#: Tries at a thin tongue that has no tip in the picture.
_RING_WAVES = 3
#: Below this denominator a resonance is strong, and has no tongue with a tip.
_LEAST_ORDER = 4


class Skipped(NamedTuple):
    """Places that no curve explains."""

    parameters: np.ndarray
    period: np.ndarray
    reason: np.ndarray


class _Seeds(NamedTuple):
    nodes: Node
    tongue: np.ndarray


class Survey:
    """The curves of one family: a map's cycles, or a flow's equilibria or its limit cycles."""

    def __init__(self, window: Window, picture: Picture, fixed: np.ndarray, longest: int) -> None:
        self.window, self._picture, self._longest = window, picture, longest
        self._seeder = Seeder(window, picture, fixed)
        family = window.family
        self._is_cheap = family.is_field or (family.is_dense and not family.system.is_continuous)
        self.curves: Bundle | None = None
        self._outline = Outline(np.zeros((0, 2)), np.zeros((0, 2)), *np.zeros((2, 0), int))
        #: For each curve: its tongue or "", a number that it shares with its tongue's other edge
        #: alone, and whether its tips have been sought.
        self.tongues, self._twins, self._is_done = words(0), np.zeros(0, int), np.zeros(0, bool)
        self.skipped: list[Skipped] = []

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
        if not self.window.family.is_field:
            self._find_thin_tongues()

    def covers(self, pairs: Pairs, reach: float = _COVERED) -> np.ndarray:
        """Whether a curve of the cycle, or one that it is born on, passes between the pixels."""
        if self.curves is None or not count_of(pairs):
            return np.zeros(count_of(pairs), bool)
        window, owner = self.window, self._outline.owner
        kind, period = take(
            (self.curves.nodes.kind, self.curves.nodes.period), self.curves.firsts[owner]
        )
        own = period * (not window.family.is_field)
        # A flip begets twice the period, and a Hopf point a cycle of one loop.
        is_hopf = (kind == Bifurcation.NEIMARK_SACKER) & window.family.is_field
        begets = (kind == Bifurcation.FLIP) | is_hopf
        shares = [
            window.shares(np.stack(2 * [a], axis=1))[:, k] for k, a in enumerate(self._picture.axes)
        ]
        places = [
            np.interp(at, s, np.arange(len(s))) for at, s in zip(self._outline.points.T, shares)
        ]
        points = np.column_stack([*places, 100 * own])
        born = np.column_stack([*places, 100 * np.maximum(2 * own, 1)])[begets]
        middles = pairs.pixel[:, 1:] + pairs.side[:, None] * np.eye(2)[pairs.axis] / 2
        tree = KDTree(np.concatenate([points, born]), balanced_tree=False)
        wanted = np.column_stack([middles, 100 * pairs.period])
        return np.isfinite(tree.query(wanted, distance_upper_bound=reach)[0])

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
            self._add(events.ended(self.window, curves), seeds.tongue, np.arange(count))

    def _grow_tongues(self) -> None:
        if self.curves is None or self.window.family.is_field:
            return
        kind, period = take((self.curves.nodes.kind, self.curves.nodes.period), self.curves.firsts)
        is_new = (kind == Bifurcation.NEIMARK_SACKER) & ~self._is_done
        self._is_done[:] = True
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
        has_none = (edges.ends[::2, 1] == NO_FOLDS) & (orders[which] == _LEAST_ORDER)
        has_none |= edges.counts[::2] == 1
        places, periods = self.window.parameters(tips.critical), tips.period * orders[which]
        self.skipped.append(take(Skipped(places, periods, words(len(which), NO_FOLDS)), has_none))
        twins = np.repeat(np.flatnonzero(~has_none), 2)
        self._add(edges.only(np.flatnonzero(np.repeat(~has_none, 2))), names[twins], twins)

    def _find_thin_tongues(self) -> None:
        """Those whose tips are outside the picture, or where a forcing vanishes."""
        pairs = self._picture.brackets(*fractions(2, self._longest))
        is_tried = np.zeros(count_of(pairs), bool)
        for wave in range(_RING_WAVES):
            pairs, is_tried = take((pairs, is_tried), ~self.covers(pairs, 2 * _COVERED))
            groups = np.where(is_tried, -1, pairs.period * self._longest + pairs.turns)
            most = (2 if self._is_cheap else 1) << wave
            if not (is_due := _spread(groups, most, is_each=True) & ~is_tried).any():
                break
            is_tried |= is_due
            folds, found = self._seeder.ring(due := take(pairs, is_due))
            if len(twins := np.repeat(np.flatnonzero(found), 2)):
                edges = both_ways(self.window, take(folds, np.repeat(found, 2)), False)
                self._add(edges, _names(due.turns, due.period)[twins], twins)
        pairs = take(pairs, ~self.covers(pairs, 2 * _COVERED))
        self._skip(pairs, words(count_of(pairs), NO_FOLDS))

    def _add(self, curves: Bundle, tongues: np.ndarray, twins: np.ndarray) -> None:
        """Keep the longest of any that coincide, or one that has a tip."""
        if not len(twins):
            return
        outline, known = outline_of(self.window, curves), len(self._twins)
        outline = joined([self._outline, outline._replace(owner=outline.owner + known)])
        curves = curves if self.curves is None else Bundle.of([self.curves, curves])
        self.tongues = np.append(self.tongues, tongues)
        twins = np.append(self._twins, twins + self._twins.max(initial=0) + 1)
        lengths = np.bincount(outline.owner, np.hypot(*outline.chords.T))
        # A new copy of a curve must not displace it by rounding.
        lengths *= np.where(np.arange(len(twins)) < known, 1.02, 1)
        ranks = np.lexsort([-lengths, curves.ends[:, 0] != "tip"]).argsort()
        original = originals(outline, ranks, twins, known)
        self._name(original, self.tongues.copy())
        is_kept = original == np.arange(len(original))
        self._is_done = np.pad(self._is_done, (0, len(twins) - known))[is_kept]
        self.curves, self._twins = curves.only(np.flatnonzero(is_kept)), twins[is_kept]
        self.tongues, outline = self.tongues[is_kept], take(outline, is_kept[outline.owner])
        self._outline = outline._replace(owner=(np.cumsum(is_kept) - 1)[outline.owner])

    def _name(self, curves: np.ndarray, tongues: np.ndarray) -> None:
        is_news = (tongues != "") & (self.tongues[curves] == "")
        self.tongues[curves[is_news]] = tongues[is_news]

    def _skip(self, pairs: Pairs, reasons: np.ndarray) -> None:
        self.skipped.append(Skipped(self._picture.parameters(pairs), pairs.period, reasons))


def fractions(least: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The p and q of each p/q between 0 and 1 with such a denominator, by rising size."""
    each: Iterator[Fraction] = (Fraction(p, q) for q in range(2, most + 1) for p in range(1, q))
    found = sorted({ratio for ratio in each if ratio.denominator >= least})
    turns, periods = np.array([r.as_integer_ratio() for r in found], int).reshape(-1, 2).T
    return turns, periods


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
