"""Finding the stable cycles from which continuation starts.

The classifier could too, but takes seconds to compile; this needs only continuation's kernels.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import (
    CyclePoint,
    ParameterPath,
    correct_on_branch,
    fixed_parameter_normal,
)
from jaxpop.bifurcation.numerics.batches import copied, extended, largest, put, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium

_FIRST_ROUND = 32  # cycles; each round is twice the last
_RETURN = 1e-4  # a return this close is worth Newton's method
#: A cycle further than this from the orbit may not be the one that attracts it.
_MOST_DISTANCE = 0.05
_SAME = 1e-6  # two points of a cycle that are closer than this are one
_DAMPING = 0.2  # the share of each move that a damped orbit makes
_LONGEST_PERIOD = 64  # years


class Settled(NamedTuple):
    point: CyclePoint
    is_stable: np.ndarray
    #: Where the orbit ended.
    last: np.ndarray
    #: The least period of the cycle, or else of the orbit; 0 if it has no short one.
    period: np.ndarray
    #: Whether a population is below zero in some year of that period.
    is_negative: np.ndarray
    #: Whether a limit cycle was sought, and the orbit ended on an equilibrium.
    is_at_rest: np.ndarray


def settle(
    family: Family, path: ParameterPath, start: np.ndarray, least_sizes: np.ndarray
) -> Settled:
    """Find the stable cycle that the orbit of each `start` reaches.

    If it reaches none of this period, the cycle may attract slowly, or share the space with other
    attractors. Newton's method is then tried from the orbit's end, from its mean, from `start`,
    and from the end of a damped orbit, which keeps every stable cycle but overshoots less.
    """
    search = _CycleSearch(family, path, least_sizes)
    # This frees an orbit that starts exactly on an unstable cycle, and keeps zeros zero.
    nudged = start * (1 + 1e-7 * np.cos(1 + np.arange(family.size)))
    last = nudged.copy()
    for cycles in _FIRST_ROUND << np.arange(family.transient_rounds):
        # An orbit that has escaped has nothing more to tell.
        if not len(rows := np.flatnonzero(~search.found & np.isfinite(last).all(axis=1))):
            break
        before = search.advanced(rows, last[rows], cycles - 1)
        last[rows] = search.advanced(rows, before)
        rows = rows[search.distance(rows, last[rows], before) < _RETURN]
        search.attempt(rows, last[rows], 8, _MOST_DISTANCE)

    cycles = _FIRST_ROUND << (family.transient_rounds // 2)
    for guess in (
        lambda rows: last[rows],
        lambda rows: search.mean(rows, last[rows], cycles // 4),
        lambda rows: start[rows],
        lambda rows: search.damped(rows, nudged[rows], _FIRST_ROUND << family.damped_rounds),
    ):
        if len(rows := np.flatnonzero(~search.found)):
            search.attempt(rows, guess(rows), 30, np.inf)
    return search.result(last)


def stable_cycles(
    family: Family, path: ParameterPath, x: np.ndarray, least_sizes: np.ndarray
) -> Settled:
    """Return what `settle` would, for states that are on their cycles already."""
    search = _CycleSearch(family, path, least_sizes)
    search.attempt(np.arange(len(x)), x, 8, _MOST_DISTANCE)
    return search.result(x)


def any_cycles(
    family: Family, path: ParameterPath, x: np.ndarray, least_sizes: np.ndarray
) -> Settled:
    """Return the cycles that Newton's method finds from x. They count as stable."""
    search = _CycleSearch(family, path, least_sizes, np.inf)
    search.attempt(np.arange(len(x)), x, 30, np.inf)
    if family.can_shrink and len(rows := np.flatnonzero(~search.found)):
        on_section = family.iterate(x[rows], path.at(path.start)[rows], np.ones_like(rows))
        search.attempt(rows, on_section, 30, np.inf)
    return search.result(x)


