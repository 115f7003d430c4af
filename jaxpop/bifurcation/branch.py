"""A steady state or cycle along one parameter, stable or not."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets, failures
from jaxpop.bifurcation.averages import averages
from jaxpop.bifurcation.corrector import Path, Point
from jaxpop.bifurcation.crossing import by_time_step, pinpoint, reported_kind, why_unsolved
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.march import Walk, begin, most_attempts, unstable_count
from jaxpop.bifurcation.normal_form import normal_form
from jaxpop.bifurcation.numerics.batches import in_blocks, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import Site
from jaxpop.bifurcation.problem import Problem, pose, working
from jaxpop.bifurcation.search import has_shrunk
from jaxpop.bifurcation.settle import Settled, settle
from jaxpop.bifurcation.traced import is_traced
from jaxpop.bifurcation.verification import is_leading_confirmed
from jaxpop.bifurcation.windows import walked
from jaxpop.inputs.types import Values
from jaxpop.model.base import Model

_NAMES = ("arc", "year", "event", "stable", "modulus", "rotation")
_ENDS = {
    Outcome.LEFT_RANGE: "range",
    Outcome.INFEASIBLE: "negative",
    Outcome.UNBOUNDED: "unbounded",
    Outcome.LOST: "lost",
}


class _Row(NamedTuple):
    #: The state, and then the parameter.
    place: np.ndarray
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
    """
    if is_traced((span, params, initial)):
        raise TypeError("a branch cannot be followed under jit, vmap or grad; call this plainly")
    with working():
        problem = pose(model, name, span, params, initial, period, steps, device)
        family, (path, *starts) = problem.family, problem.rows(*problem.given)
        if period == 1 and family.reported_period(period) == 0:
            raise ValueError(failures.no_limit_cycle(name, path.start[0]))
        datasets.check_names(family, [name], _NAMES)
        family.derivatives.prepare()
        settled = settle(family, path, *starts)
        if not settled.is_stable[0]:
            raise ValueError(failures.no_stable_cycle(problem, *take((path, settled), 0)))
        return _dataset(problem, path, *_rows(family, path, settled))


def _rows(family: Family, path: Path, settled: Settled) -> tuple[list[_Row], str]:
    walk = begin(family, settled.point, settled.is_stable)
    rows = [_row(take(walk.point, 0))]
    while len(rows) < most_attempts(path):
        walk, trail, _ = walked(family, path, walk, is_thorough=True)
        outcome, last = Outcome(walk.outcome[0]), _row(take(walk.point, 0))
        rows += [_row(take(trail.point, k)) for k in np.flatnonzero(~trail.is_beyond)[1:]]
        has_moved = not np.array_equal(last.place, rows[-1].place)
        if has_shrunk(family, path, settled, walk)[0]:
            return [*rows, last._replace(event=Bifurcation.HOPF.label, stable=True)], "Hopf"
        if outcome == Outcome.CROSSED:
            special, is_halved = _bifurcation(family, path, walk)
            if special is None:
                outcome = Outcome(why_unsolved(family, path, walk)[0])
                special = last._replace(event="unsolved")
            is_same = unstable_count(walk.before)[0] == unstable_count(walk.point)[0]
            if outcome == Outcome.LOST and is_same and has_moved:
                # An upright branch turns to and fro by the solver's error, but may go on.
                outcome = Outcome.UNSOLVED
            if outcome in (Outcome.CROSSED, Outcome.UNSOLVED):
                rows.append(special)
                if is_halved or not has_moved or last.place[-1] in (path.start[0], path.stop[0]):
                    return rows, "halved" if is_halved else "range" if has_moved else "lost"
                if family.is_infeasible(last.place[None, :-1], last.scale[:-1])[0]:
                    return rows, "negative"
                walk = walk._replace(outcome=np.full(1, Outcome.RUNNING))
        if has_moved and outcome != Outcome.INFEASIBLE:
            rows.append(last)
        if outcome == Outcome.LOST and family.needs_verification:
            return _confirmed(family, path, rows), "lost"
        if outcome in _ENDS:
            return rows, _ENDS[outcome]
    return rows, "too long"


def _row(point: Point) -> _Row:
    return _Row(point.place, point.scale, bool(abs(point.multipliers[0]) < 1))


def _bifurcation(family: Family, path: Path, walk: Walk) -> tuple[_Row | None, bool]:
    """The row of the crossing just passed, if it is found; and whether the cycle halves there."""
    ((family, _, walk),) = by_time_step(family, walk)
    frame, critical, found = pinpoint(family, path, walk)
    if not found[0]:
        return None, False
    form = normal_form(family, frame, critical)
    place = np.append(family.without_dust(critical.x, frame.scale), critical.values @ path.axis[0])
    kind = Bifurcation(reported_kind(family, frame.kind, form.is_symmetric)[0])
    # On the edge of a stable stretch, the point counts as part of it.
    stable = bool(form.radius[0] < 1 + 100 * family.tolerance)
    return _Row(place, walk.point.scale[0], stable, kind.label), frame.period[0] < path.period[0]


def _confirmed(family: Family, path: Path, rows: list[_Row]) -> list[_Row]:
    """Without the last points of a limit cycle, if their multipliers are the solver's error."""
    while len(rows) > 1 and rows[-1].event in ("", "unsolved"):
        if is_leading_confirmed(family, path.site(rows[-1].place[None], rows[-1].scale[None]))[0]:
            break
        rows = rows[:-1]
    return rows


def _dataset(problem: Problem, path: Path, rows: list[_Row], end: str) -> xr.Dataset:
    family, name, period = problem.family, problem.name, int(path.period[0])
    places, scales, stable, events = map(np.array, zip(*rows))
    site = take(path, np.zeros(len(rows), int)).site(places, scales)
    states = family.wrapped(family.orbit(site.x, site.values, site.period))
    # Rounding can leave an absent population just below zero.
    states = np.where(family.system.is_population, np.maximum(states, 0), states)
    dims, years = (("arc", "year"), slice(None)) if period > 1 else (("arc",), 0)
    columns = {}
    if family.model.observables:
        measures = np.moveaxis(
            family.measure(family.without_totals(states), site.values[:, None])[:, years], -1, 0
        )
        columns = dict(zip(family.system.quantities, measures))
    variables: datasets.Variables = {
        **datasets.parameter_variables(family, [name], site.values),
        **datasets.state_variables(family, states[:, years], dims),
        **{each: (dims, columns[each]) for each in family.model.observables},
        "stable": (("arc",), stable),
        **{name: (("arc",), column) for name, column in _leading(family, site).items()},
        "event": (("arc",), events),
    }
    for title, (further, column) in averages(family, states, site.values).items():
        # As in a scan, it is the statistic that gives way to a name of the model's.
        variables[title + "_" * (title in variables)] = (("arc", *further), column)
    attrs = datasets.attributes(
        family,
        (name,),
        site.values[0],
        period=family.reported_period(period),
        end=end,
        steps=problem.steps,
        angles=family.model.angles,
    )
    return xr.Dataset(variables, {"arc": np.arange(len(rows))}, attrs)


def _leading(family: Family, site: Site) -> dict[str, np.ndarray]:
    multipliers = in_blocks(family.block, lambda s: family.jet(s).multipliers(is_exact=True), site)
    return family.leading_columns(multipliers)
