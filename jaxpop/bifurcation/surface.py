"""A threshold at every point of a grid."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.failures import EQUILIBRIUM_INSTEAD
from jaxpop.bifurcation.families import Families, Origins, cpu_engine, families_of, period_of
from jaxpop.bifurcation.found import FoundThresholds
from jaxpop.bifurcation.kinds import FLAGS, Bifurcation, Outcome
from jaxpop.bifurcation.numerics.batches import copied, put, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import Span, check_varied, ends, host_float64, step_count
from jaxpop.bifurcation.search import hopf_range, search
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.entries import entry_in, entry_names
from jaxpop.inputs.types import Axes, Values
from jaxpop.jaxprs.callback import is_traced
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.repeating import over_whole_repeats
from jaxpop.runtime.backend import usable_cores
from jaxpop.runtime.threads import Threads
from jaxpop.scans.draw_table import DrawsLike
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import Columns, with_refinement
from jaxpop.scans.grid import Grid, Region, chunk_shape, region_shape
from jaxpop.scans.job import Chunks, Job
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.parameter_draws import attributes_of, take_draws
from jaxpop.scans.reproduction import described, spread, thinned, values_at
from jaxpop.scans.resolution import precise
from jaxpop.scans.running import RunOptions, run
from jaxpop.scans.study import Study
from jaxpop.scans.variables import (
    Variable,
    check_names_unused,
    index_dimensions,
    rename_reserved_axes,
)

_STEPS = 16
#: Operations in a year of all a chunk's points, so that it takes seconds.
_CHUNK_WORK = 2**21
#: So many stored thresholds are found again to check a model. They must agree to this many of the
#: solver's tolerances, or of the finest, as a share of the range.
_MOST_CHECKED, _AGREEMENT, _FINEST = 16, 1e3, 1e-10
_OUTCOMES = {
    "flag_values": [int(each) for each in Outcome if each <= Outcome.TOO_COARSE],
    "flag_meanings": "pending found no_stable_cycle stays_stable negative unbounded lost unsolved "
    "shrunk too_coarse",
}


def thresholds(
    model: Model,
    name: str,
    span: Span,
    axes: Axes | None = None,
    *,
    params: Values = None,
    initial: Values = None,
    draws: DrawsLike = None,
    period: int | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Run `jp.threshold` at every point of a grid, with its sensitivities and elasticities.

    Args:
        axes: The other parameters that vary, as in `jp.scan`. With draws there need be none.
        draws: A sample of values, such as a posterior's, for a last dimension `draw`; likewise.
        steps: The fewest continuation steps across the range: 16, or 12 if a year is costly.
            A window of instability that is narrower than a step is found only if it disturbs the
            multipliers beside it.
        options: `store`, `overwrite`, `shard`, `executor`, `device` and `progress`; see `jp.scan`.

    The other arguments are those of `jp.threshold`.

    Returns:
        A Dataset on the grid, with `value`; `kind`, a `jp.Bifurcation`; `rotation`, or a flow's
        `frequency` too; `coefficient`; `supercritical`; and `sensitivity_<name>` and
        `elasticity_<name>` for every other free parameter. Where there is no threshold the numbers
        are NaN, `kind` is `NONE`, and `outcome` says why.

    Examples:
        >>> model = jp.models.consumer_resource()
        >>> ds = jp.thresholds(model, "theta", (10, 30), {"delta": [0.4, 0.5]})
        >>> ds.value.values.round(2).tolist()
        [20.17, 16.02]
    """
    if is_traced((span, params, initial)):
        raise TypeError("a surface cannot be traced; use jp.threshold under jit, vmap or grad")
    for option in ("precision", "kernel"):
        if option in options:
            raise TypeError(f"thresholds are found in float64, and have no {option}; leave it out")
    check_is_model(model)
    check_varied(model, name, params)
    axes, params = rename_reserved_axes({} if axes is None else axes, params)
    drawn, params = take_draws(draws, model, params, initial, (*axes, name))
    grid, span = Grid(axes, rows=drawn), ends(name, span)
    if name in grid.axes:
        raise ValueError(f"{name!r} is given twice, as a range and as an axis; remove one of them")
    model, params = over_whole_repeats(model, params, initial, (*grid.varying, name))
    asks_for_loops, period = period == 1, period_of(FlatSystem(model), period)
    study = precise(Study(model, params, initial, (*grid.varying, name)))
    with host_float64():
        job = _Surface(study, grid, name, span, period, steps)
    # A search is steered from the host, so it takes a GPU only if that is asked for.
    options["device"] = "cpu" if options.get("device") in (None, "auto") else options["device"]
    # Its numerics are JAX's there, which the kernels for CUDA and OpenCL do not run.
    if options["device"] == "gpu":
        options["kernel"] = "xla"
    surface = run(job, **options)
    if asks_for_loops and job.met_equilibria:
        warnings.warn(EQUILIBRIUM_INSTEAD, stacklevel=2)
    return surface


