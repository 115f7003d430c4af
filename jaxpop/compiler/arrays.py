"""Arrays as functions of an index. Work on small ones is unrolled, and on large ones fused."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.nodes import INDEX, OUTSIDE, Node, Op, Scopes, constant, load, scopes_of, store

#: An array with up to this many entries is unrolled, into a node for each. That covers the
#: Jacobian of four variables.
MOST_UNROLLED = 16

Shape = tuple[int, ...]
Axes = Sequence[int]
#: An integer that is known now, or only when the kernel runs.
Integer = Node | int
Index = tuple[Integer, ...]
Entry = Callable[[Index], Node]
#: `step(index, *values)` gives the next values.
Step = Callable[..., Sequence[Node]]


@dataclass(eq=False, slots=True)
class LazyArray:
    """An array whose entries are made on demand, so that a chain of operations is one loop."""

    shape: Shape
    dtype: np.dtype
    #: Computes the entry at an index. None once the array is materialised.
    entry: Entry | None
    scopes: Scopes = OUTSIDE
    #: The number of operations that `entry` makes at each call.
    cost: int = 0
    #: Once it is materialised: its entry at a flat position, and the memory that holds it.
    read: Callable[[Integer], Node] | None = None
    memory: Node | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Iterable[Integer]) -> Node:
        if self.entry:
            return self.entry(tuple(index))
        assert self.read
        return self.read(position(index, self.shape))

    def entries(self) -> list[Node]:
        return [self[index] for index in indices(self.shape)]


#: It takes the loops, the first result's shape, the operands, and the primitive's parameters as
#: keywords. It gives each result as an array, or as a function of the index.
Rule = Callable[..., LazyArray | Entry | list[Entry]]


def indices(shape: Shape) -> Iterable[Index]:
    return itertools.product(*map(range, shape))


def position(index: Iterable[Integer], shape: Shape) -> Integer:
    """Return the flat position of an index, in row-major order."""
    flat: Integer = 0
    for part, size in zip(index, shape):
        flat = flat * size + part
    return int(flat.number) if isinstance(flat, Node) and flat.is_constant else flat


def in_memory(
    memory: Node, shape: Shape, address: Callable[[Integer], Integer] = lambda k: k
) -> LazyArray:
    """Return the array whose entry at the flat position k is `memory[address(k)]`."""

    def read(place: Integer) -> Node:
        return load(memory, address(place))

    return LazyArray(shape, memory.dtype, None, memory.scopes, read=read, memory=memory)


@dataclass(slots=True)
class _Unrolled:
    """Reads an array that has a node for each entry. Only a variable position needs memory."""

    entries: Sequence[Node]
    dtype: np.dtype
    memory: Node | None = None

    def __call__(self, place: Integer) -> Node:
        if not isinstance(place, Node):
            return self.entries[place]
        self.memory = self.memory or self._spilled()
        return load(self.memory, place)

    def _spilled(self) -> Node:
        entries, dtype = self.entries, self.dtype
        if all(entry.is_constant for entry in entries):
            return nodes.buffer(len(entries), dtype, np.array([c.number for c in entries], dtype))
        memory = nodes.buffer(len(entries), dtype)
        for place, entry in enumerate(entries):
            memory = store(memory, place, entry)
        return memory


def of_nodes(entries: Sequence[Node], shape: Shape, dtype: np.dtype) -> LazyArray:
    return LazyArray(shape, dtype, None, scopes_of(entries), read=_Unrolled(entries, dtype))


def of_constants(values: np.ndarray) -> LazyArray:
    flat = np.ascontiguousarray(values).ravel()
    if flat.size == 1 or flat.tobytes() == flat[:1].tobytes() * flat.size:
        return LazyArray(
            values.shape, flat.dtype, None, read=lambda _: constant(flat[0], flat.dtype)
        )
    table = nodes.buffer(flat.size, flat.dtype, flat)

    def read(place: Integer) -> Node:
        return load(table, place) if isinstance(place, Node) else constant(flat[place], flat.dtype)

    return LazyArray(values.shape, flat.dtype, None, read=read)


@dataclass
class Loops:
    """A builder of loops over arrays. With a `width`, lanes are that many entries of one row."""

    width: int = 1
    #: For each axis, a counter of no loop. Two arrays with the same node there are equal.
    _any_index: dict[int, Node] = field(default_factory=dict)
    _stored_arrays: dict[Hashable, LazyArray] = field(default_factory=dict)

    def for_each(
        self, shape: Shape, starts: list[Node], step: Step, vectorise: bool = False
    ) -> list[Node]:
        """Run `values = step(index, *values)` at each index, and return the last values.

        With `vectorise` the last vector may overlap the one before it, and so repeat an index.
        """

        def nest(index: Index, *values: Node) -> Sequence[Node]:
            if len(index) == len(shape):
                return step(index, *values)
            size = shape[len(index)]
            if size == 1 or math.prod(shape) <= MOST_UNROLLED:
                for k in range(size):
                    values = tuple(nest((*index, k), *values))
                return values
            if vectorise and len(index) == len(shape) - 1 and size >= self.width > 1:

                def block(k: Node, *values: Node) -> Sequence[Node]:
                    first = nodes.minimum(k * self.width, size - self.width)
                    return nest((*index, nodes.ramp(first)), *values)

                return nodes.counted_loop(-(-size // self.width), values, block)
            return nodes.counted_loop(size, values, lambda k, *values: nest((*index, k), *values))

        return list(nest((), *starts))

    def write(
        self,
        memory: Node,
        shape: Shape,
        entry: Entry,
        place: Callable[[Index], Integer] | None = None,
        vectorise: bool = True,
    ) -> Node:
        """Return the memory with each entry at the position `place(index)`, by default its own."""

        def step(index: Index, memory: Node) -> list[Node]:
            return [store(memory, place(index) if place else position(index, shape), entry(index))]

        return self.for_each(shape, [memory], step, vectorise)[0]

    def copy(self, array: LazyArray, scopes: Scopes) -> Node:
        """Return new memory that holds the array, and is written afresh within these loops."""
        memory = nodes.pinned(nodes.buffer(array.size, array.dtype), scopes)
        return self.write(memory, array.shape, array.__getitem__)

    def tabulate(
        self, shape: Shape, dtype: np.dtype, entry: Entry, vectorise: bool = True
    ) -> LazyArray:
        """Compute every entry here, and return the array that reads them."""
        if (size := math.prod(shape)) <= MOST_UNROLLED:
            return of_nodes(list(map(entry, indices(shape))), shape, dtype)
        return in_memory(
            self.write(nodes.buffer(size, dtype), shape, entry, None, vectorise), shape
        )

    def materialise(self, array: LazyArray) -> LazyArray:
        """Change the array so that from now on it is read and not computed, and return it."""
        if array.entry:
            stored = self._shared(array.shape, array.dtype, array.entry)
            array.entry, array.cost, array.scopes = None, 0, stored.scopes
            array.read, array.memory = stored.read, stored.memory
        return array

    def _shared(self, shape: Shape, dtype: np.dtype, entry: Entry) -> LazyArray:
        """Tabulate equal arrays once. Copies for each stage of a solver would overfill a cache."""
        if math.prod(shape) <= MOST_UNROLLED:
            return self.tabulate(shape, dtype, entry)
        any_index = (self._any_index.setdefault(k, Node(Op.PHI, INDEX)) for k in range(len(shape)))
        key = shape, entry(tuple(any_index)).key
        if key not in self._stored_arrays:
            self._stored_arrays[key] = self.tabulate(shape, dtype, entry)
        return self._stored_arrays[key]

    def unaliased(self, array: LazyArray, others: Sequence[LazyArray]) -> LazyArray:
        """Return the array's values in a place that is not the memory of any of the others."""
        is_separate = not array.memory or all(array.memory is not x.memory for x in others)
        if array.read and is_separate and array.size > MOST_UNROLLED:
            return array
        return self.tabulate(array.shape, array.dtype, array.__getitem__)

    def reduce(
        self,
        shape: Shape,
        entry: Entry,
        combine: Callable[..., Node],
        identity: Node,
        vectorise: bool,
    ) -> Node:
        """Combine all the entries. With `vectorise`, each lane first combines a share of them."""
        if math.prod(shape) <= MOST_UNROLLED:
            return functools.reduce(combine, list(map(entry, indices(shape))) or [identity])
        size, width = shape[-1], self.width
        if not (vectorise and size >= width > 1):
            return self.for_each(
                shape, [identity], lambda index, total: [combine(total, entry(index))]
            )[0]

        def row(index: Index, total: Node) -> list[Node]:
            def block(k: Node, total: Node) -> list[Node]:
                return [combine(total, entry((*index, nodes.ramp(k * width))))]

            (total,) = nodes.counted_loop(size // width, [total], block)
            if rest := size % width:
                last = nodes.ramp(size - width)
                leftover = nodes.where(last >= size - rest, entry((*index, last)), identity)
                total = combine(total, leftover)
            return [total]

        total = self.for_each(shape[:-1], [identity], row)[0]
        lanes = store(nodes.buffer(width, identity.dtype), nodes.ramp(0), total)
        totals = in_memory(lanes, (width,)).entries()
        while len(totals) > 1:
            totals = list(map(combine, totals[::2], totals[1::2]))
        return totals[0]
