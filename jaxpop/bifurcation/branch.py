"""A steady state or cycle along one parameter, stable or not."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets, failures
from jaxpop.bifurcation.averages import averages
from jaxpop.bifurcation.continuation import BranchRun, most_attempts, start_run, unstable_count
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.crossing import (
    by_time_step,
    locate_bifurcation,
    reported_kind,
    why_unsolved,
)
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.normal_form import normal_form
from jaxpop.bifurcation.numerics.batches import in_blocks, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint
from jaxpop.bifurcation.problem import Problem, host_float64, pose
from jaxpop.bifurcation.refinement import continue_and_refine
from jaxpop.bifurcation.resolution import finer_than, is_too_coarse_along, warn_of_error
from jaxpop.bifurcation.search import has_shrunk
from jaxpop.bifurcation.settle import Settled, settle
from jaxpop.bifurcation.verification import is_leading_confirmed
from jaxpop.inputs.types import Values
from jaxpop.jaxprs.callback import is_traced
from jaxpop.model.base import Model

_NAMES = ("arc", "year", "event", "stable", "modulus", "rotation")
_ENDS = {
    Outcome.LEFT_RANGE: "range",
    Outcome.INFEASIBLE: "negative",
    Outcome.UNBOUNDED: "unbounded",
    Outcome.LOST: "lost",
}


class _Sample(NamedTuple):
    #: The state, and then the parameter.
    position: np.ndarray
    scale: np.ndarray
    stable: bool
    event: str = ""


def branch(
    model: Model,
    name: str,
    span: tuple[float, float],
    *,
    params: Values = None,
    initial: Values = None,
    period: int | None = None,
    steps: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    """Follow the cycle that is stable at `start` through its bifurcations, and round its folds.

    The arguments are those of `jp.threshold`. Of a `Flow`, `period=1` insists on a limit cycle.

    Returns:
        A Dataset along `arc` with the parameter, the derived ones, the state and the observables
        (along `year` too, if `period` is more than 1), `stable`, the `modulus` and `rotation` of
        the leading multiplier, and `event`: the name of a bifurcation, or empty. The attribute
        `end` says why the branch stops: "range", "halved" where the cycle merges into one of half
        its period, "negative", "unbounded", "too long", or "lost" if Newton's method failed.
        A flow's equilibrium has `growth` and `frequency`, the parts of its leading eigenvalue, in
        place of `modulus` and `rotation`. A limit cycle that shrinks to a point ends with "Hopf".
        `mean_<x>`, `min_<x>`, `max_<x>` and `gain_<x>` are those that a scan would give on the
        cycle. A running total has only its gain, and is itself NaN. The attribute `steps` holds
        the least number of continuation steps.

    Examples:
        The logistic map's steady state is stable up to r = 3:

        >>> steady = jp.branch(jp.models.logistic(), "r", (2, 4), steps=10)
        >>> flip = steady.isel(arc=steady.event == "flip")
        >>> print(f"{flip.r.item():.4f}")
        3.0000
    """
    if is_traced((span, params, initial)):
        raise TypeError("a branch cannot be followed under jit, vmap or grad; call this plainly")
    with host_float64():
        problem = pose(model, name, span, params, initial, period, steps, device)
        family, (path, *starts) = problem.family, problem.rows(*problem.given)
        if period == 1 and family.reported_period(period) == 0:
            raise ValueError(failures.no_limit_cycle(name, path.start[0]))
        datasets.check_names(family, [name], _NAMES)
        family.derivatives.prepare()
        settled = settle(family, path, *starts)
        if not settled.is_stable[0]:
            raise ValueError(failures.no_stable_cycle(problem, *take((path, settled), 0)))
        rows, end = _rows(family, path, settled)
        positions = np.array([row.position for row in rows])
        along = take(path, np.zeros(len(rows), int))
        if is_too_coarse_along(family, positions[:, :-1], along.at(positions[:, -1]), along.period):
            if finer := finer_than(family):
                return branch(
                    model._with_resolution(finer),
                    name,
                    span,
                    params=params,
                    initial=initial,
                    period=period,
                    steps=steps,
                    device=device,
                )
            warn_of_error(family)
        return _dataset(problem, path, rows, end)


def _rows(family: Family, path: ParameterPath, settled: Settled) -> tuple[list[_Sample], str]:
    """Continue the branch from one bifurcation to the next, and return also why it ends."""
    run = start_run(family, settled.point, settled.is_stable)
    rows = [_row(take(run.point, 0))]
    while len(rows) < most_attempts(path):
        run, history, _ = continue_and_refine(family, path, run, is_thorough=True)
        outcome, last = Outcome(run.outcome[0]), _row(take(run.point, 0))
        rows += [_row(take(history.point, k)) for k in np.flatnonzero(~history.is_beyond)[1:]]
        has_moved = not np.array_equal(last.position, rows[-1].position)
        if has_shrunk(family, path, settled, run)[0]:
            return [*rows, last._replace(event=Bifurcation.HOPF.label, stable=True)], "Hopf"
        if outcome == Outcome.CROSSED:
            special, is_halved = _bifurcation(family, path, run)
            if special is None:
                outcome = Outcome(why_unsolved(family, path, run)[0])
                special = last._replace(event="unsolved")
            is_same = unstable_count(run.before)[0] == unstable_count(run.point)[0]
            if outcome == Outcome.LOST and is_same and has_moved:
                # An upright branch turns to and fro by the solver's error, but may go on.
                outcome = Outcome.UNSOLVED
            if outcome in (Outcome.CROSSED, Outcome.UNSOLVED):
                rows.append(special)
                if is_halved or not has_moved or last.position[-1] in (path.start[0], path.stop[0]):
                    return rows, "halved" if is_halved else "range" if has_moved else "lost"
                if family.is_infeasible(last.position[None, :-1], last.scale[:-1])[0]:
                    return rows, "negative"
                run = run._replace(outcome=np.full(1, Outcome.RUNNING))
        if has_moved and outcome != Outcome.INFEASIBLE:
            rows.append(last)
        if outcome == Outcome.LOST and family.needs_verification:
            return _confirmed(family, path, rows), "lost"
        if outcome in _ENDS:
            return rows, _ENDS[outcome]
    return rows, "too long"


def _row(point: CyclePoint) -> _Sample:
    return _Sample(point.position, point.scale, bool(abs(point.multipliers[0]) < 1))


def _bifurcation(
    family: Family, path: ParameterPath, run: BranchRun
) -> tuple[_Sample | None, bool]:
    """Return the row of the crossing just passed, or None, and whether the period halves."""
    ((family, _, run),) = by_time_step(family, run)
    defining, critical, found = locate_bifurcation(family, path, run)
    if not found[0]:
        return None, False
    form = normal_form(family, defining, critical)
    position = np.append(
        family.without_roundoff(critical.x, defining.scale), critical.values @ path.axis[0]
    )
    kind = Bifurcation(reported_kind(family, defining.kind, form.is_symmetric)[0])
    # On the edge of a stable stretch, the point counts as part of it.
    stable = bool(form.radius[0] < 1 + 100 * family.tolerance)
    is_halved = defining.period[0] < path.period[0]
    return _Sample(position, run.point.scale[0], stable, kind.label), is_halved


def _confirmed(family: Family, path: ParameterPath, rows: list[_Sample]) -> list[_Sample]:
    """Drop the last points of a limit cycle, if their multipliers are the solver's error."""
    while len(rows) > 1 and rows[-1].event in ("", "unsolved"):
        base = path.base_point(rows[-1].position[None], rows[-1].scale[None])
        if is_leading_confirmed(family, base)[0]:
            break
        rows = rows[:-1]
    return rows


