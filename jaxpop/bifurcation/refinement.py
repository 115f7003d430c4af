"""Sampling between continuation steps, for a window of instability that was stepped over.

No number of samples proves a cycle stable. But a window that is narrower than a step seldom leaves
the multipliers beside it alone, so samples are added wherever they do not vary smoothly.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.continuation import (
    BranchHistory,
    BranchRun,
    continue_branch,
    unstable_count,
)
from jaxpop.bifurcation.corrector import ParameterPath, correct_on_branch, fixed_parameter_normal
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.numerics.batches import copied, joined, norm, put, subdivisions, take
from jaxpop.bifurcation.numerics.family import Family

#: Into how many pieces a thorough run cuts its steps. A batch costs far less than as many steps.
_PIECES = 5
#: Samples are smooth where a cubic through them errs by less than this share of a chord's error.
_ROUGH = 0.25
#: Rough stretches are cut in this many pieces, this many times over.
_CUTS, _ROUNDS = 3, 5
#: Samples that a run may gain in those rounds, beside as many as it had. Noise is rough all over.
_SPARE_SAMPLES = 100


class RefinedRun(NamedTuple):
    run: BranchRun
    #: The points of the steps, up to each run's last.
    history: BranchHistory
    #: For each run, the widest gap in the parameter between two samples.
    spacing: np.ndarray


def continue_and_refine(
    family: Family,
    path: ParameterPath,
    start: BranchRun,
    is_thorough: bool = False,
    greatest: float = np.inf,
) -> RefinedRun:
    """Continue each branch, and end it at the first crossing that a step or a sample shows.

    With `is_thorough` all steps are sampled evenly, if that costs little or the run met nothing.
    `greatest` is as in `continue_branch`.
    """
    run, history = continue_branch(family, path, start, greatest=greatest)
    is_due = family.is_cheap | (run.outcome == Outcome.LEFT_RANGE)
    is_due &= is_thorough and not family.is_costly
    samples = _with_more_samples(family, path, history, is_due)
    inner, value = _inner_steps(samples), samples.point.position[:, -1]
    spacing = np.zeros(len(run.outcome))
    np.maximum.at(spacing, samples.owner[1:][inner], np.abs(np.diff(value))[inner])
    if len(steps := np.flatnonzero(inner & _stability_changes(samples))):
        run, history = _continued_again(family, path, run, history, samples, steps)
    return RefinedRun(run, history, spacing)


def _with_more_samples(
    family: Family, path: ParameterPath, history: BranchHistory, is_due: np.ndarray
) -> BranchHistory:
    """Add points: evenly in the runs that are due, and wherever the multipliers are rough."""
    if is_due.any():
        widths = np.abs(np.diff(history.point.position[:, -1]))
        widest = (np.abs(path.stop - path.start) / path.steps)[history.owner[1:]]
        pieces = np.ceil(_PIECES * widths / widest - 1e-3).clip(1, _PIECES).astype(int)
        history = _subdivided(family, path, history, np.where(is_due[history.owner[1:]], pieces, 1))
    # Of a large state most multipliers are only estimates, which do not vary smoothly.
    if not family.is_dense:
        return history
    most = 2 * np.bincount(history.owner) + _SPARE_SAMPLES
    for _ in range(_ROUNDS):
        is_rough = (
            _is_rough(family, history) & (np.bincount(history.owner) < most)[history.owner[1:]]
        )
        finer = _subdivided(family, path, history, np.where(is_rough, _CUTS, 1))
        if finer is history:
            break
        history = finer
    return history


def _inner_steps(history: BranchHistory) -> np.ndarray:
    """Return for each step whether both its points lie before the end of the same run."""
    return (history.owner[1:] == history.owner[:-1]) & ~history.is_beyond[1:]


def _stability_changes(history: BranchHistory) -> np.ndarray:
    """Return for each step whether the count of unstable multipliers changes, or the cycle ends."""
    multipliers = history.point.multipliers
    counts = np.where(np.isfinite(multipliers[:, 0]), unstable_count(history.point), -1)
    return (np.diff(counts) != 0) & (counts[:-1] >= 0)


def _is_rough(family: Family, history: BranchHistory) -> np.ndarray:
    """Return for each step whether the samples near it fail to resolve the multipliers."""
    is_rough, is_inner = np.zeros(len(history.owner) - 1, bool), _inner_steps(history)
    if len(is_rough) < 4:
        return is_rough

    def sliding(values: np.ndarray, size: int = 5) -> list[np.ndarray]:
        return [values[..., k : values.shape[-1] + k + 1 - size] for k in range(size)]

    # Unlike the moduli, these sums stay smooth where two multipliers meet or change places.
    multipliers, ones = history.point.multipliers, np.ones(family.size)
    sums = np.stack([multipliers.real @ ones, (multipliers**2).real @ ones])
    value = history.point.position[:, -1]
    a, b, c, d, e = sliding(value)
    differences = [sums]
    for order in range(1, 5):
        differences.append(np.diff(differences[-1]) / (value[order:] - value[:-order]))
    # The errors at a point, of the chord and of the cubic through its neighbours.
    chords = np.abs(differences[2] * np.diff(value)[1:] * np.diff(value)[:-1])
    cubic = np.abs(differences[4] * ((c - a) * (c - b) * (c - d) * (c - e)))
    # Close neighbours on one side make the cubic magnify the corrector's own error.
    magnification = np.abs((c - b) / (b - a)) + np.abs((d - c) / (e - d))
    noise = family.branch_tolerance * (1 + magnification) * (1 + np.abs(sliding(sums)[2]))
    is_unresolved = (cubic > _ROUGH * np.maximum.reduce(sliding(chords, 3)) + noise).any(axis=0)
    is_unresolved &= np.logical_and.reduce(sliding(is_inner, 4))
    for steps in sliding(is_rough, 4):
        steps |= is_unresolved
    return is_rough


def _subdivided(
    family: Family, path: ParameterPath, history: BranchHistory, pieces: np.ndarray
) -> BranchHistory:
    """Cut each step into so many pieces. Where no cycle is found, the multipliers are NaN."""
    if not (pieces > 1).any():
        return history
    points = history.point
    chords = np.diff(points.position, axis=0)
    # A run's own shortest steps lie at a crossing or a kink, where Newton's method may fail.
    is_long = norm(chords / points.scale[1:]) > family.bracket / 5
    is_open = _inner_steps(history) & ~_stability_changes(history) & is_long & (chords[:, -1] != 0)
    is_open &= np.isfinite(points.multipliers[:-1, 0])
    after, shares = subdivisions(np.where(is_open, pieces, 1))
    if not len(after):
        return history
    owner, guess = history.owner[after], points.position[after] + shares[:, None] * chords[after]
    normal = fixed_parameter_normal(family, np.sign(chords[after, -1]))
    new, found = correct_on_branch(
        family, take(path, owner), guess, points.scale[after + 1], normal, 6
    )
    new.multipliers[~found], new.position[~found] = np.nan, guess[~found]
    both = joined([history, BranchHistory(owner, new, np.zeros(len(owner), bool))])
    return take(both, np.argsort(np.append(np.arange(len(history.owner)), after + shares)))


def _continued_again(
    family: Family,
    path: ParameterPath,
    run: BranchRun,
    history: BranchHistory,
    samples: BranchHistory,
    steps: np.ndarray,
) -> tuple[BranchRun, BranchHistory]:
    """Continue over these steps again, since a sample may have fallen on another branch.

    The first step of each run that meets something becomes its end.
    """
    owner, here = samples.owner[steps], take(samples.point, steps)
    start, stop = here.position[:, -1], samples.point.position[steps + 1, -1]
    short = take(path, owner)._replace(start=start, stop=stop, steps=np.full(len(steps), 4))
    again = take(run, owner)._replace(
        before=here,
        point=here,
        length=np.full(len(steps), family.bracket),
        outcome=np.full(len(steps), Outcome.RUNNING),
        is_halving=np.zeros(len(steps), bool),
    )
    again = continue_branch(family, short, again)[0]
    met = np.flatnonzero(again.outcome != Outcome.LEFT_RANGE)
    rows, firsts = np.unique(owner[met], return_index=True)
    put(run := copied(run), rows, ends := take(again, met[firsts]))
    direction, last = np.zeros((2, len(run.outcome)))
    last[rows] = ends.point.position[:, -1]
    # The whole run's direction, since a step of an upright branch may go either way.
    origin = history.point.position[np.searchsorted(history.owner, rows), -1]
    direction[rows] = np.where(last[rows] < origin, -1, 1)
    is_past = (history.point.position[:, -1] - last[history.owner]) * direction[history.owner] > 0
    is_past |= history.is_beyond & (direction[history.owner] != 0)
    both = joined(
        [take(history, ~is_past), BranchHistory(rows, ends.point, np.ones(len(rows), bool))]
    )
    return run, take(both, np.argsort(both.owner, kind="stable"))
