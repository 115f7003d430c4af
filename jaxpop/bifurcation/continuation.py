"""Pseudo-arclength continuation of cycles in one parameter, until a multiplier crosses the circle.

Each step is a tangent predictor and a Newton corrector. The step-size control also watches the
multipliers, so that a crossing ends up bracketed by two close points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import (
    CyclePoint,
    ParameterPath,
    correct_on_branch,
    fixed_parameter_normal,
)
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.numerics.batches import choose, extended, largest, least, norm, repeated
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.iteration import continued
from jaxpop.bifurcation.numerics.step_control import StepControl

_SHORTEST = 1e-11  # a step, relative to the state and the parameter
_MOST_DRIFT = 0.1  # the most that a modulus near 1 may change in a step
_UNBOUNDED = 1e12  # growth of the state that counts as unbounded
_SPARE_ATTEMPTS = 5000
_HALVINGS = 16


class BranchRun(NamedTuple):
    """The state of continuations. If `outcome` is CROSSED, `before` and `point` bracket it."""

    before: CyclePoint
    point: CyclePoint
    #: The length of the next step.
    length: np.ndarray
    outcome: np.ndarray
    #: Whether `point` is close to a cycle of half the period.
    is_halving: np.ndarray
    #: A size of the state that counts as unbounded.
    limit: np.ndarray


class BranchHistory(NamedTuple):
    """The points of many runs: run by run, and each run's in order."""

    #: The number of each point's run.
    owner: np.ndarray
    point: CyclePoint
    #: Whether the step to this point met what ended the run, and not just the end of the range.
    is_beyond: np.ndarray


def start_run(family: Family, point: CyclePoint, is_stable: np.ndarray) -> BranchRun:
    outcome = np.where(is_stable, Outcome.RUNNING, Outcome.NO_STABLE_CYCLE)
    # A short first step shows how fast the multipliers move.
    length = np.full(len(outcome), 10 * family.bracket)
    limit = _UNBOUNDED * largest(point.scale[:, :-1])
    return BranchRun(point, point, length, outcome, np.zeros(len(outcome), bool), limit)


def continue_branch(
    family: Family,
    path: ParameterPath,
    run: BranchRun,
    most: int | None = None,
    greatest: float = np.inf,
) -> tuple[BranchRun, BranchHistory]:
    """Continue until each run has an outcome, or for `most` attempts at a step.

    A run also pauses once a multiplier is beyond the `greatest`.
    """

    def is_running(now: BranchRun) -> np.ndarray:
        return (now.outcome == Outcome.RUNNING) & ~(np.abs(now.point.multipliers[:, 0]) > greatest)

    def attempt(
        path: ParameterPath, now: BranchRun
    ) -> tuple[BranchRun, tuple[CyclePoint, np.ndarray], np.ndarray]:
        following, is_accepted = _attempt_step(family, path, now)
        return following, (following.point, following.outcome), is_accepted

    first, most = (run.point, run.outcome), most or most_attempts(path)
    last, owner, (points, outcome) = continued(attempt, is_running, path, run, first, most)
    is_beyond = (outcome != Outcome.RUNNING) & (outcome != Outcome.LEFT_RANGE)
    return last, BranchHistory(owner, points, is_beyond)


def narrowed(
    family: Family,
    path: ParameterPath,
    run: BranchRun,
    is_wide: Callable[[BranchRun], np.ndarray],
) -> BranchRun:
    """Halve the bracket of each crossing for as long as it is wide, up to a limit."""

    def bisected(path: ParameterPath, run: BranchRun) -> BranchRun:
        before, point = run.before, run.point
        middle, found = correct_on_branch(
            family, path, (before.position + point.position) / 2, point.scale, point.tangent, 6
        )
        is_short = unstable_count(middle) == unstable_count(before)
        return run._replace(
            before=choose(found & is_short, middle, before),
            point=choose(found & ~is_short, middle, point),
        )

    return repeated(bisected, is_wide, path, run, _HALVINGS)


def unstable_count(point: CyclePoint) -> np.ndarray:
    """Count the multipliers on or outside the unit circle."""
    return np.count_nonzero(np.abs(point.multipliers) >= 1, axis=1)


def most_attempts(path: ParameterPath) -> int:
    return 4 * int(path.steps.max(initial=0)) + _SPARE_ATTEMPTS


