"""Checking a limit cycle's multipliers against the orbits beside it.

The derivative of a return map is what remains when a perturbation's part along the flow is taken
away. Near a saddle that part has no bound, and the solver's error in it can pass for any
multiplier, even −1 in the plane. Differences of whole orbits do not share that error.
"""

import numpy as np

from jaxpop.bifurcation.numerics.batches import norm, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint

#: Offsets, as powers of the solver's noise. A long one feels curvature, and a short one noise.
_POWERS = (2 / 3, 1 / 2, 3 / 4)
#: The error allowed in a multiplier near the unit circle.
AGREEMENT = 0.05
#: The same for a fold. One often lies in a canard, where differences of orbits are mostly noise.
#: But those orbits still return close by, which beside a saddle they do not.
FOLD_AGREEMENT = 1.5


def differences_confirm(
    family: Family,
    base: BasePoint,
    moves: np.ndarray,
    images: np.ndarray,
    agreement: np.ndarray | float,
) -> np.ndarray:
    """Return whether central differences take the moves to their images. (rows, count, state)

    A move that brings in an absent population has only one side, and is not checked.
    """
    is_absent = family.space.is_population & (base.x == 0)
    is_invading = norm(moves * is_absent[:, None]) > 1e-6 * norm(moves)
    length = norm(moves).max(axis=1)[:, None, None]
    moves, images = (np.where(is_invading[..., None], 0, each / length) for each in (moves, images))
    allowed = agreement * np.maximum(norm(images).max(axis=1), 1)
    is_confirmed = np.zeros(len(moves), bool)
    for power in _POWERS:
        if not len(rows := np.flatnonzero(~is_confirmed)):
            break
        offset, count = max(family.noise, 1e-12) ** power, moves.shape[1]
        each = take(base, np.repeat(rows, count))
        shifts = offset * moves[rows].reshape(each.x.shape) * each.scale
        ends = (family.iterate(each.x + way, each.values, each.period) for way in (shifts, -shifts))
        slopes = family.difference(*ends) / (2 * offset * each.scale)
        misses = norm(slopes.reshape(len(rows), count, -1) - images[rows])
        is_confirmed[rows] = misses.max(axis=1) < allowed[rows]
    return is_confirmed


def is_leading_confirmed(family: Family, base: BasePoint) -> np.ndarray:
    """Return whether the orbits beside each cycle show its leading multiplier."""
    values, vectors = family.jet(base).eigenpairs()
    rows, leading = np.arange(len(values)), np.abs(values).argmax(axis=1)
    vector = vectors[rows, leading]
    image = values[rows, leading, None] * vector
    moves, images = (np.stack([each.real, each.imag], axis=1) for each in (vector, image))
    return differences_confirm(family, base, moves, images, AGREEMENT)
