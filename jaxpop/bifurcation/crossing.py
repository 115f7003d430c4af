"""From a short bracket on a branch to the exact bifurcation inside it."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import Path, Point
from jaxpop.bifurcation.defining import Critical, Frame, solve_critical
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.march import Walk
from jaxpop.bifurcation.numerics.batches import copied, dot, extended, in_blocks, norm, put, take
from jaxpop.bifurcation.numerics.family import Family

#: In brackets: how far from the walk's last point a solution may lie.
_NEAR = 10


class Crossing(NamedTuple):
    frame: Frame
    critical: Critical
    #: Whether the defining system was solved, and inside the bracket.
    found: np.ndarray


def reported_kind(family: Family, kind: np.ndarray, is_symmetric: np.ndarray) -> np.ndarray:
    """Pitchforks and Hopf points solve the equations of other kinds."""
    kind = np.where((kind == Bifurcation.TRANSCRITICAL) & is_symmetric, Bifurcation.PITCHFORK, kind)
    return np.where((kind == Bifurcation.NEIMARK_SACKER) & family.is_field, Bifurcation.HOPF, kind)


def pinpoint(family: Family, path: Path, walk: Walk) -> Crossing:
    """For walks that have crossed."""
    frame, guess = in_blocks(family.block, lambda given: _guess(family, *given), (path, walk))
    crossing = copied(_solved(family, path, walk.point, frame, guess))
    # A population that dies out may take the model's smoothness with it.
    is_faint = family.system.is_population & (
        family.sizes(guess.x) < _NEAR * family.bracket * frame.scale
    )
    is_real = frame.kind <= Bifurcation.TRANSCRITICAL
    if len(rows := np.flatnonzero(~crossing.found & is_real & is_faint.any(axis=1))):
        frame = frame._replace(kind=np.full_like(frame.kind, Bifurcation.TRANSCRITICAL))
        guess = guess._replace(x=np.where(is_faint, 0, guess.x))
        put(crossing, rows, _solved(family, *take((path, walk.point, frame, guess), rows)))
    return crossing


def _solved(family: Family, path: Path, point: Point, frame: Frame, guess: Critical) -> Crossing:
    solution, found = solve_critical(family, frame, guess)
    critical = solution.critical
    place = extended(critical.x, dot(critical.values, path.axis))
    is_near = norm((place - point.place) / point.scale) < _NEAR * family.bracket
    # det M = 1 also holds for a real pair μ and 1/μ, which is no bifurcation.
    is_on_circle = np.abs(np.trace(critical.block, axis1=1, axis2=2)) < 2 + 100 * frame.tolerance
    return Crossing(frame, critical, found & is_near & is_on_circle)


def _guess(family: Family, path: Path, walk: Walk) -> tuple[Frame, Critical]:
    before, point, rows = walk.before, walk.point, np.arange(len(path.start))
    site = path.site(point.place, point.scale)
    multipliers = point.multipliers
    # The multipliers that crossed are those nearest the circle on the side that gained some.
    gained = np.sum(np.abs(point.multipliers) >= 1, 1) - np.sum(np.abs(before.multipliers) >= 1, 1)
    height = np.abs(multipliers) - 1
    distance = np.where(gained[:, None] * height < 0, np.inf, np.abs(height))
    reach = np.sort(distance)[rows, np.maximum(np.abs(gained) - 1, 0)] + family.tolerance
    # When a population that breeds once invades, several roots of unity cross together. The
    # root 1 is the one that says so.
    is_growth = (distance <= reach[:, None]) & (multipliers.imag == 0) & (multipliers.real > 0)
    index = np.argmin(np.where(is_growth, distance - 1, distance), axis=1)
    mu = multipliers[rows, index]
    # Newton's last step may have taken a population just below zero, where a power has no value.
    is_dust = family.system.is_population & (np.abs(site.x) < family.bracket**1.5 * site.scale)
    values, vectors = family.jet(
        site._replace(x=np.where(is_dust, abs(site.x), site.x))
    ).eigenpairs()
    vector = vectors[rows, np.abs(values - mu[:, None]).argmin(axis=1)]

    is_pair = mu.imag != 0
    is_halving = walk.is_halving & is_growth[rows, index]
    is_regular = np.abs(_regularity(point) / _regularity(before) - 1) < 0.1
    is_fold = is_regular & (point.tangent[:, -1] * before.tangent[:, -1] <= 0)
    kind = np.select(
        [is_pair, (mu.real < 0) | is_halving, is_fold],
        [Bifurcation.NEIMARK_SACKER, Bifurcation.FLIP, Bifurcation.FOLD],
        Bifurcation.TRANSCRITICAL,
    )

    real = np.where(is_halving, -1.0, mu.real)
    block = np.stack([real, -mu.imag, mu.imag, real * is_pair], axis=1).reshape(-1, 2, 2)
    # t is the branch's slope, less its part along v.
    heading, speed = point.tangent[:, :-1], point.tangent[:, -1:]
    slope = heading - dot(heading, vector.real)[:, None] * vector.real
    slope = np.where(np.abs(speed) > 1e-2, slope / speed, 0.0)
    second = np.where((kind == Bifurcation.TRANSCRITICAL)[:, None], slope, vector.imag)
    basis = np.stack([vector.real, second], axis=1) * site.scale[:, None]
    frame = Frame(
        kind=kind,
        period=np.where(is_halving, path.period // 2, path.period),
        scale=site.scale,
        axes=np.concatenate([site.axes, 0 * site.axes], axis=1),
        across=np.tile([1.0, 0.0], (len(rows), 1)),
        normal=extended(np.zeros_like(point.place), 1),
        tolerance=np.full(len(rows), family.tolerance),
        hold=np.zeros(len(rows)),
    )
    return frame, Critical(site.x, site.values, basis, block, np.zeros(len(rows)))


def _regularity(point: Point) -> np.ndarray:
    """This passes through zero where branches cross, but hardly changes round a fold."""
    gaps = point.multipliers - 1
    return gaps[np.arange(len(gaps)), np.abs(gaps).argmin(axis=1)].real / point.tangent[:, -1]
