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
#: In standoffs: the most that the map may jump at a border that counts as continuous.
SMALL_JUMP = 100


class Border(NamedTuple):
    #: How far each base point lies on its cycle's side, in units of the scale.
    depth: np.ndarray
    #: The move of length 1 that adds most to that.
    inward: np.ndarray
    #: What that move adds to the gap.
    slope: np.ndarray


class _Iterate(NamedTuple):
    move: np.ndarray
    #: The move to the border itself, and the direction of the curve of solutions.
    solution: np.ndarray
    along: np.ndarray
    inward: np.ndarray
    slope: np.ndarray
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
    length = norm(gradient)
    return Border(np.sign(switch) * gaps[rows, index] / length, gradient / length[:, None], length)


def solve_collisions(
    family: Family, defining: DefiningSystem, guess: Critical, tries: int
) -> Solution:
    count, inward = len(guess.x), inward_move(defining, guess)
    zeros, error = np.zeros_like(inward), np.where(np.isfinite(guess.x).all(1), np.inf, np.nan)
    inward /= norm(inward)[:, None]
    none, inside = np.zeros(count), 10 * standoff(family) * inward
    start = _Iterate(inside, zeros, zeros, inward, none, none, error)
    step = partial(_newton_step, family)
    end = newton(step, (defining, guess), start, tries + _SPARE_TRIES, family.block)

    base = defining.base_point(guess)
    (x, values), (dx, dvalues) = (
        (part[:, 0] for part in base.change(move[:, None])) for move in (end.solution, end.along)
    )
    critical = facing(guess._replace(x=guess.x + x, values=guess.values + values), base, end.inward)
    tangent = Critical(*map(np.zeros_like, guess))._replace(x=dx, values=dvalues)
    return Solution(critical, tangent, np.zeros(count), end.error)


def facing(critical: Critical, base: BasePoint, inward: np.ndarray) -> Critical:
    """Return the collisions, with this move as the way to their own side."""
    x, values = (part[:, 0] for part in base.change(inward[:, None]))
    return critical._replace(basis=np.stack([x, 0 * x], axis=1), inward_values=values)


def inward_move(defining: DefiningSystem, critical: Critical) -> np.ndarray:
    squares = dot(defining.axes, defining.axes)
    steps = dot(defining.axes, critical.inward_values[:, None]) / np.where(squares > 0, squares, 1)
    return np.hstack([critical.basis[:, 0] / defining.scale, steps])


def beside(family: Family, defining: DefiningSystem, critical: Critical, depth: float) -> BasePoint:
    """Return the collisions, moved so many standoffs to their own side."""
    length = depth * standoff(family)
    x, values = (
        critical.x + length * critical.basis[:, 0],
        critical.values + length * critical.inward_values,
    )
    return defining.base_point(critical)._replace(x=x, values=values)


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
    is_continuous = largest(np.abs(far.residual)) < SMALL_JUMP * standoff(family)
    return own.multipliers(), np.where(is_continuous[:, None], far.multipliers(), np.inf)


def switches_near(family: Family, base: BasePoint, reach: float) -> np.ndarray:
    """Count the switches that each cycle comes so near to, in all its years."""
    counts = np.zeros(len(base.x), int)
    states = family.orbit(base.x, base.values, base.period)
    for year, x in enumerate(states.swapaxes(0, 1)):
        scale = np.maximum(base.scale, family.sizes(x))
        gaps, slopes = family.gaps(base._replace(x=x, scale=scale))
        is_near = np.abs(gaps) < reach * norm(slopes.mT)
        counts += is_near.sum(axis=1) * (year < base.period)
    return counts


def _newton_step(family: Family, posed: tuple[DefiningSystem, Critical], now: _Iterate) -> _Iterate:
    (defining, guess), size, least = posed, family.size, standoff(family)
    base = defining.base_point(guess).moved(now.move)
    depth, inward, slope = border_at(family, base, guess.switch)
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
    # Just beyond a graze, any gap seems near, since its slope has no bound.
    is_steady = np.abs(slope - now.slope) < slope / 2
    error = newton_error(np.where(is_steady, length, np.maximum(length, 2 * tolerance)), tolerance)
    onward = _Iterate(
        solution + aim[:, None] * deeper, solution, along, inward, slope, 0 * depth, error
    )

    is_known = np.abs(depth) < _WIDEST
    retreat = np.maximum(np.where(is_known, least - 2 * depth, _FIRST_RETREAT), 8 * now.retreat)
    way = choose(is_known, inward, now.inward)
    back = now._replace(
        move=now.move + retreat[:, None] * way,
        retreat=retreat,
        error=np.where(retreat < _WIDEST, np.inf, np.nan),
    )
    return choose(is_known & (depth > least / 2), onward, back)
