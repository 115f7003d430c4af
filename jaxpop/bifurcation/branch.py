"""A steady state or cycle along one parameter, stable or not."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets, failures
from jaxpop.bifurcation.corrector import Path
from jaxpop.bifurcation.crossing import pinpoint, reported_kind
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.march import Walk, begin, march, most_attempts
from jaxpop.bifurcation.normal_form import normal_form
from jaxpop.bifurcation.numerics.batches import in_blocks, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import Site
from jaxpop.bifurcation.problem import Problem, pose, working
from jaxpop.bifurcation.search import has_shrunk
from jaxpop.bifurcation.settle import Settled, settle
from jaxpop.bifurcation.traced import is_traced
from jaxpop.systems.model import Model
from jaxpop.systems.types import Values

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
    period: int = 1,
    steps: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    """Follow the cycle that is stable at `start` through its bifurcations, and round its folds.

    The arguments are those of `jp.threshold`.

    Returns:
        A Dataset along `arc` with the parameter, the derived ones, the state and the observables
        (along `year` too, if `period` is more than 1), `stable`, the `modulus` and `rotation` of
        the leading multiplier, and `event`: the name of a bifurcation, or empty. The attribute
        `end` says why the branch stops: "range", "halved" where the cycle merges into one of half
        its period, "negative", "unbounded", "too long", or "lost" if Newton's method failed.
        A flow's equilibrium has `growth` and `frequency`, the parts of its leading eigenvalue, in
        place of `modulus` and `rotation`. A limit cycle that shrinks to a point ends with "Hopf".
    """
    if is_traced((span, params, initial)):
        raise TypeError("a branch cannot be followed under jit, vmap or grad; call this plainly")
    with working():
        problem = pose(model, name, span, params, initial, period, steps, device)
        family, (path, *starts) = problem.family, problem.rows(*problem.given)
        datasets.check_names(family, [name], _NAMES)
        family.derivatives.prepare()
        settled = settle(family, path, *starts)
        if not settled.is_stable[0]:
            raise ValueError(failures.no_stable_cycle(problem, *take((path, settled), 0)))
        return _dataset(problem, path, *_rows(family, path, settled))


def _rows(family: Family, path: Path, settled: Settled) -> tuple[list[_Row], str]:
    walk = begin(family, settled.point, settled.is_stable)
    rows = [_row(walk)]
    for _ in range(most_attempts(path)):
        walk = march(family, path, walk, 1)
        outcome, row = Outcome(walk.outcome[0]), _row(walk)
        has_moved = not np.array_equal(row.place, rows[-1].place)
        if has_shrunk(family, path, settled, walk)[0]:
            return [*rows, row._replace(event=Bifurcation.HOPF.label, stable=True)], "Hopf"
        if outcome == Outcome.CROSSED:
            special, is_halved = _bifurcation(family, path, walk)
            rows.append(special)
            if is_halved or not has_moved or row.place[-1] in (path.start[0], path.stop[0]):
                return rows, "halved" if is_halved else "range" if has_moved else "lost"
            if family.is_infeasible(row.place[None, :-1], row.scale[:-1])[0]:
                return rows, "negative"
            walk = walk._replace(outcome=np.full(1, Outcome.RUNNING))
        if has_moved and outcome != Outcome.INFEASIBLE:
            rows.append(row)
        if outcome in _ENDS:
            return rows, _ENDS[outcome]
    return rows, "too long"


def _row(walk: Walk) -> _Row:
    point = take(walk.point, 0)
    return _Row(point.place, point.scale, bool(abs(point.multipliers[0]) < 1))


def _bifurcation(family: Family, path: Path, walk: Walk) -> tuple[_Row, bool]:
    """The row of the crossing just passed, and whether the cycle halves there."""
    frame, critical, found = pinpoint(family, path, walk)
    if not found[0]:
        return _row(walk)._replace(event="unsolved"), False
    form = normal_form(family, frame, critical)
    place = np.append(family.without_dust(critical.x, frame.scale), critical.values @ path.axis[0])
    kind = Bifurcation(reported_kind(family, frame.kind, form.is_symmetric)[0])
    # On the edge of a stable stretch, the point counts as part of it.
    stable = bool(form.radius[0] < 1 + 100 * family.tolerance)
    return _Row(place, walk.point.scale[0], stable, kind.label), frame.period[0] < path.period[0]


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
        measures = np.moveaxis(family.measure(states, site.values[:, None])[:, years], -1, 0)
        columns = dict(zip(family.system.quantities, measures))
    variables = {
        **datasets.parameter_variables(family, [name], site.values),
        **datasets.state_variables(family, states[:, years], dims),
        **{each: (dims, columns[each]) for each in family.model.observables},
        "stable": ("arc", stable),
        **{name: ("arc", column) for name, column in _leading(family, site).items()},
        "event": ("arc", events),
    }
    period *= not family.is_field
    attrs = datasets.attributes(
        family, (name,), site.values[0], period=period, end=end, angles=family.model.angles
    )
    return xr.Dataset(variables, {"arc": np.arange(len(rows))}, attrs)


def _leading(family: Family, site: Site) -> dict[str, np.ndarray]:
    multipliers = in_blocks(family.block, lambda s: family.jet(s).multipliers(is_exact=True), site)
    if not family.is_field:
        leading = multipliers[:, 0]
        return {"modulus": np.abs(leading), "rotation": np.abs(np.angle(leading)) / (2 * np.pi)}
    # Neutral directions have been given multipliers of zero, and are no eigenvalues of the flow.
    rates = family.eigenvalues(multipliers[:, : family.size - family.system.neutral.dimension])
    leading = rates[np.arange(len(rates)), np.argmax(rates.real, axis=1)]
    return {"growth": leading.real, "frequency": np.abs(leading.imag)}
