"""The attractor at one point, or at scattered ones."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.numbers import finite_array
from jaxpop.inputs.types import Derived, Values
from jaxpop.jaxprs.callback import is_traced
from jaxpop.model.base import Model
from jaxpop.model.setting import check_places
from jaxpop.scans.draw_table import DrawsLike
from jaxpop.scans.gradients.request import Gradients
from jaxpop.scans.grid import Grid, Rows
from jaxpop.scans.parameter_draws import take_draws
from jaxpop.scans.running import run
from jaxpop.scans.scan import UNTRACEABLE, scan_of
from jaxpop.scans.study import CriteriaLike, Spectrum, Study
from jaxpop.scans.variables import check_names_unused, rename_reserved_axes


def classify(
    model: Model,
    *,
    params: Values = None,
    initial: Values = None,
    draws: DrawsLike = None,
    criteria: CriteriaLike = None,
    spectrum: Spectrum = None,
    gradients: Gradients = None,
    seed: int = 0,
    progress: bool | None = False,
    device: str = "auto",
    precision: str = "float64",
    kernel: str = "auto",
) -> xr.Dataset:
    """Classify the attractor at scattered points, with the variables and keywords of `scan`.

    1-D arrays in `params` and `initial` are zipped along the dimension `point`; what is an
    array itself takes one more axis, in front. With no arrays the result is a scalar Dataset.
    `draws` adds the dimension `draw`, so that every point is classified with every draw.

    Examples:
        At r = 2.5 the logistic map rests at 1 − 1/r, with the exponent ln |2 − r|:

        >>> point = jp.classify(jp.models.logistic(), params={"r": 2.5})
        >>> print(f"{point.mean_x:.4f} {point.lyapunov:.4f}")
        0.6000 -0.6931
    """
    if is_traced((params, initial)):
        raise TypeError(UNTRACEABLE)
    shapes = FlatSystem(model).model._shapes
    params, initial = as_dict("params", params), as_dict("initial", initial)
    check_places(model, params, initial)
    zipped = take_arrays(params, shapes) | take_arrays(initial, shapes)
    zipped, params = rename_reserved_axes(zipped, params)
    lengths = {name: len(values) for name, values in zipped.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"zipped arrays must have one length, but {listed}; for a grid use jp.scan"
        )
    points = Rows("point", max(lengths.values(), default=1), zipped, zipped)
    drawn, params = take_draws(draws, model, params, initial, zipped)
    grid = Grid({}, rows=[points, *drawn])
    study = Study(model, params, initial, grid.varying, criteria, spectrum, seed)
    check_names_unused(grid.varying, {}, points.dimension)
    job = scan_of(study, grid, gradients, precision)
    result = run(job, progress=progress, device=device, precision=precision, kernel=kernel)
    return result if zipped else result.isel(point=0)


def take_arrays(
    given: dict[str, ArrayLike | Derived], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """Remove, and return, the entries that have one value for each point."""
    taken = {}
    for name in [name for name, value in given.items() if not callable(value)]:
        values, shape = finite_array(f"the value of {name!r}", given[name]), shapes.get(name, ())
        if values.ndim > len(shape):
            if values.shape[1:] != shape:
                wanted = (
                    f"(points, {', '.join(map(str, shape))})"
                    if shape
                    else "(points,); for a grid use jp.scan"
                )
                raise ValueError(f"{name!r} has shape {values.shape}, not {wanted}")
            taken[name] = values
            del given[name]
    return taken
