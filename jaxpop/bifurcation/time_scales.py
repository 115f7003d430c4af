"""Giving each equilibrium a step that suits its own rates.

A rate far from the step's gives a multiplier so near ±1 that its digits are lost: a slow Hopf point
then looks like a fold. Each function yields families, with the rows that they suit.
"""

from collections.abc import Iterator

import numpy as np

from jaxpop.bifurcation.corrector import Path, Point
from jaxpop.bifurcation.march import Walk, unstable_count
from jaxpop.bifurcation.numerics.batches import take
from jaxpop.bifurcation.numerics.equilibria import Equilibria, middle_rate
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.rest import nearest_rest

#: Steps differ by powers of this, so that like rows share a batch.
_FACTOR = 16.0


def at_starts(
    family: Family, path: Path, x: np.ndarray, least_sizes: np.ndarray
) -> Iterator[tuple[Family, np.ndarray]]:
    if not isinstance(family, Equilibria):
        yield family, np.arange(len(x))
        return
    scale = np.maximum(family.sizes(x), least_sizes)
    rest = nearest_rest(family, x, path.at(path.start), np.where(scale > 0, scale, 1.0))
    yield from _grouped(family, middle_rate(family.system, rest.eigenvalues))


def at_crossings(family: Family, walk: Walk) -> Iterator[tuple[Family, np.ndarray, Walk]]:
    """Where a pair crosses, the step suits its frequency. Each walk is as its family sees it."""
    rows = np.arange(len(walk.outcome))
    if not isinstance(family, Equilibria):
        yield family, rows, walk
        return
    crossed = np.minimum(unstable_count(walk.before), unstable_count(walk.point))
    mu = walk.point.multipliers[rows, crossed.clip(max=family.size - 1)]
    for own, part in _grouped(family, np.abs(family.eigenvalues(mu)) * (mu.imag != 0)):
        seen = take(walk, part)
        if own is not family:
            before, point = (_converted(family, own, each) for each in seen[:2])
            seen = seen._replace(before=before, point=point)
        yield own, part, seen


def _grouped(family: Equilibria, rates: np.ndarray) -> Iterator[tuple[Equilibria, np.ndarray]]:
    """A rate of 0 or NaN leaves the step alone."""
    powers = np.round(-np.log(rates * family.step_time) / np.log(_FACTOR))
    # A step that is only one power out loses too few digits to matter.
    powers = np.where(np.isfinite(powers) & (np.abs(powers) > 1), powers, 0)
    for power in np.unique(powers):
        own = family.retimed(family.step_time * _FACTOR**power) if power else family
        yield own, np.flatnonzero(powers == power)


def _converted(old: Equilibria, new: Equilibria, point: Point) -> Point:
    multipliers = new.multipliers(old.eigenvalues(point.multipliers))
    order = np.argsort(-np.abs(multipliers), axis=1, kind="stable")
    return point._replace(multipliers=np.take_along_axis(multipliers, order, axis=1))
