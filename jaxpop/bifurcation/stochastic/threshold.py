"""`jp.threshold` under random drivers, called plainly or under a transformation of JAX."""

from collections.abc import Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.problem import Span, check_varied, ends, host_float64
from jaxpop.bifurcation.result import Threshold
from jaxpop.bifurcation.stochastic.search import Crossing, NoCrossing, StochasticSearch
from jaxpop.dynamics.environment import drivers_of
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Number, Values
from jaxpop.jaxprs.callback import called_back, is_staged, is_traced
from jaxpop.jaxprs.implicit import Places, Solved, with_derivatives, without_slopes
from jaxpop.model.base import Model
from jaxpop.model.driven import with_inputs
from jaxpop.model.free_parameters import FreeParameters, Spans
from jaxpop.model.setting import Setting
from jaxpop.placement import on_device
from jaxpop.scans.study import Study

_STEPS = 32


def is_random(model: Model, name: str, params: Values, initial: Values) -> bool:
    """Return whether the model has a random driver that is not held still."""
    held = {name, *as_dict("params", params)}
    drivers = model.drivers if isinstance(model, Model) else {}
    return any(driver._is_random for own, driver in drivers.items() if own not in held)


def stochastic_threshold(
    model: Model,
    name: str,
    span: Span,
    params: Values,
    initial: Values,
    steps: int | None,
    seed: int,
    device: str,
) -> Threshold:
    """Call this inside `host_float64`."""
    on_device(device)
    check_varied(model, name, params)
    span, count = ends(name, span), _STEPS if steps is None else whole_number("steps", steps)
    params, initial = as_dict("params", params), as_dict("initial", initial)
    driven, own = with_inputs(model, params, initial, (name,))
    setting = Setting(driven, own, initial, (name,))
    free = FreeParameters(setting)
    shown = Spans({n: s for n, s in free.shapes.items() if n not in drivers_of(driven)})
    given = dict(zip(free.names, free.numbers(setting.fixed)))
    inputs = tuple(given[each] for each in shown.names)

    def searched(span: tuple[Number, Number], values: Mapping[str, Number]) -> Crossing:
        own = ({n: values.get(n, v) for n, v in each.items()} for each in (params, initial))
        study = Study(model, next(own), next(own), (name,), seed=seed)
        return StochasticSearch(study, shown.names, device).first(
            float(span[0]), float(span[1]), count
        )

    traced = {n: v for n, v in (params | initial).items() if is_traced(v)}
    if not (traced or is_traced(span) or is_staged()):
        found = searched(span, {})
        return _result(model, free.spelt(name), shown, inputs, found, np)

    blank = Crossing.none(model._layout.declared.size, len(shown.names))
    leaves, structure = jax.tree.flatten((span, traced))
    shapes = list(map(jnp.shape, leaves))

    def on_the_host(*columns: np.ndarray) -> Crossing:
        rows = []
        for row in zip(*columns):
            with host_float64():
                try:
                    rows.append(
                        searched(*jax.tree.unflatten(structure, map(np.reshape, row, shapes)))
                    )
                except NoCrossing:
                    rows.append(blank)
        return jax.tree.map(lambda *each: np.stack(each), *rows)

    like = jax.tree.map(lambda each: each[None], blank)
    found = called_back(on_the_host, like, list(map(jnp.ravel, leaves)))
    value = with_derivatives(_unknown, Solved(found.value, found.slopes, None), inputs)
    rest = without_slopes(found._replace(kind=None, value=None), inputs)
    found = rest._replace(kind=found.kind, value=value)
    return _result(model, free.spelt(name), shown, inputs, found, jnp)


def _unknown(_: Solved[jax.Array, None], firsts: Places, lasts: Places) -> jax.Array:
    return jnp.full((len(firsts), len(lasts)), jnp.nan)


def _result(
    model: Model,
    name: str,
    shown: Spans,
    inputs: tuple[Number, ...],
    found: Crossing,
    library: ModuleType,
) -> Threshold:
    values = library.stack([found.value if n == name else v for n, v in zip(shown.names, inputs)])

    def of_others(flat: np.ndarray) -> dict[str, Number]:
        return {each: part for each, part in shown.split(flat).items() if each != name}

    unknown = found.error * np.nan
    return Threshold(
        name=name,
        value=found.value[()],
        kind=Bifurcation(int(found.kind)) if library is np else jnp.asarray(found.kind),
        period=0,
        state={n: part[()] for n, part in model._layout.declared.shown(found.x).items()},
        params=shown.split(values),
        multiplier=unknown + 0j,
        rotation=unknown,
        coefficient=unknown,
        supercritical=False,
        sensitivity=of_others(found.slopes),
        elasticity=of_others(found.slopes * values / found.value),
        error=found.error[()],
        sensitivity_error=of_others(found.slope_errors),
        _family=None,
        _seed=None,
    )
