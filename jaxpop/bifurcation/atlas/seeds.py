"""Seeds: exact points of curves, found from a scan's pixels, from which to continue them."""

import numpy as np

from jaxpop.bifurcation.atlas.picture import Pairs, Picture
from jaxpop.bifurcation.atlas.scan_plane import ScanPlane
from jaxpop.bifurcation.border import goes_on_stably, locate_collision
from jaxpop.bifurcation.continuation import BranchRun, continue_branch, start_run
from jaxpop.bifurcation.corrector import ParameterPath, correct_cycles
from jaxpop.bifurcation.crossing import Crossing, locate_bifurcation
from jaxpop.bifurcation.curves.curve_set import labels
from jaxpop.bifurcation.curves.plane import CurvePoint
from jaxpop.bifurcation.curves.tongue_folds import PHASES, fold_test, folds_of
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.long_cycles import retried
from jaxpop.bifurcation.numerics.batches import dot, joined, norm, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint
from jaxpop.bifurcation.search import has_shrunk
from jaxpop.bifurcation.settle import stable_cycles

#: A scan may lose a cycle a little before it ends, where it attracts too slowly.
_PIXELS_ON = 2.5
_MOST_ATTEMPTS = 150
#: Of the limit cycles that one round loses, so many are followed to their ends, one by one.
_MOST_FOLLOWED = 8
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

    def __init__(self, plane: ScanPlane, picture: Picture, fixed: np.ndarray) -> None:
        self._plane, self._picture, self._fixed = plane, picture, fixed
        self._least_sizes = plane.family.least_size_share * picture.usual_sizes()

    def continue_cycles(self, pairs: Pairs) -> tuple[np.ndarray, CurvePoint, np.ndarray]:
        """Continue each cycle towards its neighbouring pixel.

        The result is the rows that meet a bifurcation, a point for each of those, and for every row
        why it meets none.
        """
        plane, family, rows = self._plane, self._plane.family, np.arange(len(pairs.axis))
        here, there = (self._picture.parameters(pairs, onward) for onward in (0, _PIXELS_ON))
        axis, values = plane.axes[pairs.axis], self._fixed + here @ plane.axes
        start, stop = here[rows, pairs.axis], there[rows, pairs.axis]
        period = np.maximum(pairs.period, 1)
        path = ParameterPath(values * (1 - axis), axis, start, stop, period, np.ones_like(rows))
        x = self._states(pairs, values, period)
        settled = stable_cycles(family, path, x, np.tile(self._least_sizes, (len(x), 1)))
        first = start_run(family, settled.point, settled.is_stable)
        run, history = continue_branch(family, path, first, _MOST_ATTEMPTS)
        outcome = np.where(
            has_shrunk(family, path, settled.point, run), Outcome.SHRUNK, run.outcome
        )
        reasons = labels(len(rows), "not solved")
        for each, reason in _REASONS.items():
            reasons[outcome == each] = reason

        rows, crossing = located(family, path, run._replace(outcome=outcome))
        points, found = as_seeds(plane, crossing, 1 - pairs.axis[rows])
        reasons[rows[found]] = ""
        if family.can_shrink:
            failed = np.flatnonzero(reasons == "not solved")
            for row in failed[:: 1 + len(failed) // _MOST_FOLLOWED]:
                ended = retried(family, path, run, history, row)
                if ended and ended.run.outcome[0] == Outcome.INFINITE_PERIOD:
                    reasons[row] = Bifurcation.INFINITE_PERIOD.label
        return rows[found], take(points, found), reasons

    def tongue_folds(self, pairs: Pairs) -> tuple[CurvePoint, np.ndarray]:
        """Return both folds of the tongue beside each invariant curve, and whether they were found.

        The curve's orbit gives a guess at the tongue's cycle of each phase.
        """
        plane, family, count = self._plane, self._plane.family, len(pairs.axis)
        here = self._picture.parameters(pairs)
        values, ones = self._fixed + here @ plane.axes, np.ones(count, int)
        orbit = family.orbit(self._states(pairs, values, ones), values, _YEARS * ones)
        phases = np.arange(_YEARS) * self._picture.rotation[*pairs.pixel.T][:, None]
        misses = phases[:, None] - (PHASES / pairs.period[:, None])[..., None]
        years = np.abs(misses - misses.round()).argmin(axis=2)
        samples = orbit[np.arange(count)[:, None], years]
        scale = np.maximum(family.sizes(orbit).max(axis=1), self._least_sizes)
        scale = np.where(scale > 0, scale, 1.0)
        axes = plane.axes * plane.units(here)[..., None]
        centre = BasePoint(samples[:, 0], values, pairs.period, scale, axes)

        steps = family.difference(samples[:, 1:], samples[:, :-1]) / scale[:, None]
        guesses = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 2)))
        along = np.gradient(guesses, axis=1)
        fixed = np.broadcast_to(plane.along_axis(1 - pairs.axis)[:, None], along.shape)
        constraints = np.stack([along / norm(along)[..., None], fixed], axis=2)
        each = take(centre, np.repeat(np.arange(count), len(PHASES)))
        guess = each.moved(guesses.reshape(len(each.x), -1))
        tolerance = float(plane.tolerances(here).max())
        cycles = correct_cycles(
            family, guess, constraints.reshape(len(each.x), 2, -1), tolerance, 12
        )
        moves = guesses + cycles.move.reshape(guesses.shape)
        tests = fold_test(cycles.multipliers).reshape(count, -1)
        folds, found = folds_of(plane, centre, moves, tests, fixed)

        places = self._picture.in_pixels(plane.parameters(folds.critical)).reshape(count, 2, 2)
        is_near = norm(places - pairs.pixel[:, None, 1:]) < _PIXELS_ON
        is_inside = plane.contains(plane.parameters(folds.critical), 1e-9 * folds.scale[:, -2:])
        # The cycle inside the curve solves the same equations.
        is_whole = plane.check_orbit(folds)[1] > 10 * family.bracket
        is_valid = (is_inside & is_whole).reshape(count, 2) & is_near.any(axis=1, keepdims=True)
        is_solved = cycles.found.reshape(count, -1) & (dot(along, along) > 0)
        return folds, found & is_valid.all(axis=1) & is_solved.all(axis=1)

    def _states(self, pairs: Pairs, values: np.ndarray, period: np.ndarray) -> np.ndarray:
        family, (x, years) = self._plane.family, self._picture.leading_to_states(pairs)
        return family.from_scan(
            family.iterate(x, values, years) if years.any() else x, values, period
        )


