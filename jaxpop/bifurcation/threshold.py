"""The first loss of stability along one parameter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation import failures
from jaxpop.bifurcation.compiling import compiled, is_traced
from jaxpop.bifurcation.corrector import Path
from jaxpop.bifurcation.crossing import Crossing, pinpoint, reported_kind
from jaxpop.bifurcation.defining import Critical
from jaxpop.bifurcation.equilibria import Equilibria
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.flows import has_shrunk
from jaxpop.bifurcation.implicit import with_slopes, without_slopes
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.march import Walk, begin, march, most_attempts
from jaxpop.bifurcation.problem import Problem, Values, check_precision, pose
from jaxpop.bifurcation.result import Threshold
from jaxpop.bifurcation.settle import settle
from jaxpop.systems.model import Model

#: A share of the range.
_OVERSHOOT = 1e-2


class _Numbers(NamedTuple):
    """Slopes have the free parameters on their first axis."""

    value: Any
    x: Any
    rotation: Any
    value_slopes: Any
    x_slopes: Any
    rotation_slopes: Any
    elasticities: Any
    multiplier: Any
    coefficient: Any


def threshold(
    model: Model,
    name: str,
    span: tuple[Any, Any],
    *,
    params: Values = None,
    initial: Values = None,
    period: int = 1,
    steps: int | None = None,
) -> Threshold:
    """Where the cycle that is stable at `start` first loses stability on the way to `stop`.

    With 64-bit types enabled, this works under `jax.jit`, `vmap`, `grad` and `jacfwd`: the range
    and the values in `params` and `initial` may be traced. `value`, `state` and `rotation` have
    first derivatives, by the implicit function theorem. Any other derivative is NaN.

    Args:
        model: Any model. Of a `Flow`, the equilibrium or limit cycle is followed that the orbit
            reaches at `start`.
        name: A parameter, an entry such as "A[0,1]", or a new name that a derived value reads.
        span: `(start, stop)`, in either order of size.
        params: Name → a number, or a function of the other parameters.
        initial: Variable → the start of the orbit that finds the cycle. A population that starts
            at zero stays absent, and the threshold may then be where it can invade.
        period: The cycle's length in years; 1 for a steady state. Of a `Flow`, a limit cycle's
            loops; 0 insists on an equilibrium.
        steps: The least number of steps across the range: 200 by default, or 12 if a year is
            costly. Steps shorten by themselves as a multiplier nears the unit circle.

    Raises:
        ValueError: There is no stable cycle at `start`; it stays stable up to `stop`; it goes
            negative or unbounded; or the equations do not converge. Under a JAX transformation
            these give `Bifurcation.NONE` and NaN instead.
    """
    check_precision(span, params, initial)
    with jax.enable_x64(True):
        problem = pose(model, name, span, params, initial, period, steps)
        family, path = problem.family, problem.path
        settled = settle(family, path, problem.origin, problem.least_sizes)
        is_plain = not is_traced((settled, problem.inputs, span, params, initial))
        if is_plain and not settled.is_stable:
            raise ValueError(failures.no_stable_cycle(problem, settled))
        walk = begin(family, settled.point, settled.is_stable)
        walk = march(family, path, walk, most_attempts(path))
        if is_plain and has_shrunk(family, path, settled.point, walk):
            # A limit cycle ends at a Hopf point, which is found from its other side.
            beyond = float(walk.point.place[-1] + _OVERSHOOT * (path.stop - path.start))
            state = family.system.layout.unflatten(np.asarray(walk.point.place[:-1]))._asdict()
            back = (beyond, path.start)
            return threshold(model, name, back, params=params, initial=state, period=0, steps=steps)
        if is_plain and walk.outcome != Outcome.CROSSED:
            raise ValueError(failures.no_threshold(problem, walk, Outcome(int(walk.outcome))))
        crossing = pinpoint(family, path, walk)
        outcome, kind, supercritical, numbers = _conclude(family, path, walk, crossing)
        if not is_plain:
            numbers = _differentiable(numbers, problem.inputs)
            return _result(problem, crossing, kind, supercritical, numbers)
        if outcome != Outcome.CROSSED:
            raise ValueError(failures.no_threshold(problem, walk, Outcome(int(outcome))))
        crossing, numbers = jax.tree.map(lambda leaf: np.array(leaf)[()], (crossing, numbers))
        found = _result(problem, crossing, Bifurcation(int(kind)), bool(supercritical), numbers)
        return dataclasses.replace(found, period=int(found.period))


@compiled
def _conclude(
    family: Family, path: Path, walk: Walk, crossing: Crossing
) -> tuple[jax.Array, jax.Array, jax.Array, _Numbers]:
    frame, solution, form, found = crossing
    critical, slopes = solution.critical, solution.slopes
    value, slack = critical.values @ path.axis, frame.tolerance * walk.point.scale[-1]
    is_beyond = (value - path.stop) * jnp.sign(path.stop - path.start) > slack
    is_first = found & (form.radius < 1 + 100 * frame.tolerance)
    outcome = jnp.select(
        [walk.outcome != Outcome.CROSSED, ~is_first, is_beyond],
        [walk.outcome, Outcome.UNSOLVED, Outcome.LEFT_RANGE],
        Outcome.CROSSED,
    )

    # A pair that meets the circle at −1 or 1 is a double real multiplier, with no such form.
    is_pair = frame.kind == Bifurcation.NEIMARK_SACKER
    is_double = is_pair & (1 - jnp.abs(form.multiplier.real) < frame.tolerance)
    real_kind = jnp.where(form.multiplier.real < 0, Bifurcation.FLIP, Bifurcation.FOLD)
    multiplier = jnp.where(is_double, jnp.sign(form.multiplier.real), form.multiplier)
    turning = -jnp.trace(slopes.block, axis1=1, axis2=2) / (4 * jnp.pi * multiplier.imag)
    # A parameter such as immigration pulls crossing branches apart, and leaves no threshold.
    reach = jnp.where(critical.values == 0, 1.0, jnp.abs(critical.values))
    void = jnp.where(jnp.abs(slopes.imperfection) * reach > 1e3 * frame.tolerance, jnp.nan, 0.0)
    void += np.where(family.breaks_neutral, np.nan, 0.0)
    value_slopes = slopes.values @ path.axis + void
    numbers = _Numbers(
        value=value,
        x=family.system.wrapped(family.without_dust(critical.x, frame.scale)),
        rotation=jnp.abs(jnp.angle(multiplier)) / (2 * jnp.pi),
        value_slopes=value_slopes,
        x_slopes=slopes.x + void[:, None],
        rotation_slopes=jnp.where(is_pair, turning, void),
        elasticities=value_slopes * critical.values / value,
        multiplier=multiplier,
        coefficient=jnp.where(is_double, jnp.nan, form.coefficient),
    )
    is_found = outcome == Outcome.CROSSED
    kind = jnp.where(is_double, real_kind, reported_kind(family, frame.kind, form.is_symmetric))
    kind = jnp.where(is_found, kind, Bifurcation.NONE)
    numbers = jax.tree.map(lambda leaf: jnp.where(is_found, leaf, jnp.nan), numbers)
    return outcome, kind, is_found & ~is_double & form.supercritical, numbers


def _differentiable(numbers: _Numbers, inputs: tuple[Any, ...]) -> _Numbers:
    return _Numbers(*(without_slopes(leaf, inputs) for leaf in numbers))._replace(
        value=with_slopes(numbers.value, numbers.value_slopes, inputs),
        x=with_slopes(numbers.x, numbers.x_slopes, inputs),
        rotation=with_slopes(numbers.rotation, numbers.rotation_slopes, inputs),
    )


def _result(
    problem: Problem, crossing: Crossing, kind: Any, supercritical: Any, numbers: _Numbers
) -> Threshold:
    family, name = problem.family, problem.name
    library: Any = jnp if is_traced(numbers) else np
    values = [numbers.value if each == name else v for each, v in zip(family.names, problem.inputs)]

    def of_others(slopes: Any) -> dict[str, Any]:
        parts = family.free.split(library.where(family.axis(name) > 0, 0.0, slopes))
        return {each: part for each, part in parts.items() if each != name}

    state = family.system.layout.unflatten(numbers.x)._asdict()
    critical: Critical = crossing.solution.critical
    found = Threshold(
        name=name,
        value=numbers.value,
        kind=kind,
        period=crossing.frame.period,
        state={each: part[()] for each, part in state.items()},
        params=family.free.split(library.stack(values)),
        multiplier=numbers.multiplier,
        rotation=numbers.rotation,
        coefficient=numbers.coefficient,
        supercritical=supercritical,
        sensitivity=of_others(numbers.value_slopes),
        elasticity=of_others(numbers.elasticities),
        _family=family,
        _frame=crossing.frame,
        _critical=critical,
    )
    if not isinstance(family, Equilibria):
        return dataclasses.replace(found, frequency=found.value * np.nan)
    frequency = library.where(kind == Bifurcation.HOPF, family.frequency(found.rotation), np.nan)[
        ()
    ]
    unknown = {name: getattr(found, name) * np.nan for name in ("multiplier", "rotation")}
    return dataclasses.replace(found, period=0 * found.period, frequency=frequency, **unknown)
