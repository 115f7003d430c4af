"""The risk that a population falls below a level, at every point of a grid."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Unpack

import jax
import numpy as np
import xarray as xr

from jaxpop.analyses.risk import MARKS, Falls, FirstPassage, Replicates
from jaxpop.inputs.names import as_dict, unknown_name
from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.inputs.types import Axes, Values
from jaxpop.model.base import Model
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import Columns, with_refinement
from jaxpop.scans.grid import Grid, Region, by_region, chunk_points, chunk_shape
from jaxpop.scans.job import Chunks, Job
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.resolution import is_too_coarse_for
from jaxpop.scans.running import RunOptions, run
from jaxpop.scans.study import Study
from jaxpop.scans.variables import Variable, check_names_unused

#: With fewer points than this, each point's replicates are shared among several rows.
_LEAST_ROWS = 64
#: Years are counted in the working precision, and float32 holds whole numbers up to here.
_MOST_YEARS = 2**24
_MOST_IN_A_CHUNK, _FEWEST_CHUNKS = 4096, 8
#: A store marks its finished chunks by a variable of this name.
_ESTIMATED, _FAILED = 1, 2
_KINDS = {
    "long_name": "how the estimate ended",
    "flag_values": [0, _ESTIMATED, _FAILED],
    "flag_meanings": "pending estimated failed",
}
_MEANINGS = {
    "probability": "chance of falling below a level",
    "error_probability": "standard error of the probability",
    "median_time": "median year of the fall, among the replicates that fall",
}


def risk(
    model: Model,
    axes: Axes | None = None,
    *,
    below: Mapping[str, float],
    years: int = 100,
    replicates: int = 1000,
    seed: int = 0,
    params: Values = None,
    initial: Values = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Estimate the chance of falling below a level within so many years, from the start.

    Args:
        axes: As for `scan`. With none, the result is a scalar Dataset.
        below: A variable or an observable → its level. A fall of any one of them counts, at any
            moment of a year. An array counts by its total.
        years: The time in which it may fall.
        replicates: How many runs to make at each point. All points see the same draws.

    The other arguments are those of `scan`.

    Returns:
        `probability`, its standard error `error_probability`, and `median_time`: the whole years
        by which half of the replicates that fall have done so. `kind` is 1, or 2 where the
        model gave NaN and so these are NaN.

    Examples:
        A population that is halved or doubled at random is below its start after one year in half
        of all runs:

        >>> def step(s, p):
        ...     return s.n * jnp.where(p.z < 0, 0.5, 2)
        >>> model = jp.Map(step, state={"n": 100.0}, drivers={"z": jp.Noise()})
        >>> print(f"{jp.risk(model, below={'n': 100}, years=1).probability:.1f}")
        0.5
    """
    years, replicates = whole_number("years", years), whole_number("replicates", replicates)
    if max(years, replicates) > _MOST_YEARS:
        raise ValueError(f"years and replicates may each be up to {_MOST_YEARS:,}; give fewer")
    axes = as_dict("axes", axes)
    grid = Grid(axes, held=model if options.get("store") is None else None) if axes else None
    study = Study(model, params, initial, grid.axes if grid else (), seed=seed)
    if study.system.clock.is_uneven:
        raise TypeError(f"{model.name} is a Flow, which has no years or drivers; use a SeasonalODE")
    levels = _levels(study, below)
    job = _Risk(study, grid, levels, years, replicates)
    result = run(job, **options)
    if job.has_failed:
        failure = study.system.model._explain_failure()
        warnings.warn(f"some probabilities are NaN, since {failure}", stacklevel=2)
    return result if grid else result.isel(point=0)


def _levels(study: Study, below: Mapping[str, float]) -> dict[str, float]:
    quantities, levels = study.system.quantities, as_dict("below", below)
    if not levels:
        raise ValueError(f"below is empty; give a level, as in below={{{quantities[0]!r}: 0.01}}")
    for name in levels:
        if name not in quantities:
            raise ValueError(unknown_name("quantity", name, quantities, study.system.model.name))
    return {name: finite_number(f"the level of {name!r}", v) for name, v in levels.items()}