def located(family: Family, path: ParameterPath, run: BranchRun) -> tuple[np.ndarray, Crossing]:
    """Return the runs that have met a bifurcation or a border, and those."""
    rows = np.flatnonzero(run.outcome == Outcome.CROSSED)
    crossing = locate_bifurcation(family, *take((path, run), rows))
    solved = take((rows, crossing), crossing.found)
    rows = np.append(rows[~crossing.found], np.flatnonzero(run.outcome == Outcome.LOST))
    if not (len(rows) and family.has_switches):
        return solved
    collision = locate_collision(family, *take((path, run), rows))
    is_border = collision.crossing.found & ~goes_on_stably(collision.beyond, collision.goes_on)
    return joined([solved, take((rows, collision.crossing), is_border)])


def as_seeds(
    plane: ScanPlane, crossing: Crossing, fixed: np.ndarray
) -> tuple[CurvePoint, np.ndarray]:
    """Return bifurcations as points of curves. `fixed` numbers the axis that did not move."""
    defining, critical, _ = crossing
    parameters = plane.parameters(critical)
    scale, tolerance = (
        np.hstack([defining.scale, plane.units(parameters)]),
        plane.tolerances(parameters),
    )
    guess = CurvePoint.guess(critical, scale, defining.kind, defining.period, tolerance)
    # Branches are crossed at right angles to this, and so the way that the run went.
    guess.tangent.values[:] = plane.axes[fixed]
    points, found = plane.solve(guess, plane.along_axis(fixed))
    return points, found & plane.contains(plane.parameters(points.critical), 1e-9 * scale[:, -2:])
