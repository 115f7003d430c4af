"""A grid of points, and its division into chunks."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.systems.names import as_dict
from jaxpop.systems.values import finite_array

if TYPE_CHECKING:
    from jaxpop.systems.flat import FlatSystem

Region = tuple[slice, ...]


class Grid:
    def __init__(self, axes: Mapping[str, Any]) -> None:
        self.axes = {name: _axis(name, values) for name, values in as_dict("axes", axes).items()}
        if not self.axes:
            raise ValueError(
                "a scan needs at least one axis, such as {'r': np.linspace(2.5, 4, 100)}; "
                "for a single point use jp.classify"
            )
        self.shape = tuple(map(len, self.axes.values()))
        self.sizes = dict(zip(self.axes, self.shape))
        self.size = math.prod(self.shape)

    def values(self, region: Region) -> dict[str, np.ndarray]:
        """Each axis's value at every point of a region, flattened."""
        parts = (axis[part] for axis, part in zip(self.axes.values(), region))
        return {n: mesh.ravel() for n, mesh in zip(self.axes, np.meshgrid(*parts, indexing="ij"))}


def chunk_points(system: "FlatSystem") -> int:
    """Enough points to fill tiles to the last round, and few enough to finish in seconds."""
    return int(np.clip(min(2**27 // system.cost, 2**20 // system.size), 32, 2**16))


def chunk_shape(shape: tuple[int, ...], points: int) -> tuple[int, ...]:
    """A shape of at most `points` points, as nearly a cube as the grid allows."""
    chunk = list(shape)
    while math.prod(chunk) > points:
        longest = chunk.index(max(chunk))
        chunk[longest] = math.ceil(chunk[longest] / 2)
    return tuple(chunk)


def regions(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[Region]:
    edges = ([slice(k, min(k + c, n)) for k in range(0, n, c)] for n, c in zip(shape, chunk))
    return itertools.product(*edges)


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _axis(name: str, given: Any) -> np.ndarray:
    values = finite_array(f"the axis {name!r}", given)
    if values.ndim != 1:
        remedy = "a single value goes in `params`" if not values.ndim else "flatten it"
        raise ValueError(f"the axis {name!r} must be 1-D, not of shape {values.shape}; {remedy}")
    return values
