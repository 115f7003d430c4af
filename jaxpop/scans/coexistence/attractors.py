"""The distinct attractors that many starts reach at every point of a grid."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Axes, Values
from jaxpop.model.base import Model, check_is_model
from jaxpop.scans.coexistence.grouping import leaders
from jaxpop.scans.coexistence.outcomes import Outcomes
from jaxpop.scans.coexistence.starts import choose_starts
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import Columns, with_refinement
from jaxpop.scans.grid import Grid, Region, by_region, chunk_points, chunk_shape, joined_values
from jaxpop.scans.job import Chunks, Job
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.progress import scaled
from jaxpop.scans.running import RunOptions, run
from jaxpop.scans.study import CriteriaLike, Study
from jaxpop.scans.variables import (
    Variable,
    check_names_unused,
    columns,
    describe,
    rename_reserved_axes,
)


def attractors(
    model: Model,
    axes: Axes,
    starts: Mapping[str, ArrayLike],
    *,
    samples: int | None = None,
    seed: int | None = None,
    log: bool | Iterable[str] = False,
    max_attractors: int = 8,
    params: Values = None,
    initial: Values = None,
    criteria: CriteriaLike = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Run many starts at every point of a grid, and group them into distinct attractors.

    `count` is their number; extinction is one. Along `attractor` are each one's variables, as in
    a scan, and the `share` of starts that reach it, largest first. Starts that escape or stay
    unresolved are not counted, and follow by kind. Spare places have share 0 and kind 0.

    Args:
        starts: State variable → its starts, as lists or arrays of one length; or each → a tuple
            `(low, high)`, for a box to sample. Other variables start as `initial` says.
        samples: How many starts to take from the box: 64 by default.
        seed: Which scrambled Sobol sequence fills the box, and the draws of any random driver:
            0 by default.
        log: Sample on a logarithmic scale: True for every variable, or their names.
        max_attractors: The most that are described. `count` counts them all.

    The other arguments are those of `scan`.

    Examples:
        At beta = 0.3 a 3-cycle and a steady state are both stable:

        >>> model = jp.models.prey_predator(case=3)
        >>> box = dict.fromkeys(model.state, (0.05, 3))
        >>> ds = jp.attractors(model, {"beta": [0.3, 0.35]}, starts=box)
        >>> ds["count"].values.tolist()
        [2, 1]
    """
    axes, params = rename_reserved_axes(axes, params)
    grid = Grid(axes, held=model if options.get("store") is None else None)
    check_is_model(model)
    study = Study(
        model, params, initial, grid.axes, criteria, seed=(seed or 0) if model.drivers else 0
    )
    tables = choose_starts(model, starts, samples, seed, log)
    for name in tables:
        if name in map(whole_of, (*grid.axes, *(initial or ()))):
            raise ValueError(f"the start of {name!r} is given twice; keep it in `starts` alone")
    most = whole_number("max_attractors", max_attractors)
    return run(_Search(study, grid, tables, most), **options)


class _Search(Job):
    def __init__(self, study: Study, grid: Grid, tables: dict[str, np.ndarray], most: int) -> None:
        self.study, self._grid, self._tables = study, grid, tables
        self._starts = len(next(iter(tables.values())))
        self._places = min(most, self._starts)
        along = {"attractor": self._places}
        variables = {name: v.along(along) for name, v in describe(study.system, grid.axes).items()}
        variables["share"] = Variable(np.float64, {"long_name": "share of the starts"}, along)
        variables["count"] = Variable(np.int32, {"long_name": "distinct attractors"})
        check_names_unused(grid.axes, variables)
        record = {
            "count": self._starts,
            "ranges": {name: [table.min(), table.max()] for name, table in tables.items()},
            "digest": hashlib.sha256(np.hstack(list(tables.values())).tobytes()).hexdigest()[:16],
        }
        attrs = study.attributes(axes=list(grid.axes), starts=record)
        coords = {**grid.axes, "attractor": np.arange(self._places)}
        self.blueprint = Blueprint(grid.sizes, coords, variables, attrs)
        self.chunk = chunk_shape(grid.shape, max(1, chunk_points(study.system) // self._starts))

    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        on_finished = scaled(advance, 1, self._starts)
        together = max(1, engine.backend.least_batch // (math.prod(self.chunk) * self._starts))
        for regions in (due[first : first + together] for first in range(0, len(due), together)):
            varying, points = joined_values(self._grid.values, regions)
            attempt = functools.partial(self._at_points, varying, on_finished)
            yield from by_region(with_refinement(self.study, engine, points, attempt), regions)

    def _at_points(
        self,
        varying: Mapping[str, np.ndarray],
        on_finished: Callable[[int], object],
        study: Study,
        engine: Engine,
        points: np.ndarray,
    ) -> tuple[Columns, np.ndarray]:
        """Return every variable at some points, and at which of them a start has failed."""
        layout, count = study.system.space.layout, len(points)
        # The starts are given with the axes, since other values may be derived from them.
        given = {name: np.repeat(values[points], self._starts) for name, values in varying.items()}
        for name, table in self._tables.items():
            given[name] = np.tile(table, (count, 1)).reshape(-1, *layout.declared.shapes[name])
        starts, thetas = study.points(given, count * self._starts)
        on_finished = on_finished if study is self.study else lambda _: None
        outcomes = Outcomes.of(engine, starts, thetas, on_finished)
        typical = np.median(layout.variable_sizes(starts).reshape(count, self._starts, -1), axis=1)
        has_failed = (outcomes.result.kind == Kind.FAILED).reshape(count, -1).any(axis=1)
        return self._ranked(study, outcomes, leaders(engine, outcomes, typical)), has_failed

    def _ranked(self, study: Study, outcomes: Outcomes, leader: np.ndarray) -> Columns:
        members = np.bincount(leader, minlength=len(leader)).reshape(-1, self._starts)
        counts = (members > 0) & np.isin(outcomes.result.kind, ATTRACTORS).reshape(members.shape)
        order = np.argsort(-members - self._starts * counts, axis=1, kind="stable")
        order = order[:, : self._places] + self._starts * np.arange(len(order))[:, None]
        share = members.ravel()[order] / self._starts
        values = {"share": share, "count": counts.sum(axis=1).astype(np.int32)}
        for name, column in columns(study.system, outcomes.result, self._grid.axes).items():
            values[name] = column[order]
            values[name][share == 0] = self.blueprint.variables[name].fill
        return values
