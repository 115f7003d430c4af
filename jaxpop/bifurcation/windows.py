"""Looking between the steps of a walk, for a window of instability that it has stepped over.

No number of samples proves a cycle stable. But a window that is narrower than a step seldom leaves
the multipliers beside it alone, so samples are added wherever their course is not smooth.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import Path, along_the_parameter, correct
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.march import Trail, Walk, march, unstable_count
from jaxpop.bifurcation.numerics.batches import copied, inner_shares, joined, norm, put, take
from jaxpop.bifurcation.numerics.family import Family

#: Into how many pieces a thorough walk cuts its steps. A batch costs far less than as many steps.
_PIECES = 5
#: A course is smooth where a cubic through its samples errs by less than this share of a chord's.
_ROUGH = 0.25
#: Rough stretches are cut in this many pieces, this many times over.
_CUTS, _ROUNDS = 3, 5
#: Samples that a walk may gain in those rounds, beside as many as it had. Noise is rough all over.
_SPARE_SAMPLES = 100


class Walked(NamedTuple):
    walk: Walk
    #: The points of the steps, up to each walk's last.
    trail: Trail
    #: For each walk, the widest gap in the parameter between two samples.
    gap: np.ndarray


def walked(family: Family, path: Path, start: Walk, is_thorough: bool = False) -> Walked:
    """`march`, ending at the first crossing that any sample between its steps shows too.

    A thorough walk samples evenly between its steps, if that costs little or it met nothing.
    """
    walk, trail = march(family, path, start)
    is_due = family.is_cheap | (walk.outcome == Outcome.LEFT_RANGE)
    is_due &= is_thorough and not family.is_costly
    samples = _sampled(family, path, trail, is_due)
    inner, value = _inner_steps(samples), samples.point.place[:, -1]
    gap = np.zeros(len(walk.outcome))
    np.maximum.at(gap, samples.owner[1:][inner], np.abs(np.diff(value))[inner])
    if len(steps := np.flatnonzero(inner & _differs(samples))):
        walk, trail = _retraced(family, path, walk, trail, samples, steps)
    return Walked(walk, trail, gap)


def _sampled(family: Family, path: Path, trail: Trail, is_due: np.ndarray) -> Trail:
    """With more points: evenly in the walks that are due, and in any where the course is rough."""
    if is_due.any():
        widths = np.abs(np.diff(trail.point.place[:, -1]))
        widest = (np.abs(path.stop - path.start) / path.steps)[trail.owner[1:]]
        pieces = np.ceil(_PIECES * widths / widest - 1e-3).clip(1, _PIECES).astype(int)
        trail = _divided(family, path, trail, np.where(is_due[trail.owner[1:]], pieces, 1))
    # Of a large state most multipliers are only estimates, which have no smooth course.
    if not family.is_dense:
        return trail
    most = 2 * np.bincount(trail.owner) + _SPARE_SAMPLES
    for _ in range(_ROUNDS):
        is_rough = _is_rough(family, trail) & (np.bincount(trail.owner) < most)[trail.owner[1:]]
        finer = _divided(family, path, trail, np.where(is_rough, _CUTS, 1))
        if finer is trail:
            break
        trail = finer
    return trail


def _inner_steps(trail: Trail) -> np.ndarray:
    """For each point but the last, whether it and the next lie before the end of the same walk."""
    return (trail.owner[1:] == trail.owner[:-1]) & ~trail.is_beyond[1:]


def _differs(trail: Trail) -> np.ndarray:
    """For each point but the last, whether the next is another kind of cycle, or none."""
    multipliers = trail.point.multipliers
    counts = np.where(np.isfinite(multipliers[:, 0]), unstable_count(trail.point), -1)
    return (np.diff(counts) != 0) & (counts[:-1] >= 0)


def _is_rough(family: Family, trail: Trail) -> np.ndarray:
    """For each point but the last, whether the multipliers' course is not resolved near it."""
    is_rough, is_inner = np.zeros(len(trail.owner) - 1, bool), _inner_steps(trail)
    if len(is_rough) < 4:
        return is_rough

    def window(values: np.ndarray, size: int = 5) -> list[np.ndarray]:
        return [values[..., k : values.shape[-1] + k + 1 - size] for k in range(size)]

    # Unlike the moduli, these sums stay smooth where two multipliers meet or change places.
    multipliers, ones = trail.point.multipliers, np.ones(family.size)
    sums = np.stack([multipliers.real @ ones, (multipliers**2).real @ ones])
    value = trail.point.place[:, -1]
    a, b, c, d, e = window(value)
    differences = [sums]
    for order in range(1, 5):
        differences.append(np.diff(differences[-1]) / (value[order:] - value[:-order]))
    # The errors at a point, of the chord and of the cubic through its neighbours.
    chords = np.abs(differences[2] * np.diff(value)[1:] * np.diff(value)[:-1])
    cubic = np.abs(differences[4] * ((c - a) * (c - b) * (c - d) * (c - e)))
    # Close neighbours on one side make the cubic magnify the corrector's own error.
    gain = np.abs((c - b) / (b - a)) + np.abs((d - c) / (e - d))
    noise = family.branch_tolerance * (1 + gain) * (1 + np.abs(window(sums)[2]))
    is_odd = (cubic > _ROUGH * np.maximum.reduce(window(chords, 3)) + noise).any(axis=0)
    is_odd &= np.logical_and.reduce(window(is_inner, 4))
    for steps in window(is_rough, 4):
        steps |= is_odd
    return is_rough