class _Surface(Job):
    #: Whether the orbit of a flow has reached no limit cycle at some point.
    met_equilibria = False

    def __init__(
        self, study: Study, grid: Grid, name: str, span: Span, period: int, steps: int | None
    ) -> None:
        families = families_of(FlatSystem(study.system.model).compact(), study.setting)
        family = families.of_years
        self.study, self._grid, self._name = study, grid, name
        self._span, self._period = np.array(span), period
        self._steps = step_count(family, steps, _STEPS)
        variables = {
            "value": Variable(np.float64, {"long_name": f"threshold of {name}"}),
            "kind": Variable(np.uint8, {"long_name": "kind of bifurcation", **FLAGS}),
            "outcome": Variable(np.uint8, {"long_name": "how the search ended", **_OUTCOMES}),
            "rotation": Variable(np.float64, {"long_name": "turns of the critical multiplier"}),
            "coefficient": Variable(np.float64, {"long_name": "normal form coefficient"}),
            "supercritical": Variable(np.bool_, {"long_name": "an attractor grows continuously"}),
        }
        for own, long_name in families.own_variables:
            variables[own] = Variable(np.float64, {"long_name": long_name})
        for other, shape in family.free.shapes.items():
            along = dict(zip(index_dimensions(other, len(shape)), shape))
            for what in ("sensitivity", "elasticity") * (other != name):
                meaning = {"long_name": f"{what} of the threshold to {other}"}
                variables[f"{what}_{other}"] = Variable(np.float64, meaning, along)
        check_names_unused(grid.coords, variables)
        record = {
            "name": name,
            "span": self._span.tolist(),
            "period": period * study.system.model._years,
            "steps": self._steps,
        }
        attrs = attributes_of(study, grid, result="thresholds", threshold=record)
        self.blueprint = Blueprint(grid.sizes, grid.coords, variables, attrs)
        points = np.clip(
            _CHUNK_WORK // (study.system.traced.cost * max(1, family.size // 2)), 8, 4096
        )
        self.chunk = chunk_shape(grid.shape, int(points))

    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        is_gpu, known = engine.backend.platform == "gpu", dict[int, Families]()

        def families_for(study: Study) -> Families:
            if (size := study.system.size) not in known:
                system = FlatSystem(study.system.model).compact()
                known[size] = families_of(system, study.setting, is_gpu)
                known[size].of_years  # noqa: B018
            return known[size]

        def attempt(
            varying: Mapping[str, np.ndarray], study: Study, engine: Engine, rows: np.ndarray
        ) -> tuple[Columns, np.ndarray]:
            chosen = {name: values[rows] for name, values in varying.items()}
            columns = self._columns(study, engine, families_for(study), chosen, len(rows))
            return columns, columns["outcome"] == Outcome.TOO_COARSE

        with host_float64():
            families_for(self.study)

        def computed(region: Region) -> dict[str, np.ndarray]:
            count, varying = math.prod(region_shape(region)), self._grid.values(region)
            with host_float64():
                columns = with_refinement(self.study, engine, count, partial(attempt, varying))
            return {n: v.reshape(*region_shape(region), *v.shape[1:]) for n, v in columns.items()}

        # NumPy and the kernels work without the GIL, so chunks gain from threads.
        ahead = 2 * usable_cores()
        with Threads(usable_cores()) as threads:
            running = deque(threads.submit(computed, region) for region in due[:ahead])
            for place, region in enumerate(due):
                running.extend(threads.submit(computed, r) for r in due[place + ahead :][:1])
                columns = running.popleft().result()
                advance(math.prod(region_shape(region)))
                yield columns

    def contradiction(self, stored: xr.Dataset) -> str | None:
        stored, axes = thinned(stored), list(self._grid.axes)
        if not (points := spread(stored["value"].notnull(), _MOST_CHECKED)):
            return None
        there = values_at(stored, points)
        places = [[np.argmin(np.abs(self._grid.axes[n] - v)) for v in there[n]] for n in axes]
        regions = [tuple(slice(k, k + 1) for k in place) for place in zip(*places)]
        engine = cpu_engine(self.study)
        value = np.array([v["value"].item() for v in self.compute(engine, regions, lambda _: None)])
        # A finer search may find an earlier threshold at a few points.
        allowed = _AGREEMENT * max(self.study.system.noise, _FINEST) * np.ptp(self._span)
        differs = ~(np.abs(value - there["value"]) <= allowed)
        if differs.mean() <= 1 / 4:
            return None
        return described("value", int(np.argmax(differs)), there, {"value": value}, axes)

    def _columns(
        self,
        study: Study,
        engine: Engine,
        families: Families,
        varying: dict[str, np.ndarray],
        count: int,
    ) -> Columns:
        family = families.of_years
        start, stop = (np.full(count, end) for end in self._span)
        x, thetas = study.points(varying | {self._name: start}, count)
        others = self._others(family, varying, count)
        axis = np.tile(family.axis(family.free.spelt(self._name)), (count, 1))
        counts = (np.full(count, each) for each in (self._period or 1, self._steps))
        path = ParameterPath(others, axis, start, stop, *counts)
        origins = families.origins(engine, x, thetas, self._period)
        sizes = np.maximum(1e-2 * family.sizes(x), origins.amplitude)
        found = self._searched(families, path, origins, sizes, varying)
        if study.system.model._resolution and len(rows := np.flatnonzero(origins.has_failed)):
            put(found, rows, FoundThresholds.none(family, take(path, rows)))
            found.outcome[rows] = Outcome.TOO_COARSE
        numbers = found.numbers
        columns = {**numbers._asdict(), **found._asdict()}
        for what, slopes in (
            ("sensitivity", numbers.value_slopes),
            ("elasticity", numbers.elasticities),
        ):
            columns |= {f"{what}_{name}": part for name, part in family.free.split(slopes).items()}
        return {name: columns[name].astype(v.dtype) for name, v in self.blueprint.variables.items()}

    def _others(self, family: Family, varying: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Return rows of the free parameters, with 0 for the one that moves."""
        free, fixed = family.free, self.study.setting.fixed
        others = np.tile(np.array(free.numbers(fixed), float), (count, 1))
        given = {n: np.full(count, v) for n, v in fixed.items() if entry_in(n)}
        given |= {**varying, self._name: np.zeros(count)}
        # An entry that is given on its own takes the place of its array's.
        for name in sorted(given, key=lambda name: entry_in(name) is not None):
            entries = entry_names(free.spelt(name), free.shapes.get(name, ()))
            others[:, list(map(family.names.index, entries))] = given[name].reshape(count, -1)
        return others

    def _searched(
        self,
        families: Families,
        path: ParameterPath,
        origins: Origins,
        sizes: np.ndarray,
        varying: Mapping[str, np.ndarray],
    ) -> FoundThresholds:
        """Follow at each point the cycle, or the equilibrium, that its orbit reaches."""
        x, is_cycle, _, section_entry, _ = copied(origins)
        found, nothing = (FoundThresholds.none(families.of_years, path) for _ in range(2))

        def search_rows(rows: np.ndarray, is_cycle: bool) -> np.ndarray:
            at = {name: column[rows[0]] for name, column in varying.items()}
            family = families.through(at | {self._name: path.start[rows[0]]}, x[rows[0]], is_cycle)
            _, ended, part, _ = search(family, *take((path, x, sizes), rows))
            part.numbers.rotation[:] = family.reported_multiplier(part.numbers.rotation)
            put(found, rows, part)
            return ended.point.position

        self.met_equilibria |= not is_cycle.all()
        has_shrunk = np.zeros(len(x), bool)
        for entry in np.unique(section_entry[is_cycle]):
            rows = np.flatnonzero(is_cycle & (section_entry == entry))
            places = search_rows(rows, is_cycle=True)
            # A limit cycle ends at a Hopf point, which is found from its other side.
            rows, places = take((rows, places), found.outcome[rows] == Outcome.SHRUNK)
            path.start[rows], path.stop[rows] = hopf_range(path.start[rows], places[:, -1])
            x[rows], path.period[rows], has_shrunk[rows] = places[:, :-1], 1, True
        if len(rows := np.flatnonzero(~is_cycle | has_shrunk)):
            search_rows(rows, is_cycle=False)
        rows = np.flatnonzero(has_shrunk & (found.kind != Bifurcation.HOPF))
        put(found, rows, take(nothing, rows))
        found.outcome[rows] = Outcome.SHRUNK
        return found
