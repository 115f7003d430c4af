"""The gradients of orbits that are no cycles: what they must reproduce, and are measured by."""

import numpy as np

from jaxpop.analyses.gradients.path import ExponentGradient, MeanGradient
from jaxpop.analyses.gradients.variation import Attractor, Direction, figure_count
from jaxpop.analyses.response.averages import Estimate
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.linearity import jumping_parameters
from jaxpop.scans.engine import Engine, rows_of
from jaxpop.scans.gradients.averaging import Paths, Reported, path_slopes
from jaxpop.scans.gradients.orbits import Orbits, positive


def mean_slopes(engine: Engine, orbits: Orbits, points: np.ndarray) -> Estimate[np.ndarray]:
    """Return the slopes of the `figures` and of the rotation: (points, those, directions)."""
    system, result = engine.system, orbits.result
    space, summary, count = system.space, result.summary, len(system.quantities)
    values, sizes = np.full((2, len(result.kind), figure_count(system) + 1), np.nan)
    errors, sizes[:, : system.summary_size] = np.zeros_like(values), orbits.at.sizes
    if result.spread:
        sizes[:, :count] = positive(np.hypot(summary.mean[:, :count], result.spread.sd))
        errors[:, :count] = result.spread.mean_error
    has_mean = np.where((space.is_angle | space.accumulates)[space.layout.firsts], np.nan, 1)
    values[:, : len(has_mean)] = has_mean * summary.mean[:, : len(has_mean)]
    sizes[:, : len(has_mean)] *= has_mean
    if summary.gains is not None:
        whole_turn = space.is_angle[space.gaining] / summary.year_time[:, None]
        sizes[:, system.summary_size : -2] = positive(np.maximum(np.abs(summary.gains), whole_turn))
    sizes[:, -2] = summary.year_time
    sizes[:, -1] = np.where(np.isnan(result.rotation) | space.is_angle.any(), np.nan, 1)
    analysis = MeanGradient(system, orbits.varied)
    return _slopes(engine, analysis, orbits, Reported(values, errors, sizes), points)


def exponent_slopes(
    engine: Engine,
    orbits: Orbits,
    points: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray | float,
    least_years: int = 0,
) -> Estimate[np.ndarray]:
    """Return the slopes of the exponent that has these values, as (points, directions)."""
    times = orbits.result.summary.year_time
    sizes = np.maximum(np.abs(values), 1 / times)
    reported = Reported(*(each[:, None] for each in (values, errors + 0 * values, sizes)))
    analysis = ExponentGradient(engine.system, orbits.varied)
    found = _slopes(engine, analysis, orbits, reported, points, least_years)
    return Estimate(found.value[:, 0], found.error[:, 0])


def relative(
    system: FlatSystem,
    varied: tuple[str, ...],
    at: Attractor[np.ndarray],
    directions: Direction[np.ndarray],
) -> tuple[Direction[np.ndarray], np.ndarray]:
    """Return the directions that change a parameter by its size, or by 1; and their old lengths."""
    is_varied = system.model._parameter_layout.spread(dict.fromkeys(varied, 1)) > 0
    totals = np.abs(at.state) @ np.abs(system.space.neutral.totals).T
    sizes = positive(np.hstack([np.abs(at.theta[:, is_varied]), totals]))
    shares = np.abs(np.concatenate(directions, axis=2)) / sizes[:, None]
    lengths = positive(shares.max(axis=2, initial=0))
    return Direction(*(each / lengths[..., None] for each in directions)), lengths


def _slopes(
    engine: Engine,
    analysis: MeanGradient | ExponentGradient,
    orbits: Orbits,
    reported: Reported,
    points: np.ndarray,
    least_years: int = 0,
) -> Estimate[np.ndarray]:
    system = engine.system
    paths = rows_of(Paths(orbits.at, orbits.result.rotation, orbits.directions, reported), points)
    scaled, lengths = relative(system, orbits.varied, paths.at, paths.directions)
    found = path_slopes(engine, analysis, paths._replace(directions=scaled), least_years)
    factors = np.where(orbits.changes(system, jumping_parameters(system))[points], np.nan, lengths)
    return Estimate(*(each * factors[:, None] for each in found))
