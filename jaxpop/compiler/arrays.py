"""Arrays as functions of an index. Small ones are written out; large ones become fused loops."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.nodes import INDEX, OUTSIDE, Node, Scopes, constant, load, store

#: The most entries that are written out. It covers the Jacobian of four variables.
MOST_CELLS = 16

Shape = tuple[int, ...]
#: Each part is an integer, or a node.
Index = tuple[Any, ...]
Entry = Callable[[Index], Node]


@dataclass(eq=False)
class Array:
    shape: Shape
    dtype: np.dtype
    entry: Entry
    scopes: Scopes = OUTSIDE
    #: The operations that `entry` makes at each call.
    cost: int = 0
    #: Once the array is stored: its entry at a flat position, and the memory that holds it.
    read: Callable[[Any], Node] | None = None
    memory: Node | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Iterable[Any]) -> Node:
        return self.read(position(index, self.shape)) if self.read else self.entry(tuple(index))

    def cells(self) -> list[Node]:
        return [self[index] for index in indices(self.shape)]


def indices(shape: Shape) -> Iterable[Index]:
    return itertools.product(*map(range, shape))


def position(index: Iterable[Any], shape: Shape) -> Any:
    flat: Any = 0
    for part, size in zip(index, shape):
        flat = flat * size + part
    return int(flat.value) if isinstance(flat, Node) and flat.op == "constant" else flat


def in_memory(memory: Node, shape: Shape, slot: Callable[[Any], Any] = lambda k: k) -> Array:
    array = _stored(shape, memory.dtype, lambda place: load(memory, slot(place)), memory.scopes)
    array.memory = memory
    return array


def in_cells(cells: Sequence[Node], shape: Shape, dtype: np.dtype) -> Array:
    @functools.cache
    def spilled() -> Node:
        if all(cell.op == "constant" for cell in cells):
            return nodes.buffer(len(cells), dtype, np.array([c.value for c in cells], dtype))
        memory = nodes.buffer(len(cells), dtype)
        for place, cell in enumerate(cells):
            memory = store(memory, place, cell)
        return memory

    def read(place: Any) -> Node:
        return load(spilled(), place) if isinstance(place, Node) else cells[place]

    return _stored(shape, dtype, read, OUTSIDE.union(*(cell.scopes for cell in cells)))


def known(values: np.ndarray) -> Array:
    flat = np.ascontiguousarray(values).ravel()
    table = nodes.buffer(flat.size, flat.dtype, flat)
    is_even = flat.tobytes() == flat[:1].tobytes() * flat.size

    def read(place: Any) -> Node:
        place = 0 if is_even else place
        return load(table, place) if isinstance(place, Node) else constant(flat[place], flat.dtype)

    return _stored(values.shape, flat.dtype, read, OUTSIDE)


def _stored(shape: Shape, dtype: np.dtype, read: Callable[[Any], Node], scopes: Scopes) -> Array:
    return Array(shape, dtype, lambda index: read(position(index, shape)), scopes, 0, read)


@dataclass
class Loops:
    """Makes the loops over arrays. With a `width`, the lanes are that many entries of one row."""

    width: int = 1
    #: For each axis, an index that stands for any.
    _anywhere: dict[int, Node] = field(default_factory=dict)
    _made: dict[Any, Array] = field(default_factory=dict)

    def over(
        self, shape: Shape, starts: list[Node], step: Callable[..., Any], is_wide: bool = False
    ) -> list[Node]:
        """`values = step(index, *values)` at each index. A wide loop may repeat an index."""

        def nest(index: Index, *values: Node) -> Any:
            if len(index) == len(shape):
                return step(index, *values)
            size = shape[len(index)]
            if size == 1 or math.prod(shape) <= MOST_CELLS:
                return functools.reduce(lambda v, k: nest((*index, k), *v), range(size), values)
            if is_wide and len(index) == len(shape) - 1 and size >= self.width > 1:

                def block(k: Node, *values: Node) -> Any:
                    first = nodes.minimum(k * self.width, size - self.width)
                    return nest((*index, nodes.ramp(first)), *values)

                return nodes.counted(-(-size // self.width), values, block)
            return nodes.counted(size, values, lambda k, *values: nest((*index, k), *values))

        return list(nest((), *starts))

    def written(
        self, memory: Node, shape: Shape, entry: Entry, place: Any = None, is_wide: bool = True
    ) -> Node:
        """The memory with each entry at the flat position `place(index)`, by default its own."""

        def write(index: Index, memory: Node) -> list[Node]:
            return [store(memory, place(index) if place else position(index, shape), entry(index))]

        return self.over(shape, [memory], write, is_wide)[0]

    def computed(self, shape: Shape, dtype: np.dtype, entry: Entry, is_wide: bool = True) -> Array:
        if (size := math.prod(shape)) <= MOST_CELLS:
            return in_cells(list(map(entry, indices(shape))), shape, dtype)
        return in_memory(
            self.written(nodes.buffer(size, dtype), shape, entry, None, is_wide), shape
        )

    def stored(self, array: Array) -> Array:
        """The same array, which from now on is read and not computed."""
        if not array.read:
            vars(array).update(vars(self._shared(array)))
        return array

    def _shared(self, array: Array) -> Array:
        """A repeat is stored once. Copies for each stage of a solver would overfill the cache."""
        shape = array.shape
        if array.size <= MOST_CELLS:
            return self.computed(shape, array.dtype, array.entry)
        anywhere = (self._anywhere.setdefault(k, Node("any", INDEX)) for k in range(len(shape)))
        key = shape, array[anywhere].key
        if key not in self._made:
            self._made[key] = self.computed(shape, array.dtype, array.entry)
        return self._made[key]

    def detached(self, array: Array, others: Sequence[Array]) -> Array:
        """The array's values, in a place that is not the memory of any of the others."""
        is_apart = not array.memory or all(array.memory is not x.memory for x in others)
        if array.read and is_apart and array.size > MOST_CELLS:
            return array
        return self.computed(array.shape, array.dtype, array.__getitem__)

    def folded(
        self, shape: Shape, entry: Entry, combine: Callable[..., Node], unit: Node, is_wide: bool
    ) -> Node:
        """All the entries combined. `unit` changes nothing that it is combined with."""
        if math.prod(shape) <= MOST_CELLS:
            return functools.reduce(combine, list(map(entry, indices(shape))) or [unit])
        size, width = shape[-1], self.width
        if not (is_wide and size >= width > 1):
            return self.over(shape, [unit], lambda index, total: [combine(total, entry(index))])[0]

        def row(index: Index, total: Node) -> list[Node]:
            def block(k: Node, total: Node) -> list[Node]:
                return [combine(total, entry((*index, nodes.ramp(k * width))))]

            (total,), last = nodes.counted(size // width, [total], block), nodes.ramp(size - width)
            if rest := size % width:
                total = combine(
                    total, nodes.where(last >= size - rest, entry((*index, last)), unit)
                )
            return [total]

        total = self.over(shape[:-1], [unit], row)[0]
        parts = in_memory(store(nodes.buffer(width, unit.dtype), nodes.ramp(0), total), (width,))
        totals = parts.cells()
        while len(totals) > 1:
            totals = list(map(combine, totals[::2], totals[1::2]))
        return totals[0]
