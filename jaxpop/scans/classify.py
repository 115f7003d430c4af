"""The attractor at one point, or at scattered ones."""

from typing import Any

import numpy as np
import xarray as xr

from jaxpop.engine.pool import Engine
from jaxpop.scans.grid import chunk_points, regions
from jaxpop.scans.memory import Blueprint, InMemory
from jaxpop.scans.scan import fill
from jaxpop.scans.study import CriteriaLike, Study, Values
from jaxpop.scans.variables import check_free, describe, index_dimension
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.model import Model
from jaxpop.systems.names import as_dict
from jaxpop.systems.setting import check_places
from jaxpop.systems.values import finite_array


def classify(
    model: Model,
    *,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    progress: bool | None = False,
) -> xr.Dataset:
    """Classify the attractor at scattered points, with the variables and keywords of `scan`.

    1-D arrays in `params` and `initial` are zipped along the dimension `point`; a vector
    variable's starts are the rows of a 2-D array. With no arrays the result is a scalar Dataset.
    """
    shapes = FlatSystem(model).layout.shapes
    params, initial = as_dict("params", params), as_dict("initial", initial)
    check_places(model, params, initial)
    zipped = _take_arrays(params, shapes) | _take_arrays(initial, shapes)
    lengths = {name: len(values) for name, values in zipped.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"zipped arrays must have one length, but {listed}; for a grid use jp.scan"
        )
    count = max(lengths.values(), default=1)

    study = Study(model, params, initial, zipped, criteria)
    variables = describe(study.system)
    check_free(zipped, variables, "point")
    engine = Engine(study.system, study.criteria)
    coords = {n: (("point", index_dimension(n))[: v.ndim], v) for n, v in zipped.items()}
    attrs = study.attributes(axes=[], device=engine.backend.describe())
    target = InMemory(Blueprint({"point": count}, coords, variables, attrs))
    todo = list(regions((count,), (chunk_points(study.system),)))
    fill(
        target, study, engine, todo, lambda part: {n: v[part] for n, v in zipped.items()}, progress
    )
    return target.dataset() if zipped else target.dataset().isel(point=0)


def _take_arrays(given: dict[str, Any], shapes: dict[str, Any]) -> dict[str, np.ndarray]:
    """Remove, and return, the entries that have one value for each point."""
    taken = {}
    for name in [name for name, value in given.items() if not callable(value)]:
        values, shape = finite_array(f"the value of {name!r}", given[name]), shapes.get(name, ())
        if values.ndim > len(shape):
            if values.shape[1:] != shape:
                wanted = f"(points, {shape[0]})" if shape else "(points,); for a grid use jp.scan"
                raise ValueError(f"{name!r} has shape {values.shape}, not {wanted}")
            taken[name] = values
            del given[name]
    return taken
