"""A steady state or cycle along one parameter, stable or not."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets, failures
from jaxpop.bifurcation.compiling import compiled, is_traced
from jaxpop.bifurcation.corrector import Point
from jaxpop.bifurcation.crossing import pinpoint, reported_kind
from jaxpop.bifurcation.equilibria import Equilibria
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.flows import has_shrunk
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.march import Walk, begin, march, most_attempts
from jaxpop.bifurcation.problem import Problem, Values, pose
from jaxpop.bifurcation.settle import settle
from jaxpop.systems.model import Model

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
    multipliers: np.ndarray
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
    with jax.enable_x64(True):
        problem = pose(model, name, span, params, initial, period, steps)
        family, path = problem.family, problem.path
        datasets.check_names(family, [name], _NAMES)
        settled = settle(family, path, problem.origin, problem.least_sizes)
        if not settled.is_stable:
            raise ValueError(failures.no_stable_cycle(problem, settled))
        rows, end = _rows(problem, begin(family, settled.point, settled.is_stable))
        return _dataset(problem, rows, end)


def _rows(problem: Problem, walk: Walk) -> tuple[list[_Row], str]:
    family, path = problem.family, problem.path
    first, rows = walk.point, [_row(walk.point)]
    for _ in range(most_attempts(path)):
        walk = march(family, path, walk, np.int64(1))
        outcome, row = Outcome(int(walk.outcome)), _row(walk.point)
        has_moved = not np.array_equal(row.place, rows[-1].place)
        if has_shrunk(family, path, first, walk):
            return [*rows, row._replace(event=Bifurcation.HOPF.label, stable=True)], "Hopf"
        if outcome == Outcome.CROSSED:
            special, is_halved = _bifurcation(problem, walk)
            rows.append(special)
            if is_halved or not has_moved or row.place[-1] in (path.start, path.stop):
                return rows, "halved" if is_halved else "range" if has_moved else "lost"
            if family.is_infeasible(walk.point.place[:-1], walk.point.scale[:-1]):
                return rows, "negative"
            walk = walk._replace(outcome=jnp.full_like(walk.outcome, Outcome.RUNNING))
        if has_moved and outcome != Outcome.INFEASIBLE:
            rows.append(row)
        if outcome in _ENDS:
            return rows, _ENDS[outcome]
    return rows, "too long"


def _row(point: Point) -> _Row:
    multipliers = np.asarray(point.multipliers)
    return _Row(np.asarray(point.place), multipliers, bool(abs(multipliers[0]) < 1))


def _bifurcation(problem: Problem, walk: Walk) -> tuple[_Row, bool]:
    """The row of the crossing just passed, and whether the cycle halves there."""
    frame, solution, form, found = pinpoint(problem.family, problem.path, walk)
    if not found:
        return _row(walk.point)._replace(event="unsolved"), False
    x = problem.family.without_dust(solution.critical.x, frame.scale)
    place = np.append(x, solution.critical.values @ problem.path.axis)
    halves = int(problem.path.period // frame.period)
    multipliers = np.asarray(form.multipliers) ** halves
    kind = Bifurcation(int(reported_kind(problem.family, frame.kind, form.is_symmetric)))
    # On the edge of a stable stretch, the point counts as part of it.
    stable = bool(form.radius < 1 + 100 * frame.tolerance)
    return _Row(place, multipliers, stable, kind.label), halves == 2


def _dataset(problem: Problem, rows: list[_Row], end: str) -> xr.Dataset:
    family, name, period = problem.family, problem.name, int(problem.path.period)
    places = np.stack([row.place for row in rows])
    values = problem.path.others + np.outer(places[:, -1], problem.path.axis)
    states, measures = [], []
    for x, row_values in zip(places[:, :-1], values):
        for _ in range(period):
            state, measured, x = _year(family, x, row_values)
            states.append(state)
            measures.append(measured)
    dims = ("arc", "year")[: 1 + (period > 1)]
    shape = (*(len(rows), period)[: len(dims)], -1)
    columns = dict(zip(family.system.quantities, np.moveaxis(np.reshape(measures, shape), -1, 0)))
    variables = {
        **datasets.parameter_variables(family, [name], values),
        **datasets.state_variables(family, np.reshape(states, shape), dims),
        **{each: (dims, columns[each]) for each in family.model.observables},
        "stable": ("arc", np.array([row.stable for row in rows])),
        **{name: ("arc", column) for name, column in _leading(family, rows).items()},
        "event": ("arc", np.array([row.event for row in rows])),
    }
    period *= not isinstance(family, Equilibria)
    attrs = datasets.attributes(
        family, (name,), values[0], period=period, end=end, angles=family.model.angles
    )
    return xr.Dataset(variables, {"arc": np.arange(len(rows))}, attrs)


def _leading(family: Family, rows: list[_Row]) -> dict[str, np.ndarray]:
    multipliers, each = np.stack([row.multipliers for row in rows]), np.arange(len(rows))
    if not isinstance(family, Equilibria):
        leading = multipliers[each, np.argmax(np.abs(multipliers), axis=1)]
        return {"modulus": np.abs(leading), "rotation": np.abs(np.angle(leading)) / (2 * np.pi)}
    # Neutral directions have been given multipliers of zero, and are no eigenvalues of the flow.
    ranks = np.argsort(np.argsort(np.abs(multipliers), axis=1), axis=1)
    rates = np.where(
        ranks < family.system.neutral.dimension, -np.inf, family.eigenvalues(multipliers)
    )
    leading = rates[each, np.argmax(rates.real, axis=1)]
    return {"growth": leading.real, "frequency": np.abs(leading.imag)}


@compiled
def _year(family: Family, x: Any, values: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The state, its quantities, and the next state."""
    system, theta = family.system, family.theta(values)
    # Rounding can leave an absent population just below zero.
    x = jnp.where(system.is_population, jnp.maximum(x, 0), x)
    following = x if isinstance(family, Equilibria) else system.step(x, theta)
    return system.wrapped(x), system.measure(x, theta), following
