"""A steady state or cycle along one parameter, stable or not."""

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets, failures
from jaxpop.bifurcation.branches import table
from jaxpop.bifurcation.branches.events import Bifurcations, with_events
from jaxpop.bifurcation.branches.switching import Departures, Flows
from jaxpop.bifurcation.branches.tracing import Sample, trace
from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.numerics.batches import take
from jaxpop.bifurcation.problem import Problem, host_float64, pose
from jaxpop.bifurcation.resolution import finer_than, warn_of_error
from jaxpop.bifurcation.settle import Settled, any_cycles, settle
from jaxpop.inputs.types import Values
from jaxpop.jaxprs.callback import is_traced
from jaxpop.model.base import Model


def branch(
    model: Model,
    name: str,
    span: tuple[float, float],
    *,
    params: Values = None,
    initial: Values = None,
    period: int | None = None,
    settle: bool = True,
    steps: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    """Follow the cycle that is stable at `start` through its bifurcations, and round its folds.

    The arguments are those of `jp.threshold`. Of a `Flow`, `period=1` insists on a limit cycle.

    Args:
        settle: If false, start from the solution that Newton's method finds near `initial`, stable
            or not. Of a `Flow` that is an equilibrium, unless a `period` is given.

    Returns:
        A Dataset along `arc` with the parameter, the derived ones, the state and the observables
        (along `year` too, if `period` is more than 1), `stable`, the `modulus` and `rotation` of
        the leading multiplier, and `event`: the name of a bifurcation, or empty. The attribute
        `end` says why the branch stops: "range", "halved" where the cycle merges into one of half
        its period, "border collision", "infinite period", "negative", "unbounded", "too long", or
        "lost" if Newton's method failed.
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
    check_is_plain(span, params, initial, settle)
    with host_float64():
        while True:
            problem = pose(model, name, span, params, initial, period, steps, device, settle)
            family = problem.family
            datasets.check_names(family, [name], table.NAMES)
            path, settled = first_cycle(problem, period, settle)
            if not settled.is_stable[0]:
                raise ValueError(no_start(problem, path, settled, settle))
            samples, end = trace(Flows(family), Departures(family, path, *settled[:2]), _never)
            if not table.is_too_coarse(path, samples):
                break
            if not (finer := finer_than(family)):
                warn_of_error(family)
                break
            model = model._with_resolution(finer)
        years = int(path.period[0])
        attrs = datasets.attributes(
            family,
            (problem.name,),
            path.at(path.start)[0],
            period=family.reported_period(years),
            end=end,
            steps=problem.steps,
            angles=family.model.angles,
        )
        variables = table.branch_variables(problem.name, path, samples, years)
        ds = xr.Dataset(variables, {"arc": np.arange(len(samples))}, attrs)
        ds = ds.squeeze("year") if years == 1 else ds
        return with_events(ds, problem, Bifurcations(path), [samples])


def check_is_plain(span: object, params: Values, initial: Values, settles: object) -> None:
    if is_traced((span, params, initial)):
        raise TypeError("a branch cannot be followed under jit, vmap or grad; call this plainly")
    if not isinstance(settles, bool | np.bool_):
        raise TypeError(f"settle is True or False, not {settles!r}")


def first_cycle(
    problem: Problem, period: int | None, settles: bool
) -> tuple[ParameterPath, Settled]:
    """`period` is the user's own."""
    family, (path, *starts) = problem.family, problem.rows(*problem.given)
    if period == 1 and family.reported_period(period) == 0:
        raise ValueError(failures.no_limit_cycle(problem.name, path.start[0]))
    family.derivatives.prepare()
    return path, (settle if settles else any_cycles)(family, path, *starts)


def no_start(problem: Problem, path: ParameterPath, settled: Settled, settles: bool) -> str:
    explain = failures.no_stable_cycle if settles else failures.no_cycle_near
    return explain(problem, *take((path, settled), 0))


def _never(sample: Sample) -> str:
    """A branch that begins at an end of its range cannot close without leaving that."""
    return ""
