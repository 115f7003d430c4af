"""The two folds of a tongue, from a ring of its cycles: one cycle at each of several phases."""

import numpy as np

from jaxpop.bifurcation.critical import Critical
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import dot, in_blocks, take
from jaxpop.bifurcation.numerics.jets import BasePoint

#: A ring's phases, as shares of one of the q sectors. One and a half must hold both folds.
PHASES = np.linspace(0, 1.5, 20)
#: Near a tip the phase of a cycle is ill-conditioned, though the parameters are not.
_TOLERANCE_FACTOR = 100


def fold_test(multipliers: np.ndarray) -> np.ndarray:
    """Return how far the nearest multiplier is from 1, with a sign that changes at a fold."""
    gaps = multipliers - 1
    beyond = np.sum((gaps.imag == 0) & (gaps.real > 0), axis=-1)
    return np.abs(gaps).min(axis=-1) * (1 - 2 * (beyond % 2))


def as_folds(plane: Plane, base: BasePoint) -> CurvePoint:
    """Treat cycles with a multiplier near 1 as folds with no tangent. The axes are the plane's."""
    family, count = plane.family, len(base.x)
    multipliers, vectors = in_blocks(family.block, lambda s: family.jet(s).eigenpairs(), base)
    v = vectors[np.arange(count), np.abs(multipliers - 1).argmin(axis=1)].real * base.scale
    block = np.tile(np.diag([1.0, 0.0]), (count, 1, 1))
    basis = np.stack([v, 0 * v], axis=1)
    critical = Critical.smooth(base.x, base.values, basis, block)
    scale = np.hstack([base.scale, dot(base.axes, plane.axes)])
    return CurvePoint(
        critical,
        Critical(*(np.full_like(part, np.nan) for part in critical)),
        scale,
        np.full(count, Bifurcation.FOLD),
        base.period,
        np.full(count, _TOLERANCE_FACTOR * family.tolerance),
        np.full(count, plane.resolution / 10),
        np.ones(count, bool),
    )


def folds_of(
    plane: Plane, centre: BasePoint, moves: np.ndarray, tests: np.ndarray, normals: np.ndarray
) -> tuple[CurvePoint, np.ndarray]:
    """Return two folds for each ring, one after the other, and whether each ring has both.

    A ring's cycles lie at `moves` from its centre, and `tests` holds their `fold_test`. A fold is
    sought at right angles to the normal of its phase.
    """
    crosses = (tests[:, :-1] > 0) != (tests[:, 1:] > 0)
    rings = np.repeat(np.arange(len(tests)), 2)
    before = np.argsort(~crosses, axis=1, kind="stable")[:, :2].ravel()
    rise, chord = (each[rings, before + 1] - each[rings, before] for each in (tests, moves))
    share = np.nan_to_num(-tests[rings, before] / rise).clip(0, 1)
    guess = as_folds(
        plane, take(centre, rings).moved(moves[rings, before] + share[:, None] * chord)
    )
    v = guess.critical.basis[:, 0] / guess.scale[:, :-2]
    is_rising = (rise > 0) == (dot(v, chord[:, :-2]) > 0)
    guess = guess._replace(
        regularisation=np.where(is_rising, guess.regularisation, -guess.regularisation)
    )
    folds, found = plane.solve(guess, normals[rings, before])
    is_even = np.abs(tests).max(axis=1) < plane.resolution
    return folds, found.reshape(-1, 2).all(axis=1) & (is_even | (crosses.sum(axis=1) >= 2))