class _CycleSearch:
    def __init__(
        self, family: Family, path: ParameterPath, least_sizes: np.ndarray, radius: float = 1
    ) -> None:
        """Multipliers must lie within the `radius`."""
        self._radius = radius - family.tolerance
        self._family, self._path, self._least_sizes = family, path, least_sizes
        self._values = path.at(path.start)
        width, size = np.abs(path.stop - path.start), np.abs(path.start)
        # A start near zero says little about the parameter's size, and nor does a very wide range.
        self._unit = np.where(size == 0, width, np.clip(1e-4 * width, size, 100 * size))
        self._forward = fixed_parameter_normal(family, np.sign(path.stop - path.start))
        unknown = np.full_like(self._forward, np.nan)
        self._point, self.found = copied(
            correct_on_branch(family, path, unknown, unknown, unknown, 0)
        )

    def advanced(self, rows: np.ndarray, x: np.ndarray, cycles: int = 1) -> np.ndarray:
        return self._family.iterate(x, self._values[rows], cycles * self._path.period[rows])

    def mean(self, rows: np.ndarray, x: np.ndarray, cycles: int) -> np.ndarray:
        return sum(((x := self.advanced(rows, x)) for _ in range(cycles)), 0 * x) / cycles

    def damped(self, rows: np.ndarray, x: np.ndarray, cycles: int) -> np.ndarray:
        for _ in range(cycles):
            x = x + _DAMPING * self._family.difference(self.advanced(rows, x), x)
        return x

    def distance(self, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return largest(np.abs(self._family.difference(x, y)) / self._scale(rows, x))

    def attempt(self, rows: np.ndarray, x: np.ndarray, tries: int, most_distance: float) -> None:
        """Apply Newton's method from x, and keep the cycles that are stable, feasible and near."""
        family, path = self._family, take(self._path, rows)
        scale = extended(self._scale(rows, x), self._unit[rows])
        guess = extended(x, path.start)
        point, found = correct_on_branch(family, path, guess, scale, self._forward[rows], tries)
        cycle = point.position[:, :-1]
        found &= np.abs(point.multipliers[:, 0]) < self._radius
        found &= ~family.is_infeasible(cycle, scale[:, :-1])
        found &= self.distance(rows, x, cycle) < most_distance
        found[found] = ~self._is_at_rest(rows[found], cycle[found])
        point = point._replace(
            position=extended(family.without_roundoff(cycle, scale[:, :-1]), path.start)
        )
        put((self._point, self.found), rows, (point, found))

    def result(self, last: np.ndarray) -> Settled:
        """Find the least period of each cycle, or else of the orbit that ended at `last`."""
        family, found, wanted = self._family, self.found, self._path.period
        rows = np.arange(len(last))
        x = first = np.where(found[:, None], self._point.position[:, :-1], last)
        longest, period, lowest = np.where(found, wanted, _LONGEST_PERIOD), 0 * wanted, first.copy()
        for year in range(1, longest.max(initial=0) + 1):
            x = family.iterate(x, self._values[rows], np.ones(len(rows), int))
            is_back = self.distance(rows, first[rows], x) < max(_SAME, 10 * family.tolerance)
            period[rows[is_back]], lowest[rows] = year, np.fmin(lowest[rows], x)
            rows, x = take((rows, x), ~is_back & (year < longest[rows]))
        is_negative = family.is_infeasible(lowest, self._scale(slice(None), first))
        period = np.where(found & (period == 0), wanted, period)
        is_stable = found & (period == wanted) & ~is_negative
        is_at_rest = self._is_at_rest(np.arange(len(last)), first)
        return Settled(self._point, is_stable, last, period, is_negative, is_at_rest)

    def _is_at_rest(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return whether x is an equilibrium, which solves the equations of a limit cycle too."""
        if not self._family.can_shrink:
            return np.zeros(len(rows), bool)
        nearest = nearest_equilibrium(self._family, x, self._values[rows], self._scale(rows, x))
        return nearest.distance < 100 * self._family.tolerance

    def _scale(self, rows: np.ndarray | slice, x: np.ndarray) -> np.ndarray:
        """Return each entry's size. One that vanishes takes its least size, or the others'."""
        least_sizes = self._least_sizes[rows]
        scale = np.maximum(self._family.sizes(x), least_sizes)
        greatest = largest(scale)[:, None]
        greatest = np.where(greatest > 1e-30, greatest, 1.0)
        is_unknown = (least_sizes == 0) & (scale < 1e-9 * greatest)
        return np.where(is_unknown | (scale == 0), greatest, scale)
