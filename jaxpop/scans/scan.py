"""The attractor at every point of a grid."""

import functools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.kinds import Kind
from jaxpop.inputs.types import Axes, Values
from jaxpop.jaxprs.callback import is_traced
from jaxpop.model.base import Model
from jaxpop.scans.draw_table import DrawsLike
from jaxpop.scans.engine import Batch, Engine
from jaxpop.scans.engines import Columns, refined
from jaxpop.scans.gradients.measuring import measured_gradients
from jaxpop.scans.gradients.request import GradientRequest, Gradients
from jaxpop.scans.gradients.variables import PARAMETER, describe_gradients, gradient_columns
from jaxpop.scans.grid import Grid, Region, by_region, chunk_points, chunk_shape, joined_values
from jaxpop.scans.job import Chunks, Job
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.parameter_draws import attributes_of, take_draws
from jaxpop.scans.running import RunOptions, run
from jaxpop.scans.spectrum import measured_spectrum
from jaxpop.scans.study import CriteriaLike, Spectrum, Study
from jaxpop.scans.variables import (
    check_names_unused,
    columns,
    describe,
    rename_reserved_axes,
    spectrum_coordinate,
)

UNTRACEABLE = (
    "a Dataset cannot be made under jit, vmap or grad; use jp.long_run there, or ask for "
    "derivatives with gradients=..."
)
_FEWEST_CHUNKS, _SMALLEST_CUT = 8, 512


