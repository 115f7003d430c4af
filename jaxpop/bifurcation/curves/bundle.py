"""Many curves in one table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.curves.plane import Node, Plane
from jaxpop.bifurcation.numerics.batches import dot, inner_shares, joined, take

KINK = "kink"


def words(count: int, word: str = "") -> np.ndarray:
    return np.full(count, word, object)


class Bundle(NamedTuple):
    """The nodes stand curve by curve, each curve's in order."""

    nodes: Node
    #: For each node, its curve's number, and the name of a special point or "".
    owner: np.ndarray
    event: np.ndarray
    #: For each curve, why it stops at its first node, and at its last.
    ends: np.ndarray

    @staticmethod
    def of(parts: Sequence["Bundle"]) -> "Bundle":
        """One after another."""
        firsts = np.cumsum([0, *(len(part.ends) for part in parts)])
        return joined([part._replace(owner=part.owner + k) for part, k in zip(parts, firsts)])

    @property
    def firsts(self) -> np.ndarray:
        return np.searchsorted(self.owner, np.arange(len(self.ends)))

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.owner, minlength=len(self.ends))

    @property
    def segments(self) -> np.ndarray:
        """The nodes from which the curve runs smoothly to the next."""
        is_smooth = np.isfinite(self.nodes.tangent.imperfection) & (self.event != KINK)
        return np.flatnonzero((self.owner[1:] == self.owner[:-1]) & is_smooth[1:] & is_smooth[:-1])

    def rows(self, rows: np.ndarray) -> "Bundle":
        return Bundle(*take(self[:3], rows), self.ends)

    def only(self, curves: np.ndarray) -> "Bundle":
        """These curves, in this order. One may be named twice."""
        counts = self.counts[curves]
        owner = np.repeat(np.arange(len(curves)), counts)
        rows = np.arange(len(owner)) + (self.firsts[curves] - np.cumsum(counts) + counts)[owner]
        return self.rows(rows)._replace(owner=owner, ends=self.ends[curves])

    def backwards(self) -> "Bundle":
        turned = self._replace(nodes=self.nodes.turned_round(), ends=self.ends[:, ::-1])
        return turned.rows(np.lexsort([-np.arange(len(self.owner)), self.owner]))

    def followed_by(self, others: "Bundle") -> "Bundle":
        """Each curve goes on with the other's of the same number."""
        ends = np.stack([self.ends[:, 0], others.ends[:, 1]], axis=1)
        both = Bundle(*joined([self[:3], others[:3]]), ends)
        return both.rows(np.argsort(both.owner, kind="stable"))

    def with_nodes(
        self, after: np.ndarray, shares: np.ndarray, nodes: Node, events: np.ndarray
    ) -> "Bundle":
        """With more nodes, each a share of the way from the node `after` to the next."""
        both = Bundle(*joined([self[:3], (nodes, self.owner[after], events)]), self.ends)
        places = np.append(np.arange(len(self.owner)), after + shares.clip(1e-6, 1 - 1e-6))
        return both.rows(np.argsort(places, kind="stable"))

    def lengths(self, plane: Plane, segments: np.ndarray) -> np.ndarray:
        """The steps that lead from these nodes to the next."""
        nodes = take(self.nodes, segments)
        return dot(plane.offset(nodes, take(self.nodes, segments + 1)), plane.heading(nodes))

    def divided(self, plane: Plane, segments: np.ndarray, pieces: np.ndarray) -> "Bundle":
        """With each of these segments in so many pieces. What cannot be solved for is left out."""
        which, shares = inner_shares(pieces)
        if not len(after := segments[which]):
            return self
        nodes, lengths = take(self.nodes, after), self.lengths(plane, segments)[which]
        nodes, found = plane.step(nodes, shares * lengths)
        return self.with_nodes(*take((after, shares, nodes, words(len(after))), found))
