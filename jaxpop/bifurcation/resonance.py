"""The way from the tip of a tongue onto its two edges.

At the tip the fold's equations are singular, and near it a p/q tongue is thinner than rounding.
But its q-cycles form a smooth surface, on which the amplitude r and the phase φ of one point of
the cycle serve as coordinates. Rings of growing r are solved on that surface until the folds
show, as two zeros of det(A − I) in φ.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxpop.bifurcation.compiling import compiled
from jaxpop.bifurcation.defining import Critical
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.normal_form import NormalForm
from jaxpop.bifurcation.roots import zero_between
from jaxpop.bifurcation.tracer import Node, Plane

_FIRST_RADIUS, _LAST_RADIUS, _GROWTH = 2e-3, 3.0, 1.4  # relative to the state
_PHASES = 20  # spread over one and a half of the q sectors, which must hold both folds
_NEWTON_STEPS = 8

_linearise = compiled(Family.linearise)


class _Cycle(NamedTuple):
    phase: float
    #: From the tip, in units of its scale: the state, and then the two parameters.
    offset: np.ndarray
    #: A − I, in the same units.
    matrix: np.ndarray


class Surface:
    """The q-cycles born at `tip`. `plane` is that of their folds."""

    def __init__(self, plane: Plane, tip: Node, base_period: int) -> None:
        self.plane, self.tip, self.order = plane, tip, plane.period // base_period
        self.axes = plane.axes * tip.scale[-2:, None]
        matrix = self._expand(np.zeros(len(tip.scale)), base_period)[1][:, :-2]
        mu = tip.form.multiplier
        self.right, left = _eigenvector(matrix, mu - 1), _eigenvector(matrix.T, mu - 1)
        self.left = np.append(left / (left @ self.right), [0, 0])

    def grow(self) -> tuple[list[Node], list[Node], str]:
        """The stem, where the edges are too close to tell apart; a node on each edge, if they
        part; and if they do not, why the stem ends."""
        phases = np.linspace(0, 3 * np.pi / self.order, _PHASES)
        # The multiplier along the ring must differ from 1 by this much for the folds to show.
        resolution = max(1e-5, 1e3 * self.plane.family.system.noise)
        rays = np.pad(2 * np.outer(np.exp(1j * phases), self.right).real, ((0, 0), (0, 2)))
        stem: list[Node] = []
        radius, stride, bend = 0.0, _FIRST_RADIUS, np.zeros_like(rays)
        while radius < _LAST_RADIUS and stride > 1e-2 * _FIRST_RADIUS:
            wider = radius + stride
            ring = self._ring(wider, phases, wider * (rays + stride * bend))
            if ring is None:
                stride /= 2
                continue
            node = self._node(ring[0])
            if not self.plane.contains(self.plane.place(node.critical)[-2:]):
                return stem, [], "range"
            if max(_nearness(cycle) for cycle in ring) > resolution:
                return stem, self._folds(wider, ring), "lost"
            stem.append(node)
            new_rays = np.stack([cycle.offset for cycle in ring]) / wider
            radius, rays, bend = wider, new_rays, (new_rays - rays) / stride
            stride = min(2 * stride, (_GROWTH - 1) * radius, self.plane.longest / 4)
        return stem, [], "lost"

    def _ring(self, radius: float, phases: np.ndarray, guesses: np.ndarray) -> list[_Cycle] | None:
        ring = []
        for phase, guess in zip(phases, guesses):
            cycle = self._cycle(radius, phase, guess)
            # The cycle that bifurcated solves the same equations, far from the guess.
            if cycle is None or np.linalg.norm(cycle.offset - guess) > 0.2 * radius:
                return None
            ring.append(cycle)
        return ring

    def _cycle(self, radius: float, phase: float, offset: np.ndarray) -> _Cycle | None:
        for _ in range(_NEWTON_STEPS):
            gap, slope = self._expand(offset, self.plane.period)
            miss = self.left @ offset - radius * np.exp(1j * phase)
            matrix = np.vstack([slope, self.left.real, self.left.imag])
            try:
                step = np.linalg.solve(matrix, np.append(gap, [miss.real, miss.imag]))
            except np.linalg.LinAlgError:
                return None
            offset = offset - step
            if np.abs(step).max() < self.plane.family.tolerance:
                return _Cycle(phase, offset, slope[:, :-2])
        return None

    def _folds(self, radius: float, ring: list[_Cycle]) -> list[Node]:
        def partway(one: _Cycle, other: _Cycle, share: float) -> _Cycle | None:
            phase = one.phase + share * (other.phase - one.phase)
            return self._cycle(radius, phase, one.offset + share * (other.offset - one.offset))

        def measure(cycle: _Cycle) -> float:
            return float(np.linalg.slogdet(cycle.matrix)[0]) * _nearness(cycle)

        folds: list[Node] = []
        for one, other in pairwise(ring):
            if len(folds) == 2 or measure(one) * measure(other) >= 0:
                continue
            if found := zero_between(partial(partway, one, other), measure, one, other, 1e-3):
                fold = found[1]
                outward = (self.left * np.exp(-1j * fold.phase)).real
                node = self.plane.solve(self._node(fold).critical, self.tip.scale, outward)
                folds += [node] if node else []
        return folds if len(folds) == 2 else []

    def _node(self, cycle: _Cycle) -> Node:
        scale = self.tip.scale[:-2]
        basis = np.stack([_eigenvector(cycle.matrix, 0).real * scale, 0 * scale])
        x, values = self._at(cycle.offset)
        critical = Critical(x, values, basis, np.diag([1.0, 0.0]), np.float64(0))
        multipliers = 1 + np.linalg.eigvals(cycle.matrix)
        form = NormalForm(1 + 0j, np.nan, False, np.nan, np.nan, multipliers, False)
        return Node(critical, self.tip.tangent, self.tip.scale, form)

    def at_tip(self) -> Node:
        offset = np.zeros(len(self.tip.scale))
        return self._node(_Cycle(0.0, offset, self._expand(offset, self.plane.period)[1][:, :-2]))

    def _at(self, offset: np.ndarray) -> tuple[Any, Any]:
        tip = self.tip.critical
        return tip.x + offset[:-2] * self.tip.scale[:-2], tip.values + offset[-2:] @ self.axes

    def _expand(self, offset: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
        gap, slope = _linearise(self.plane.family, *self._at(offset), np.int64(period), self.axes)
        scale = self.tip.scale[:-2]
        return np.asarray(gap) / scale, np.asarray(slope) * [*scale, 1, 1] / scale[:, None]


def _eigenvector(matrix: np.ndarray, near: complex) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.argmin(np.abs(values - near))]


def _nearness(cycle: _Cycle) -> float:
    """How far the nearest multiplier is from 1."""
    return float(np.abs(np.linalg.eigvals(cycle.matrix)).min())