class _Risk(Job):
    has_failed = False

    def __init__(
        self, study: Study, grid: Grid | None, levels: dict[str, float], years: int, replicates: int
    ) -> None:
        self.study, self._grid, self._levels, self._years = study, grid, levels, years
        self._replicates = replicates if study.system.model._is_random else 1
        axes, sizes = (grid.axes, grid.sizes) if grid else ({}, {"point": 1})
        variables = {n: Variable(np.float64, {"long_name": text}) for n, text in _MEANINGS.items()}
        variables["kind"] = Variable(np.uint8, _KINDS)
        check_names_unused(axes, variables)
        attrs = study.attributes(
            result="risk", axes=list(axes), below=levels, years=years, replicates=replicates
        )
        self.blueprint = Blueprint(sizes, dict(axes), variables, attrs)
        most = min(chunk_points(study.system), _MOST_IN_A_CHUNK)
        points = max(math.prod(sizes.values()) // _FEWEST_CHUNKS, 4 * _LEAST_ROWS)
        self.chunk = chunk_shape(tuple(sizes.values()), min(points, most))

    def contradiction(self, stored: xr.Dataset) -> None:
        return None

    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        for region in due:
            values = self._grid.values(region) if self._grid else {}
            count = len(next(iter(values.values()), [0]))
            attempt = functools.partial(self._attempt, values)
            columns = with_refinement(self.study, engine, count, attempt)
            self.has_failed |= bool((columns["kind"] == _FAILED).any())
            yield from by_region(columns, [region])
            advance(count)

    def _attempt(
        self, varying: Mapping[str, np.ndarray], study: Study, engine: Engine, rows: np.ndarray
    ) -> tuple[Columns, np.ndarray]:
        batch = study.points({name: values[rows] for name, values in varying.items()}, len(rows))
        is_coarse = is_too_coarse_for(engine, batch, years=self._years)
        columns = self._at_points(engine, *batch, is_coarse)
        return columns, columns["kind"] == _FAILED

    def _at_points(
        self, engine: Engine, starts: np.ndarray, thetas: np.ndarray, is_coarse: np.ndarray
    ) -> Columns:
        """Count the falls by some marks in time, and then by closer ones around each median."""
        first_mark, spacing = np.zeros(len(starts)), max(math.ceil(self._years / (MARKS - 1)), 1)
        by_mark, failed = self._falls(engine, starts, thetas, first_mark, spacing)
        fallen = by_mark[:, -1].copy()
        while True:
            median = first_mark + spacing * np.argmax(2 * by_mark >= fallen[:, None], axis=1)
            if spacing == 1:
                break
            first_mark, spacing = np.maximum(median - spacing, 0), math.ceil(spacing / (MARKS - 1))
            if len(rows := np.flatnonzero(fallen)):
                points = starts[rows], thetas[rows], first_mark[rows]
                by_mark[rows] = self._falls(engine, *points, spacing).by_mark
        failed = failed + is_coarse
        probability = np.where(failed > 0, np.nan, fallen / self._replicates)
        return {
            "kind": np.where(failed > 0, _FAILED, _ESTIMATED).astype(np.uint8),
            "probability": probability,
            "error_probability": np.sqrt(probability * (1 - probability) / self._replicates),
            "median_time": np.where(probability > 0, median, np.nan),
        }

    def _falls(
        self,
        engine: Engine,
        starts: np.ndarray,
        thetas: np.ndarray,
        first_mark: np.ndarray,
        spacing: int,
    ) -> Falls[np.ndarray]:
        count, total, system = len(starts), self._replicates, engine.system
        wanted = 1 if count >= _LEAST_ROWS else -(-max(_LEAST_ROWS, engine.backend.tile) // count)
        # A row's years must be a whole number in float32 too.
        each = min(-(-total // wanted), _MOST_YEARS // self._years)
        firsts = np.arange(0, total, each)
        points = np.repeat(np.arange(count), len(firsts))
        starts, thetas, first_mark = map(itemgetter(points), (starts, thetas, first_mark))
        stops, spacings = (np.full(len(points), value, float) for value in (total, spacing))
        rows = Replicates(starts, thetas, np.tile(firsts, count), stops, first_mark, spacings)
        levels = {system.quantities.index(name): level for name, level in self._levels.items()}
        computation = FirstPassage(
            system, levels, self._years, engine.criteria.escape, engine.seed, len(firsts) == 1
        )
        falls = engine.runner.run(computation, each * self._years, rows)
        return jax.tree.map(lambda v: v.reshape(count, len(firsts), *v.shape[1:]).sum(1), falls)
