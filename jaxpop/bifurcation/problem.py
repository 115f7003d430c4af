"""Checking what a user asks for, and turning it into a family, a path and a start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.compiling import is_staged, is_traced
from jaxpop.bifurcation.corrector import Path
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.flows import family_of_flow
from jaxpop.systems.entries import entry_names, whole_of
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.model import Model
from jaxpop.systems.names import check_identifier, unknown_name
from jaxpop.systems.setting import Setting
from jaxpop.systems.slips import check_for_slips
from jaxpop.systems.values import finite_number, whole_number

Values = Mapping[str, Any] | None

_STEPS, _COSTLY_STEPS = 200, 12


class Problem(NamedTuple):
    family: Family
    name: str
    path: Path
    #: For each entry, a size to measure it by where it is all but zero; 0 if none is known.
    least_sizes: jax.Array
    #: Where the orbit that finds the cycle begins: the start, or near a flow's attractor.
    origin: jax.Array
    #: The free parameters as given, derivatives and all, with 0 for the one that moves.
    inputs: tuple[Any, ...]


def pose(
    model: Model, name: str, span: Any, params: Values, initial: Values, period: int, steps: Any
) -> Problem:
    """Call this with 64-bit types enabled."""
    system = FlatSystem(model).compact()
    check_identifier("parameter", whole_of(name))
    if whole_of(name) in model.state:
        raise ValueError(
            f"{name!r} is a state variable, and a cycle does not move with its start; "
            f"vary one of the parameters {', '.join(model.params)}"
        )
    if isinstance(params, Mapping) and name in params:
        raise ValueError(f"{name!r} is given twice, as a range and in `params`; remove one of them")
    start, stop = ends(name, span)
    period = whole_number("period", period, least=int(not system.is_flow))
    try:
        setting = Setting(model, params, initial, (name,))
    except ValueError as error:
        if str(error).startswith(f"unknown parameter {name!r}"):
            raise ValueError(unknown_name("parameter", name, model.params, model.name)) from None
        raise
    setting.check_populations()
    check_one_number(name, model._parameter_layout.shapes.get(name, ()))
    if not is_staged():
        check_for_slips(FlatSystem(model))
    x, _ = setting.flat({name: start})
    if system.is_flow:
        family, origin, swing = family_of_flow(setting, start, period)
    else:
        family, origin, swing = Family(system, setting), x, 0.0
    name, inputs = family.free.spelt(name), tuple(map(_real, family.free.numbers(setting.fixed)))
    stack = jnp.stack if is_traced(inputs) else np.stack
    counts = np.int64(period or 1), np.int64(step_count(family, steps))
    path = Path(stack(inputs), family.axis(name), start, stop, *counts)
    # A variable may well be zero just where a limit cycle crosses its section.
    sizes = jnp.maximum(1e-2 * family.sizes(x), swing)
    if is_traced((path, x)):
        path, sizes, origin = jax.lax.stop_gradient((path, sizes, origin))
    return Problem(family, name, path, sizes, origin, inputs)


def ends(name: str, span: Any) -> tuple[Any, Any]:
    """The two ends of a range, which differ."""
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


def step_count(family: Family, steps: Any) -> int:
    if steps is None:
        return _COSTLY_STEPS if family.is_costly else _STEPS
    return whole_number("steps", steps)


def check_precision(*arguments: Any) -> None:
    """A plain call can switch to float64 by itself. A traced one has been given its precision."""
    tracers = [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
    is_narrow = any(jnp.issubdtype(t.dtype, jnp.floating) and t.dtype.itemsize < 8 for t in tracers)
    if is_narrow or ((tracers or is_staged()) and jnp.result_type(float) != np.float64):
        raise TypeError(
            "under jit, vmap or grad a threshold needs float64, but is traced in float32; call "
            'jax.config.update("jax_enable_x64", True) first, or work inside '
            "`with jax.enable_x64(True):`, and pass float64 arrays"
        )


def _real(value: Any) -> Any:
    return jnp.asarray(value, float) if is_traced(value) else np.float64(value)
