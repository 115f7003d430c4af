"""Checking what a user asks for, and turning it into a family, a path and a start."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.families import families_of, period_of
from jaxpop.bifurcation.numerics.blas import on_one_thread
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.forcing.check import ForcingCheck
from jaxpop.dynamics.slips import check_for_slips
from jaxpop.inputs.entries import entry_names, whole_of
from jaxpop.inputs.names import check_identifier, unknown_name
from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.inputs.types import Number, Values
from jaxpop.jaxprs.callback import is_staged, is_traced
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.repeating import over_whole_repeats
from jaxpop.model.setting import Setting, untraced
from jaxpop.placement import on_device, on_host
from jaxpop.runtime.threads import Threads
from jaxpop.scans.engine import rows_of
from jaxpop.scans.resolution import by_resolution, error_after_start, precise
from jaxpop.scans.study import Study
from jaxpop.state.resolution import Resolution

Span = tuple[ArrayLike, ArrayLike]

_STEPS, _COSTLY_STEPS = 200, 12


class Given(NamedTuple):
    """The numbers of a problem, which may be traced."""

    #: The free parameters, with 0 for the one that moves.
    others: ArrayLike
    start: ArrayLike
    stop: ArrayLike
    #: The model's start.
    x: ArrayLike
    #: Where the orbit that finds the cycle begins: the start, or near a flow's attractor.
    origin: ArrayLike


class Problem(NamedTuple):
    family: Family
    name: str
    given: Given
    period: int
    steps: int
    #: Each entry's greatest size on a limit cycle, which may well cross its section at zero.
    amplitude: np.ndarray | float
    #: The free parameters one by one, derivatives and all.
    inputs: tuple[ArrayLike, ...]

    def rows(self, *given: ArrayLike) -> tuple[ParameterPath, np.ndarray, np.ndarray]:
        """Return the paths, origins and least sizes, for one `Given` or for rows of them."""
        others, start, stop, x, origin = (np.atleast_2d(np.asarray(each)) for each in given)
        axis = np.tile(self.family.axis(self.name), (len(x), 1))
        counts = (np.full(len(x), count) for count in (self.period or 1, self.steps))
        path = ParameterPath(others, axis, start.ravel(), stop.ravel(), *counts)
        return path, origin, np.maximum(1e-2 * self.family.sizes(x), self.amplitude)


@contextmanager
def host_float64() -> Iterator[None]:
    """Compute in float64 on the host, with no warning of NaN, since that is how a row fails."""
    with jax.enable_x64(True), on_host(), np.errstate(all="ignore"), on_one_thread():
        yield


def pose(
    model: Model,
    name: str,
    span: Span,
    params: Values,
    initial: Values,
    period: int | None,
    steps: int | None,
    device: str = "auto",
    settles: bool = True,
) -> Problem:
    """Check the arguments of `threshold` or `branch`. Call this inside `host_float64`."""
    check_is_model(model)
    on_device(device)
    check_varied(model, name, params)
    model, params = over_whole_repeats(model, params, initial, (name,))
    system = FlatSystem(model).compact()
    start, stop = ends(name, span)
    period = period_of(
        system, 0 if period is None and system.clock.is_uneven and not settles else period
    )
    try:
        setting = Setting(system.model, params, initial, (name,))
    except ValueError as error:
        if str(error).startswith(f"unknown parameter {name!r}"):
            raise ValueError(unknown_name("parameter", name, model.params, model.name)) from None
        raise
    setting.check_populations()
    if not (is_staged() or model._resolution):  # Its study checks it below.
        check_for_slips(system)
    if not is_traced((start, stop, setting.fixed)) and not is_staged():
        _check_forcing(setting, name, start, stop)
    if resolution := model._resolution:
        # Another thread is outside any `jit` that the caller is in.
        with Threads(1) as outside:
            known = [
                untraced(model, each) for each in (setting.definitions, {name: start}, {name: stop})
            ]
            resolution = outside.submit(_resolution_at_start, setting.model, *known).result()
        # A traced search cannot be made again at a finer one.
        is_final = is_staged() or is_traced((span, params, initial))
        system = system.at(resolution.final() if is_final else resolution)
        setting = Setting(system.model, params, initial, (name,))
    x, _ = setting.flat({name: start})
    families = families_of(system, setting, device == "gpu")
    family, origin, amplitude = (
        families.from_start({name: start}, x, period)
        if settles
        else (families.at_start({name: start}, x, period), x, 0.0)
    )
    name, inputs = family.free.spelt(name), tuple(map(_real, family.free.numbers(setting.fixed)))
    given = Given((jnp if is_traced(inputs) else np).stack(inputs), start, stop, x, origin)
    return Problem(family, name, given, period, step_count(family, steps), amplitude, inputs)


def _resolution_at_start(
    model: Model,
    given: Mapping[str, Number],
    start: Mapping[str, Number],
    stop: Mapping[str, Number],
) -> Resolution:
    """Return one that suits the orbit at the start. The model must take both ends of the range."""
    initial = {name: value for name, value in given.items() if whole_of(name) in model.state}
    params = {name: value for name, value in given.items() if name not in initial}
    study = precise(Study(model, params, initial, start, finds_totals=False))
    batch = study.points({name: np.array([start[name], stop[name]]) for name in start}, 2)
    (group,) = by_resolution(study, rows_of(batch, np.zeros(1, int)), error_after_start)
    resolution = group.study.system.model._resolution
    assert resolution
    return resolution


def _check_forcing(setting: Setting[Model], name: str, start: Number, stop: Number) -> None:
    if (forcing := ForcingCheck(setting.model)).is_due:
        # A period may fit at both ends, but then hardly at the golden section too.
        values = start, start + 0.381966 * (stop - start), stop
        thetas = [
            np.concatenate(list(map(np.asarray, setting.parameters({name: value}))), None)
            for value in values
        ]
        forcing.check(np.array(thetas))


def check_varied(model: Model, name: str, params: Values) -> None:
    check_identifier("parameter", whole_of(name))
    if whole_of(name) in model.state:
        raise ValueError(
            f"{name!r} is a state variable, and a cycle does not move with its start; "
            f"vary one of the parameters {', '.join(model.params)}"
        )
    if isinstance(params, Mapping) and name in params:
        raise ValueError(f"{name!r} is given twice, as a range and in `params`; remove one of them")
    check_one_number(name, model._parameter_layout.shapes.get(name, ()))


def ends(name: str, span: Span) -> tuple[Number, Number]:
    """Return the two ends of a range, and check that they differ."""
    try:
        first, last = list(span if not isinstance(span, str | Mapping | set) else ())
    except (TypeError, ValueError):
        raise TypeError(
            f"the range of {name!r} must be a pair of numbers, such as (1.0, 4.0)"
        ) from None
    what = f"an end of the range of {name!r}"
    first, last = (_real(e if is_traced(e) else finite_number(what, e)) for e in (first, last))
    if not is_traced((first, last)) and first == last:
        raise ValueError(f"both ends of the range of {name!r} are {first:g}; widen it")
    return first, last


def check_one_number(name: str, shape: tuple[int, ...]) -> None:
    if shape:
        raise ValueError(
            f"{name!r} is an array; vary one entry, such as {entry_names(name, shape)[0]!r}, or a "
            "new name that it is derived from"
        )


def step_count(family: Family, steps: int | None, usual: int = _STEPS) -> int:
    if steps is None:
        return _COSTLY_STEPS if family.is_costly else usual
    return whole_number("steps", steps)


def check_precision(*arguments: object) -> None:
    """Refuse to be traced in float32. A plain call switches to float64 by itself."""
    tracers = [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
    is_narrow = any(jnp.issubdtype(t.dtype, jnp.floating) and t.dtype.itemsize < 8 for t in tracers)
    if is_narrow or ((tracers or is_staged()) and jnp.result_type(float) != np.float64):
        raise TypeError(
            "under jit, vmap or grad a threshold needs float64, but is traced in float32; call "
            'jax.config.update("jax_enable_x64", True) first, or work inside '
            "`with jax.enable_x64(True):`, and pass float64 arrays"
        )


def _real(value: ArrayLike) -> Number:
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, np.float64)[()]
