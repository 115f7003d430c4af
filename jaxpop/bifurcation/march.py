"""Walking along branches of cycles by pseudo-arclength, until a multiplier crosses the circle."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import Path, Point, along_the_parameter, correct
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.numerics.batches import (
    choose,
    dot,
    extended,
    largest,
    least,
    norm,
)
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.iteration import MOST_CORRECTION, continued, up_to_the_end

# Lengths are relative to the size of the state and of the parameter.
_LONGEST, _SHORTEST = 0.1, 1e-11
_STRAIGHT = 0.98  # the least cosine between successive tangents; less may be another branch
_DRIFT = 0.1  # the most that a modulus near 1 may change in a step
_ESCAPE = 1e12  # growth of the state that counts as unbounded
_SPARE_ATTEMPTS = 5000


class Walk(NamedTuple):
    """Once `outcome` is CROSSED, the crossing lies between `before` and `point`."""

    before: Point
    point: Point
    #: The length of the next step.
    length: np.ndarray
    outcome: np.ndarray
    #: Whether `point` is close to a cycle of half the period.
    is_halving: np.ndarray
    #: A size of the state that counts as unbounded.
    limit: np.ndarray


class Trail(NamedTuple):
    """The points of many walks: walk by walk, and each walk's in order."""

    owner: np.ndarray
    point: Point
    #: Whether the step to this point met what ended the walk, and not just the end of the range.
    is_beyond: np.ndarray


def begin(family: Family, point: Point, is_stable: np.ndarray) -> Walk:
    outcome = np.where(is_stable, Outcome.RUNNING, Outcome.NO_STABLE_CYCLE)
    # A short first step shows how fast the multipliers move.
    length = np.full(len(outcome), 10 * family.bracket)
    limit = _ESCAPE * largest(point.scale[:, :-1])
    return Walk(point, point, length, outcome, np.zeros(len(outcome), bool), limit)


def march(family: Family, path: Path, walk: Walk, most: int | None = None) -> tuple[Walk, Trail]:
    """Walk until something happens, or for `most` attempts at a step."""

    def attempt(path: Path, now: Walk) -> tuple[Walk, tuple[Point, np.ndarray], np.ndarray]:
        following, is_taken = _step(family, path, now)
        return following, (following.point, following.outcome), is_taken

    first, most = (walk.point, walk.outcome), most or most_attempts(path)
    last, owner, (points, outcome) = continued(
        attempt, lambda now: now.outcome == Outcome.RUNNING, path, walk, first, most
    )
    is_beyond = (outcome != Outcome.RUNNING) & (outcome != Outcome.LEFT_RANGE)
    return last, Trail(owner, points, is_beyond)


def unstable_count(point: Point) -> np.ndarray:
    """How many multipliers are on or outside the unit circle."""
    return np.count_nonzero(np.abs(point.multipliers) >= 1, axis=1)


def most_attempts(path: Path) -> int:
    return 4 * int(path.steps.max(initial=0)) + _SPARE_ATTEMPTS


