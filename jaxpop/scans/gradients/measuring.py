"""Sending each classified orbit to the analysis that gives its gradients, if any does."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.gradients.cycle import CycleGradient, OnCycle
from jaxpop.analyses.gradients.variation import Direction
from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.model.driven import DrivenModel
from jaxpop.model.repeating import years_to_repeat
from jaxpop.scans.engine import Batch, Engine
from jaxpop.scans.gradients.orbits import Orbits, Slopes, attractors_of, is_led_by_invasion
from jaxpop.scans.gradients.paths import exponent_slopes, mean_slopes

#: About how many years a year of a cycle costs, for each direction.
_PASSES = 8


class Measured(NamedTuple):
    slopes: Slopes
    #: Standard errors, under random drivers.
    errors: Slopes | None


def measured_gradients(
    engine: Engine,
    varied: tuple[str, ...],
    directions: Direction[np.ndarray],
    result: Result[np.ndarray],
    batch: Batch,
) -> Measured:
    """Return the derivatives of what the classifier has found from these starts and parameters."""
    system, model = engine.system, engine.system.model
    orbits = Orbits(result, attractors_of(system, result, batch), varied, directions)
    shape = directions.parameters.shape[:2]
    errors = Slopes.unknown(system, *shape) if model._is_random else None
    measured = Measured(Slopes.unknown(system, *shape), errors)

    years = np.ones(len(result.kind), int)
    if isinstance(model, DrivenModel) and model.inputs:
        years = years_to_repeat(model, orbits.at.theta, engine.criteria.max_period)
    repeats = years > 0
    is_stable = np.isin(result.kind, ATTRACTORS) & (result.lyapunov < 0)
    is_solved = result.period > 0
    if system.clock.is_uneven:
        is_at_rest = ~is_solved & np.all(result.summary.low == result.summary.high, axis=1)
        _on_cycles(engine, orbits, 1 * (is_stable & is_at_rest), measured.slopes, is_at_rest=True)
        is_solved |= is_at_rest
    # An extinction has no period, but what is left nearly always repeats with the drivers.
    is_tried = ~is_solved & (result.kind == Kind.EXTINCT)
    periods = is_stable * np.where(is_tried, years, result.period)
    _on_cycles(engine, orbits, periods, measured.slopes, is_at_rest=False)
    is_solved[is_tried] = ~np.isnan(measured.slopes.figures[is_tried, 0]).all(axis=1)

    if not (model._is_random or repeats.all()):
        # The last state belongs to a phase of the rhythms that is not kept.
        first = np.where(orbits.at.is_absent, 0, batch[0])
        state = np.where(repeats[:, None], orbits.at.state, first)
        orbits = orbits._replace(at=orbits.at._replace(state=state))
    is_curve = result.kind == Kind.QUASIPERIODIC
    is_neutral = is_curve & (repeats | (result.lyapunov > -fixed.SAME_EXPONENT))
    with np.errstate(all="ignore"):
        _on_paths(engine, orbits, is_curve | (is_stable & ~is_solved), is_neutral, measured)

    if len(points := np.flatnonzero(is_led_by_invasion(result))):
        for each in filter(None, measured):
            each.invasion[points] = each.lyapunov[points]
    if model._timing:
        # Any change of a rhythm's period ends its repeating.
        is_undefined = repeats[:, None] & orbits.changes(system, model._timing)
        for part in jax.tree.leaves(measured):
            np.moveaxis(part, -1, 1)[is_undefined] = np.nan
    return measured


def _on_cycles(
    engine: Engine, orbits: Orbits, periods: np.ndarray, slopes: Slopes, is_at_rest: bool
) -> None:
    """Fill in the slopes of the orbits whose period here is not zero."""
    if not len(points := np.flatnonzero(periods)):
        return
    system, result = engine.system, orbits.result
    # A tile takes as long as its longest cycle.
    points = points[np.argsort(periods[points].astype(np.int32), kind="stable")]
    given = OnCycle(orbits.at, periods, result.lyapunov, ~(result.invasion < 0), orbits.directions)
    analysis = CycleGradient(system, orbits.varied, is_at_rest)
    years = int(_PASSES * periods[points].mean() * slopes.lyapunov.shape[1])
    # A cycle keeps its turns, and only a flow changes the time that they take.
    turns = system.space.is_angle[system.space.gaining] & (not system.clock.is_uneven)
    for part, found in engine.differentiate(analysis, years, given, points):
        zeros = np.abs(0 * found.figures[:, -1])
        found.figures[:, system.summary_size + np.flatnonzero(turns)] = zeros[:, None]
        slopes.figures[part], slopes.lyapunov[part] = found
        slopes.rotation[part] = zeros
    if len(points := points[orbits.has_own_invasion[points]]):
        given = given._replace(at=orbits.of_the_absent, exponent=result.invasion)
        for part, found in engine.differentiate(analysis, years, given, points):
            slopes.invasion[part] = found.exponent


def _on_paths(
    engine: Engine,
    orbits: Orbits,
    is_regular: np.ndarray,
    is_neutral: np.ndarray,
    measured: Measured,
) -> None:
    result, slopes = orbits.result, measured.slopes
    if len(points := np.flatnonzero(is_regular)):
        for table, found in zip(measured, mean_slopes(engine, orbits, points)):
            if table:
                table.figures[points], table.rotation[points] = found[:, :-1], found[:, -1]
        # Along a curve the exponent stays zero.
        has_none = np.isnan(slopes.figures[is_neutral, :-1]).all(axis=1)
        slopes.lyapunov[is_neutral] = np.where(has_none, np.nan, 0)

    # A linear model that grows has a growth rate, though it has no attractor.
    has_rate = is_regular | (result.kind == Kind.DIVERGENT)
    for name, at, is_due in (
        ("lyapunov", orbits.at, ~is_neutral & np.isfinite(result.lyapunov)),
        ("invasion", orbits.of_the_absent, orbits.has_own_invasion),
    ):
        if len(points := np.flatnonzero(has_rate & is_due)):
            doubt = getattr(result.spread, f"{name}_error") if result.spread else 0
            estimate = exponent_slopes(
                engine, orbits._replace(at=at), points, getattr(result, name), doubt
            )
            for table, found in zip(measured, estimate):
                if table:
                    getattr(table, name)[points] = found
