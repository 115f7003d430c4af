"""The equations that hold exactly at a bifurcation, their solution, and its derivatives.

With f the map over a whole cycle and A its Jacobian, the unknowns are the state x, two
parameters, a basis V of the critical subspace, and the 2×2 block M by which A acts on it:

    Neimark–Sacker    f(x) = x           A V = V M    det M = 1
    fold, flip        f(x) = x           A v = ±v
    transcritical     f(x) = x − b v     A v = v      A t + ∂f/∂parameter = t

The first stays regular where its multipliers meet at ±1. The last is Moore's system for a
branch point, where the fold's would be singular; the branches really cross only if b = 0.
One linear equation more picks a point from the curve of solutions. All kinds have the same
shape, so that they are solved side by side.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import dot, in_blocks, largest, norm, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.iteration import newton, newton_error
from jaxpop.bifurcation.numerics.jets import Site
from jaxpop.bifurcation.verification import AGREEMENT, FOLD_AGREEMENT, orbits_confirm

#: The most by which noise in a multiplier may excuse a last step.
_MOST_EXCUSED = 1e-3
#: Where the last equations stand, counted from the end.
_MULTIPLIER, _ALONG = -3, -1


class Critical(NamedTuple):
    """Solutions, guesses at them, or their derivatives."""

    x: np.ndarray
    values: np.ndarray
    #: Two vectors: V; or v and t; or v and 0.
    basis: np.ndarray
    block: np.ndarray
    imperfection: np.ndarray

    @property
    def pair_sum(self) -> np.ndarray:
        """The trace of M: 2 cos θ for the multipliers exp(±iθ)."""
        return np.trace(self.block, axis1=1, axis2=2)


class Frame(NamedTuple):
    """What is fixed during a solution."""

    kind: np.ndarray
    period: np.ndarray
    #: The size of each entry of the state.
    scale: np.ndarray
    #: Two changes of ordinary size, in the parameters that may move. The second may be 0.
    axes: np.ndarray
    #: The steps along those in which branches cross, for a transcritical point.
    across: np.ndarray
    #: The solution's move from the guess is at right angles to this.
    normal: np.ndarray
    tolerance: np.ndarray
    #: A fold's multiplier is 1 less this times its move along v. Where a tongue is thinner than
    #: rounding every phase is a fold, and this holds the phase of the guess.
    hold: np.ndarray

    def site(self, critical: Critical) -> Site:
        return Site(critical.x, critical.values, self.period, self.scale, self.axes)


class Solution(NamedTuple):
    critical: Critical
    #: The derivative along the curve of solutions, per unit along the frame's normal.
    tangent: Critical
    #: How far the state moves along v for a change of a fold's multiplier.
    give: np.ndarray
    #: The size of the last step, over what is allowed.
    error: np.ndarray


class Unknowns(NamedTuple):
    """Changes of the unknowns in units of the frame, several for each row."""

    x: np.ndarray
    basis: np.ndarray
    #: Along the axes.
    steps: np.ndarray
    block: np.ndarray
    imperfection: np.ndarray

    @staticmethod
    def of(flat: np.ndarray) -> "Unknowns":
        lead, n = flat.shape[:-1], (flat.shape[-1] - 7) // 3
        basis, block = flat[..., n:-7].reshape(*lead, 2, n), flat[..., -5:-1].reshape(*lead, 2, 2)
        return Unknowns(flat[..., :n], basis, flat[..., -7:-5], block, flat[..., -1])


class _Posed(NamedTuple):
    frame: Frame
    guess: Critical
    #: The entries of absent populations, if it is they that cross.
    absent: np.ndarray


def solve_critical(
    family: Family, frame: Frame, guess: Critical, tries: int = 12
) -> tuple[Solution, np.ndarray]:
    """The solutions, and whether each was found."""
    posed = _posed(family, frame, guess)
    error = np.where(np.isfinite(posed.guess.x).all(axis=1), 2.0, np.nan)
    start = Solution(posed.guess, posed.guess, np.zeros(len(error)), error)
    solution = newton(partial(_improved, family), posed, start, tries, family.block)
    is_exact = np.abs(solution.critical.imperfection) < frame.tolerance
    found = (solution.error <= 1) & is_exact & np.isfinite(solution.give)
    if family.needs_verification and found.any():
        found[found] = _is_confirmed(family, *take((frame, solution.critical), found))
    return solution, found


def slopes_of(family: Family, frame: Frame, critical: Critical) -> Unknowns:
    """The derivatives of solutions by each free parameter, by the implicit function theorem."""
    count = len(family.names)

    def block(posed: _Posed) -> Unknowns:
        each = np.broadcast_to(np.eye(count), (len(posed.absent), count, count))
        axes = np.concatenate([posed.frame.axes, each], axis=1)
        system = _System(family, posed, posed.guess, axes)
        still = Unknowns.of(np.zeros((1, count, 3 * family.size + 7)))
        forcing = system.change(still._replace(steps=np.eye(count, count + 2, 2)[None]))
        return Unknowns.of(system.solve(-forcing))

    return in_blocks(family.block, block, _posed(family, frame, critical))


def _is_confirmed(family: Family, frame: Frame, critical: Critical) -> np.ndarray:
    moves = critical.basis / frame.scale[:, None]
    moves[frame.kind != Bifurcation.NEIMARK_SACKER, 1] = 0
    agreement = np.where(frame.kind == Bifurcation.FOLD, FOLD_AGREEMENT, AGREEMENT)
    return orbits_confirm(family, frame.site(critical), moves, critical.block @ moves, agreement)


def _improved(family: Family, posed: _Posed, now: Solution) -> Solution:
    frame = posed.frame
    system = _System(family, posed, now.critical, frame.axes)
    sides = np.zeros((len(now.error), 3, 3 * family.size + 7))
    sides[:, 0], sides[:, 1, _ALONG] = -system.residual(), 1
    sides[:, 2, _MULTIPLIER] = frame.kind == Bifurcation.FOLD
    step, along, response = system.solve(sides).swapaxes(0, 1)
    give = dot(response[:, : family.size], system.reference[:, 0])
    noise = (frame.hold != 0) * (1e-14 + family.noise) * largest(np.abs(response))
    error = newton_error(largest(np.abs(step)), frame.tolerance + noise.clip(0, _MOST_EXCUSED))
    critical = Critical(*map(np.add, now.critical, _in_own_units(frame, step)))
    return Solution(_held(critical, posed.absent), _in_own_units(frame, along), give, error)


class _System:
    """The equations near `critical`. Those of the basis read W A V = V, where W undoes M.

    Every large block of the Jacobian is then A, or a turn of it, less the identity. So its
    eigenvalues gather at −1, and a Krylov space stays small.
    """

    def __init__(self, family: Family, posed: _Posed, critical: Critical, axes: np.ndarray) -> None:
        self._frame, self._absent = frame, absent = posed.frame, posed.absent
        self._critical, size, scale = critical, family.size, frame.scale[:, None]
        self._is_pair = (frame.kind == Bifurcation.NEIMARK_SACKER)[:, None]
        self._is_crossing = (frame.kind == Bifurcation.TRANSCRITICAL)[:, None]
        self._basis, self.reference = critical.basis / scale, posed.guess.basis / scale
        self._offset = (critical.x - posed.guess.x) / frame.scale
        directions = np.zeros((len(absent), 2, size + axes.shape[1]))
        directions[..., :size] = self._basis
        directions[:, 1, size : size + 2] = self._is_crossing * frame.across
        self._jet = family.jet(frame.site(critical)._replace(axes=axes), directions)
        self._images, self._width = self._jet.first(directions), directions.shape[-1]
        self._undoing = self._inverse(critical.block[:, None])[:, 0]
        self._undoing[:, 1, 1] += self._is_crossing[:, 0]
        self._across = np.where(absent.any(axis=1, keepdims=True), absent, 1) * self.reference[:, 0]

    def residual(self) -> np.ndarray:
        _, _, _, block, imperfection = self._critical
        is_flip = self._frame.kind == Bifurcation.FLIP
        own = Unknowns(self._offset, self._basis, 0 * self._frame.across, block, imperfection)
        rows = self._linear(Unknowns(*(part[:, None] for part in own)))[:, 0]
        size = self._offset.shape[1]
        rows[:, :size] += self._jet.gap
        rows[:, size:-7] += (self._undoing @ self._images).reshape(-1, 2 * size)
        rows[:, -7] -= 1
        rows[:, -4] -= self._is_pair[:, 0]
        determinant = block[:, 0, 0] * block[:, 1, 1] - block[:, 0, 1] * block[:, 1, 0]
        rows[:, _MULTIPLIER] += np.where(self._is_pair[:, 0], determinant - 1, 2 * is_flip - 1)
        return rows

    def change(self, by: Unknowns) -> np.ndarray:
        """The residual's derivative."""
        lead, size = by.x.shape[:-1], by.x.shape[-1]
        moves = np.zeros((lead[0], 3, lead[1], self._width))
        moves[:, 0, :, :size], moves[:, 0, :, size : size + by.steps.shape[-1]] = by.x, by.steps
        moves[:, 1:, :, :size] = by.basis.swapaxes(1, 2)
        pushed = self._jet.first(moves.reshape(lead[0], -1, self._width))
        pushed = pushed.reshape(-1, 3, lead[1], size)
        bending = moves[:, :1]
        if self._absent.any():
            # The curvature along absent populations plays no part, and may be infinite.
            bending = np.array(np.broadcast_to(bending, (len(pushed), 2, *bending.shape[2:])))
            bending[:, 0, :, :size] *= ~self._absent[:, None]
        images = (pushed[:, 1:] + self._jet.second(bending)).reshape(len(pushed), 2, -1)
        undone = (self._undoing @ images).reshape(-1, 2, lead[1], size).swapaxes(1, 2)
        turned = self._inverse(by.block).reshape(len(pushed), -1, 2) @ self._images

        rows = self._linear(by)
        rows[..., :size] += pushed[:, 0] - by.x
        rows[..., size:-7] += (undone + turned.reshape(undone.shape)).reshape(-1, lead[1], 2 * size)
        cofactors = _adjugate(self._critical.block).mT * self._is_pair[..., None]
        rows[..., _MULTIPLIER] += _inner(by.block.reshape(*lead, 4), cofactors.reshape(-1, 4))
        normal = self._frame.normal
        rows[..., _ALONG] = _inner(moves[:, 0, :, : size + 2], normal)
        return rows

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return self._jet.solve(lambda flat: self.change(Unknowns.of(flat)), sides)

    def _linear(self, by: Unknowns) -> np.ndarray:
        """The terms that are linear in the unknowns."""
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
        held = _inner(by.x, self._frame.hold[:, None] * along_v)
        rows[..., _MULTIPLIER] = np.where(is_pair, 0, by.block[..., 0, 0] + held)
        across = _inner(by.basis[..., 1, :], self._across)
        rows[..., -2] = np.where(self._is_crossing, across, by.imperfection)
        return rows

    def _inverse(self, block: np.ndarray) -> np.ndarray:
        """The part of W that is linear in M. Their determinants, or first entries, are ±1."""
        return np.where(self._is_pair[..., None, None], _adjugate(block), block * [[1, 0], [0, 0]])