def _step(family: Family, path: Path, walk: Walk) -> tuple[Walk, np.ndarray]:
    """One attempt for each walk, and whether that step was taken."""
    here, bracket = walk.point, family.bracket
    value = here.place[:, -1]
    scale = np.maximum(here.scale, extended(family.sizes(here.place[:, :-1]), np.abs(value)))
    tangent = here.tangent * here.scale / scale
    tangent /= norm(tangent)[:, None]

    speed = tangent[:, -1] * scale[:, -1]
    low, high = np.minimum(path.start, path.stop), np.maximum(path.start, path.stop)
    end = np.where(speed > 0, high, low)
    length = np.minimum(walk.length, (high - low) / path.steps / np.abs(speed))
    length, is_last = up_to_the_end(length, np.abs((end - value) / speed), 1.01)
    guess = here.place + length[:, None] * tangent * scale
    guess[is_last, -1] = end[is_last]
    normal = choose(is_last, along_the_parameter(family, np.sign(speed)), tangent)
    there, found = correct(family, path, guess, scale, normal, 6)
    if family.can_shrink:
        # Past a Hopf point the equilibrium solves the same equations, but is no cycle.
        found &= speed_at(family, path, there, scale) > speed_at(family, path, here, scale) / 4

    old, new = np.abs(here.multipliers), np.abs(there.multipliers)
    miss = norm((there.place - guess) / scale)
    drift = largest(np.abs(new.clip(0.3, 2) - old.clip(0.3, 2)))
    haste = _haste(here.multipliers, there.multipliers, bracket)
    is_smooth = (miss < MOST_CORRECTION * length) & (dot(there.tangent, tangent) > _STRAIGHT)
    is_smooth &= (drift < _DRIFT) & (haste < 2)
    # No step is short enough to make a kink in the model look smooth.
    is_sound = found & (is_smooth | ((length <= bracket / 10) & (miss < bracket)))
    crossing = (old < 1) != (new < 1)
    crosses = largest(crossing)
    is_critical = is_last & (least(np.abs(new - 1)) < bracket / 100)
    has_crossed = crosses | (there.tangent[:, -1] * tangent[:, -1] < 0) | is_critical
    is_taken = is_sound & (~has_crossed | (length <= 2 * bracket))

    share = least(np.where(crossing, (1 - old) / (new - old), 1.0))
    shrunk = length * np.where(is_sound & crosses, (0.9 * share).clip(0.1, 0.9), 0.4)
    grown = np.minimum(np.minimum(3 * length, _LONGEST), _approach(old, new, length, bracket))
    grown = np.minimum(grown, np.maximum(length / haste, bracket / 10))

    is_negative, is_halving = _toured(family, path, there, is_taken)
    is_outside = is_last | (there.place[:, -1] < low) | (there.place[:, -1] > high)
    # Newton's method fails exactly where two branches cross, which may be the end of the range.
    is_stuck = ~is_taken & (shrunk < _SHORTEST)
    # Later lines overrule earlier ones.
    outcome = np.full(len(value), Outcome.RUNNING)
    outcome[is_stuck | ~np.isfinite(length)] = Outcome.LOST
    outcome[is_stuck & (least(np.abs(old - 1)) < bracket)] = Outcome.CROSSED
    outcome[is_taken & is_outside] = Outcome.LEFT_RANGE
    outcome[is_taken & is_negative] = Outcome.INFEASIBLE
    outcome[is_taken & has_crossed] = Outcome.CROSSED
    outcome[is_taken & (largest(scale[:, :-1]) > walk.limit)] = Outcome.UNBOUNDED
    before, point, length, is_halving = choose(
        is_taken, (here, there, grown, is_halving), (*walk[:2], shrunk, walk.is_halving)
    )
    return Walk(before, point, length, outcome, is_halving, walk.limit), is_taken


def speed_at(family: Family, path: Path, point: Point, scale: np.ndarray) -> np.ndarray:
    """How fast a flow moves where its cycle crosses the section."""
    return family.speed(point.place[:, :-1], path.at(point.place[:, -1]), scale[:, :-1])


def _toured(
    family: Family, path: Path, point: Point, is_wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether a population is below zero in some year, and whether the cycle all but halves."""
    x, scale = point.place[:, :-1], point.scale[:, :-1]
    if not (years := np.where(is_wanted, path.period, 1)).max() > 1:
        return family.is_infeasible(x, scale), np.zeros(len(x), bool)
    states = family.orbit(x, path.at(point.place[:, -1]), years)
    apart = largest(np.abs(family.difference(states[np.arange(len(x)), years // 2], x)) / scale)
    is_halving = (years % 2 == 0) & (apart < 30 * family.bracket)
    return family.is_infeasible(states.min(axis=1), scale), is_halving


def _haste(old: np.ndarray, new: np.ndarray, bracket: float) -> np.ndarray:
    """How far the multipliers moved in a step, over how far they safely may.

    Two that run along the circle with a steady modulus can meet and leave it at once. If that takes
    one outside, they stay split for at least as long as it takes them to cover their distance from
    the circle. So each may move a share of that distance, or of its gap to the nearest other.
    """
    moduli = np.abs(new)
    if not (is_turning := (new.imag != 0) & (moduli > 0.3) & (moduli < 2)).any():
        return np.zeros(len(new))
    moved = least(np.abs(new[..., None] - old[:, None]))
    gaps = least(np.abs(new[..., None] - new[:, None]) + np.eye(new.shape[1]))
    room = np.maximum(np.abs(moduli - 1), gaps / 2).clip(30 * bracket, 1)
    return largest(np.where(is_turning, moved / (0.5 * room), 0))


def _approach(old: np.ndarray, new: np.ndarray, length: np.ndarray, bracket: float) -> np.ndarray:
    """The longest step that cannot pass over a short stretch of instability.

    A modulus that rises just above 1 and falls again is concave there, so its secant reaches 1
    before it does. Steps therefore stop short of where any secant does, until that is very near.
    """
    closing = (np.abs(old - 1) - np.abs(new - 1)) / length[:, None]
    reach = least(np.where(closing > 0, np.abs(new - 1) / closing, np.inf))
    return np.where(reach > bracket, 0.9 * reach, np.maximum(1.5 * reach, bracket / 10))
