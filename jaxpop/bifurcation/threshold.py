"""The first loss of stability along one parameter."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation import failures
from jaxpop.bifurcation.found import FoundThresholds
from jaxpop.bifurcation.hessians import Differentiable, as_solved, hessians_of
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.numerics.batches import take
from jaxpop.bifurcation.problem import Problem, Span, check_precision, host_float64, pose
from jaxpop.bifurcation.resolution import finer_than
from jaxpop.bifurcation.result import Deferred, Threshold, as_threshold, of_others, plain_threshold
from jaxpop.bifurcation.search import SearchResult, hopf_range, search
from jaxpop.bifurcation.stochastic.threshold import is_random, stochastic_threshold
from jaxpop.inputs.types import Number, Values
from jaxpop.jaxprs.callback import called_back, is_staged, is_traced
from jaxpop.jaxprs.implicit import slopes_with_derivatives, with_derivatives, without_slopes
from jaxpop.model.base import Model


def threshold(
    model: Model,
    name: str,
    span: Span,
    *,
    params: Values = None,
    initial: Values = None,
    period: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Threshold:
    """Find where the cycle that is stable at `start` first loses stability on the way to `stop`.

    With 64-bit types enabled, this works under `jax.jit`, `vmap`, `grad` and `hessian`: the range
    and the values in `params` and `initial` may be traced. By the implicit function theorem,
    `value`, `state`, `rotation` and `frequency` have first and second derivatives, and
    `sensitivity` and `elasticity` have first ones. Any other derivative is NaN.

    Under random drivers it finds where a growth rate when rare, or the exponent, first crosses
    zero. `value` then has a standard `error` and first derivatives.

    Args:
        model: Any model. Of a `Flow`, the equilibrium or limit cycle is followed that the orbit
            reaches at `start`.
        name: A parameter, an entry such as "A[0,1]", or a new name that a derived value reads.
        span: `(start, stop)`, in either order of size.
        params: Name → a number, or a function of the other parameters.
        initial: Variable → the start of the orbit that finds the cycle. A population that starts
            at zero stays absent, and the threshold may then be where it can invade.
        period: The cycle's length in years; by default 1, a steady state. Of a `Flow`, a limit
            cycle's loops, or 0 for an equilibrium; by default, whichever of 0 and 1 it reaches.
        steps: The fewest continuation steps across the range: 200 by default, or 12 if a year is
            costly. Steps shorten by themselves as a multiplier nears the unit circle, and more
            values are checked between them. Raise it to find a narrower window of instability.
            Under random drivers, the range is scanned in 32 steps by default.
        seed: Chooses the draws of random drivers.
        device: Where the model runs: "cpu", which "auto" means here, or "gpu". The search itself
            is steered from the host, so only a very large state could gain from a GPU.

    Raises:
        ValueError: There is no stable cycle at `start`; it is stable at every value checked up
            to `stop`; it goes negative or unbounded; or the equations do not converge. Under a JAX
            transformation these give `Bifurcation.NONE` and NaN instead.

    Examples:
        >>> print(f"{jp.threshold(jp.models.logistic(), 'r', (2, 4)).value:.6f}")
        3.000000

        The 2-cycle doubles in turn at 1 + √6:

        >>> print(f"{jp.threshold(jp.models.logistic(), 'r', (3.2, 4), period=2).value:.6f}")
        3.449490
    """
    check_precision(span, params, initial)
    with host_float64():
        if is_random(model, name, params, initial):
            if period is not None:
                raise ValueError("there are no cycles under random drivers; leave out the period")
            return stochastic_threshold(model, name, span, params, initial, steps, seed, device)
        problem = pose(model, name, span, params, initial, period, steps, device)
        if period == 1 and problem.family.reported_period(period) == 0:
            warnings.warn(failures.EQUILIBRIUM_INSTEAD, stacklevel=2)
        if is_staged() or is_traced((span, params, initial)):
            return _traced(problem)
        ended = _search_one(problem)
        while ended.found.outcome == Outcome.TOO_COARSE and (finer := finer_than(problem.family)):
            problem = pose(
                model._with_resolution(finer), name, span, params, initial, period, steps, device
            )
            ended = _search_one(problem)
        path = take(problem.rows(*problem.given)[0], 0)
        if ended.found.outcome == Outcome.SHRUNK:
            position = ended.run.point.position
            state = problem.family.space.layout.shown(position[:-1])
            equilibrium = pose(
                model, name, hopf_range(path.start, position[-1]), params, state, 0, 1, device
            )
            if (hopf := _search_one(equilibrium)).found.kind == Bifurcation.HOPF:
                problem, ended = equilibrium, hopf
        if (found := ended.found).outcome == Outcome.NO_STABLE_CYCLE:
            raise ValueError(failures.no_stable_cycle(problem, path, ended.settled))
        if found.outcome != Outcome.CROSSED:
            raise ValueError(failures.no_threshold(problem, path, ended))
        return plain_threshold(problem, found)


def _search_one(problem: Problem) -> SearchResult:
    return take(search(problem.family, *problem.rows(*problem.given), is_thorough=True), 0)


def _traced(problem: Problem) -> Threshold:
    family, inputs = problem.family, problem.inputs

    def on_the_host(*given: np.ndarray) -> FoundThresholds:
        with host_float64():
            return search(family, *problem.rows(*given), is_thorough=True).found

    path = problem.rows(*(np.ones(np.shape(each)) for each in problem.given))[0]
    found = called_back(on_the_host, FoundThresholds.none(family, path), problem.given)
    numbers, hessians = found.numbers, partial(hessians_of, family, problem.name)
    solved = as_solved(found)
    others = "multiplier", "coefficient", "value_slopes", "elasticities"
    numbers = numbers._replace(
        **with_derivatives(hessians, solved, inputs)._asdict(),
        **without_slopes({name: getattr(numbers, name) for name in others}, inputs),
    )
    result = as_threshold(
        problem,
        found._replace(numbers=numbers),
        *map(jnp.asarray, (found.kind, found.supercritical, found.seed.period)),
    )

    def by_name(slopes: Differentiable) -> Mapping[str, Number]:
        return family.free.split(slopes.value)

    def slopes() -> Mapping[str, Number]:
        return slopes_with_derivatives(hessians, tuple(range(len(inputs))), by_name, solved, inputs)

    def elasticities() -> Mapping[str, Number]:
        return {name: s * result.params[name] / result.value for name, s in slopes().items()}

    # Outside `jit`, JAX differentiates all that is computed. These two would then cost every first
    # derivative a second one.
    deferred: dict[str, Any] = {
        "sensitivity": Deferred(lambda: of_others(problem, slopes()), result.sensitivity),
        "elasticity": Deferred(lambda: of_others(problem, elasticities()), result.elasticity),
    }
    return dataclasses.replace(result, **deferred)