def _attempt_step(
    family: Family, path: ParameterPath, run: BranchRun
) -> tuple[BranchRun, np.ndarray]:
    """Try one predictor–corrector step in each run, and return also whether it was accepted."""
    here, bracket = run.point, family.bracket
    longest = 0.1 * family.step_factor
    control = StepControl(longest, stretch=1.01, least_cosine=0.98, corner=bracket / 10)
    value = here.position[:, -1]
    scale = np.maximum(here.scale, extended(family.sizes(here.position[:, :-1]), np.abs(value)))
    tangent = here.tangent * here.scale / scale
    tangent /= norm(tangent)[:, None]

    # Predict and correct.
    speed = tangent[:, -1] * scale[:, -1]
    low, high = np.minimum(path.start, path.stop), np.maximum(path.start, path.stop)
    end, longest_move = np.where(speed > 0, high, low), (high - low) / path.steps
    length, *_, is_last = control.planned(
        run.length, *(each[:, None] for each in (speed, scale[:, -1], end - value, longest_move))
    )
    guess = here.position + length[:, None] * tangent * scale
    guess[is_last, -1] = end[is_last]
    normal = choose(is_last, fixed_parameter_normal(family, np.sign(speed)), tangent)
    there, found = correct_on_branch(family, path, guess, scale, normal, 6)
    old_base, base = (path.base_point(each.position, scale) for each in (here, there))
    found &= family.is_same_cycle(old_base, base)

    # Accept or reject. A step over a crossing is accepted only once it is a short bracket.
    old, new = np.abs(here.multipliers), np.abs(there.multipliers)
    correction = (there.position - guess) / scale
    drift = largest(np.abs(new.clip(0.3, 2) - old.clip(0.3, 2)))
    motion = _multiplier_motion(here.multipliers, there.multipliers, bracket)
    is_smooth = control.is_smooth(length, correction, tangent, there.tangent)
    is_smooth &= (drift < _MOST_DRIFT) & (motion < 2)
    is_valid = found & (is_smooth | control.is_at_corner(length, correction))
    crossing = (old < 1) != (new < 1)
    crosses = largest(crossing)
    is_critical = is_last & (least(np.abs(new - 1)) < bracket / 100)
    has_turned = there.tangent[:, -1] * tangent[:, -1] < -family.least_turn
    has_crossed = crosses | has_turned | is_critical
    is_accepted = is_valid & (~has_crossed | (length <= 2 * bracket))

    # Control the step size.
    share = least(np.where(crossing, (1 - old) / (new - old), 1.0))
    shrunk = length * np.where(is_valid & crosses, (0.9 * share).clip(0.1, 0.9), 0.4)
    grown = np.minimum(3 * length, _longest_safe_step(old, new, length, bracket))
    grown = np.minimum(grown, np.maximum(length / motion, bracket / 10))

    # End the runs that have met something.
    years = np.where(is_accepted, path.period, 1)
    is_negative, is_halving = family.check_orbit(base._replace(period=years))
    is_outside = is_last | (there.position[:, -1] < low) | (there.position[:, -1] > high)
    # A branch may run off to infinity as it nears the end, and never get there.
    is_outside |= np.abs(there.position[:, -1] - end) < _SHORTEST * (high - low)
    # Newton's method fails exactly where two branches cross, which may be the end of the range.
    is_stuck = ~is_accepted & (shrunk < _SHORTEST)
    # Later lines overrule earlier ones.
    outcome = np.full(len(value), Outcome.RUNNING)
    outcome[is_stuck | ~np.isfinite(length)] = Outcome.LOST
    outcome[is_stuck & (least(np.abs(old - 1)) < bracket)] = Outcome.CROSSED
    outcome[is_accepted & is_outside] = Outcome.LEFT_RANGE
    outcome[is_accepted & is_negative] = Outcome.INFEASIBLE
    outcome[is_accepted & has_crossed] = Outcome.CROSSED
    outcome[is_accepted & (largest(scale[:, :-1]) > run.limit)] = Outcome.UNBOUNDED
    before, point, length, is_halving = choose(
        is_accepted, (here, there, grown, is_halving), (*run[:2], shrunk, run.is_halving)
    )
    return BranchRun(before, point, length, outcome, is_halving, run.limit), is_accepted


def speed_at(
    family: Family, path: ParameterPath, point: CyclePoint, scale: np.ndarray
) -> np.ndarray:
    """Return how fast a flow moves where its cycle crosses the section."""
    return family.speed(point.position[:, :-1], path.at(point.position[:, -1]), scale[:, :-1])


def _multiplier_motion(old: np.ndarray, new: np.ndarray, bracket: float) -> np.ndarray:
    """Return how far the multipliers moved in a step, over how far they safely may.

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


def _longest_safe_step(
    old: np.ndarray, new: np.ndarray, length: np.ndarray, bracket: float
) -> np.ndarray:
    """Return the longest step that cannot pass over a short stretch of instability.

    A modulus that rises just above 1 and falls again is concave there, so its secant reaches 1
    before it does. Steps therefore stop short of where any secant does, until that is very near.
    """
    closing = (np.abs(old - 1) - np.abs(new - 1)) / length[:, None]
    reach = least(np.where(closing > 0, np.abs(new - 1) / closing, np.inf))
    return np.where(reach > bracket, 0.9 * reach, np.maximum(1.5 * reach, bracket / 10))
