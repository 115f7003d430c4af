"""From pixels to exact points of curves."""

import numpy as np

from jaxpop.bifurcation.atlas.picture import Pairs, Picture
from jaxpop.bifurcation.atlas.window import Window
from jaxpop.bifurcation.corrector import Path, polish
from jaxpop.bifurcation.crossing import pinpoint
from jaxpop.bifurcation.curves.bundle import words
from jaxpop.bifurcation.curves.plane import Node
from jaxpop.bifurcation.curves.rings import PHASES, folds_of, nearness
from jaxpop.bifurcation.defining import Critical
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.march import begin, march
from jaxpop.bifurcation.numerics.batches import dot, norm, take
from jaxpop.bifurcation.numerics.jets import Site
from jaxpop.bifurcation.search import has_shrunk
from jaxpop.bifurcation.settle import stable_cycles

#: A scan may lose a cycle a little before it ends, where it attracts too slowly.
_PIXELS_ON = 2.5
_MOST_ATTEMPTS = 150
#: Enough for a sample at every phase of a ring.
_YEARS = 1024
_REASONS = {
    Outcome.LEFT_RANGE: "stays stable",
    Outcome.INFEASIBLE: "negative",
    Outcome.UNBOUNDED: "unbounded",
    Outcome.NO_STABLE_CYCLE: "no cycle",
    Outcome.SHRUNK: "Hopf",
}


class Seeder:
    """`fixed` holds the free parameters, with 0 for the two axes."""

    def __init__(self, window: Window, picture: Picture, fixed: np.ndarray) -> None:
        self._window, self._picture, self._fixed = window, picture, fixed
        self._least_sizes = window.family.least_size_share * picture.usual_sizes()

    def walk(self, pairs: Pairs) -> tuple[np.ndarray, Node, np.ndarray]:
        """Follow each cycle towards its neighbour: the rows that meet a bifurcation, a node for
        each of those, and for every row why it meets none."""
        window, family, rows = self._window, self._window.family, np.arange(len(pairs.axis))
        here, there = (self._picture.parameters(pairs, onward) for onward in (0, _PIXELS_ON))
        axis, values = window.axes[pairs.axis], self._fixed + here @ window.axes
        start, stop = here[rows, pairs.axis], there[rows, pairs.axis]
        period = np.maximum(pairs.period, 1)
        path = Path(values * (1 - axis), axis, start, stop, period, np.ones_like(rows))
        x = self._states(pairs, values, period)
        settled = stable_cycles(family, path, x, np.tile(self._least_sizes, (len(x), 1)))
        first = begin(family, settled.point, settled.is_stable)
        walk = march(family, path, first, _MOST_ATTEMPTS)[0]
        outcome = np.where(has_shrunk(family, path, settled, walk), Outcome.SHRUNK, walk.outcome)
        reasons = words(len(rows), "not solved")
        for each, reason in _REASONS.items():
            reasons[outcome == each] = reason

        rows = np.flatnonzero(outcome == Outcome.CROSSED)
        crossing = pinpoint(family, *take((path, walk), rows))
        rows, (frame, critical, _) = take((rows, crossing), crossing.found)
        parameters, fixed = window.parameters(critical), 1 - pairs.axis[rows]
        # Branches are crossed at right angles to this, and so the way that the walk went.
        heading = Critical(*map(np.zeros_like, critical))._replace(values=window.axes[fixed])
        scale = np.hstack([frame.scale, window.units(parameters)])
        tolerance, hold = window.tolerances(parameters), np.zeros(len(rows))
        guess = Node(critical, heading, scale, frame.kind, frame.period, tolerance, hold, hold != 0)
        nodes, found = window.solve(guess, window.along_axis(fixed))
        found &= window.contains(window.parameters(nodes.critical), 1e-9 * scale[:, -2:])
        reasons[rows[found]] = ""
        return rows[found], take(nodes, found), reasons

    def ring(self, pairs: Pairs) -> tuple[Node, np.ndarray]:
        """Both folds of the tongue beside each invariant curve, and whether they were found.

        The curve's orbit gives a guess at the tongue's cycle of each phase.
        """
        window, family, count = self._window, self._window.family, len(pairs.axis)
        here = self._picture.parameters(pairs)
        values, ones = self._fixed + here @ window.axes, np.ones(count, int)
        orbit = family.orbit(self._states(pairs, values, ones), values, _YEARS * ones)
        phases = np.arange(_YEARS) * self._picture.rotation[*pairs.pixel.T][:, None]
        misses = phases[:, None] - (PHASES / pairs.period[:, None])[..., None]
        years = np.abs(misses - misses.round()).argmin(axis=2)
        samples = orbit[np.arange(count)[:, None], years]
        scale = np.maximum(family.sizes(orbit).max(axis=1), self._least_sizes)
        scale = np.where(scale > 0, scale, 1.0)
        axes = window.axes * window.units(here)[..., None]
        centre = Site(samples[:, 0], values, pairs.period, scale, axes)

        steps = family.difference(samples[:, 1:], samples[:, :-1]) / scale[:, None]
        guesses = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 2)))
        along = np.gradient(guesses, axis=1)
        fixed = np.broadcast_to(window.along_axis(1 - pairs.axis)[:, None], along.shape)
        constraints = np.stack([along / norm(along)[..., None], fixed], axis=2)
        each = take(centre, np.repeat(np.arange(count), len(PHASES)))
        guess = each.moved(guesses.reshape(len(each.x), -1))
        tolerance = float(window.tolerances(here).max())
        cycles = polish(family, guess, constraints.reshape(len(each.x), 2, -1), tolerance, 12)
        moves = guesses + cycles.move.reshape(guesses.shape)
        heights = nearness(cycles.multipliers).reshape(count, -1)
        folds, found = folds_of(window, centre, moves, heights, fixed)

        places = self._picture.in_pixels(window.parameters(folds.critical)).reshape(count, 2, 2)
        is_near = norm(places - pairs.pixel[:, None, 1:]) < _PIXELS_ON
        is_inside = window.contains(window.parameters(folds.critical), 1e-9 * folds.scale[:, -2:])
        # The cycle inside the curve solves the same equations.
        is_whole = window.tour(folds)[1] > 10 * family.bracket
        is_sound = (is_inside & is_whole).reshape(count, 2) & is_near.any(axis=1, keepdims=True)
        is_solved = cycles.found.reshape(count, -1) & (dot(along, along) > 0)
        return folds, found & is_sound.all(axis=1) & is_solved.all(axis=1)

    def _states(self, pairs: Pairs, values: np.ndarray, period: np.ndarray) -> np.ndarray:
        return self._window.family.from_scan(self._picture.states(pairs), values, period)
