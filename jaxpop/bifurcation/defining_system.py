"""The equations that hold exactly at a bifurcation, their solution, and its derivatives.

With f the map over a whole cycle and A its Jacobian, the unknowns are the state x, two
parameters, a basis V of the critical subspace, and the 2×2 block M by which A acts on it:

    Neimark–Sacker    f(x) = x           A V = V M    det M = 1
    fold, flip        f(x) = x           A v = ±v
    transcritical     f(x) = x − b v     A v = v      A t + ∂f/∂parameter = t

The first stays regular where its multipliers meet at ±1. The last is Moore's system for a
branch point, where the fold's would be singular; the branches really cross only if b = 0.
One more linear equation, the pseudo-arclength condition,
picks a point from the curve of solutions. All kinds have the same shape, so that they are
solved side by side. A border collision has equations of another shape, in `collision`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.collision import collision_slopes, solve_collisions
from jaxpop.bifurcation.critical import Critical, DefiningSystem, Solution, Unknowns
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import by_case, dot, in_blocks, largest, norm, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.iteration import (
    is_within_noise,
    newton,
    newton_error,
    unless_stagnant,
)
from jaxpop.bifurcation.numerics.jets import Variation
from jaxpop.bifurcation.verification import AGREEMENT, FOLD_AGREEMENT, differences_confirm

#: The most that noise in a multiplier may add to the tolerance.
_MOST_NOISE = 1e-3
#: The longest step in the basis, of length 1, that a solver's noise may explain.
_ROUGH_BASIS = 0.1
#: Where the last equations stand, counted from the end.
_MULTIPLIER, _ARCLENGTH = -3, -1


class _Posed(NamedTuple):
    defining: DefiningSystem
    guess: Critical
    #: The entries of absent populations, if it is they that cross.
    absent: np.ndarray


def solve_defining_system(
    family: Family, defining: DefiningSystem, guess: Critical, tries: int = 12
) -> tuple[Solution, np.ndarray]:
    """Solve by Newton's method, and return also whether each solution was found."""
    solution = by_case(
        defining.is_collision,
        partial(solve_collisions, family, tries=tries),
        partial(_solve_smooth, family, tries=tries),
        defining,
        guess,
    )
    is_exact = np.abs(solution.critical.imperfection) < defining.tolerance
    found = (solution.error <= 1) & is_exact & np.isfinite(solution.compliance)
    if family.needs_verification and (due := found & ~defining.is_collision).any():
        found[due] = _is_confirmed(family, *take((defining, solution.critical), due))
    return solution, found


def _solve_smooth(
    family: Family, defining: DefiningSystem, guess: Critical, tries: int
) -> Solution:
    posed = _posed(family, defining, guess)
    error = np.where(np.isfinite(posed.guess.x).all(axis=1), np.inf, np.nan)
    start = Solution(posed.guess, posed.guess, np.zeros(len(error)), error)
    return newton(partial(_newton_step, family), posed, start, tries, family.block)


def slopes_of(family: Family, defining: DefiningSystem, critical: Critical) -> Unknowns:
    """Differentiate solutions by each free parameter, by the implicit function theorem."""
    every = np.arange(len(family.names))

    def smooth(defining: DefiningSystem, critical: Critical) -> Unknowns:
        posed = _posed(family, defining, critical)
        return _with_lost_absence(_differentiated(family, posed, every)[1], posed.absent)

    def block(given: tuple[DefiningSystem, Critical]) -> Unknowns:
        return by_case(given[0].is_collision, partial(collision_slopes, family), smooth, *given)

    return in_blocks(family.block, block, (defining, critical))


