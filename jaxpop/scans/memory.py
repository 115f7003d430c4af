"""A result that is held in memory while it is computed."""

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpop.runtime.pages import map_pages
from jaxpop.scans.grid import Region, Regions
from jaxpop.scans.limits import STREAM, check_fits
from jaxpop.scans.variables import Variable


class Blueprint(NamedTuple):
    """All of a result but its values."""

    sizes: Mapping[str, int]
    coords: Mapping[str, Any]
    variables: Mapping[str, Variable]
    attrs: Mapping[str, object]

    def dimensions(self, name: str) -> dict[str, int]:
        return {**self.sizes, **self.variables[name].extra}

    def for_store_with(self, names: Container[str]) -> "Blueprint":
        """Return the same without the optional variables that are not among these."""
        kept = {n: v for n, v in self.variables.items() if n in names or not v.is_optional}
        return self._replace(variables=kept)

    @property
    def nbytes(self) -> int:
        return sum(
            math.prod(self.dimensions(name).values()) * np.dtype(variable.dtype).itemsize
            for name, variable in self.variables.items()
        )


class InMemory:
    """Either every chunk is written or there is no result. A sole chunk is kept without a copy."""

    def __init__(self, blueprint: Blueprint, chunks: int) -> None:
        points = math.prod(blueprint.sizes.values())
        check_fits(blueprint.nbytes, f"the result for {points:,} points", STREAM)
        self._blueprint, self._is_one_chunk = blueprint, chunks == 1
        self._arrays = {
            name: np.empty(tuple(blueprint.dimensions(name).values()), variable.dtype)
            for name, variable in blueprint.variables.items()
        }
        self._wait_for_pages = map_pages(() if self._is_one_chunk else self._arrays.values())

    def missing(self, regions: Regions) -> Regions:
        return regions

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        self._wait_for_pages()
        for name, array in self._arrays.items():
            if self._is_one_chunk:
                self._arrays[name] = np.require(values[name], array.dtype, ("C", "W"))
            else:
                array[region] = values[name]

    def dataset(self, regions: Regions) -> xr.Dataset:
        plan = self._blueprint
        variables = {
            name: _variable(tuple(plan.dimensions(name)), array, plan.variables[name].attrs)
            for name, array in self._arrays.items()
        }
        coords = {
            n: _variable(*c if isinstance(c, tuple) else (n, c)) for n, c in plan.coords.items()
        }
        return xr.Dataset(variables, coords, plan.attrs)


def _variable(
    dimensions: str | tuple[str, ...], values: np.ndarray, attrs: Mapping[str, object] | None = None
) -> xr.Variable:
    # Asking what kind of array it is would import Dask, where that is installed: up to a second.
    return xr.Variable(dimensions, values, attrs, fastpath=True)
