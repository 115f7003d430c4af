"""Branch switching: from a bifurcation to the first cycles of the other branch through it."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import (
    CyclePoint,
    ParameterPath,
    correct_on_branch,
    fixed_parameter_normal,
)
from jaxpop.bifurcation.critical import Critical, DefiningSystem
from jaxpop.bifurcation.crossing import Crossing, guess_from_multiplier
from jaxpop.bifurcation.defining_system import solve_defining_system
from jaxpop.bifurcation.families import equilibria_of, limit_cycles_of
from jaxpop.bifurcation.found import FoundThresholds, thresholds_at
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.long_cycles import LongCycle
from jaxpop.bifurcation.numerics.batches import copied, dot, extended, norm, put, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium

#: In brackets: the first step from a bifurcation. It is shortened by this factor, so many times.
_FIRST_STEP, _SHORTER, _ATTEMPTS = 30, 4, 6
#: A cycle whose multiplier is further from 1 than this may be past its next bifurcation.
_NEUTRAL = 0.05
#: An entry marks a section if it oscillates by this share of the most that any does.
_OSCILLATING = 0.05


class Flows:
    """The other families of a flow, each made when it is first needed."""

    def __init__(self, first: Family) -> None:
        self._equilibria = None if first.can_shrink else first
        self._cycles: dict[int, Family] = {}

    def equilibria(self, cycles: Family, x: np.ndarray, values: np.ndarray) -> Family:
        self._equilibria = self._equilibria or equilibria_of(cycles, x, values)
        return self._equilibria

    def limit_cycles(self, equilibria: Family, entry: int) -> Family:
        """A small cycle would miss any section that the user gave, so its maxima mark its loops."""
        if entry not in self._cycles:
            self._cycles[entry] = limit_cycles_of(equilibria, entry, keeps_section=False)
            self._cycles[entry].derivatives.prepare()
        return self._cycles[entry]


class Departures(NamedTuple):
    """The first cycles of branches, each heading away from its bifurcation."""

    family: Family
    path: ParameterPath
    point: CyclePoint
    found: np.ndarray
    #: If one alone was found, by multiple shooting.
    cycle: LongCycle | None = None


def along_eigenvector(
    family: Family, path: ParameterPath, critical: Critical, scale: np.ndarray, side: int = 1
) -> Departures:
    """Leave flips, on paths of twice their period; or pitchforks and invasions, to one side."""
    return _left(family, path, critical, scale, side * extended(critical.basis[:, 0], 0) / scale)


def crossing_branch(
    family: Family, path: ParameterPath, critical: Critical, scale: np.ndarray, known: np.ndarray
) -> Departures:
    """Leave branch points along the branch whose tangent is not the `known` one.

    A hyperplane that is parallel to the known branch can only meet the other.
    """
    v, slope = (critical.basis / scale[:, None, :-1]).swapaxes(0, 1)
    first = extended(v / norm(v)[:, None], 0)
    second = extended(slope, 1) - dot(extended(slope, 1), first)[:, None] * first
    second /= norm(second)[:, None]
    way = dot(known, second)[:, None] * first - dot(known, first)[:, None] * second
    return _left(family, path, critical, scale, way)


def oscillating(
    flows: Flows, family: Family, path: ParameterPath, critical: Critical, scale: np.ndarray
) -> Departures:
    """Leave Hopf points along their limit cycles, with one section for all."""
    v = critical.eigenvector() / scale[:, :-1]
    shares = (np.abs(v) / np.abs(v).max(axis=1, keepdims=True)).min(axis=0)
    present = family.space.layout.present_entries
    entry = present[np.argmax(shares[present] > min(_OSCILLATING, shares[present].max() / 2))]
    # In this phase the entry is at its maximum.
    way = extended((v * v[:, entry, None].conj()).real, 0)
    return _left(flows.limit_cycles(family, entry), path, critical, scale, way)


def parent_branch(
    family: Family, path: ParameterPath, critical: Critical, scale: np.ndarray
) -> Departures:
    """Leave flips or Hopf points along the branch that bifurcates, as the parameter rises."""
    return _left(family, path, critical, scale, fixed_parameter_normal(family, np.ones(len(scale))))


def turned_round(departures: Departures, critical: Critical) -> Departures:
    """Leave the same bifurcations along the same branches, the other way."""
    family, path, point, *_ = departures
    return _left(family, path, critical, point.scale, -point.tangent)


def from_long_cycle(path: ParameterPath, cycle: LongCycle, side: int) -> Departures:
    """Leave one cycle that is close to a branch point, to one side, along the other branch."""
    shooting, (position, scale, known, _) = cycle.shooting, cycle.point
    jacobian = shooting.jet(path.base_point(position, scale)).jacobian[0]
    matrix = np.vstack([(jacobian - np.eye(*jacobian.shape)).T, known])
    way = np.linalg.svd(np.nan_to_num(matrix))[2][-1:]
    way *= side * np.sign(way[0, np.abs(way).argmax()])
    for length in _lengths(shooting):
        guess = position + length * way * scale
        point, found = correct_on_branch(shooting, path, guess, scale, way, 20)
        if (found := found & _is_beside(shooting, point, guess))[0]:
            break
    cycle = cycle._replace(point=point)
    return Departures(shooting.family, path, cycle.at_first_node(), found, cycle)


def hopf_point(
    flows: Flows, cycles: Family, path: ParameterPath, point: CyclePoint
) -> tuple[Family, FoundThresholds] | None:
    """Solve for the Hopf point of one limit cycle that has all but shrunk to it."""
    path = path._replace(period=np.ones(1, int))
    base = path.base_point(point.position, point.scale)
    family = flows.equilibria(cycles, base.x[0], base.values[0])
    rates = nearest_equilibrium(family, base.x, base.values, base.scale).eigenvalues[0]
    rate = rates[np.argmin(np.abs(rates.real / rates.imag))]
    mu = np.full(1, (2 + family.step_time * rate) / (2 - family.step_time * rate))
    ((suited, _),) = family.suited_to_multipliers(mu)
    mu, kind = suited.multipliers_from(family, mu[None])[0], np.full(1, Bifurcation.NEIMARK_SACKER)
    defining = DefiningSystem.in_one_parameter(
        suited, kind, path.period, base.scale, base.axes[:, 0]
    )
    guess = guess_from_multiplier(suited, base, mu, np.ones(1, bool))
    solution, solved = solve_defining_system(suited, defining, guess)
    if not solved[0]:
        return None
    crossing = Crossing(defining, solution.critical, solved)
    found = thresholds_at(suited, path, crossing, must_be_stable=False)
    return (family, found) if found.kind[0] == Bifurcation.HOPF else None


def _left(
    family: Family, path: ParameterPath, critical: Critical, scale: np.ndarray, way: np.ndarray
) -> Departures:
    """Step from each bifurcation this way, by less and less until a cycle is found beside it."""
    way, origin = way / norm(way)[:, None], extended(critical.x, dot(critical.values, path.axis))
    point, found = copied(correct_on_branch(family, path, origin, scale, way, 0))
    for length in _lengths(family):
        if not len(rows := np.flatnonzero(~found)):
            break
        guess, own = (origin + length * way * scale)[rows], take(path, rows)
        new, is_new = correct_on_branch(family, own, guess, scale[rows], way[rows], 20)
        is_new &= _is_beside(family, new, guess)
        base = own.base_point(new.position, new.scale)
        if family.can_shrink:
            is_new &= nearest_equilibrium(family, *base[:2], base.scale).distance > length / 10
        new.position[:, :-1] = family.without_roundoff(base.x, base.scale)
        put((point, found), rows, (new, is_new))
    return Departures(
        family, path, point._replace(tangent=np.where(found[:, None], point.tangent, way)), found
    )


def _lengths(family: Family) -> np.ndarray:
    return _FIRST_STEP * family.bracket * family.step_factor / _SHORTER ** np.arange(_ATTEMPTS)


def _is_beside(family: Family, point: CyclePoint, guess: np.ndarray) -> np.ndarray:
    """Return whether the corrector has stayed by the bifurcation."""
    is_near = norm((point.position - guess) / point.scale) < 30 * _lengths(family)[0]
    return is_near & (np.abs(np.abs(point.multipliers) - 1).min(axis=1) < _NEUTRAL)
