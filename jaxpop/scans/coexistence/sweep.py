"""A scan in which each point starts where its neighbour ended, there and back."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.types import Axes, Values
from jaxpop.model.base import Model
from jaxpop.scans.coexistence.carrying import carried
from jaxpop.scans.coexistence.sameness import same_attractor
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import Columns, with_refinement
from jaxpop.scans.grid import Grid, Region, chunk_points, chunk_shape, joined_values, point_numbers
from jaxpop.scans.job import Chunks, Job
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.progress import scaled
from jaxpop.scans.running import RunOptions, run
from jaxpop.scans.spectrum import measured_spectrum
from jaxpop.scans.study import CriteriaLike, Spectrum, Study
from jaxpop.scans.variables import (
    Variable,
    check_names_unused,
    columns,
    coordinate,
    describe,
    rename_reserved_axes,
    spectrum_coordinate,
)

_DIRECTIONS = ("forward", "backward")


def sweep(
    model: Model,
    axes: Axes,
    along: str | None = None,
    *,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    spectrum: Spectrum = None,
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Follow the attractor along one axis, from its first value to its last and back again.

    The variables are those of `scan`, with a dimension `direction`. `hysteresis` is true where
    the two directions are on different attractors. What has died out is brought back in small
    numbers at the next point, and after an escape the next point takes the usual start.

    Args:
        along: The axis to sweep. It may be left out if there is only one.

    The other arguments are those of `scan`.

    Examples:
        At beta = 0.3 a 3-cycle and a steady state are both stable:

        >>> model = jp.models.prey_predator(case=3)
        >>> ds = jp.sweep(model, {"beta": [0.28, 0.3, 0.35]})
        >>> ds.hysteresis.values.tolist()
        [True, True, False]
    """
    axes, params = rename_reserved_axes(axes, params)
    grid = Grid(axes, held=model if options.get("store") is None else None)
    if along is None and len(grid.axes) > 1:
        raise ValueError(f"say which axis to sweep along (--along): {', '.join(grid.axes)}")
    along = next(iter(grid.axes)) if along is None else coordinate(along)
    if along not in grid.axes:
        raise ValueError(unknown_name("axis", along, grid.axes, "the sweep"))
    study = Study(model, params, initial, grid.axes, criteria, spectrum, seed)
    if whole_of(along) in model.state:
        raise ValueError(
            f"{along!r} is a start, which a sweep replaces at every point; sweep along a "
            "parameter, or use a scan"
        )
    return run(_Sweep(study, grid, along), **options)


class _Sweep(Job):
    """A chunk holds whole lines. Each is one chain, which turns round at the line's last point."""

    def __init__(self, study: Study, grid: Grid, along: str) -> None:
        self.study, self._grid, self._axis = study, grid, list(grid.axes).index(along)
        variables = describe(study.system, grid.axes, study.spectrum)
        variables = {name: each.along({"direction": 2}) for name, each in variables.items()}
        meaning = "the two directions are on different attractors"
        variables["hysteresis"] = Variable(np.bool_, {"long_name": meaning})
        check_names_unused(grid.axes, variables)
        attrs = study.attributes(axes=list(grid.axes), along=along)
        coords = {**grid.axes, "direction": np.array(_DIRECTIONS)} | spectrum_coordinate(
            study.spectrum
        )
        self.blueprint = Blueprint(grid.sizes, coords, variables, attrs)
        length = grid.sizes[along]
        across = tuple({**grid.sizes, along: 1}.values())
        chunk = list(chunk_shape(across, max(1, chunk_points(study.system) // length)))
        chunk[self._axis] = length
        self.chunk = tuple(chunk)

    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        length = self.chunk[self._axis]
        on_finished = scaled(advance, length, 2 * length - 1)
        backend = engine.backend
        # A chunk for each thread, since one line's prediction is a single thread's work.
        together = max(len(backend.devices), backend.least_batch // math.prod(self.chunk))
        for first in range(0, len(due), together):
            regions = due[first : first + together]
            places = point_numbers(regions)
            lines = [np.moveaxis(each, self._axis, 0).reshape(length, -1) for each in places]
            varying, count = joined_values(self._grid.values, regions)
            there = np.hstack(lines).T
            attempt = functools.partial(self._lines, varying, there, on_finished)
            by_line = with_refinement(self.study, engine, len(there), attempt)
            order = np.argsort(there, axis=None)
            values = {n: v.reshape(count, *v.shape[2:])[order] for n, v in by_line.items()}
            for each in places:
                yield {name: column[each] for name, column in values.items()}

    def _lines(
        self,
        varying: Mapping[str, np.ndarray],
        points: np.ndarray,
        on_finished: Callable[[int], object],
        study: Study,
        engine: Engine,
        lines: np.ndarray,
    ) -> tuple[Columns, np.ndarray]:
        """Return every variable, by line and place, and which lines have a point that failed.

        `points` holds the points' numbers, a line in each row.
        """
        system, chosen, shape = study.system, points[lines].ravel(), points[lines].shape
        count, length = len(chosen), shape[1]
        fresh, thetas = study.points({name: v[chosen] for name, v in varying.items()}, count)
        there = np.arange(count).reshape(shape).T
        route = np.concatenate([there, there[-2::-1]])
        on_finished = on_finished if study is self.study else lambda _: None
        outcomes = carried(engine, fresh[route], thetas[route], on_finished)

        links, visits = np.arange(route.size).reshape(route.shape), np.empty((count, 2), int)
        visits[there, 0], visits[there, 1] = links[:length], links[::-1][:length]
        compared = np.isin(outcomes.result.kind, ATTRACTORS)[visits].all(axis=1)
        compared &= visits[:, 0] != visits[:, 1]
        hysteresis = np.zeros(count, bool)
        forward, backward = map(outcomes.at, visits[compared].T)
        typical = system.space.layout.variable_sizes(fresh[compared])
        hysteresis[compared] = ~same_attractor(engine, forward, backward, typical)
        values = columns(system, outcomes.result, self._grid.axes)
        if study.spectrum:
            batch = fresh[route.ravel()], outcomes.theta
            values |= measured_spectrum(engine, study.spectrum, outcomes.result, *batch)
        values = {name: column[visits] for name, column in values.items()}
        values["hysteresis"] = hysteresis
        by_line = {name: v.reshape(*shape, *v.shape[1:]) for name, v in values.items()}
        return by_line, (by_line["kind"] == Kind.FAILED).any(axis=(1, 2))