def _dataset(problem: Problem, path: ParameterPath, rows: list[_Sample], end: str) -> xr.Dataset:
    family, name, period = problem.family, problem.name, int(path.period[0])
    positions, scales, stable, events = map(np.array, zip(*rows))
    base = take(path, np.zeros(len(rows), int)).base_point(positions, scales)
    states = family.wrapped(family.orbit(base.x, base.values, base.period))
    # Rounding can leave an absent population just below zero.
    states = np.where(family.space.is_population, np.maximum(states, 0), states)
    dims, years = (("arc", "year"), slice(None)) if period > 1 else (("arc",), 0)
    columns = {}
    if family.model.observables:
        measures = family.compiled.measure(family.without_totals(states), base.values[:, None])
        columns = dict(zip(family.system.quantities, np.moveaxis(measures[:, years], -1, 0)))
    variables: datasets.Variables = {
        **datasets.parameter_variables(family, [name], base.values),
        **datasets.state_variables(family, states[:, years], dims),
        **{each: (dims, columns[each]) for each in family.model.observables},
        "stable": (("arc",), stable),
        **{name: (("arc",), column) for name, column in _leading(family, base).items()},
        "event": (("arc",), events),
    }
    for title, (further, column) in averages(family, states, base.values).items():
        # As in a scan, it is the statistic that gives way to a name of the model's.
        variables[title + "_" * (title in variables)] = (("arc", *further), column)
    attrs = datasets.attributes(
        family,
        (name,),
        base.values[0],
        period=family.reported_period(period),
        end=end,
        steps=problem.steps,
        angles=family.model.angles,
    )
    return xr.Dataset(variables, {"arc": np.arange(len(rows))}, attrs)


def _leading(family: Family, base: BasePoint) -> dict[str, np.ndarray]:
    multipliers = in_blocks(family.block, lambda s: family.jet(s).multipliers(is_exact=True), base)
    return family.leading_columns(multipliers)
