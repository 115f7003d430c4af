"""Defining systems and their solutions, for every kind of bifurcation."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import extended
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint


class Critical(NamedTuple):
    """Solutions, guesses at them, or their derivatives."""

    x: np.ndarray
    values: np.ndarray
    #: Two vectors: V; or v and t; or v and 0. At a border, v points to the cycle's side.
    basis: np.ndarray
    block: np.ndarray
    imperfection: np.ndarray
    #: At a border, the number of its gap from 1, with the gap's sign on the cycle's side; else 0.
    switch: np.ndarray
    #: At a border, the change of `values` that goes with v; else 0.
    inward_values: np.ndarray

    @staticmethod
    def smooth(
        x: np.ndarray, values: np.ndarray, basis: np.ndarray, block: np.ndarray
    ) -> "Critical":
        """Return one with no imperfection and no border."""
        return Critical(x, values, basis, block, np.zeros(len(x)), np.zeros(len(x)), 0 * values)

    @property
    def pair_sum(self) -> np.ndarray:
        """The trace of M: 2 cos θ for the multipliers exp(±iθ)."""
        return np.trace(self.block, axis1=1, axis2=2)

    def eigenvector(self) -> np.ndarray:
        """Return the eigenvector of a critical pair's upper multiplier."""
        cosine = self.pair_sum / 2
        mu = cosine + 1j * np.sqrt((1 - cosine**2).clip(0))
        weights = np.stack([self.block[:, 1, 0], mu - self.block[:, 0, 0]], axis=1)
        return (weights[:, None] @ self.basis)[:, 0]


class DefiningSystem(NamedTuple):
    """Which defining system each row solves, and all that is fixed while it does."""

    kind: np.ndarray
    period: np.ndarray
    #: The size of each entry of the state.
    scale: np.ndarray
    #: Two changes of ordinary size, in the parameters that may move. The second may be 0.
    axes: np.ndarray
    #: The steps along those in which branches cross, for a transcritical point.
    across: np.ndarray
    #: The solution's move from the guess is at right angles to this.
    normal: np.ndarray
    tolerance: np.ndarray
    #: A fold's multiplier is 1 less this times its move along v. Where a tongue is thinner than
    #: rounding every phase is a fold, and this term picks the phase of the guess.
    regularisation: np.ndarray

    @staticmethod
    def in_one_parameter(
        family: Family, kind: np.ndarray, period: np.ndarray, scale: np.ndarray, axis: np.ndarray
    ) -> "DefiningSystem":
        """Return the system in which only the parameter of this axis moves."""
        rows = len(kind)
        return DefiningSystem(
            kind=kind,
            period=period,
            scale=scale,
            axes=np.stack([axis, 0 * axis], axis=1),
            across=np.tile([1.0, 0.0], (rows, 1)),
            normal=extended(np.zeros((rows, family.size + 1)), 1),
            tolerance=np.full(rows, family.tolerance),
            regularisation=np.zeros(rows),
        )

    @property
    def is_collision(self) -> np.ndarray:
        return self.kind == Bifurcation.BORDER_COLLISION

    def base_point(self, critical: Critical) -> BasePoint:
        return BasePoint(critical.x, critical.values, self.period, self.scale, self.axes)


class Solution(NamedTuple):
    critical: Critical
    #: The derivative along the curve of solutions, per unit along the system's normal.
    tangent: Critical
    #: How far the state moves along v for a change of a fold's multiplier.
    compliance: np.ndarray
    #: The size of the last step, over what is allowed.
    error: np.ndarray


class Unknowns(NamedTuple):
    """Scaled changes of the unknowns, several for each row."""

    x: np.ndarray
    basis: np.ndarray
    #: Along the axes.
    steps: np.ndarray
    block: np.ndarray
    imperfection: np.ndarray

    @staticmethod
    def of(flat: np.ndarray) -> "Unknowns":
        lead, n = flat.shape[:-1], (flat.shape[-1] - 7) // 3
        basis, block = flat[..., n:-7].reshape(*lead, 2, n), flat[..., -5:-1].reshape(*lead, 2, 2)
        return Unknowns(flat[..., :n], basis, flat[..., -7:-5], block, flat[..., -1])
