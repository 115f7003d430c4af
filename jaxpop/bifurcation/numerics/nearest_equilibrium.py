"""How far a flow is from an equilibrium, by one Newton step with a finite-difference Jacobian."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.numerics.batches import largest, norm
from jaxpop.bifurcation.numerics.family import Family

_OFFSET = 1e-7  # relative to the state; near the root of rounding, as one-sided differences need


class NearestEquilibrium(NamedTuple):
    #: The length of Newton's step to an equilibrium, in units of the scale; or inf if it has none.
    distance: np.ndarray
    #: Of the Jacobian at the state itself.
    eigenvalues: np.ndarray


def nearest_equilibrium(
    family: Family, x: np.ndarray, values: np.ndarray, scale: np.ndarray
) -> NearestEquilibrium:
    shifts = _OFFSET * np.eye(family.size + 1, family.size) * scale[:, None]
    rates = family.compiled.rates(x[:, None] + shifts, values[:, None]) / scale[:, None]
    rates = np.where(family.space.accumulates, 0, rates)
    rate, matrix = rates[:, -1:], (rates[:, :-1] - rates[:, -1:]) / _OFFSET
    matrix = np.where(np.isfinite(matrix), matrix, 0)
    step = rate @ np.linalg.pinv(matrix)
    is_solved = norm(step @ matrix - rate) <= 1e-3 * norm(rate)
    distance = np.where(is_solved, largest(np.abs(step)), np.inf)[:, 0]
    return NearestEquilibrium(distance, np.linalg.eigvals(matrix).astype(complex))
