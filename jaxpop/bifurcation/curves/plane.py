"""The plane of two parameters, and points of bifurcation curves in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.defining import Critical, Frame, solve_critical
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import by_row, norm
from jaxpop.bifurcation.numerics.family import Family

_LONGEST = 0.2  # a step, relative to the state and the parameters
#: A step is given up after these; a shorter one converges sooner.
_TRIES = 7
#: The least share of a fold's grip on its phase for which the hold counts.
_HELD = 1e-3


class Node(NamedTuple):
    """Points of curves."""

    critical: Critical
    #: Of length 1 in units of `scale`. NaN on a stem, where a tongue's edges are one.
    tangent: Critical
    #: The size of each entry of the state, and then of the two parameters.
    scale: np.ndarray
    #: These four are as in a `Frame`.
    kind: np.ndarray
    period: np.ndarray
    tolerance: np.ndarray
    hold: np.ndarray
    #: Whether it is the hold, and not the fold alone, that fixes the phase.
    is_held: np.ndarray

    def turned_round(self) -> "Node":
        return self._replace(tangent=Critical(*(-part for part in self.tangent)))

    def ahead(self, lengths: np.ndarray) -> "Node":
        parts = zip(self.critical, self.tangent)
        return self._replace(critical=Critical(*(a + by_row(lengths, a) * t for a, t in parts)))


@dataclass(frozen=True)
class Plane:
    family: Family
    names: tuple[str, str]
    #: A row (low, high) for each parameter.
    bounds: np.ndarray
    #: The least number of steps across the second parameter's range.
    steps: int

    @cached_property
    def axes(self) -> np.ndarray:
        return np.stack([self.family.axis(name) for name in self.names])

    @property
    def longest(self) -> float:
        return min(4 / self.steps, _LONGEST)

    @property
    def most_nodes(self) -> int:
        return 20 * self.steps + 2000

    @property
    def resolution(self) -> float:
        """How far from 1 the multiplier round a tongue must get, for its folds to show."""
        return float(np.clip(1e5 * self.family.noise, 1e-5, 1e-2))

    def strides(self, node: Node) -> np.ndarray:
        """The most that each parameter may move in a step."""
        return np.array([np.inf, np.ptp(self.bounds[1]) / self.steps])

    def pieces(self, moves: np.ndarray) -> np.ndarray:
        """Into how many pieces to cut these moves of the parameters, which are in their units."""
        return np.ones(len(moves), int)

    def units(self, parameters: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The sizes of the two parameters."""
        return np.maximum(before, np.abs(parameters))

    def parameters(self, critical: Critical) -> np.ndarray:
        return critical.values @ self.axes.T

    def place(self, critical: Critical) -> np.ndarray:
        """The state, and then the two parameters."""
        return np.concatenate([critical.x, self.parameters(critical)], axis=-1)

    def heading(self, node: Node) -> np.ndarray:
        return self.place(node.tangent) / node.scale

    def offset(self, node: Node, other: Node) -> np.ndarray:
        """From `node` to `other`, in units of the first's scale."""
        x = self.family.difference(other.critical.x, node.critical.x)
        parameters = self.parameters(other.critical) - self.parameters(node.critical)
        return np.concatenate([x, parameters], axis=-1) / node.scale

    def contains(self, parameters: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
        low, high = self.bounds.T
        return np.all((low - slack <= parameters) & (parameters <= high + slack), axis=-1)

    def frame(self, node: Node, normal: np.ndarray | None = None) -> Frame:
        """By default, the second parameter is fixed."""
        normal = self.along_axis(np.ones(len(node.kind), int)) if normal is None else normal
        # Branches cross most squarely at right angles to the curve, also where it turns.
        across = self.heading(node)[:, :-3:-1] * [1, -1]
        across = np.where(norm(across)[:, None] > 0, across / norm(across)[:, None], [1.0, 0.0])
        axes, own = self.axes * node.scale[:, -2:, None], node.scale[:, :-2]
        return Frame(node.kind, node.period, own, axes, across, normal, node.tolerance, node.hold)

    def along_axis(self, which: np.ndarray) -> np.ndarray:
        """The normal on which the first or the second parameter is fixed."""
        return np.eye(2, self.family.size + 2, self.family.size)[which]

    def solve(self, guess: Node, normal: np.ndarray, tries: int = 12) -> tuple[Node, np.ndarray]:
        """The nodes whose offset from `guess` is at right angles to `normal`, heading along it."""
        family = self.family
        solution, found = solve_critical(family, self.frame(guess, normal), guess.critical, tries)
        critical, tangent = solution.critical, solution.tangent
        sizes = np.maximum(guess.scale[:, :-2], family.sizes(critical.x))
        scale = np.hstack([sizes, self.units(self.parameters(critical), guess.scale[:, -2:])])
        length = norm(self.place(tangent) / scale)
        tangent = Critical(*(part / by_row(length, part) for part in tangent))
        # With this sign the hold adds to the fold's own grip on the phase, and never cancels it.
        hold = self.resolution / 10 * np.sign(solution.give) * (guess.kind == Bifurcation.FOLD)
        is_held = np.abs(hold * solution.give) > _HELD
        node = Node(
            critical, tangent, scale, guess.kind, guess.period, guess.tolerance, hold, is_held
        )
        return node, found & np.isfinite(length)

    def step(
        self, node: Node, lengths: np.ndarray, normal: np.ndarray | None = None
    ) -> tuple[Node, np.ndarray]:
        normal = self.heading(node) if normal is None else normal
        return self.solve(node.ahead(lengths), normal, _TRIES)

    def tour(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """Whether a population is below zero in any year; and how far the cycle is from repeating
        in a part of its period."""
        family, scale = self.family, node.scale[:, None, :-2]
        states = family.orbit(node.critical.x, node.critical.values, node.period)
        margin = 100 * node.tolerance[:, None, None] * scale
        is_negative = np.any(family.system.is_population & (states < -margin), axis=(1, 2))
        # Two years of a deep trough are not alike.
        own = family.sizes(states[:, 1:]) + family.sizes(states[:, :1]) + 1e-6 * scale
        scale = np.where(family.system.is_population, np.minimum(own, scale), scale)
        gaps = np.abs(family.difference(states[:, 1:], states[:, :1]) / scale).max(axis=2)
        years, period = np.arange(1, states.shape[1]), node.period[:, None]
        is_part = (period % years == 0) & (years < period)
        return is_negative, np.where(is_part, gaps, np.inf).min(axis=1, initial=np.inf)
