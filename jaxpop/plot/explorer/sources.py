"""Where pictures and orbits come from: a model, or a stored scan alone."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.bifurcation.atlas.boundaries import boundaries
from jaxpop.bifurcation.atlas.picture import thinned
from jaxpop.plot.explorer.view import View, Window
from jaxpop.plot.raster import side
from jaxpop.scans.classify import classify
from jaxpop.scans.engine import Engine
from jaxpop.scans.grid import Grid, Region
from jaxpop.scans.job import Chunks
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.orbit import orbit
from jaxpop.scans.running import run
from jaxpop.scans.scan import Scan, scan
from jaxpop.scans.study import Study
from jaxpop.scans.variables import check_names_unused, describe

_COARSEST, _FINEST = 32, 1024  # cells along an axis
_SEEDING = 128  # the same, for the scan that finds the boundaries
#: Years of an orbit. One number serves all points, so that it is compiled once.
_YEARS, _COSTLY_YEARS, _MOMENTS = 2048, 256, 32
_MOMENTS_OF_A_LOOP = 256
_SETTLED = (*ATTRACTORS[1:], Kind.UNRESOLVED)


class Probe(NamedTuple):
    point: xr.Dataset
    yearly: xr.Dataset
    #: The same years with their seasons, if the model has any.
    seasonal: xr.Dataset | None
    #: Whether the orbit goes on from the attractor. Otherwise it shows the way from the start.
    is_settled: bool
    #: What shows the attractor: a flow's whole path, and otherwise the years.
    portrait: xr.Dataset


class Live:
    """A study over two axes, which can be scanned in any window."""

    def __init__(self, study: Study, axes: Mapping[str, np.ndarray]) -> None:
        self._study, self._axes = study, axes
        self._variables = describe(study.system)
        check_names_unused(axes, self._variables)
        self._attrs = study.attributes(axes=list(axes))
        self._sides = [side(name, values) for name, values in axes.items()]
        self.window: Window = tuple((float(s.edges[0]), float(s.edges[-1])) for s in self._sides)

    def views(self, window: Window, cells_shown: int, stop: threading.Event) -> Iterator[View]:
        """Yield ever finer pictures, skipping drafts no finer than what is shown."""
        levels = [[min(max(len(values), 2), _FINEST) for values in self._axes.values()]]
        while max(levels[0]) > _COARSEST:
            levels.insert(0, [min(n, max(-(-n // 2), _COARSEST // 2)) for n in levels[0]])
        for counts in levels:
            if max(counts) > cells_shown or counts is levels[-1]:
                yield self._scan(self._grid(window, counts), stop)

    def boundaries(self, ds: xr.Dataset | None) -> xr.Dataset:
        """Find the boundaries of a stored scan, or else of a coarse one of the whole window."""
        model, params, initial = self._study.as_given()
        if ds is None:
            axes = {name: values[thinned(values, _SEEDING)] for name, values in self._axes.items()}
            ds = scan(
                model,
                axes,
                params=params,
                initial=initial,
                criteria=self._study.criteria,
                progress=False,
            )
        return boundaries(model, ds, params=params, initial=initial)

    def probe(self, place: Mapping[str, float]) -> Probe:
        system, seed = self._study.system, self._study.seed
        (start,), (theta,) = self._study.points({n: np.array([v]) for n, v in place.items()}, 1)
        values = system.model._parameter_layout.unflatten(theta)._asdict()
        model, params, _ = self._study.as_given(values)
        initial = system.space.layout.shown(start)
        point = classify(
            model, params=params, initial=initial, criteria=self._study.criteria, seed=seed
        )
        is_settled = int(point["kind"]) in _SETTLED
        # A result holds no history, so such an orbit takes the same years again.
        skipped = int(point["steps"]) * (is_settled and bool(system.space.layout.nodes))
        if is_settled and not skipped:
            for name in model.state:
                final = point[f"final_{name}"].values
                # Rounding may leave a population just below zero, where no orbit may start.
                initial[name] = np.maximum(final, 0) if name in model.populations else final
        if not (system.is_continuous or model._seasons > 1):
            yearly = orbit(model, _YEARS, params=params, initial=initial, seed=seed)
            return Probe(point, yearly, None, is_settled, yearly)
        moments = _MOMENTS_OF_A_LOOP if system.clock.is_uneven else _MOMENTS
        seasonal = orbit(
            model,
            _COSTLY_YEARS,
            within=moments,
            discard=skipped,
            params=params,
            initial=initial,
            seed=seed,
        )
        firsts = np.unique(seasonal["year"], return_index=True)[1]
        yearly = seasonal.isel(time=firsts).swap_dims(time="year").drop_vars("time")
        is_curve = system.clock.cycle_dimension and len(model.state) > 1
        return Probe(point, yearly, seasonal, is_settled, seasonal if is_curve else yearly)

    def _grid(self, window: Window, counts: Sequence[int]) -> Grid:
        axes = {}
        for each, ends, own, count in zip(self._sides, window, self.window, counts):
            space = np.geomspace if each.scale == "log" else np.linspace
            is_as_given = ends == own and count == len(each.values)
            axes[str(each.name)] = each.values if is_as_given else space(*ends, 2 * count + 1)[1::2]
            if len(np.unique(axes[str(each.name)])) < count:
                raise ValueError(f"float64 has no finer values of {each.name}; zoom out")
        return Grid(axes)

    def _scan(self, grid: Grid, stop: threading.Event) -> View:
        blueprint = Blueprint(grid.sizes, grid.axes, self._variables, self._attrs)
        job = _Stoppable(self._study, blueprint, grid.values)
        job.stop = stop
        return View(run(job, progress=False))


class _Stoppable(Scan):
    stop: threading.Event

    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        def check(finished: int) -> None:
            if self.stop.is_set():
                raise CancelledError

        return super().compute(engine, due, check)


class Recorded:
    """A stored scan without its model. Zooming reads cells that a picture of it all leaves out."""

    def __init__(self, ds: xr.Dataset, names: Sequence[str]) -> None:
        self._ds, self._names = ds, names

    def views(self, window: Window, cells_shown: int, stop: threading.Event) -> Iterator[View]:
        picks = {}
        for name, (low, high) in zip(self._names, window):
            values = self._ds[name].values
            order = np.argsort(values)
            first, last = np.searchsorted(values[order], [low, high])
            # Neighbours outside the window fill its rim.
            picks[name] = order[max(first - 2, 0) : last + 2]
        yield View(self._ds.isel(picks))
