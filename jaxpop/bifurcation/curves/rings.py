"""The folds of a tongue, from its cycles at one phase after another."""

import numpy as np

from jaxpop.bifurcation.curves.plane import Node, Plane
from jaxpop.bifurcation.defining import Critical
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import dot, in_blocks, take
from jaxpop.bifurcation.numerics.jets import Site

#: A ring's phases, as shares of one of the q sectors. One and a half must hold both folds.
PHASES = np.linspace(0, 1.5, 20)
#: Near a tip the phase of a cycle is ill-conditioned, though the parameters are not.
_SLACK = 100


def nearness(multipliers: np.ndarray) -> np.ndarray:
    """How far the nearest multiplier is from 1, with a sign that changes at a fold."""
    gaps = multipliers - 1
    beyond = np.sum((gaps.imag == 0) & (gaps.real > 0), axis=-1)
    return np.abs(gaps).min(axis=-1) * (1 - 2 * (beyond % 2))


def as_folds(plane: Plane, site: Site) -> Node:
    """Cycles with a multiplier near 1, as nodes without a tangent. The axes are the plane's."""
    family, count = plane.family, len(site.x)
    multipliers, vectors = in_blocks(family.block, lambda s: family.jet(s).eigenpairs(), site)
    v = vectors[np.arange(count), np.abs(multipliers - 1).argmin(axis=1)].real * site.scale
    block = np.tile(np.diag([1.0, 0.0]), (count, 1, 1))
    critical = Critical(site.x, site.values, np.stack([v, 0 * v], axis=1), block, np.zeros(count))
    scale = np.hstack([site.scale, dot(site.axes, plane.axes)])
    return Node(
        critical,
        Critical(*(np.full_like(part, np.nan) for part in critical)),
        scale,
        np.full(count, Bifurcation.FOLD),
        site.period,
        np.full(count, _SLACK * family.tolerance),
        np.full(count, plane.resolution / 10),
        np.ones(count, bool),
    )


def folds_of(
    plane: Plane, centre: Site, moves: np.ndarray, heights: np.ndarray, normals: np.ndarray
) -> tuple[Node, np.ndarray]:
    """Two folds for each ring, one after the other, and whether each ring has both.

    A ring's cycles lie at `moves` from its centre, with the `nearness` in `heights`. A fold is
    sought at right angles to the normal of its phase.
    """
    crosses = (heights[:, :-1] > 0) != (heights[:, 1:] > 0)
    rings = np.repeat(np.arange(len(heights)), 2)
    before = np.argsort(~crosses, axis=1, kind="stable")[:, :2].ravel()
    rise, chord = (each[rings, before + 1] - each[rings, before] for each in (heights, moves))
    share = np.nan_to_num(-heights[rings, before] / rise).clip(0, 1)
    guess = as_folds(
        plane, take(centre, rings).moved(moves[rings, before] + share[:, None] * chord)
    )
    v = guess.critical.basis[:, 0] / guess.scale[:, :-2]
    is_rising = (rise > 0) == (dot(v, chord[:, :-2]) > 0)
    guess = guess._replace(hold=np.where(is_rising, guess.hold, -guess.hold))
    folds, found = plane.solve(guess, normals[rings, before])
    is_even = np.abs(heights).max(axis=1) < plane.resolution
    return folds, found.reshape(-1, 2).all(axis=1) & (is_even | (crosses.sum(axis=1) >= 2))
