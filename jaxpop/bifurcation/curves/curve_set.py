"""Many curves in one table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.numerics.batches import dot, joined, members, subdivisions, take

KINK = "kink"


def labels(count: int, word: str = "") -> np.ndarray:
    return np.full(count, word, object)


class CurveSet(NamedTuple):
    """The points stand curve by curve, and each curve's in order."""

    points: CurvePoint
    #: For each point, its curve's number, and the name of a special point or "".
    owner: np.ndarray
    event: np.ndarray
    #: For each curve, why it stops at its first point, and at its last.
    ends: np.ndarray

    @staticmethod
    def of(parts: Sequence["CurveSet"]) -> "CurveSet":
        """Concatenate sets of curves."""
        firsts = np.cumsum([0, *(len(part.ends) for part in parts)])
        return joined([part._replace(owner=part.owner + k) for part, k in zip(parts, firsts)])

    @property
    def firsts(self) -> np.ndarray:
        return np.searchsorted(self.owner, np.arange(len(self.ends)))

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.owner, minlength=len(self.ends))

    @property
    def kinds(self) -> np.ndarray:
        return self.points.kind[self.firsts]

    @property
    def periods(self) -> np.ndarray:
        return self.points.period[self.firsts]

    @property
    def segments(self) -> np.ndarray:
        """The points from which the curve runs smoothly to the next."""
        is_smooth = np.isfinite(self.points.tangent.imperfection) & (self.event != KINK)
        return np.flatnonzero((self.owner[1:] == self.owner[:-1]) & is_smooth[1:] & is_smooth[:-1])

    def rows(self, rows: np.ndarray) -> "CurveSet":
        return CurveSet(*take(self[:3], rows), self.ends)

    def only(self, curves: np.ndarray) -> "CurveSet":
        """Return these curves, in this order. One may be named twice."""
        owner, places = members(self.counts[curves])
        rows = self.firsts[curves][owner] + places
        return self.rows(rows)._replace(owner=owner, ends=self.ends[curves])

    def backwards(self) -> "CurveSet":
        turned = self._replace(points=self.points.reversed(), ends=self.ends[:, ::-1])
        return turned.rows(np.lexsort([-np.arange(len(self.owner)), self.owner]))

    def followed_by(self, others: "CurveSet") -> "CurveSet":
        """Extend each curve by the one of the same number in `others`."""
        ends = np.stack([self.ends[:, 0], others.ends[:, 1]], axis=1)
        both = CurveSet(*joined([self[:3], others[:3]]), ends)
        return both.rows(np.argsort(both.owner, kind="stable"))

    def with_points(
        self, after: np.ndarray, shares: np.ndarray, points: CurvePoint, events: np.ndarray
    ) -> "CurveSet":
        """Insert points, each a share of the way from the point `after` to the next."""
        both = CurveSet(*joined([self[:3], (points, self.owner[after], events)]), self.ends)
        places = np.append(np.arange(len(self.owner)), after + shares.clip(1e-6, 1 - 1e-6))
        return both.rows(np.argsort(places, kind="stable"))

    def lengths(self, plane: Plane, segments: np.ndarray) -> np.ndarray:
        """Return the step lengths that lead from these points to the next."""
        points = take(self.points, segments)
        return dot(
            plane.offset(points, take(self.points, segments + 1)), plane.unit_tangent(points)
        )

    def divided(self, plane: Plane, segments: np.ndarray, pieces: np.ndarray) -> "CurveSet":
        """Cut each of these segments into so many pieces. What cannot be solved for is left out."""
        which, shares = subdivisions(pieces)
        if not len(after := segments[which]):
            return self
        points, lengths = take(self.points, after), self.lengths(plane, segments)[which]
        points, found = plane.step(points, shares * lengths)
        return self.with_points(*take((after, shares, points, labels(len(after))), found))
