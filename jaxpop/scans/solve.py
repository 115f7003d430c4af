"""`Model.solve`: an orbit at any times, as a function that JAX can transform.

Under a transformation it calls back to the same kernels as a plain call. Its derivative is a
Jacobian, from a kernel with a row for each direction, so reverse mode needs no tape of the steps.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from jaxpop.analyses.solution import Solution, Varied, is_time_of
from jaxpop.dynamics.differenced import DifferencedSystem
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.reuse import system_of
from jaxpop.dynamics.slips import check_for_slips
from jaxpop.dynamics.timeline import reading_layout, step_time
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.numbers import finite_array
from jaxpop.inputs.types import Named, Params, Values
from jaxpop.jaxprs.callback import called_back, is_traced, is_transformed
from jaxpop.model.base import Model
from jaxpop.model.driven import with_inputs
from jaxpop.model.setting import Setting, untraced
from jaxpop.scans.engine import merged
from jaxpop.scans.limits import check_fits
from jaxpop.scans.resolution import TracedCheck, orbit_groups, precise
from jaxpop.scans.study import Study, checked_seed

#: The short steps that carry derivatives across a switch, and along time, are of this order.
_MOST_DERIVATIVES = 3


class Times(NamedTuple):
    values: np.ndarray
    #: Of the floats that they were given in.
    epsilon: float


def checked_times(system: FlatSystem, times: ArrayLike) -> Times:
    """Refuse a time at which the model has no state."""
    values, given = finite_array("times", times), np.asarray(times).dtype
    epsilon = float(np.finfo(given if given == np.float32 else float).eps)
    _check_rank(values)
    if (values < 0).any():
        raise ValueError(f"times holds {values.min():g}; an orbit starts at 0, so give 0 or more")
    if not (is_valid := is_time_of(system, values, epsilon)).all():
        raise ValueError(
            f"{system.model.name} is in discrete time, and has no state at the time "
            f"{values[~is_valid].flat[0]:.12g}; give multiples of {step_time(system.model):.12g}"
        )
    return Times(values, epsilon)


def readings(
    study: Study, times: Times, starts: np.ndarray, thetas: np.ndarray, is_gpu: bool = False
) -> dict[str, np.ndarray]:
    """Return each variable, observable and driver, by row and by time."""
    count, values = times.values.size, times.values.reshape(1, -1)
    layout, what = reading_layout(study.system.model), f"{len(starts):,} orbits at {count:,} times"
    check_fits(8 * len(starts) * count * layout.size, what, "ask for fewer at once")
    groups = orbit_groups(precise(study), (starts, thetas), time=values.max(initial=0))
    parts = [
        Solution(each.study.system, is_gpu=is_gpu)(values, *each.batch, study.seed, times.epsilon)
        for each in groups
    ]
    return layout.unflatten(merged((each.rows for each in groups), parts))._asdict()


def solve(
    model: Model, times: ArrayLike, state: Values, params: Values, seed: int
) -> dict[str, np.ndarray | Array]:
    state, params = as_dict("state", state), as_dict("params", params)
    names = (*model.state, *model.observables)
    if is_traced((times, state, params)) or is_transformed():
        found = _traced(model, times, state, params, checked_seed(seed))
        return {name: getattr(found, name) for name in names}
    study = Study(model, params, state, seed=seed, finds_totals=False)
    checked = checked_times(study.system, times)
    rows = readings(study, checked, *study.points({}, 1))
    model._warn_of_failure((rows[name] for name in model.state), stacklevel=4)
    # A single time gives no axis of times.
    return {name: rows[name][0] if checked.values.ndim else rows[name][0, 0] for name in names}


def _traced(
    model: Model, times: Any, state: dict[str, Any], params: dict[str, Any], seed: int
) -> Named:
    state, params = (
        {name: jnp.asarray(value) if is_traced(value) else value for name, value in given.items()}
        for given in (state, params)
    )
    with jax.core.eval_context():
        driven, own = _with_inputs(model, state, params)
        system = system_of(driven)
        check_for_slips(system)
        check = None
        if model._resolution:
            known = untraced(model, params), untraced(model, state)
            latest = 0.0 if is_traced(times) else checked_times(system, times).values.max(initial=0)
            check = TracedCheck(Study(model, *known, seed=seed, finds_totals=False), latest)
            system = system.at(check.resolution)
            driven = system.model
    setting = Setting(driven, {name: params[name] for name in own}, state)
    with jax.core.eval_context():
        setting.check_populations()
    epsilon = float(jnp.finfo(jnp.result_type(float)).eps)
    if is_traced(times):
        _check_rank(times := jnp.asarray(times))
        epsilon = max(epsilon, float(jnp.finfo(jnp.result_type(times, float)).eps))
        call = _Call(system, seed, epsilon, None, check)
    else:
        times, given = checked_times(system, times)
        # These stay in float64, whatever the caller works in.
        call = _Call(system, seed, max(epsilon, given), times.reshape(1, -1), check)
    found = call.derivative(())(*setting.named({}), jnp.ravel(times).astype(float))
    return call.solution(()).layout.unflatten(found if times.ndim else found[0])


def _with_inputs(
    model: Model, state: Mapping[str, Any], params: Mapping[str, Any]
) -> tuple[Model, list[str]]:
    """Return the model without drivers, and the names among `params` that are left for it."""
    if not model.drivers:
        return model, list(params)

    def known(given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: np.ones(v.shape) if is_traced(v) else v for name, v in given.items()}

    # As axes they are refused where a number is needed at once, as for the length of a record.
    varying = [name for name, value in params.items() if is_traced(value) and not value.ndim]
    fixed = {name: value for name, value in known(params).items() if name not in varying}
    driven, own = with_inputs(model, fixed, known(state), varying)
    return driven, [*(own or ()), *varying]


class _Call(NamedTuple):
    """One call under a transformation, with all that is not traced."""

    system: FlatSystem
    seed: int
    epsilon: float
    #: One row, or None if they are traced.
    times: np.ndarray | None
    #: None unless the model has a resolution.
    check: TracedCheck | None

    def solution(self, varied: tuple[Varied, ...]) -> Solution:
        if varied and isinstance(self.system, DifferencedSystem):
            raise TypeError(f"a derivative of solve must be exact. {self.system.notice}")
        if len(varied) > _MOST_DERIVATIVES:
            raise ValueError(
                f"solve has only {_MOST_DERIVATIVES} derivatives; take differences of the last"
            )
        with jax.core.eval_context():
            solution = Solution(self.system, varied)
            solution.compile()
        return solution

    def derivative(self, varied: tuple[Varied, ...]) -> jax.custom_jvp[Array]:
        """Return the function of `(s, p, times)` that gives `Solution`'s array for one row."""
        function = jax.custom_jvp(functools.partial(self._value, self.solution(varied)))

        def rule(point: tuple[Named, Params, Array], tangents: Any) -> tuple[Array, Array]:
            *named, of_times = tangents
            starts, parameters = (
                {n: v for n, v in each._asdict().items() if not isinstance(v, SymbolicZero)}
                for each in named
            )
            has_times = not isinstance(of_times, SymbolicZero)
            more = Varied(tuple(starts), tuple(parameters), has_times)
            jacobian = self.derivative((*varied, more))(*point)
            direction = self.system.space.layout.flatten([*starts.values(), *parameters.values()])
            # A product of matrices would have only three digits on a GPU.
            change = jnp.sum(jacobian[..., : len(direction)] * direction, axis=-1)
            if has_times:  # Each reading depends on its own time alone.
                change += jacobian[..., -1] * of_times.reshape(-1, *[1] * (change.ndim - 1))
            return function(*point), change

        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _value(self, solution: Solution, s: Named, p: Params, times: Array) -> Array:
        def on_host(starts: np.ndarray, thetas: np.ndarray, *traced: np.ndarray) -> np.ndarray:
            own = traced[0] if self.times is None else self.times
            if self.check and solution.shape[1:] == ():
                self.check((starts, thetas), own.max(initial=0))
            return solution(own, starts, thetas, self.seed, self.epsilon)

        flatten = self.system.space.layout.flatten
        inputs = [flatten(s), flatten(p), *([times] if self.times is None else [])]
        like = np.empty((1, len(times), *solution.shape))
        return jnp.asarray(called_back(on_host, like, inputs))


def _check_rank(times: np.ndarray | Array) -> None:
    if times.ndim > 1:
        raise ValueError(f"times has shape {times.shape}; give one number, or a list of them")
