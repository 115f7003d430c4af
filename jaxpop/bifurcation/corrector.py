"""The corrector: Newton's method for cycles, with as many parameters free as constraints."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.numerics.batches import extended, largest, norm
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.iteration import (
    is_within_noise,
    newton,
    newton_error,
    unless_stagnant,
)
from jaxpop.bifurcation.numerics.jets import BasePoint, solve_bordered


class ParameterPath(NamedTuple):
    """Straight paths through parameter space, along each of which one parameter moves."""

    #: The free parameters, with 0 for the one that moves.
    others: np.ndarray
    #: The unit vector of the one that moves.
    axis: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    period: np.ndarray
    #: The least number of steps from `start` to `stop`.
    steps: np.ndarray

    def at(self, value: np.ndarray) -> np.ndarray:
        return self.others + value[:, None] * self.axis

    def base_point(self, position: np.ndarray, scale: np.ndarray) -> BasePoint:
        axes = (scale[:, -1:] * self.axis)[:, None]
        return BasePoint(
            position[:, :-1], self.at(position[:, -1]), self.period, scale[:, :-1], axes
        )


class CyclePoint(NamedTuple):
    """Points on branches of cycles. Vectors of length n + 1 hold the state and the parameter."""

    position: np.ndarray
    #: The size against which each entry of `position` is measured.
    scale: np.ndarray
    #: The branch's direction in units of `scale`, of length 1.
    tangent: np.ndarray
    #: By falling modulus.
    multipliers: np.ndarray


class Corrected(NamedTuple):
    #: From the guess to the cycle.
    move: np.ndarray
    #: The move along the cycles that breaks only the last constraint, by 1.
    tangent: np.ndarray
    multipliers: np.ndarray
    #: The size of the last step, over the tolerance.
    error: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return (self.error <= 1) & np.isfinite(self.multipliers[:, 0])


def correct_cycles(
    family: Family, guess: BasePoint, constraints: np.ndarray, tolerance: float, tries: int
) -> Corrected:
    """Find the cycles whose move from `guess` is at right angles to each of the `constraints`."""
    size, width = family.size, constraints.shape[-1]

    def newton_step(fixed: tuple[BasePoint, np.ndarray], now: Corrected) -> Corrected:
        jet = family.jet(fixed[0].moved(now.move))
        sides = np.zeros((len(now.move), 2, width))
        sides[:, 0, :size], sides[:, 1, -1] = jet.residual, 1
        step, tangent = solve_bordered(jet, np.ones(len(sides)), fixed[1], sides).swapaxes(0, 1)
        length, miss = largest(np.abs(step)), largest(np.abs(jet.residual))
        is_noise = is_within_noise(length, miss, family.noise)
        error = unless_stagnant(newton_error(length, tolerance), now.error, is_noise)
        multipliers = now.multipliers.copy()
        # The last Jacobian also gives the multipliers.
        if (is_done := error <= 1).any():
            multipliers[is_done] = (jet if is_done.all() else jet.rows(is_done)).multipliers()
        return Corrected(now.move - step, tangent, multipliers, error)

    zeros = np.zeros((len(constraints), width))
    unknown = np.full((len(zeros), family.multiplier_count), np.nan, complex)
    start = Corrected(zeros, zeros, unknown, np.full(len(zeros), np.inf))
    return newton(newton_step, (guess, constraints), start, tries, 4 * family.block)


def correct_on_branch(
    family: Family,
    path: ParameterPath,
    guess: np.ndarray,
    scale: np.ndarray,
    normal: np.ndarray,
    tries: int,
) -> tuple[CyclePoint, np.ndarray]:
    """Return the cycles on the hyperplanes through `guess`, and whether each was found."""
    cycle = correct_cycles(
        family, path.base_point(guess, scale), normal[:, None], family.branch_tolerance, tries
    )
    tangent = cycle.tangent / norm(cycle.tangent)[:, None]
    found = cycle.found & np.isfinite(tangent[:, -1])
    return CyclePoint(guess + cycle.move * scale, scale, tangent, cycle.multipliers), found


def fixed_parameter_normal(family: Family, signs: np.ndarray) -> np.ndarray:
    """Return the normal of a hyperplane on which the parameter is fixed."""
    return extended(np.zeros((len(signs), family.size)), signs)
