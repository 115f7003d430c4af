"""The attractor at every point of a grid."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.engine.pool import Engine
from jaxpop.scans.grid import Grid, Region, chunk_points, chunk_shape, region_shape
from jaxpop.scans.job import Chunks, Job, RunOptions, run
from jaxpop.scans.memory import Blueprint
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
    **options: Unpack[RunOptions],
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
    blueprint = Blueprint(grid.sizes, grid.axes, variables, study.attributes(axes=list(grid.axes)))
    return run(Scan(study, blueprint, grid.values), **options)


class Scan(Job):
    """Points that do not depend on each other. `values_in` gives the varying names in a region."""

    def __init__(
        self,
        study: Study,
        blueprint: Blueprint,
        values_in: Callable[[Region], Mapping[str, np.ndarray]],
    ) -> None:
        self.study, self.blueprint, self._values_in = study, blueprint, values_in
        self.chunk = chunk_shape(tuple(blueprint.sizes.values()), chunk_points(study.system))

    def compute(
        self, engine: Engine, todo: Sequence[Region], advance: Callable[[Any], Any]
    ) -> Chunks:
        batches = (self.study.points(self._values_in(r), math.prod(region_shape(r))) for r in todo)
        with closing(engine.classify(batches, len(todo), advance)) as results:
            for region, result in zip(todo, results):
                shape, values = region_shape(region), columns(self.study.system, result)
                yield {name: v.reshape(shape + v.shape[1:]) for name, v in values.items()}
