"""Border collisions: cycles with a point on a switch of the model.

With f the map over a whole cycle and g the gap of one switch in its first year, the equations are
f(x) = x and g(x) = 0. Beyond the border f may jump, or have a square root. So Newton's method keeps
to the cycle's own side: it aims a little short of the border, by less as it converges.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.critical import Critical, DefiningSystem, Solution, Unknowns
from jaxpop.bifurcation.numerics.batches import choose, dot, largest, norm
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.iteration import newton, newton_error
from jaxpop.bifurcation.numerics.jets import BasePoint, solve_bordered

#: Relative to the state: a gap that is wider than this is another one, as when a trigger has fired.
_WIDEST = 0.2
#: The first step back from beyond the border, if the gap does not tell how far that is.
_FIRST_RETREAT = 1e-4
#: Iterations that such steps may take.
_SPARE_TRIES = 5
#: In brackets: the most that the map may jump at a border that counts as continuous.
_SMALL_JUMP = 30


class Border(NamedTuple):
    #: How far each base point lies on its cycle's side, in units of the scale.
    depth: np.ndarray
    #: The move of length 1 that adds most to that.
    inward: np.ndarray


class _Iterate(NamedTuple):
    move: np.ndarray
    #: The move to the border itself, and the direction of the curve of solutions.
    solution: np.ndarray
    along: np.ndarray
    inward: np.ndarray
    retreat: np.ndarray
    error: np.ndarray


def standoff(family: Family) -> float:
    """Return a depth at which no error of the model's can take a cycle across its border."""
    return family.tolerance * (10 if family.noise else 1)


def border_at(family: Family, base: BasePoint, switch: np.ndarray) -> Border:
    """`switch` is as in `Critical`."""
    gaps, slopes = family.gaps(base)
    rows, index = np.arange(len(switch)), np.abs(switch).round().astype(int) - 1
    gradient = np.sign(switch)[:, None] * slopes[rows, :, index]
    length = norm(gradient[:, : family.size])
    return Border(np.sign(switch) * gaps[rows, index] / length, gradient / length[:, None])


def solve_collisions(
    family: Family, defining: DefiningSystem, guess: Critical, tries: int
) -> Solution:
    size, count = family.size, len(guess.x)
    inward = np.pad(guess.basis[:, 0] / defining.scale, ((0, 0), (0, 2)))
    zeros, error = np.zeros_like(inward), np.where(np.isfinite(guess.x).all(1), np.inf, np.nan)
    start = _Iterate(zeros, zeros, zeros, inward / norm(inward)[:, None], np.zeros(count), error)
    step = partial(_newton_step, family)
    end = newton(step, (defining, guess), start, tries + _SPARE_TRIES, family.block)

    base = defining.base_point(guess)
    (x, values), (dx, dvalues) = (
        (part[:, 0] for part in base.change(move[:, None])) for move in (end.solution, end.along)
    )
    basis = np.stack([end.inward[:, :size] * defining.scale, np.zeros_like(x)], axis=1)
    critical = guess._replace(x=guess.x + x, values=guess.values + values, basis=basis)
    tangent = Critical(*map(np.zeros_like, guess))._replace(x=dx, values=dvalues)
    return Solution(critical, tangent, np.zeros(count), end.error)


def beside(family: Family, defining: DefiningSystem, critical: Critical, depth: float) -> BasePoint:
    """Return the collisions with their states moved so many standoffs to their own side."""
    x = critical.x + depth * standoff(family) * critical.basis[:, 0]
    return defining.base_point(critical)._replace(x=x)


def collision_slopes(family: Family, defining: DefiningSystem, critical: Critical) -> Unknowns:
    """Differentiate collisions by each free parameter, by the implicit function theorem."""
    rows, size, count = len(critical.x), family.size, len(family.names)
    each = np.broadcast_to(np.eye(count), (rows, count, count))
    base = beside(family, defining, critical, 1)
    base = base._replace(axes=np.concatenate([defining.axes, each], axis=1))
    inward = border_at(family, base, critical.switch).inward
    held = np.broadcast_to(np.eye(count, size + 2 + count, size + 2), (rows, count, len(inward.T)))
    normal = np.pad(defining.normal, ((0, 0), (0, count)))
    constraints = np.concatenate([inward[:, None], normal[:, None], held], axis=1)
    moves = solve_bordered(family.jet(base), np.ones(rows), constraints, held)
    slopes = Unknowns.of(np.zeros((rows, count, 3 * size + 7)))
    return slopes._replace(x=moves[..., :size], steps=moves[..., size : size + 2])


def multipliers_beside(
    family: Family, defining: DefiningSystem, critical: Critical
) -> tuple[np.ndarray, np.ndarray]:
    """Return those on the cycle's own side, and beyond. The latter are inf if the map jumps."""
    own, far = (family.jet(beside(family, defining, critical, depth)) for depth in (1, -1))
    is_continuous = largest(np.abs(far.residual)) < _SMALL_JUMP * family.bracket
    return own.multipliers(), np.where(is_continuous[:, None], far.multipliers(), np.inf)


def switches_near(family: Family, base: BasePoint, reach: float) -> np.ndarray:
    """Count the switches that each cycle comes so near to, in all its years."""
    counts = np.zeros(len(base.x), int)
    states = family.orbit(base.x, base.values, base.period)
    for year, x in enumerate(states.swapaxes(0, 1)):
        scale = np.maximum(base.scale, family.sizes(x))
        gaps, slopes = family.gaps(base._replace(x=x, scale=scale))
        is_near = np.abs(gaps) < reach * norm(slopes.mT[..., : family.size])
        counts += is_near.sum(axis=1) * (year < base.period)
    return counts


def _newton_step(family: Family, posed: tuple[DefiningSystem, Critical], now: _Iterate) -> _Iterate:
    (defining, guess), size, least = posed, family.size, standoff(family)
    base = defining.base_point(guess).moved(now.move)
    depth, inward = border_at(family, base, guess.switch)
    jet, sides = family.jet(base), np.zeros((len(depth), 3, size + 2))
    sides[:, 0, :size], sides[:, 0, size] = jet.residual, depth
    sides[:, 0, -1], sides[:, 1, size], sides[:, 2, -1] = dot(now.move, defining.normal), 1, 1
    constraints = np.stack([inward, defining.normal], axis=1)
    step, deeper, along = solve_bordered(jet, np.ones(len(depth)), constraints, sides).swapaxes(
        0, 1
    )
    length, unit = largest(np.abs(step)), np.maximum(largest(np.abs(deeper)), 1)
    # The step's own error is of second order, and so less than this.
    aim = np.maximum(least, np.minimum(length**1.5, length / 5) / unit)
    tolerance = np.maximum(10 * least * unit, defining.tolerance)
    solution = now.move - step
    onward = _Iterate(
        solution + aim[:, None] * deeper,
        solution,
        along,
        inward,
        0 * depth,
        newton_error(length, tolerance),
    )

    is_known = np.abs(depth) < _WIDEST
    retreat = np.maximum(np.where(is_known, least - 2 * depth, _FIRST_RETREAT), 8 * now.retreat)
    way = choose(is_known, inward, now.inward) * (np.arange(size + 2) < size)
    back = now._replace(
        move=now.move + retreat[:, None] * way,
        retreat=retreat,
        error=np.where(retreat < _WIDEST, np.inf, np.nan),
    )
    return choose(is_known & (depth > least / 2), onward, back)
