"""Derivatives along paths, in runs that lengthen until they converge or the budget ends."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.gradients.path import ExponentGradient, MeanGradient, OnPath, PathAverages
from jaxpop.analyses.gradients.variation import Attractor, Direction
from jaxpop.analyses.response.averages import Estimate, in_whole_batches
from jaxpop.dynamics.linearity import has_corners
from jaxpop.scans.engine import Engine, rows_of

#: The numbers in the rows of one run: 128 MB.
_MOST_NUMBERS = 2**24


class Reported(NamedTuple):
    """Each has an entry for every average of every point."""

    #: What the path must give again; NaN if that is not to be checked.
    values: np.ndarray
    errors: np.ndarray
    #: What the slopes are measured by; NaN if they are not wanted.
    sizes: np.ndarray


class Paths(NamedTuple):
    """Each field leads with the points."""

    at: Attractor[np.ndarray]
    rotation: np.ndarray
    #: Several for each point. Each changes a parameter by about its own size.
    directions: Direction[np.ndarray]
    reported: Reported


class _Verdict(NamedTuple):
    #: NaN where it has not converged.
    slopes: Estimate[np.ndarray]
    #: For each point, whether a longer run may converge where this did not.
    may_improve: np.ndarray


def path_slopes(
    engine: Engine, analysis: MeanGradient | ExponentGradient, paths: Paths, least_years: int
) -> Estimate[np.ndarray]:
    """Return the slope of each average in each direction, as (points, averages, directions)."""
    count, directions = paths.directions.parameters.shape[:2]
    found = Estimate(*np.full((2, count, paths.reported.sizes.shape[1], directions), np.nan))
    is_checked, most = has_corners(engine.system, analysis.varied), engine.criteria.max_steps
    # A check for jumps needs years enough to meet some.
    years = fixed.FIRST_PATH * engine.criteria.first_round * fixed.PATH_GROWTH**is_checked
    years = in_whole_batches(min(max(years, least_years), most))
    width = 3 * (directions + 1) * sum(each[:1].size for each in jax.tree.leaves(paths))
    points = np.arange(count)
    while len(points):
        going = []
        for part in np.array_split(points, -(-len(points) * width // _MOST_NUMBERS)):
            own = rows_of(paths, part)
            slopes, may_improve = _judged(engine, analysis, own, years, is_checked)
            found.value[part], found.error[part] = slopes
            going.append(part[may_improve])
        years *= fixed.PATH_GROWTH
        points = np.concatenate(going) if years <= most else points[:0]
    return found


def averages_along(
    engine: Engine,
    analysis: MeanGradient | ExponentGradient,
    paths: Paths,
    years: int,
    shifts: np.ndarray | float = 0.0,
    kicks: np.ndarray | float = 0.0,
) -> PathAverages[np.ndarray]:
    """Run each point in each of its directions. Results are (points, averages, directions)."""
    shape = paths.directions.parameters.shape[:2]
    at, rotation = jax.tree.map(lambda v: np.repeat(v, shape[1], 0), (paths.at, paths.rotation))
    directions = jax.tree.map(lambda v: v.reshape(len(rotation), v.shape[2]), paths.directions)
    moves = (np.broadcast_to(each, shape).ravel() for each in (shifts, kicks))
    given, rows = OnPath(at, rotation, directions, *moves), np.arange(len(rotation))
    parts = [found for _, found in engine.differentiate(analysis, years, given, rows)]
    return jax.tree.map(lambda *v: np.concatenate(v).reshape(*shape, -1).swapaxes(1, 2), *parts)


def _judged(
    engine: Engine,
    analysis: MeanGradient | ExponentGradient,
    paths: Paths,
    years: int,
    is_checked: bool,
) -> _Verdict:
    criteria, is_random = engine.criteria, engine.system.model._is_random
    reported = paths.reported
    # One more direction changes the state alone. An attractor forgets that; a centre does not.
    directions = jax.tree.map(lambda v: np.pad(v, ((0, 0), (0, 1), (0, 0))), paths.directions)
    kicks = np.arange(directions.parameters.shape[1]) == paths.directions.parameters.shape[1]
    paths = paths._replace(directions=directions)
    found = averages_along(engine, analysis, paths, years, kicks=1.0 * kicks)

    share = (
        criteria.exponent_error if isinstance(analysis, ExponentGradient) else criteria.mean_error
    )
    scale = np.maximum(np.abs(found.slopes), reported.sizes[..., None])
    allowed = (share if is_random else fixed.GRADIENT_TOLERANCE) * scale
    negligible = fixed.GRADIENT_TOLERANCE * scale
    is_exact = (found.errors <= allowed) & (~found.is_unsteady | (found.errors <= negligible))
    is_exact &= is_exact[..., -1:] & (np.abs(found.slopes) <= negligible)[..., -1:]
    doubt = 2 * criteria.sign_margin * (found.value_errors[..., 0] + reported.errors)
    miss = np.abs(found.values[..., 0] - reported.values)
    is_exact &= ~(miss > doubt + fixed.SAME_MEAN * reported.sizes)[..., None]
    # A standard error falls with the root of the years, and a weighted average's far faster.
    at_most = np.sqrt(criteria.max_steps / years) if is_random else np.inf
    is_open = ~is_exact & (found.errors < at_most * allowed)

    if is_checked and len(points := np.flatnonzero(is_exact.any(axis=(1, 2)))):
        step = fixed.NOISY_CHECK_STEP if is_random else fixed.CURVE_CHECK_STEP
        own = rows_of(paths, points)
        low, high = (averages_along(engine, analysis, own, years, k * step) for k in (-1, 1))
        # By Simpson's rule the slopes account for the change in value, unless it has jumps.
        expected = (low.slopes + 4 * found.slopes[points] + high.slopes) / 6
        missed = np.abs((high.values - low.values) / (2 * step) - expected)
        is_whole = missed <= found.errors[points] + fixed.MISSED_SHARE * scale[points]
        if isinstance(analysis, MeanGradient):
            # The rotation number is not measured again. It has no jumps if the state has none.
            is_whole[:, -1] = is_whole[:, : len(engine.system.model.state)].all(axis=1)
        is_exact[points] &= is_whole
    slopes = (np.where(is_exact, each, np.nan)[..., :-1] for each in (found.slopes, found.errors))
    return _Verdict(Estimate(*slopes), is_open[..., :-1].any(axis=(1, 2)))
