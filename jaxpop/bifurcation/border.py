"""Where a branch meets a switch of the model: locating the collision, and going on beyond it."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.collision import SMALL_JUMP, beside, border_at, facing, standoff
from jaxpop.bifurcation.continuation import BranchRun
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath, correct_on_branch
from jaxpop.bifurcation.critical import Critical, DefiningSystem
from jaxpop.bifurcation.crossing import Crossing
from jaxpop.bifurcation.defining_system import solve_defining_system
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.numerics.batches import (
    by_row,
    choose,
    copied,
    dot,
    extended,
    norm,
    put,
    take,
)
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint

#: In brackets: how far along its branch a border may lie, and how far its cycle may be.
_NEAR, _FAR = 10, 300
#: In standoffs: how far beyond a border its other cycle is sought.
_BEYOND = 10
#: In brackets: an unstable cycle beyond the border that is further than this is not the same.
_SAME = 30


class NearestBorder(NamedTuple):
    #: From the year that collides.
    guess: Critical
    scale: np.ndarray
    is_near: np.ndarray
    year: np.ndarray


class Collision(NamedTuple):
    #: Its first year is the one that collides.
    crossing: Crossing
    #: The state in the branch's own first year.
    x: np.ndarray
    #: The cycle just beyond the border, heading away from it, and whether there is one.
    beyond: CyclePoint
    goes_on: np.ndarray


def goes_on_stably(beyond: CyclePoint, goes_on: np.ndarray) -> np.ndarray:
    return goes_on & (np.abs(beyond.multipliers[:, 0]) < 1)


def locate_collision(family: Family, path: ParameterPath, run: BranchRun) -> Collision:
    """Solve for the border at which each run has stopped, if any. The model has switches."""
    point = choose(run.outcome == Outcome.CROSSED, run.before, run.point)
    # A run that has stopped on the border itself cannot tell its sides apart.
    before = point.position - family.bracket / 3 * point.tangent * point.scale
    base = path.base_point(before, point.scale)
    guess, scale, is_near, year = nearest_border(family, base, point.tangent)
    kind = np.full(len(year), Bifurcation.BORDER_COLLISION)
    defining = DefiningSystem.in_one_parameter(family, kind, base.period, scale, base.axes[:, 0])
    arrival = guess.switch
    crossing = copied(_solved(family, path, defining, guess, is_near))
    # Inside a graze the map has a square root, but the border is the same from its smooth side.
    if len(rows := np.flatnonzero(is_near & ~crossing.found)):
        other = _turned(guess, -np.ones(len(arrival)))
        put(crossing, rows, _solved(family, *take((path, defining, other, is_near), rows)))
    defining, critical, found = crossing
    critical = _turned(critical, np.sign(arrival * critical.switch))
    beyond, goes_on = _beyond(family, path, defining, critical, point.scale[:, -1])
    x, later = crossing.critical.x, (-year % path.period) * found
    if later.any():
        own = beside(family, defining, crossing.critical, 1)
        x = np.where(later[:, None] > 0, family.iterate(own.x, own.values, later), x)
        beyond = _years_on(family, path._replace(period=later), beyond, point.scale)
    return Collision(crossing, x, beyond, goes_on & found)


def _turned(critical: Critical, signs: np.ndarray) -> Critical:
    """Return the same collisions, from their other side where the sign is negative."""
    sided = {name: getattr(critical, name) for name in ("switch", "basis", "inward_values")}
    return critical._replace(**{name: by_row(signs, part) * part for name, part in sided.items()})


def _years_on(
    family: Family, path: ParameterPath, point: CyclePoint, scale: np.ndarray
) -> CyclePoint:
    """Return the same cycles, from the year `path.period` on, in units of another scale."""
    base = path.base_point(point.position, point.scale)
    tangent = extended(family.jet(base).first(point.tangent[:, None])[:, 0], point.tangent[:, -1])
    tangent *= point.scale / scale
    position = extended(family.iterate(*base[:3]), point.position[:, -1])
    return CyclePoint(position, scale, tangent / norm(tangent)[:, None], point.multipliers)


def nearest_border(family: Family, base: BasePoint, onward: np.ndarray) -> NearestBorder:
    """Guess the gap that closes first as the cycles make these moves."""
    rows, states = np.arange(len(base.x)), family.orbit(base.x, base.values, base.period)
    moves, widths, rates = onward[:, None], [], []
    for year, x in enumerate(states.swapaxes(0, 1)):
        here = base._replace(x=x, period=np.ones_like(rows))
        gaps, slopes = family.gaps(here)
        widths.append(np.where(year < base.period[:, None], gaps, np.inf))
        rates.append((moves @ slopes)[:, 0])
        moves = np.concatenate([family.jet(here).first(moves), moves[..., family.size :]], axis=-1)
    width, rate = np.stack(widths, axis=1), np.stack(rates, axis=1)
    reach = -width / rate
    reach = np.where(reach > -standoff(family), reach, np.inf)
    year, index = np.unravel_index(reach.reshape(len(rows), -1).argmin(axis=1), reach.shape[1:])
    # The cycle has come from the side on which the gap closes.
    switch = np.where(rate[rows, year, index] > 0, -1.0, 1.0) * (index + 1)

    x = states[rows, year]
    base = base._replace(x=x, scale=np.maximum(base.scale, family.sizes(x)))
    guess = Critical.smooth(x, base.values, x, np.zeros((len(rows), 2, 2)))._replace(switch=switch)
    guess = facing(guess, base, border_at(family, base, switch).inward)
    return NearestBorder(guess, base.scale, reach[rows, year, index] < _NEAR * family.bracket, year)


def _solved(
    family: Family,
    path: ParameterPath,
    defining: DefiningSystem,
    guess: Critical,
    is_due: np.ndarray,
) -> Crossing:
    guess = guess._replace(x=np.where(is_due[:, None], guess.x, np.nan))
    solution, found = solve_defining_system(family, defining, guess)
    critical, unit = solution.critical, dot(defining.axes[:, 0], path.axis)
    found &= np.abs(dot(critical.values - guess.values, path.axis)) < _NEAR * family.bracket * unit
    found &= norm((critical.x - guess.x) / defining.scale) < _FAR * family.bracket
    return Crossing(defining, critical, found)


def _beyond(
    family: Family,
    path: ParameterPath,
    defining: DefiningSystem,
    critical: Critical,
    unit: np.ndarray,
) -> tuple[CyclePoint, np.ndarray]:
    base, scale = beside(family, defining, critical, -_BEYOND), extended(defining.scale, unit)
    guess = extended(base.x, dot(base.values, path.axis))
    outward = border_at(family, path.base_point(guess, scale), -critical.switch).inward
    point, found = correct_on_branch(family, path, guess, scale, outward, 8)
    depth = border_at(family, path.base_point(point.position, scale), -critical.switch).depth
    # Only an unstable cycle can have a square root, which takes it further away.
    is_stable = np.abs(point.multipliers[:, 0]) < 1
    allowed = np.where(is_stable, SMALL_JUMP * standoff(family), _SAME * family.bracket)
    is_near = norm((point.position - guess) / scale) < allowed
    return point, found & is_near & (depth > standoff(family))
