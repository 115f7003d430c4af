"""From the tips of tongues along their edges.

At the tip the fold's equations are singular, and near it a p/q tongue is thinner than rounding.
But its q-cycles form a smooth surface, on which the amplitude r and the phase φ of one point of
the cycle serve as coordinates. Rings of growing r are solved on that surface until the folds
show, as two zeros of det(A − I) in φ. Up to there both edges share a stem.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import polish
from jaxpop.bifurcation.curves import events
from jaxpop.bifurcation.curves.bundle import Bundle, words
from jaxpop.bifurcation.curves.plane import Node, Plane
from jaxpop.bifurcation.curves.rings import PHASES, as_folds, folds_of, nearness
from jaxpop.bifurcation.curves.tracer import trace
from jaxpop.bifurcation.numerics.batches import choose, inner_shares, joined, norm, take
from jaxpop.bifurcation.numerics.iteration import MOST_CORRECTION, continued
from jaxpop.bifurcation.numerics.jets import Site

_FIRST_RADIUS, _LAST_RADIUS, _GROWTH = 2e-3, 3.0, 1.4  # relative to the state
_NEWTON_STEPS = 8
#: The end of a tongue whose folds were not found where they should have shown.
NO_FOLDS = "no folds"


class _Surface(NamedTuple):
    #: At the tip, with the period of the tongue's cycles.
    centre: Site
    #: The two moves whose products with an offset are its r cos φ and r sin φ.
    coordinates: np.ndarray
    #: The cosine and sine of each phase.
    phases: np.ndarray


class _Ring(NamedTuple):
    radius: np.ndarray
    stride: np.ndarray
    #: Each cycle's move from the tip over the radius, and the rate at which that changes.
    rays: np.ndarray
    bend: np.ndarray
    heights: np.ndarray
    end: np.ndarray


def tips_of(plane: Plane, bundle: Bundle, rotations: np.ndarray) -> tuple[np.ndarray, Node]:
    """Where Neimark–Sacker curves have these rotations: which of them, and the nodes."""
    segments = bundle.segments
    heights = events.detuning(rotations[:, None], bundle.nodes)
    # A node may be a tip already, as at the resonance 1:4.
    is_tip = np.abs(heights) < 1e-3 * plane.family.tolerance
    crosses = np.where(is_tip, 0, heights)
    which, places = np.nonzero(crosses[:, segments] * crosses[:, segments + 1] < 0)
    zeros = events.locate(
        plane,
        bundle,
        segments[places],
        lambda k, nodes: events.detuning(rotations[which[k]], nodes),
    )
    at_nodes, rows = np.nonzero(is_tip)
    return joined([(at_nodes, take(bundle.nodes, rows)), (which[zeros.rows], zeros.nodes)])


def edges_from(plane: Plane, tips: Node, orders: np.ndarray) -> Bundle:
    """Two curves for each tip, whose cycles are `orders` times as long as its own."""
    surface, rays = _surface(plane, tips, orders)
    zeros, count = np.zeros(len(orders)), len(orders)

    def widen(surface: _Surface, ring: _Ring) -> tuple[_Ring, np.ndarray, np.ndarray]:
        wider = _widened(plane, surface, ring)
        is_stem = (wider.radius > ring.radius) & (wider.end != NO_FOLDS)
        return wider, wider.radius[:, None] * wider.rays[:, 0], is_stem

    start = _Ring(zeros, zeros + _FIRST_RADIUS, rays, 0 * rays, rays[..., 0], words(count))
    ring, owner, stem_moves = continued(
        widen, lambda ring: ring.end == "", surface, start, 0 * rays[:, 0], plane.most_nodes
    )
    ends = np.stack([words(count, "tip"), np.where(ring.end == "", "too long", ring.end)], axis=1)
    stems = _stems(plane, surface, owner, stem_moves, ends).only(np.repeat(np.arange(count), 2))
    if not len(rows := np.flatnonzero(ring.end == NO_FOLDS)):
        return stems

    surface, ring = take((surface, ring), rows)
    moves, outward = ring.radius[:, None, None] * ring.rays, surface.phases @ surface.coordinates
    origins, has_both = folds_of(plane, surface.centre, moves, ring.heights, outward)
    edges = trace(plane, take(origins, np.repeat(has_both, 2)), stops_at_zero=False)
    curves = np.add.outer(2 * rows[has_both], np.arange(2)).ravel()
    stems.ends[curves, 1] = edges.ends[:, 1]
    return stems.followed_by(edges._replace(owner=curves[edges.owner], ends=stems.ends))


def _surface(plane: Plane, tips: Node, orders: np.ndarray) -> tuple[_Surface, np.ndarray]:
    """Also the directions in which the cycles leave each tip."""
    site, block = plane.frame(tips).site(tips.critical), tips.critical.block
    cosine = tips.critical.pair_sum / 2
    weights = np.stack([block[:, 1, 0], cosine + 1j * np.sqrt(1 - cosine**2) - block[:, 0, 0]], 1)
    v = (weights[:, None] @ tips.critical.basis)[:, 0] / site.scale
    v = np.pad(2 * v / norm(v)[:, None], ((0, 0), (0, 2)))
    spans = np.stack([v.real, -v.imag], axis=1)
    angles = 2 * np.pi * PHASES / orders[:, None]
    phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    centre = site._replace(period=site.period * orders)
    return _Surface(centre, np.linalg.pinv(spans).mT, phases), phases @ spans


def _widened(plane: Plane, surface: _Surface, ring: _Ring) -> _Ring:
    radius = ring.radius + ring.stride
    guesses = radius[:, None, None] * (ring.rays + ring.stride[:, None, None] * ring.bend)
    each = take(surface, np.repeat(np.arange(len(radius)), len(PHASES)))
    guess = each.centre.moved(guesses.reshape(len(each.phases), -1))
    cycles = polish(plane.family, guess, each.coordinates, plane.family.tolerance, _NEWTON_STEPS)
    misses = cycles.move.reshape(guesses.shape)
    # The cycle that bifurcated solves the same equations, far from the guess.
    is_near = norm(misses) <= MOST_CORRECTION * radius[:, None]
    is_near &= cycles.found.reshape(len(radius), -1)
    rays, heights = (guesses + misses) / radius[:, None, None], nearness(cycles.multipliers)
    heights = heights.reshape(len(radius), -1)

    end = np.where(radius < _LAST_RADIUS, words(len(radius)), "unbounded")
    # This stands until the folds are found.
    end[np.abs(heights).max(axis=1) > plane.resolution] = NO_FOLDS
    values = surface.centre.moved(radius[:, None] * rays[:, 0]).values
    end[~plane.contains(values @ plane.axes.T)] = "range"
    stride = np.minimum(np.minimum(2 * ring.stride, (_GROWTH - 1) * radius), plane.longest / 4)
    wider = _Ring(
        radius, stride, rays, (rays - ring.rays) / ring.stride[:, None, None], heights, end
    )
    is_lost = ring.stride < 2e-2 * _FIRST_RADIUS
    shorter = ring._replace(stride=ring.stride / 2, end=np.where(is_lost, "lost", ring.end))
    return choose(is_near.all(axis=1), wider, shorter)


def _stems(
    plane: Plane, surface: _Surface, owner: np.ndarray, moves: np.ndarray, ends: np.ndarray
) -> Bundle:
    """From the moves to each ring's first cycle, with more of them where those lie far apart."""
    chords = np.diff(moves, axis=0) * (owner[1:] == owner[:-1])[:, None]
    after, shares = inner_shares(plane.pieces(chords[:, -2:]))
    between, guesses = take(surface, owner[after]), moves[after] + shares[:, None] * chords[after]
    guess, tolerance = between.centre.moved(guesses), plane.family.tolerance
    cycles = polish(plane.family, guess, between.coordinates, tolerance, _NEWTON_STEPS)
    more = take((after + shares, owner[after], guesses + cycles.move), cycles.found)
    places, owner, moves = joined([(np.arange(len(owner)), owner, moves), more])
    site = take(surface.centre, owner).moved(moves)
    stems = Bundle(as_folds(plane, site), owner, words(len(owner)), ends).rows(np.argsort(places))
    is_kept = plane.contains(plane.parameters(stems.nodes.critical))
    is_kept[stems.firsts] = True
    return stems.rows(np.flatnonzero(is_kept))
