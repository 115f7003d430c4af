"""A grid of points, and its division into chunks."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.inputs.names import as_dict
from jaxpop.inputs.numbers import finite_array
from jaxpop.inputs.types import Axes
from jaxpop.scans.limits import check_fits, check_grid, check_held
from jaxpop.scans.variables import index_dimensions

if TYPE_CHECKING:
    from jaxpop.dynamics.flat import FlatSystem
    from jaxpop.model.base import Model

Region = tuple[slice, ...]
#: The values along the dimension of that name; or dimensions, and values along them.
Coordinate = np.ndarray | tuple[tuple[str, ...], np.ndarray]
#: A chunk's number, its copies, and its place along each axis.
_CHUNK_BYTES = 64


class Rows(NamedTuple):
    """A dimension along which several names vary together: zipped points, or draws."""

    dimension: str
    size: int
    #: The values as the result shows them, rows first; and as the study takes them.
    columns: Mapping[str, np.ndarray]
    varying: Mapping[str, np.ndarray]
    #: Further coordinates, which the model does not read.
    labels: Mapping[str, np.ndarray] = {}


class Grid:
    """Every combination of the axes' values and of the `rows`, whose dimensions come last.

    `held` is the model, if its result on this grid is to stay in memory.
    """

    def __init__(
        self, axes: Axes | None, held: "Model | None" = None, rows: Sequence[Rows] = ()
    ) -> None:
        if not (axes := as_dict("axes", axes)) and not rows:
            raise ValueError(
                "a scan needs at least one axis, such as {'r': np.linspace(2.5, 4, 100)}; "
                "for a single point use jp.classify"
            )
        dimensions = {**axes, **{each.dimension: range(each.size) for each in rows}}
        check_grid(dimensions)
        if held is not None:
            check_held(dimensions, held)
        self.axes = {name: _axis(name, values) for name, values in axes.items()}
        self.rows = tuple(rows)
        self.sizes = {name: len(values) for name, values in self.axes.items()}
        self.sizes |= {each.dimension: each.size for each in rows}
        self.shape = tuple(self.sizes.values())
        self.size = math.prod(self.shape)
        #: For each dimension, the names that vary along it.
        self._along = [*({n: v} for n, v in self.axes.items()), *(each.varying for each in rows)]
        self.varying = tuple(name for columns in self._along for name in columns)

    @property
    def coords(self) -> dict[str, Coordinate]:
        coords = dict[str, Coordinate](self.axes)
        for each in self.rows:
            for name, values in {**each.labels, **each.columns}.items():
                dimensions = each.dimension, *index_dimensions(name, values.ndim - 1)
                coords[name] = values if name == each.dimension else (dimensions, values)
        return coords

    def values(self, region: Region) -> dict[str, np.ndarray]:
        """Return each varying name's value at every point of a region, with the points first."""
        shape = [len(range(size)[part]) for size, part in zip(self.shape, region)]
        values = {}
        for place, (columns, part) in enumerate(zip(self._along, region)):
            before, after = math.prod(shape[:place]), math.prod(shape[place + 1 :])
            for name, column in columns.items():
                own = column.shape[1:]
                mesh = np.broadcast_to(column[part, None], (before, shape[place], after, *own))
                values[name] = mesh.reshape(-1, *own)
        return values


class Regions(Sequence[Region]):
    """Chunks of a grid, all of them by default. They are numbered in C order, and made as asked."""

    def __init__(
        self, shape: tuple[int, ...], chunk: tuple[int, ...], numbers: np.ndarray | None = None
    ) -> None:
        self.shape, self.chunk = shape, chunk
        self.counts = tuple(-(-size // side) for size, side in zip(shape, chunk))
        if numbers is None:
            count = math.prod(self.counts)
            check_fits(_CHUNK_BYTES * count, f"the list of {count:,} chunks", "use fewer points")
            numbers = np.arange(count)
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, index: int) -> Region: ...
    @overload
    def __getitem__(self, index: slice) -> "Regions": ...
    def __getitem__(self, index: int | slice) -> "Region | Regions":
        if isinstance(index, slice):
            return self.only(self.numbers[index])
        sides = zip(self.place(self.numbers[index]), self.chunk, self.shape)
        return tuple(slice(k * side, min((k + 1) * side, size)) for k, side, size in sides)

    def only(self, numbers: np.ndarray) -> "Regions":
        return Regions(self.shape, self.chunk, numbers)

    def place(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.counts)))

    def number(self, region: Region) -> int:
        place = [part.start // side for part, side in zip(region, self.chunk)]
        return int(np.ravel_multi_index(place, self.counts))

    @property
    def points(self) -> int:
        sides = zip(np.unravel_index(self.numbers, self.counts), self.chunk, self.shape)
        return int(np.sum(math.prod(np.minimum(side, size - k * side) for k, side, size in sides)))


def chunk_points(system: "FlatSystem") -> int:
    """Return a count of points that fills tiles to the last round, yet finishes in seconds."""
    width = max(system.size, system.parameter_count // 8)
    return int(np.clip(min(2**27 // system.traced.cost, 2**20 // width), 32, 2**16))


def chunk_shape(shape: tuple[int, ...], points: int) -> tuple[int, ...]:
    """Return a shape of at most `points` points, as nearly a cube as the grid allows."""
    chunk = list(shape)
    while math.prod(chunk) > points:
        longest = chunk.index(max(chunk))
        chunk[longest] = math.ceil(chunk[longest] / 2)
    return tuple(chunk)


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _axis(name: str, given: ArrayLike) -> np.ndarray:
    values = finite_array(f"the axis {name!r}", given)
    if values.ndim != 1:
        remedy = "a single value goes in `params`" if not values.ndim else "flatten it"
        raise ValueError(f"the axis {name!r} must be 1-D, not of shape {values.shape}; {remedy}")
    if isinstance(given, tuple) and len(given) == 3 and type(given[2]) is int and given[2] >= 10:
        warnings.warn(
            f"the axis {name!r} has just the three values {given}; for {given[2]} values from "
            f"{given[0]} to {given[1]}, write np.linspace{given}. Give a list to keep these three",
            stacklevel=5,
        )
    return values


def joined_values(
    values_in: Callable[[Region], Mapping[str, np.ndarray]], regions: Sequence[Region]
) -> tuple[dict[str, np.ndarray], int]:
    """Return the varying names at the points of one region after another, and their count."""
    ends = list(itertools.accumulate(math.prod(region_shape(region)) for region in regions))
    values: dict[str, np.ndarray] = {}
    # One region at a time, while its values are in the processor's cache.
    for start, end, region in zip([0, *ends], ends, regions):
        for name, part in values_in(region).items():
            if name not in values:
                values[name] = np.empty((ends[-1], *part.shape[1:]), part.dtype)
            values[name][start:end] = part
    return values, ends[-1]


def by_region(
    columns: Mapping[str, np.ndarray], regions: Sequence[Region]
) -> Iterator[dict[str, np.ndarray]]:
    """From values at the joined points, yield views of each region's, in its shape."""
    end = 0
    for shape in map(region_shape, regions):
        start, end = end, end + math.prod(shape)
        yield {name: v[start:end].reshape(shape + v.shape[1:]) for name, v in columns.items()}


def point_numbers(regions: Sequence[Region]) -> list[np.ndarray]:
    """Return, for each region and in its shape, where its points stand among the joined ones."""
    shapes = list(map(region_shape, regions))
    ends = itertools.accumulate(map(math.prod, shapes))
    return [np.arange(end - math.prod(s), end).reshape(s) for end, s in zip(ends, shapes)]
