"""From the tips of tongues along their edges.

At the tip the fold's equations are singular, and near it a p/q tongue is thinner than rounding.
But its q-cycles form a smooth surface, on which the amplitude r and the phase φ of one point of
the cycle serve as coordinates. Rings of growing r are solved on that surface until the folds
show, as two zeros of det(A − I) in φ. Up to there the edges are one curve, the stem.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import correct_cycles
from jaxpop.bifurcation.curves import special_points
from jaxpop.bifurcation.curves.continuation import continue_curves
from jaxpop.bifurcation.curves.curve_set import CurveSet, labels
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.curves.tongue_folds import PHASES, as_folds, fold_test, folds_of
from jaxpop.bifurcation.numerics.batches import choose, joined, norm, subdivisions, take
from jaxpop.bifurcation.numerics.iteration import continued
from jaxpop.bifurcation.numerics.jets import BasePoint
from jaxpop.bifurcation.numerics.step_control import MOST_CORRECTION

_FIRST_RADIUS, _LAST_RADIUS, _GROWTH = 2e-3, 3.0, 1.4  # relative to the state
_NEWTON_STEPS = 8
#: The end of a tongue whose folds were not found where they should have shown.
NO_FOLDS = "no folds"


class _CycleSurface(NamedTuple):
    #: At the tip, with the period of the tongue's cycles.
    centre: BasePoint
    #: The two moves whose products with an offset are its r cos φ and r sin φ.
    coordinates: np.ndarray
    #: The cosine and sine of each phase.
    phases: np.ndarray


class _CycleRing(NamedTuple):
    """The cycles of one amplitude, at each of the `PHASES`."""

    radius: np.ndarray
    step: np.ndarray
    #: Each cycle's move from the tip over the radius, and the rate at which that changes.
    rays: np.ndarray
    ray_slopes: np.ndarray
    tests: np.ndarray
    end: np.ndarray


def tips_of(
    plane: Plane, curve_set: CurveSet, rotations: np.ndarray
) -> tuple[np.ndarray, CurvePoint]:
    """Locate these rotations on Neimark–Sacker curves, and return also which each point has."""
    segments = curve_set.segments
    tests = special_points.resonance_test(rotations[:, None], curve_set.points)
    # A point may be a tip already, as at the resonance 1:4.
    is_tip = np.abs(tests) < 1e-3 * plane.family.tolerance
    crosses = np.where(is_tip, 0, tests)
    which, places = np.nonzero(crosses[:, segments] * crosses[:, segments + 1] < 0)
    zeros = special_points.locate(
        plane,
        curve_set,
        segments[places],
        lambda k, points: special_points.resonance_test(rotations[which[k]], points),
    )
    at_points, rows = np.nonzero(is_tip)
    return joined([(at_points, take(curve_set.points, rows)), (which[zeros.rows], zeros.points)])


def edges_from(plane: Plane, tips: CurvePoint, orders: np.ndarray) -> CurveSet:
    """Continue two fold curves from each tip, of cycles `orders` times as long as its own."""
    surface, rays = _surface(plane, tips, orders)
    zeros, count = np.zeros(len(orders)), len(orders)

    def widen(
        surface: _CycleSurface, ring: _CycleRing
    ) -> tuple[_CycleRing, np.ndarray, np.ndarray]:
        wider = _widened(plane, surface, ring)
        is_stem = (wider.radius > ring.radius) & (wider.end != NO_FOLDS)
        return wider, wider.radius[:, None] * wider.rays[:, 0], is_stem

    start = _CycleRing(zeros, zeros + _FIRST_RADIUS, rays, 0 * rays, rays[..., 0], labels(count))
    ring, owner, stem_moves = continued(
        widen, lambda ring: ring.end == "", surface, start, 0 * rays[:, 0], plane.most_points
    )
    ends = np.stack([labels(count, "tip"), np.where(ring.end == "", "too long", ring.end)], axis=1)
    stems = _stems(plane, surface, owner, stem_moves, ends).only(np.repeat(np.arange(count), 2))
    # Where the amplitude stops growing along a stem, its phases go on as regularised folds.
    is_lost = (ring.end == "lost") & (ring.radius > 0)
    if not len(rows := np.flatnonzero((ring.end == NO_FOLDS) | is_lost)):
        return stems

    surface, ring = take((surface, ring), rows)
    moves, outward = ring.radius[:, None, None] * ring.rays, surface.phases @ surface.coordinates
    onward = ring.rays + ring.radius[:, None, None] * ring.ray_slopes
    outward = choose(is_lost[rows], onward / norm(onward)[..., None], outward)
    origins, has_both = folds_of(plane, surface.centre, moves, ring.tests, outward)
    edges = continue_curves(plane, take(origins, np.repeat(has_both, 2)), stops_at_zero=False)
    curves = np.add.outer(2 * rows[has_both], np.arange(2)).ravel()
    stems.ends[curves, 1] = edges.ends[:, 1]
    return stems.followed_by(edges._replace(owner=curves[edges.owner], ends=stems.ends))


def _surface(
    plane: Plane, tips: CurvePoint, orders: np.ndarray
) -> tuple[_CycleSurface, np.ndarray]:
    """Return the surface of cycles at each tip, and the directions in which they leave it."""
    base = plane.defining_system(tips).base_point(tips.critical)
    v = tips.critical.eigenvector() / base.scale
    v = np.pad(2 * v / norm(v)[:, None], ((0, 0), (0, 2)))
    spans = np.stack([v.real, -v.imag], axis=1)
    angles = 2 * np.pi * PHASES / orders[:, None]
    phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    centre = base._replace(period=base.period * orders)
    return _CycleSurface(centre, np.linalg.pinv(spans).mT, phases), phases @ spans


def _widened(plane: Plane, surface: _CycleSurface, ring: _CycleRing) -> _CycleRing:
    """Try one predictor–corrector step in the amplitude."""
    radius = ring.radius + ring.step
    guesses = radius[:, None, None] * (ring.rays + ring.step[:, None, None] * ring.ray_slopes)
    each = take(surface, np.repeat(np.arange(len(radius)), len(PHASES)))
    guess = each.centre.moved(guesses.reshape(len(each.phases), -1))
    cycles = correct_cycles(
        plane.family, guess, each.coordinates, plane.family.tolerance, _NEWTON_STEPS
    )
    corrections = cycles.move.reshape(guesses.shape)
    # The cycle that bifurcated solves the same equations, far from the guess.
    is_near = norm(corrections) <= MOST_CORRECTION * radius[:, None]
    is_near &= cycles.found.reshape(len(radius), -1)
    rays, tests = (guesses + corrections) / radius[:, None, None], fold_test(cycles.multipliers)
    tests = tests.reshape(len(radius), -1)

    end = np.where(radius < _LAST_RADIUS, labels(len(radius)), "unbounded")
    # This stands until the folds are found.
    end[np.abs(tests).max(axis=1) > plane.resolution] = NO_FOLDS
    values = surface.centre.moved(radius[:, None] * rays[:, 0]).values
    end[~plane.contains(values @ plane.axes.T)] = "range"
    step = np.minimum(np.minimum(2 * ring.step, (_GROWTH - 1) * radius), plane.longest / 4)
    wider = _CycleRing(
        radius, step, rays, (rays - ring.rays) / ring.step[:, None, None], tests, end
    )
    is_lost = ring.step < 2e-2 * _FIRST_RADIUS
    shorter = ring._replace(step=ring.step / 2, end=np.where(is_lost, "lost", ring.end))
    return choose(is_near.all(axis=1), wider, shorter)


def _stems(
    plane: Plane, surface: _CycleSurface, owner: np.ndarray, moves: np.ndarray, ends: np.ndarray
) -> CurveSet:
    """Make curves of the moves to each ring's first cycle, with more points in wide gaps."""
    chords = np.diff(moves, axis=0) * (owner[1:] == owner[:-1])[:, None]
    after, shares = subdivisions(plane.pieces(chords[:, -2:]))
    between, guesses = take(surface, owner[after]), moves[after] + shares[:, None] * chords[after]
    guess, tolerance = between.centre.moved(guesses), plane.family.tolerance
    cycles = correct_cycles(plane.family, guess, between.coordinates, tolerance, _NEWTON_STEPS)
    more = take((after + shares, owner[after], guesses + cycles.move), cycles.found)
    places, owner, moves = joined([(np.arange(len(owner)), owner, moves), more])
    base = take(surface.centre, owner).moved(moves)
    stems = CurveSet(as_folds(plane, base), owner, labels(len(owner)), ends).rows(
        np.argsort(places)
    )
    is_kept = plane.contains(plane.parameters(stems.points.critical))
    is_kept[stems.firsts] = True
    return stems.rows(np.flatnonzero(is_kept))