def second_derivatives_of(
    family: Family, defining: DefiningSystem, critical: Critical, pairs: np.ndarray
) -> Unknowns:
    """Differentiate solutions twice, by each pair of free parameters. (count, 2)

    With G(u(p), p) = 0, the Jacobian of G takes u'' to minus its Hessian along the two slopes.
    """
    chosen, places = np.unique(pairs.ravel(), return_inverse=True)
    # As many sides at once as the slopes have, for which there is known to be room.
    groups = np.array_split(places.reshape(-1, 2), -(-len(pairs) // len(family.names)))

    def block(posed: _Posed) -> Unknowns:
        linear, slopes = _differentiated(family, posed, chosen)
        own = np.broadcast_to(np.eye(len(chosen)), (len(slopes.x), len(chosen), len(chosen)))
        slopes = slopes._replace(steps=np.concatenate([slopes.steps, own], axis=-1))
        sides = linear.second_changes(slopes, groups)
        solved = np.concatenate([linear.solve(-each) for each in sides], axis=1)
        return _with_lost_absence(Unknowns.of(solved), posed.absent)

    return in_blocks(family.block, block, _posed(family, defining, critical))


def _differentiated(
    family: Family, posed: _Posed, chosen: np.ndarray
) -> tuple["_Linearisation", Unknowns]:
    """Return the linearisation with an axis for each chosen parameter, and the slopes by them."""
    count, each = len(chosen), np.eye(len(family.names))[chosen]
    axes = np.broadcast_to(each, (len(posed.absent), *each.shape))
    axes = np.concatenate([posed.defining.axes, axes], axis=1)
    linear = _Linearisation(family, posed, posed.guess, axes)
    zeros = Unknowns.of(np.zeros((1, count, 3 * family.size + 7)))
    forcing = linear.change(zeros._replace(steps=np.eye(count, count + 2, 2)[None]))
    return linear, Unknowns.of(linear.solve(-forcing))


def _with_lost_absence(change: Unknowns, absent: np.ndarray) -> Unknowns:
    """Count it as an imperfection if an invader leaves zero, where the equations assume it is."""
    moved = largest(np.abs(np.where(absent[:, None], change.x, 0)))
    return change._replace(imperfection=np.maximum(np.abs(change.imperfection), moved))


def _is_confirmed(family: Family, defining: DefiningSystem, critical: Critical) -> np.ndarray:
    moves = critical.basis / defining.scale[:, None]
    moves[defining.kind != Bifurcation.NEIMARK_SACKER, 1] = 0
    agreement = np.where(defining.kind == Bifurcation.FOLD, FOLD_AGREEMENT, AGREEMENT)
    return differences_confirm(
        family, defining.base_point(critical), moves, critical.block @ moves, agreement
    )


def _newton_step(family: Family, posed: _Posed, now: Solution) -> Solution:
    defining = posed.defining
    linear = _Linearisation(family, posed, now.critical, defining.axes)
    sides = np.zeros((len(now.error), 3, 3 * family.size + 7))
    sides[:, 0], sides[:, 1, _ARCLENGTH] = -linear.residual(), 1
    sides[:, 2, _MULTIPLIER] = defining.kind == Bifurcation.FOLD
    step, along, response = linear.solve(sides).swapaxes(0, 1)
    compliance = dot(response[:, : family.size], linear.reference[:, 0])
    noise = (defining.regularisation != 0) * (1e-14 + family.noise) * largest(np.abs(response))
    tolerance = defining.tolerance + noise.clip(0, _MOST_NOISE)
    length = _length_despite_noise(step) if family.noise else largest(np.abs(step))
    error = newton_error(length, tolerance)
    if family.noise:
        miss = largest(np.abs(sides[:, 0, : family.size]))
        error = unless_stagnant(error, now.error, is_within_noise(length, miss, family.noise))
    critical = Critical(*map(np.add, now.critical, _in_own_units(defining, step)))
    return Solution(
        _without_absent(critical, posed.absent), _in_own_units(defining, along), compliance, error
    )


def _length_despite_noise(step: np.ndarray) -> np.ndarray:
    """Return the length of a step, in which the basis and its block count by the error they leave.

    An adaptive solver puts spikes in the basis, in the cells where a flux changes sides. The
    equations are linear in the basis and in the block, so only products of their steps remain.
    """
    x, basis, steps, block, imperfection = Unknowns.of(np.abs(step))
    of_block = block.max(axis=(1, 2))
    rough = np.maximum(basis.max(axis=(1, 2)), of_block)
    left = np.where(rough < _ROUGH_BASIS, rough * of_block, rough)
    return np.maximum.reduce([largest(x), largest(steps), imperfection, left])


class _Linearisation:
    """The defining system near `critical`. The basis's equations read W A V = V, with W = M⁻¹.

    Every large block of the Jacobian is then A, or a rotation of it, less the identity. So its
    eigenvalues gather at −1, and a Krylov space stays small.
    """

    def __init__(self, family: Family, posed: _Posed, critical: Critical, axes: np.ndarray) -> None:
        self._defining, self._absent = defining, absent = posed.defining, posed.absent
        self._critical, size, scale = critical, family.size, defining.scale[:, None]
        self._family, self._base = family, defining.base_point(critical)._replace(axes=axes)
        self._is_pair = (defining.kind == Bifurcation.NEIMARK_SACKER)[:, None]
        self._is_crossing = (defining.kind == Bifurcation.TRANSCRITICAL)[:, None]
        self._basis, self.reference = critical.basis / scale, posed.guess.basis / scale
        self._offset = (critical.x - posed.guess.x) / defining.scale
        directions = np.zeros((len(absent), 2, size + axes.shape[1]))
        directions[..., :size] = self._basis
        directions[:, 1, size : size + 2] = self._is_crossing * defining.across
        self._jet, self._directions = family.jet(self._base, directions), directions
        self._images, self._width = self._jet.first(directions), directions.shape[-1]
        self._block_inverse = self._inverse(critical.block[:, None])[:, 0]
        self._block_inverse[:, 1, 1] += self._is_crossing[:, 0]
        self._across = np.where(absent.any(axis=1, keepdims=True), absent, 1) * self.reference[:, 0]

    def residual(self) -> np.ndarray:
        block, imperfection = self._critical.block, self._critical.imperfection
        is_flip = self._defining.kind == Bifurcation.FLIP
        own = Unknowns(self._offset, self._basis, 0 * self._defining.across, block, imperfection)
        rows = self._linear(Unknowns(*(part[:, None] for part in own)))[:, 0]
        size = self._offset.shape[1]
        rows[:, :size] += self._jet.residual
        rows[:, size:-7] += (self._block_inverse @ self._images).reshape(-1, 2 * size)
        rows[:, -7] -= 1
        rows[:, -4] -= self._is_pair[:, 0]
        determinant = block[:, 0, 0] * block[:, 1, 1] - block[:, 0, 1] * block[:, 1, 0]
        rows[:, _MULTIPLIER] += np.where(self._is_pair[:, 0], determinant - 1, 2 * is_flip - 1)
        return rows

    def change(self, by: Unknowns) -> np.ndarray:
        """Return the residual's derivative along these changes of the unknowns."""
        lead, size = by.x.shape[:-1], by.x.shape[-1]
        moves = self._moves(by)
        of_map, images = self._image_changes(moves)
        images = images.reshape(len(of_map), 2, -1)
        by_images = (self._block_inverse @ images).reshape(-1, 2, lead[1], size).swapaxes(1, 2)
        by_block = self._inverse(by.block).reshape(len(of_map), -1, 2) @ self._images

        rows = self._linear(by)
        rows[..., :size] += of_map - by.x
        rows[..., size:-7] += (by_images + by_block.reshape(by_images.shape)).reshape(
            -1, lead[1], 2 * size
        )
        cofactors = _adjugate(self._critical.block).mT * self._is_pair[..., None]
        rows[..., _MULTIPLIER] += _inner(by.block.reshape(*lead, 4), cofactors.reshape(-1, 4))
        normal = self._defining.normal
        rows[..., _ARCLENGTH] = _inner(moves[:, 0, :, : size + 2], normal)
        return rows

    def second_changes(self, by: Unknowns, groups: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the residual's second derivatives along each group of pairs of these changes."""
        size, moves = by.x.shape[-1], self._moves(by)
        # An infinite curvature along absent populations would magnify rounding in x and in t.
        moves[:, ::2, :, :size] *= ~self._absent[:, None, None]
        images, moves = self._image_changes(moves)[1].swapaxes(1, 2), moves.swapaxes(1, 2)
        variations = Variation(moves[:, :, :1], moves[:, :, 1:], images)
        for pairs in groups:
            one, other = (Variation(*(part[:, k] for part in variations)) for k in pairs.T)
            block, other_block = (by.block[:, k] for k in pairs.T)
            second = self._family.second_variation(self._base, self._directions, one, other)
            of_basis = self._block_inverse[:, None] @ second[:, :, 1:]
            of_basis += self._inverse(block) @ other.images
            of_basis += self._inverse(other_block) @ one.images
            rows = np.zeros((*second.shape[:2], 3 * size + 7))
            rows[..., :size] = second[:, :, 0]
            rows[..., size:-7] = of_basis.reshape(*second.shape[:2], 2 * size)
            of_determinant = np.trace(_adjugate(block) @ other_block, axis1=2, axis2=3)
            rows[..., _MULTIPLIER] = np.where(self._is_pair, of_determinant, 0)
            yield rows

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return self._jet.solve(lambda flat: self.change(Unknowns.of(flat)), sides)

    def _moves(self, by: Unknowns) -> np.ndarray:
        """Return the moves of the point, and of the two directions. (rows, 3, count, moves)"""
        rows, count, size = by.x.shape
        moves = np.zeros((rows, 3, count, self._width))
        moves[:, 0, :, :size], moves[:, 0, :, size : size + by.steps.shape[-1]] = by.x, by.steps
        moves[:, 1:, :, :size] = by.basis.swapaxes(1, 2)
        return moves

    def _image_changes(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how these moves change the image of the point, and those of the directions."""
        size = self._family.size
        products = self._jet.first(moves.reshape(len(moves), -1, self._width))
        products = products.reshape(-1, 3, moves.shape[2], size)
        second_moves = moves[:, :1]
        if self._absent.any():
            # The curvature along absent populations plays no part, and may be infinite.
            second_moves = np.array(
                np.broadcast_to(second_moves, (len(products), 2, *second_moves.shape[2:]))
            )
            second_moves[:, 0, :, :size] *= ~self._absent[:, None]
        return products[:, 0], products[:, 1:] + self._jet.second(second_moves)

    def _linear(self, by: Unknowns) -> np.ndarray:
        """Return the terms that are linear in the unknowns."""
        lead, size = by.x.shape[:-1], by.x.shape[-1]
        is_pair, along_v = self._is_pair, self.reference[:, 0]
        rows = np.zeros((len(along_v), lead[1], 3 * size + 7))
        rows[..., :size] = by.imperfection[..., None] * along_v[:, None]
        rows[..., size:-7] = -by.basis.reshape(*lead, 2 * size)
        overlaps = (by.basis.reshape(lead[0], -1, size) @ self.reference.mT).reshape(
            len(rows), -1, 4
        )
        rows[..., -7:-3] = np.where(is_pair[..., None], overlaps, by.block.reshape(*lead, 4))
        rows[..., -7] = overlaps[..., 0]
        regularised = _inner(by.x, self._defining.regularisation[:, None] * along_v)
        rows[..., _MULTIPLIER] = np.where(is_pair, 0, by.block[..., 0, 0] + regularised)
        across = _inner(by.basis[..., 1, :], self._across)
        rows[..., -2] = np.where(self._is_crossing, across, by.imperfection)
        return rows

    def _inverse(self, block: np.ndarray) -> np.ndarray:
        """Return the part of W that is linear in M, whose determinant or first entry is ±1."""
        return np.where(self._is_pair[..., None, None], _adjugate(block), block * [[1, 0], [0, 0]])


def _inner(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (vectors @ other[..., None])[..., 0]


def _adjugate(block: np.ndarray) -> np.ndarray:
    return block[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]]


def _in_own_units(defining: DefiningSystem, flat: np.ndarray) -> Critical:
    x, basis, steps, block, imperfection = Unknowns.of(flat)
    values = (steps[:, None] @ defining.axes)[:, 0]
    x, basis = x * defining.scale, basis * defining.scale[:, None]
    return Critical.smooth(x, values, basis, block)._replace(imperfection=imperfection)


def _posed(family: Family, defining: DefiningSystem, guess: Critical) -> _Posed:
    """Make the basis orthonormal in units of the scale, and set invaders to exactly zero."""
    is_pair = defining.kind == Bifurcation.NEIMARK_SACKER
    first, second = (guess.basis / defining.scale[:, None]).swapaxes(0, 1)
    a = norm(first)
    b = np.where(is_pair, dot(second, first) / a, 0.0)
    c = np.where(is_pair, norm(second - (b / a)[:, None] * first), 1.0)
    old_from_new = np.stack([a, 0 * a, b, c], axis=1).reshape(-1, 2, 2)
    new_from_old = _adjugate(old_from_new) / (a * c)[:, None, None]
    block = new_from_old @ guess.block @ old_from_new
    guess = guess._replace(basis=new_from_old @ guess.basis, block=block)
    absent = family.is_absent(guess.x, defining.scale)
    is_invasion = (norm(absent * first) > 1e-6 * a) & (defining.kind == Bifurcation.TRANSCRITICAL)
    absent &= is_invasion[:, None]
    return _Posed(defining, _without_absent(guess, absent), absent)


def _without_absent(critical: Critical, absent: np.ndarray) -> Critical:
    if not absent.any():
        return critical
    basis = critical.basis.copy()
    basis[:, 1] *= ~absent
    return critical._replace(x=np.where(absent, 0.0, critical.x), basis=basis)
