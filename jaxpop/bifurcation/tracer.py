"""Continuing a bifurcation in two parameters by pseudo-arclength. This runs on the host."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.bifurcation.compiling import compiled
from jaxpop.bifurcation.defining import Critical, Frame, solve_critical
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.normal_form import NormalForm, normal_form

_LONGEST, _SHORTEST = 0.2, 1e-8  # steps, relative to the state and the parameters
_STRAIGHT = 0.99  # the least cosine between successive tangents

_tour = compiled(Family.tour)


class Node(NamedTuple):
    """A point of the curve."""

    critical: Critical
    #: Of length 1 in units of `scale`.
    tangent: Critical
    #: The size of each entry of the state, and then of the two parameters.
    scale: np.ndarray
    form: NormalForm
    event: str = ""


@dataclass(frozen=True)
class Plane:
    """Where a curve lies, and how to step along it."""

    family: Family
    names: tuple[str, str]
    #: A row (low, high) for each parameter.
    bounds: np.ndarray
    kind: int
    period: int
    steps: int
    tolerance: float
    #: Whether the curve ends where a population goes below zero.
    stops_at_zero: bool = True

    @property
    def axes(self) -> np.ndarray:
        return np.stack([self.family.axis(name) for name in self.names])

    @property
    def longest(self) -> float:
        return min(4 / self.steps, _LONGEST)

    def place(self, critical: Critical) -> np.ndarray:
        """The state, and then the two parameters."""
        return np.append(critical.x, self.axes @ critical.values)

    def heading(self, node: Node) -> np.ndarray:
        return self.place(node.tangent) / node.scale

    def solve(
        self, guess: Critical, scale: np.ndarray, normal: np.ndarray, across: Any = (1.0, 0.0)
    ) -> Node | None:
        """The node whose offset from `guess` is at right angles to `normal`, and heads along it."""
        axes = self.axes * scale[-2:, None]
        frame = Frame(
            kind=np.int64(self.kind),
            period=np.int64(self.period),
            scale=scale[:-2],
            axes=axes,
            across=np.asarray(across) @ axes,
            normal=normal,
            tolerance=np.float64(self.tolerance),
        )
        solution = solve_critical(self.family, frame, guess)
        if not solution.found:
            return None
        form = normal_form(self.family, frame, solution.critical, solution.jet)
        critical, tangent, form = jax.device_get((solution.critical, solution.tangent, form))
        scale = np.maximum(scale, self._sizes(critical))
        length = np.linalg.norm(self.place(tangent) / scale)
        return Node(critical, Critical(*(part / length for part in tangent)), scale, form)

    def step(self, node: Node, length: float, normal: np.ndarray | None = None) -> Node | None:
        guess = Critical(*(at + length * slope for at, slope in zip(node.critical, node.tangent)))
        heading = self.heading(node)
        # Branches cross most squarely at right angles to the curve, also where it turns.
        across = np.array([heading[-1], -heading[-2]]) / (np.hypot(*heading[-2:]) or 1.0)
        return self.solve(guess, node.scale, heading if normal is None else normal, across)

    def advance(self, node: Node, length: float) -> tuple[Node, float, bool] | None:
        """The next node, the step that led to it, and whether it lies on a bound."""
        heading, speeds = self.heading(node), self.axes @ node.tangent.values
        targets = np.where(speeds > 0, self.bounds[:, 1], self.bounds[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.nan_to_num(np.abs((targets - self.place(node.critical)[-2:]) / speeds))
            length = min(length, np.ptp(self.bounds[1]) / self.steps / abs(speeds[1]))
        nearest = int(np.argmin(room))
        landing = np.sign(speeds[nearest]) * np.eye(1, len(heading), len(heading) - 2 + nearest)[0]
        if room[nearest] < _SHORTEST:
            return node, 0.0, True
        while length > _SHORTEST:
            is_last = bool(room[nearest] <= 1.05 * length)
            length = room[nearest] if is_last else length
            following = self.step(node, length, landing if is_last else None)
            if following is not None and self._is_sound(node, following, length):
                return following, length, is_last
            length /= 2
        return None

    def offset(self, node: Node, other: Node) -> np.ndarray:
        """From `node` to `other`, in units of the first's scale."""
        change = self.place(other.critical) - self.place(node.critical)
        change[:-2] = self.family.system.difference(other.critical.x, node.critical.x)
        return change / node.scale

    def contains(self, values: np.ndarray, slack: Any = 0.0) -> bool:
        """Whether the two parameters are within their bounds."""
        low, high = self.bounds.T
        return bool(np.all((low - slack <= values) & (values <= high + slack)))

    def is_negative(self, node: Node) -> bool:
        """Whether a population is below zero in any year of the cycle."""
        least = node.critical.x
        if self.period > 1:
            least = np.asarray(_tour(self.family, least, node.critical.values, self.period)[0])
        margin = 100 * self.tolerance * node.scale[:-2]
        return bool(np.any(self.family.system.is_population & (least < -margin)))

    def _is_sound(self, node: Node, following: Node, length: float) -> bool:
        heading, offset = self.heading(node), self.offset(node, following)
        if not self.contains(self.axes @ following.critical.values, 1e-12 * node.scale[-2:]):
            return False
        # No step is short enough to make a kink in the model look smooth.
        if length < self.family.bracket:
            return bool(np.linalg.norm(offset) < 10 * self.family.bracket)
        turned = self.place(following.tangent) / node.scale
        is_straight = heading @ turned > _STRAIGHT * np.linalg.norm(turned)
        return bool(is_straight and np.linalg.norm(offset - length * heading) < 0.2 * length)

    def _sizes(self, critical: Critical) -> np.ndarray:
        system, sizes = self.family.system, np.abs(self.place(critical))
        for part in system.layout.slices.values():
            sizes[part] = 0.0 if system.is_angle[part].any() else sizes[part].max()
        return sizes


def turned_round(node: Node) -> Node:
    return node._replace(tangent=Critical(*(-part for part in node.tangent)))
