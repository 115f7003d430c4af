"""Orbits themselves, year by year."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpop.attractor.kinds import Kind
from jaxpop.scans.grid import Grid
from jaxpop.scans.memory import check_fits
from jaxpop.scans.scan import scan
from jaxpop.scans.study import CriteriaLike, Study, Values
from jaxpop.scans.variables import index_dimension
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.model import Model
from jaxpop.systems.values import whole_number

_ESCAPES = (Kind.DIVERGENT, Kind.INFEASIBLE, Kind.FAILED)


def orbit(
    model: Model, steps: int, *, params: Values = None, initial: Values = None, discard: int = 0
) -> xr.Dataset:
    """The state and the observables in `steps` years running, after `discard` years.

    Year 0 is the start. The model runs as written: nothing is held above zero or nudged.
    """
    steps, discard = whole_number("steps", steps), whole_number("discard", discard, least=0)
    study = Study(model, params, initial)
    system = study.system
    if "year" in system.quantities:
        raise ValueError("'year' is the name of an orbit's dimension; rename that variable")
    size = 8 * steps * (system.size + len(system.quantities))
    check_fits(size, f"an orbit of {steps:,} years", "keep fewer, and skip the rest with `discard`")
    (start,), (theta,) = study.points({}, 1)
    with jax.enable_x64(True):
        states, measures = map(np.array, _follow(system, steps, discard, start, theta))
    variables = {
        name: (("year", index_dimension(name))[: values.ndim], values)
        for name, values in system.layout.unflatten(states)._asdict().items()
    }
    for name in model.observables:
        variables[name] = (("year",), measures[:, system.quantities.index(name)])
    attrs = study.attributes()
    del attrs["criteria"]
    return xr.Dataset(variables, {"year": discard + np.arange(steps)}, attrs)


def attractor_samples(
    model: Model,
    axes: Mapping[str, Any],
    *,
    samples: int,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
) -> xr.Dataset:
    """A scan, with each quantity in `samples` further years along `sample`: a diagram's dots."""
    samples = whole_number("samples", samples)
    grid = Grid(axes)
    study = Study(model, params, initial, grid.axes, criteria)
    system = study.system
    size = 8 * grid.size * samples * len(system.quantities)
    check_fits(size, f"{samples:,} samples at {grid.size:,} points", "use fewer of either")
    result = scan(model, axes, params=params, initial=initial, criteria=criteria)
    _, thetas = study.points(grid.values((slice(None),) * len(grid.shape)), grid.size)
    finals = np.hstack([result[f"final_{n}"].values.reshape(grid.size, -1) for n in model.state])
    with jax.enable_x64(True):
        follow = jax.vmap(lambda *point: _follow(system, samples, 0, *point)[1])
        measures = np.array(follow(finals, thetas)).reshape(*grid.shape, samples, -1)
    measures[np.isin(result.kind.values, _ESCAPES)] = np.nan
    dims = (*grid.axes, "sample")
    # The start of a variable may itself be an axis, whose name is then taken.
    names = [f"{name}_sample" if name in grid.axes else name for name in system.quantities]
    return result.assign({name: (dims, measures[..., k]) for k, name in enumerate(names)})


@functools.partial(jax.jit, static_argnums=(0, 1))
def _follow(system: FlatSystem, steps: int, discard: Any, start: Any, theta: Any) -> Any:
    def year(x: jax.Array, _: None) -> Any:
        return system.step(x, theta), (x, system.measure(x, theta))

    x = jax.lax.fori_loop(0, discard, lambda _, x: system.step(x, theta), system.wrapped(start))
    return jax.lax.scan(year, x, length=steps)[1]
