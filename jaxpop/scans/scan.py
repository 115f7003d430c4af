"""The attractor at every point of a grid."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.engine.pool import Engine
from jaxpop.scans.grid import Grid, Region, chunk_points, chunk_shape, region_shape, regions
from jaxpop.scans.memory import Blueprint, InMemory
from jaxpop.scans.progress import progress_bar
from jaxpop.scans.store import OnDisk
from jaxpop.scans.study import CriteriaLike, Study, Values
from jaxpop.scans.variables import check_free, columns, describe
from jaxpop.systems.model import Model


def scan(
    model: Model,
    axes: Mapping[str, Any],
    *,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Classify the attractor at every point of a grid.

    Args:
        model: What to run.
        axes: Name → 1-D values, in the order of the result's dimensions. A name is a parameter,
            a state variable (its start), or a new name that a derived value reads.
        params: Name → a number, or a function of the other parameters and the axes.
        initial: Name → a start: a number, a vector, or a function of the parameters.
        criteria: A `Criteria`, or a dict of the fields to change.
        store: A path to stream the result to, as Zarr. The result is then read lazily.
        overwrite: Replace a jaxpop result at `store`. Nothing else is ever replaced.
        progress: Whether to draw a bar on stderr; by default, only on a terminal.
    """
    grid = Grid(axes)
    study = Study(model, params, initial, grid.axes, criteria)
    variables = describe(study.system)
    check_free(grid.axes, variables)
    engine = Engine(study.system, study.criteria)
    attrs = study.attributes(axes=list(grid.axes), device=engine.backend.describe())
    blueprint = Blueprint(dict(zip(grid.axes, grid.shape)), grid.axes, variables, attrs)
    chunk = chunk_shape(grid.shape, chunk_points(study.system))
    target = InMemory(blueprint) if store is None else OnDisk(store, blueprint, chunk, overwrite)
    fill(target, study, engine, list(regions(grid.shape, chunk)), grid.values, progress)
    return target.dataset()


def fill(
    target: InMemory | OnDisk,
    study: Study,
    engine: Engine,
    todo: Sequence[Region],
    values_in: Callable[[Region], Mapping[str, np.ndarray]],
    progress: bool | None,
) -> None:
    """Compute the regions, and write each as soon as it is whole."""
    counts = [math.prod(region_shape(region)) for region in todo]
    batches = (study.points(values_in(region), count) for region, count in zip(todo, counts))
    with (
        progress_bar(sum(counts), progress) as advance,
        closing(engine.classify(batches, len(todo), advance)) as results,
    ):
        for region, result in zip(todo, results):
            shape, values = region_shape(region), columns(study.system, result)
            target.write(region, {n: v.reshape(shape + v.shape[1:]) for n, v in values.items()})
