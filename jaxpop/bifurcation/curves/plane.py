"""The plane of two parameters, and points of bifurcation curves in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.collision import inward_move
from jaxpop.bifurcation.critical import Critical, DefiningSystem
from jaxpop.bifurcation.defining_system import solve_defining_system
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import by_row, dot, in_blocks, norm
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium

_LONGEST = 0.2  # a step, relative to the state and the parameters
#: A step is given up after so many Newton iterations; a shorter one converges sooner.
_TRIES = 7
#: The regularisation counts where it is at least this share of a fold's own term in the phase.
_LEAST_REGULARISED = 1e-3


class CurvePoint(NamedTuple):
    """Points on curves of bifurcations."""

    critical: Critical
    #: Of length 1 in units of `scale`. NaN on a stem, where a tongue's edges are one.
    tangent: Critical
    #: The size of each entry of the state, and then of the two parameters.
    scale: np.ndarray
    #: These four are as in a `DefiningSystem`.
    kind: np.ndarray
    period: np.ndarray
    tolerance: np.ndarray
    regularisation: np.ndarray
    #: Whether it is the regularisation, and not the fold alone, that fixes the phase.
    is_regularised: np.ndarray

    @staticmethod
    def guess(
        critical: Critical,
        scale: np.ndarray,
        kind: np.ndarray,
        period: np.ndarray,
        tolerance: np.ndarray,
    ) -> "CurvePoint":
        """Return points to solve from, with a tangent of zero and no regularisation."""
        still, none = Critical(*map(np.zeros_like, critical)), np.zeros(len(kind))
        return CurvePoint(critical, still, scale, kind, period, tolerance, none, none != 0)

    def reversed(self) -> "CurvePoint":
        return self._replace(tangent=Critical(*(-part for part in self.tangent)))

    def predicted(self, lengths: np.ndarray) -> "CurvePoint":
        """Apply the tangent predictor, with steps of these lengths."""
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
        return min(4 / self.steps, _LONGEST) * self.family.step_factor

    @property
    def most_points(self) -> int:
        return 20 * self.steps + 2000

    @property
    def resolution(self) -> float:
        """How far from 1 the multiplier round a tongue must get, for its folds to show."""
        # A discretisation's error depends on the phase too, as a faint forcing would.
        own = self.family.model._resolution
        error = 10 * own.tolerance if own else 0.0
        return float(np.clip(max(1e5 * self.family.noise, error), 1e-5, 1e-2))

    def longest_moves(self, point: CurvePoint) -> np.ndarray:
        """Return the most that each parameter may move in a step."""
        return np.array([np.inf, np.ptp(self.bounds[1]) / self.steps])

    def pieces(self, moves: np.ndarray) -> np.ndarray:
        """Return into how many pieces to cut these scaled moves of the parameters."""
        return np.ones(len(moves), int)

    def units(self, parameters: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return the sizes against which the two parameters are measured."""
        return np.maximum(before, np.abs(parameters))

    def parameters(self, critical: Critical) -> np.ndarray:
        return critical.values @ self.axes.T

    def position(self, critical: Critical) -> np.ndarray:
        """Return the state, followed by the two parameters."""
        return np.concatenate([critical.x, self.parameters(critical)], axis=-1)

    def unit_tangent(self, point: CurvePoint) -> np.ndarray:
        return self.position(point.tangent) / point.scale

    def offset(self, point: CurvePoint, other: CurvePoint) -> np.ndarray:
        """Return the way from `point` to `other`, in units of the first's scale."""
        x = self.family.difference(other.critical.x, point.critical.x)
        parameters = self.parameters(other.critical) - self.parameters(point.critical)
        return np.concatenate([x, parameters], axis=-1) / point.scale

    def contains(self, parameters: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
        low, high = self.bounds.T
        return np.all((low - slack <= parameters) & (parameters <= high + slack), axis=-1)

    def defining_system(
        self, point: CurvePoint, normal: np.ndarray | None = None
    ) -> DefiningSystem:
        """Return the equations at these points. By default, the second parameter is fixed."""
        normal = self.along_axis(np.ones(len(point.kind), int)) if normal is None else normal
        # Branches cross most squarely at right angles to the curve, also where it turns.
        across = self.unit_tangent(point)[:, :-3:-1] * [1, -1]
        across = np.where(norm(across)[:, None] > 0, across / norm(across)[:, None], [1.0, 0.0])
        axes, own = self.axes * point.scale[:, -2:, None], point.scale[:, :-2]
        return DefiningSystem(
            point.kind,
            point.period,
            own,
            axes,
            across,
            normal,
            point.tolerance,
            point.regularisation,
        )

    def along_axis(self, which: np.ndarray) -> np.ndarray:
        """Return the normal of the hyperplane that fixes the first or the second parameter."""
        return np.eye(2, self.family.size + 2, self.family.size)[which]

    def solve(
        self, guess: CurvePoint, normal: np.ndarray, tries: int = 12
    ) -> tuple[CurvePoint, np.ndarray]:
        """Correct `guess` at right angles to `normal`, and orient the new tangent along that."""
        family = self.family
        solution, found = solve_defining_system(
            family, self.defining_system(guess, normal), guess.critical, tries
        )
        critical, tangent = solution.critical, solution.tangent
        sizes = np.maximum(guess.scale[:, :-2], family.sizes(critical.x))
        scale = np.hstack([sizes, self.units(self.parameters(critical), guess.scale[:, -2:])])
        length = norm(self.position(tangent) / scale)
        tangent = Critical(*(part / by_row(length, part) for part in tangent))
        # With this sign it adds to the fold's own term in the phase, and never cancels it.
        regularisation = (
            self.resolution / 10 * np.sign(solution.compliance) * (guess.kind == Bifurcation.FOLD)
        )
        is_regularised = np.abs(regularisation * solution.compliance) > _LEAST_REGULARISED
        point = CurvePoint(
            critical,
            tangent,
            scale,
            guess.kind,
            guess.period,
            guess.tolerance,
            regularisation,
            is_regularised,
        )
        return point, found & np.isfinite(length)

    def step(
        self, point: CurvePoint, lengths: np.ndarray, normal: np.ndarray | None = None
    ) -> tuple[CurvePoint, np.ndarray]:
        """Predict and correct. By default this is a pseudo-arclength step."""
        normal = self.unit_tangent(point) if normal is None else normal
        guess = point.predicted(lengths)
        if (is_collision := point.kind == Bifurcation.BORDER_COLLISION).any():
            # Beyond the border a trigger may fire, and leave no gap to show the way back.
            defining = self.defining_system(guess)
            way = (
                inward_move(defining, guess.critical)
                * 0.1
                * np.abs(lengths * is_collision)[:, None]
            )
            way -= normal * (dot(way, normal) / dot(normal, normal))[:, None]
            x, values, *_ = defining.base_point(guess.critical).moved(way)
            guess = guess._replace(critical=guess.critical._replace(x=x, values=values))
        return self.solve(guess, normal, _TRIES)

    def distance_from_branching(self, point: CurvePoint) -> np.ndarray:
        """Return the least singular value of the cycle's equations, by the state and both axes.

        It is zero where two branches cross. Of a large state it is not known, and is 1.
        """
        if not self.family.is_dense:
            return np.ones(len(point.kind))
        # A narrow picture must not make the parameters look idle.
        units = np.maximum(point.scale[:, -2:], np.abs(self.parameters(point.critical)))
        base = self.defining_system(point).base_point(point.critical)
        base = base._replace(axes=self.axes * units[..., None])
        unit_moves = np.eye(self.family.size + 2)[None]

        def least(base: BasePoint) -> np.ndarray:
            matrix = self.family.jet(base).first(unit_moves) - unit_moves[..., :-2]
            value = np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)[:, -1]
            if not self.family.can_shrink:
                return value
            # An equilibrium has no return map, and the solver's error blurs those beside it.
            distance = nearest_equilibrium(self.family, *base[:2], base.scale).distance
            return np.fmin(value, distance / 10)

        return in_blocks(self.family.block, least, base)

    def check_orbit(self, point: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        """Return whether a population is ever below zero, and the cycle's repeat distance.

        That is how far it is from repeating after a proper divisor of its period.
        """
        family, scale = self.family, point.scale[:, None, :-2]
        states = family.orbit(point.critical.x, point.critical.values, point.period)
        margin = 100 * point.tolerance[:, None, None] * scale
        is_negative = np.any(family.space.is_population & (states < -margin), axis=(1, 2))
        # Two years of a deep trough are not alike.
        own = family.sizes(states[:, 1:]) + family.sizes(states[:, :1]) + 1e-6 * scale
        scale = np.where(family.space.is_population, np.minimum(own, scale), scale)
        gaps = np.abs(family.difference(states[:, 1:], states[:, :1]) / scale).max(axis=2)
        years, period = np.arange(1, states.shape[1]), point.period[:, None]
        is_part = (period % years == 0) & (years < period)
        return is_negative, np.where(is_part, gaps, np.inf).min(axis=1, initial=np.inf)