def _divided(family: Family, path: Path, trail: Trail, pieces: np.ndarray) -> Trail:
    """With each step in so many pieces. Where no cycle is found, the multipliers are NaN."""
    if not (pieces > 1).any():
        return trail
    points = trail.point
    chords = np.diff(points.place, axis=0)
    # A walk's own shortest steps lie at a crossing or a kink, where Newton's method may fail.
    is_long = norm(chords / points.scale[1:]) > family.bracket / 5
    is_open = _inner_steps(trail) & ~_differs(trail) & is_long & (chords[:, -1] != 0)
    is_open &= np.isfinite(points.multipliers[:-1, 0])
    after, shares = inner_shares(np.where(is_open, pieces, 1))
    if not len(after):
        return trail
    owner, guess = trail.owner[after], points.place[after] + shares[:, None] * chords[after]
    normal = along_the_parameter(family, np.sign(chords[after, -1]))
    new, found = correct(family, take(path, owner), guess, points.scale[after + 1], normal, 6)
    new.multipliers[~found], new.place[~found] = np.nan, guess[~found]
    both = joined([trail, Trail(owner, new, np.zeros(len(owner), bool))])
    return take(both, np.argsort(np.append(np.arange(len(trail.owner)), after + shares)))


def _retraced(
    family: Family, path: Path, walk: Walk, trail: Trail, samples: Trail, steps: np.ndarray
) -> tuple[Walk, Trail]:
    """Walk these steps again, since a sample may have fallen on another branch.

    The first one of each walk that meets something becomes its end.
    """
    owner, here = samples.owner[steps], take(samples.point, steps)
    start, stop = here.place[:, -1], samples.point.place[steps + 1, -1]
    short = take(path, owner)._replace(start=start, stop=stop, steps=np.full(len(steps), 4))
    again = take(walk, owner)._replace(
        before=here,
        point=here,
        length=np.full(len(steps), family.bracket),
        outcome=np.full(len(steps), Outcome.RUNNING),
        is_halving=np.zeros(len(steps), bool),
    )
    again = march(family, short, again)[0]
    met = np.flatnonzero(again.outcome != Outcome.LEFT_RANGE)
    rows, firsts = np.unique(owner[met], return_index=True)
    put(walk := copied(walk), rows, ends := take(again, met[firsts]))
    heading, last = np.zeros((2, len(walk.outcome)))
    heading[rows], last[rows] = np.sign(stop - start)[met[firsts]], ends.point.place[:, -1]
    is_past = (trail.point.place[:, -1] - last[trail.owner]) * heading[trail.owner] > 0
    is_past |= trail.is_beyond & (heading[trail.owner] != 0)
    both = joined([take(trail, ~is_past), Trail(rows, ends.point, np.ones(len(rows), bool))])
    return walk, take(both, np.argsort(both.owner, kind="stable"))
