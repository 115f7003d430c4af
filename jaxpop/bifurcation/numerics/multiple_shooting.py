"""A cycle as several nodes, each of which must lead to the next.

An error grows only from one node to the next, so Newton's method converges however unstable the
whole cycle is. A map's nodes are whole years apart. A flow's are fixed times apart, and its last
leads to the section, where the first lies: so there is no period to solve for, and no phase.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from jaxpop.bifurcation.numerics.batches import dot, largest, norm
from jaxpop.bifurcation.numerics.family import Family, OrbitCheck
from jaxpop.bifurcation.numerics.jets import BasePoint, MatrixJet

#: The most unknowns, whose matrix is dense.
_MOST_UNKNOWNS = 384
#: The nodes of a flow: in each loop, and the fewest that are worth having.
_IN_LOOP, _FEWEST = 16, 4
#: A population's trough is measured by its own size, down to this share of its peak.
_DEEPEST = 1e-6
#: The factor by which the time to the section may change while the nodes' times stay.
_MOST_STRETCH = 2.5


def node_count(family: Family, period: int) -> int:
    """Return how many nodes suit a cycle, or 1 if it cannot have several."""
    most = _MOST_UNKNOWNS // family.size
    if not family.is_dense:
        return 1
    if not family.can_shrink:
        return max(count for count in range(1, min(period, most) + 1) if period % count == 0)
    # Each new start would round a history.
    return 1 if family.space.layout.nodes or most < _FEWEST else min(_IN_LOOP * period, most)


class Nodes(NamedTuple):
    states: np.ndarray
    #: Their derivatives along the branch.
    slopes: np.ndarray
    #: From each to the next, in years; or in a flow's time.
    spans: np.ndarray


class MultipleShooting(Family):
    """One cycle of a family and those near it. A state holds all its nodes, one after another."""

    def __init__(self, family: Family, spans: np.ndarray) -> None:
        vars(self).update(vars(family))
        self.family, self.spans, self.size = family, spans, len(spans) * family.size
        self.step_factor = len(spans) ** 0.5
        self.multiplier_count = family.size
        # Where a period grows without bound, a branch is upright but for the solver's error.
        self.least_turn = (1e3 * family.noise) ** 2 * family.can_shrink

    def with_spans(self, spans: np.ndarray) -> Self:
        twin = copy.copy(self)
        twin.spans = spans
        return twin

    def nodes(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-1], -1, self.family.size)

    def scale_of(self, nodes: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Return the size of each entry of one cycle, whose peaks have at least these sizes."""
        sizes = self.family.sizes(nodes)
        peaks = sizes.max(axis=0)
        shares = np.where(self.space.is_population & (nodes > 0).all(axis=0), sizes / peaks, 1)
        return (np.maximum(least, peaks) * shares.clip(_DEEPEST)).ravel()

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return self.family.sizes(self.nodes(x)).reshape(x.shape)

    def jet(self, base: BasePoint, directions: np.ndarray | None = None) -> MatrixJet:
        """Return the jet of the map that takes each node to the next."""
        family, (rows, count, n) = self.family, self.nodes(base.x).shape
        x, scale, axes = self.nodes(base.x), self.nodes(base.scale), base.axes.shape[1]
        moves = np.eye(n + axes)
        tangents = moves[:, :n] * scale[:, :, None], (moves[:, n:] @ base.axes)[:, None]
        images, changes = self._to_next(x, base.values, *tangents)
        images, changes = np.roll(images, 1, axis=1), changes / np.roll(scale, -1, 1)[:, :, None]
        residual = (family.difference(images, x) / scale).reshape(rows, -1)

        each, factors = np.arange(count), changes[:, :, :n]
        by_nodes = np.zeros((rows, count, n, count, n))
        by_nodes[:, each, :, np.roll(each, -1)] = factors.swapaxes(0, 1)
        by_axes = np.roll(changes[:, :, n:], 1, axis=1).swapaxes(1, 2)
        parts = [part.reshape(rows, -1, self.size) for part in (by_nodes, by_axes)]
        if family.can_shrink:
            # Near a saddle, an error along the flow would grow enough to pass for a multiplier.
            flow = np.roll(self.velocities(x, base.values, scale), -1, axis=1)[:, :, None]
            flow /= norm(flow)[..., None]
            factors = factors - dot(factors, flow)[..., None] * flow
        return MatrixJet(residual, np.concatenate(parts, axis=1), None, factors)

    def velocities(self, nodes: np.ndarray, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        rates = self.compiled.rates(nodes, values[:, None])
        return np.where(self.space.accumulates, 0, rates) / scale

    def time_to_section(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.family.year_statistics(x[:, -self.family.size :], values)[-1][:, 0]

    def is_same_cycle(self, old: BasePoint, new: BasePoint) -> np.ndarray:
        if not self.family.can_shrink:
            return np.ones(len(new.x), bool)
        # A last node that has passed the section would go round once more.
        ratio = self.time_to_section(new.x, new.values) / self.spans[-1]
        return np.abs(np.log(ratio)) < np.log(_MOST_STRETCH)

    def check_orbit(self, base: BasePoint) -> OrbitCheck:
        nodes, scale = self.nodes(base.x), self.nodes(base.scale)
        is_negative = largest(self.family.is_infeasible(nodes, scale))
        half = self.family.difference(nodes[:, len(self.spans) // 2], nodes[:, 0])
        is_near = largest(np.abs(half) / scale.max(axis=1)) < 30 * self.bracket
        return OrbitCheck(
            is_negative, is_near & (base.period % 2 == 0) & (len(self.spans) % 2 == 0)
        )

    def _to_next(
        self, x: np.ndarray, values: np.ndarray, dx: np.ndarray, dvalues: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each node leads, and the changes of that along these tangents."""
        values, spans = values[:, None], self.spans[None]
        if not self.family.can_shrink:
            return carried(self.family, x, values, spans, dx, dvalues)
        first = carried(self.family, x[:, :-1], values, spans[:, :-1], dx[:, :-1], dvalues)
        ones = np.ones(len(x), int)
        image, change = self.family.derivatives(
            1, x[:, -1], values[:, 0], ones, dx[:, -1], dvalues[:, 0]
        )
        return np.hstack([first[0], image[:, :1]]), np.hstack([first[1], change[:, None]])


def carried(
    family: Family,
    x: np.ndarray,
    values: np.ndarray,
    spans: np.ndarray,
    dx: np.ndarray,
    dvalues: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return states after these spans, and their tangents, which have one axis more."""
    kernel = family.compiled.stretch if family.can_shrink else family.derivatives.kernel(1)
    point = (each[..., None, :] for each in (x, values, spans[..., None]))
    images, changes = kernel(*point, dx, dvalues, length=2)
    return images[..., 0, :], changes


def respaced(
    family: Family, old: Nodes, values: np.ndarray, dvalues: np.ndarray, spans: np.ndarray
) -> Nodes:
    """Return the same cycle with these spans. Each new node comes from the last old one before."""
    olds, news = (np.cumsum(each) - each for each in (old.spans, spans))
    before = np.searchsorted(olds, news, "right") - 1
    ahead = news - olds[before]
    states, slopes = carried(
        family, old.states[before], values, ahead, old.slopes[before, None], dvalues
    )
    is_old = (ahead < 1e-12 * spans.sum())[:, None]
    states = np.where(is_old, old.states[before], states)
    return Nodes(states, np.where(is_old, old.slopes[before], slopes[:, 0]), spans)