def scan(
    model: Model,
    axes: Axes,
    *,
    params: Values = None,
    initial: Values = None,
    draws: DrawsLike = None,
    criteria: CriteriaLike = None,
    spectrum: Spectrum = None,
    gradients: Gradients = None,
    seed: int = 0,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Classify the attractor at every point of a grid.

    Args:
        model: What to run.
        axes: Name → 1-D values, in the order of the result's dimensions. A name is a parameter,
            a state variable (its start), an entry of either such as "A[0,1]", or a new name that
            a derived value reads.
        params: Name → a number, an array, or a function of the other parameters and the axes.
        initial: Name → a start: a number, an array, or a function of the parameters.
        draws: A sample of values, such as a posterior's, for a last dimension `draw`: a DataFrame,
            a dict of arrays, or a Dataset with `chain` and `draw`. Columns are named like axes,
            and any others are left out with a warning. With draws, `axes` may be empty.
        criteria: A `Criteria`, or a dict of the fields to change.
        spectrum: How many Lyapunov exponents to add as `exponents`, or "all". The Kaplan–Yorke
            `dimension` comes with them.
        gradients: Names of parameters, or "all". Each mean, gain and exponent, and `rotation`, then
            has a `gradient_<variable>` along `parameter`. It is NaN on chaos, and where it has not
            converged.
        seed: Chooses the draws of random drivers. All points see the same ones.
        options: Where and how to run: the keywords below.

    Keyword Args:
        store (str | Path | Store): A path, fsspec URL or Zarr store to stream the result to; it is
            then read lazily. If that holds part of the same scan, only the rest is computed.
        overwrite (bool): Replace a jaxpop result at `store`. Nothing else is ever replaced.
        shard (tuple | str): `(i, n)` or `"i/n"`, with i from 0: compute only that share of `store`.
        executor (Client): A `dask.distributed.Client`, whose workers compute and write the chunks.
        device (str): "auto" (every GPU of the machine, or else the CPU), "cpu" or "gpu".
        precision (str): "float64", or "float32" with coarser criteria and more errors.
        kernel (str): "auto"; or force "llvm" (the CPU's default), "cuda" (NVIDIA's), "opencl"
            (other GPUs', and a CPU driver's such as PoCL) or "xla" (for what those lack).
        progress (bool): Whether to draw a bar on stderr; by default, only on a terminal.

    Examples:
        The logistic map doubles its period at r = 3 and at r = 1 + √6:

        >>> ds = jp.scan(jp.models.logistic(), {"r": [2.8, 3.2, 3.5]})
        >>> ds.period.values.tolist()
        [1, 2, 4]
    """
    if is_traced((axes, params, initial)):
        raise TypeError(UNTRACEABLE)
    axes, params = rename_reserved_axes(axes, params)
    drawn, params = take_draws(draws, model, params, initial, axes)
    grid = Grid(axes, held=model if options.get("store") is None else None, rows=drawn)
    study = Study(model, params, initial, grid.varying, criteria, spectrum, seed)
    return run(scan_of(study, grid, gradients, options.get("precision")), **options)


def scan_of(study: Study, grid: Grid, gradients: Gradients, precision: str | None) -> "Scan":
    """Return the job that classifies every point of a grid."""
    variables = describe(study.system, grid.coords, study.spectrum)
    coords = {**grid.coords, **spectrum_coordinate(study.spectrum)}
    request, record = None, {}
    if gradients is not None:
        if precision == "float32":
            raise ValueError("gradients need float64; leave out the precision")
        request = GradientRequest(study, gradients)
        variables |= describe_gradients(study.system, variables, len(request.names))
        coords[PARAMETER], record["gradients"] = np.array(request.names), request.names
    check_names_unused(grid.coords, variables)
    blueprint = Blueprint(grid.sizes, coords, variables, attributes_of(study, grid, **record))
    return Scan(study, blueprint, grid.values, request)


class Scan(Job):
    """Points that do not depend on each other. `values_in` gives the varying names in a region."""

    def __init__(
        self,
        study: Study,
        blueprint: Blueprint,
        values_in: Callable[[Region], Mapping[str, np.ndarray]],
        request: GradientRequest | None = None,
    ) -> None:
        self._request = request
        self.study, self.blueprint, self._values_in = study, blueprint, values_in
        shape = tuple(blueprint.sizes.values())
        # Even a small grid is cut up, so that shards and workers can share it.
        points = max(math.prod(shape) // _FEWEST_CHUNKS, _SMALLEST_CUT)
        self.chunk = chunk_shape(shape, min(points, chunk_points(study.system)))

    def chunk_in_memory(self, least_batch: int) -> tuple[int, ...]:
        # With one batch, the device would be idle while its chunks were copied into place.
        shape = tuple(self.blueprint.sizes.values())
        return shape if math.prod(shape) <= least_batch else self.chunk

    def compute(
        self, engine: Engine, due: Sequence[Region], advance: Callable[[int], object]
    ) -> Chunks:
        # Chunks run together until there are points enough to keep the tiles full.
        points = max(chunk_points(self.study.system), engine.backend.least_batch)
        together = max(1, points // math.prod(self.chunk))
        firsts = range(0, len(due), together)

        def varying(first: int) -> tuple[dict[str, np.ndarray], int]:
            return joined_values(self._values_in, due[first : first + together])

        under_way: deque[Batch] = deque()

        def batch(first: int) -> Batch:
            under_way.append(self.study.points(*varying(first)))
            return under_way[-1]

        with closing(engine.classify(map(batch, firsts), len(firsts), advance)) as results:
            for first, result in zip(firsts, results):
                values, has_failed = self._columns(
                    self.study,
                    engine,
                    result,
                    under_way.popleft(),
                    functools.partial(varying, first),
                )
                if self.study.system.model._resolution:
                    again = functools.partial(self._again, varying(first)[0])
                    values = refined(self.study, engine, values, has_failed, again)
                yield from by_region(values, due[first : first + together])

    def _again(
        self, varying: Mapping[str, np.ndarray], study: Study, engine: Engine, rows: np.ndarray
    ) -> tuple[Columns, np.ndarray]:
        chosen = {name: values[rows] for name, values in varying.items()}, len(rows)
        batch = study.points(*chosen)
        return self._columns(study, engine, engine.classified(*batch), batch, lambda: chosen)

    def _columns(
        self,
        study: Study,
        engine: Engine,
        result: Result[np.ndarray],
        batch: Batch,
        varying: Callable[[], tuple[dict[str, np.ndarray], int]],
    ) -> tuple[Columns, np.ndarray]:
        """Return every variable of these points, and which of them have failed."""
        values = columns(study.system, result, self.blueprint.coords)
        if study.spectrum:
            values |= measured_spectrum(engine, study.spectrum, result, *batch)
        if request := self._request:
            request = request if study is self.study else GradientRequest(study, request.names)
            directions = request.directions(*varying())
            found = measured_gradients(engine, request.varied, directions, result, batch)
            values |= gradient_columns(study.system, result, found)
        return values, result.kind == Kind.FAILED