def _inner(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (vectors @ other[..., None])[..., 0]


def _adjugate(block: np.ndarray) -> np.ndarray:
    return block[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]]


def _in_own_units(frame: Frame, flat: np.ndarray) -> Critical:
    x, basis, steps, block, imperfection = Unknowns.of(flat)
    values = (steps[:, None] @ frame.axes)[:, 0]
    return Critical(x * frame.scale, values, basis * frame.scale[:, None], block, imperfection)


def _posed(family: Family, frame: Frame, guess: Critical) -> _Posed:
    """With a basis that is orthonormal in units of the scale, and invaders at exactly zero."""
    is_pair = frame.kind == Bifurcation.NEIMARK_SACKER
    first, second = (guess.basis / frame.scale[:, None]).swapaxes(0, 1)
    a = norm(first)
    b = np.where(is_pair, dot(second, first) / a, 0.0)
    c = np.where(is_pair, norm(second - (b / a)[:, None] * first), 1.0)
    old_from_new = np.stack([a, 0 * a, b, c], axis=1).reshape(-1, 2, 2)
    new_from_old = _adjugate(old_from_new) / (a * c)[:, None, None]
    block = new_from_old @ guess.block @ old_from_new
    guess = guess._replace(basis=new_from_old @ guess.basis, block=block)
    absent = family.is_absent(guess.x, frame.scale)
    is_invasion = (norm(absent * first) > 1e-6 * a) & (frame.kind == Bifurcation.TRANSCRITICAL)
    absent &= is_invasion[:, None]
    return _Posed(frame, _held(guess, absent), absent)


def _held(critical: Critical, absent: np.ndarray) -> Critical:
    if not absent.any():
        return critical
    basis = critical.basis.copy()
    basis[:, 1] *= ~absent
    return critical._replace(x=np.where(absent, 0.0, critical.x), basis=basis)
