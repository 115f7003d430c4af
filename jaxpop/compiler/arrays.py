"""Arrays as functions of an index. Work on small ones is unrolled, and on large ones fused."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.nodes import INDEX, OUTSIDE, Node, Op, Scopes, constant, load, scopes_of, store

#: An array with up to this many entries is unrolled, into a node for each. That covers the
#: Jacobian of four variables.
MOST_UNROLLED = 16
#: The scope of a counter that belongs to no loop.
_ANY_INDEX = -1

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
    #: Set if it is another array but for a window. A loop that carries that one writes only this.
    patch: "Patch | None" = None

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


class Patch(NamedTuple):
    original: LazyArray
    window: LazyArray
    #: From an index of the window to its flat position in the original.
    place: Callable[[Index], Integer]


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
    #: The loops that `write` and `reduce` have made, which may be fused.
    passes: set[Node] = field(default_factory=set)
    #: The conditions that hold in a loop's last turn alone, which may be peeled off.
    last_turns: set[Node] = field(default_factory=set)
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
                    return nest((*index, nodes.ramp(self._first_of(k, size))), *values)

                return nodes.counted_loop(-(-size // self.width), values, block)
            return nodes.counted_loop(size, values, lambda k, *values: nest((*index, k), *values))

        return list(nest((), *starts))

    def _first_of(self, block: Node, size: int) -> Node:
        """Return the index at which a vector begins. The last one ends with the axis."""
        if not size % self.width:
            return block * self.width
        return nodes.where(self._is_last(block, size), size - self.width, block * self.width)

    def _is_last(self, block: Node, size: int) -> Node:
        """Return whether this is the vector that overlaps the one before it."""
        self.last_turns.add(is_last := block.eq(size // self.width))
        return is_last

    def _noted(self, result: Node, start: Node) -> Node:
        """Return a result, having noted the loop that made it from `start`, if one did."""
        if result.op is Op.EXIT and result is not start:
            self.passes.add(result.args[1])
        return result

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

        return self._noted(self.for_each(shape, [memory], step, vectorise)[0], memory)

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
        key = shape, entry(self._anywhere(shape)).key
        if key not in self._stored_arrays:
            self._stored_arrays[key] = self.tabulate(shape, dtype, entry)
        return self._stored_arrays[key]

    def is_magnitude(self, array: LazyArray) -> bool:
        """Return whether each entry is known to be the absolute value of a float."""
        return array[self._anywhere(array.shape)].op is Op.ABS

    def _anywhere(self, shape: Shape) -> Index:
        for axis in range(len(self._any_index), len(shape)):
            self._any_index[axis] = Node(Op.PHI, INDEX)
            self._any_index[axis].scopes = frozenset([_ANY_INDEX])
        return tuple(self._any_index[axis] for axis in range(len(shape)))

    def unaliased(self, array: LazyArray, others: Sequence[LazyArray]) -> LazyArray:
        """Return the array's values in a place that is not the memory of any of the others."""
        is_separate = not array.memory or array.memory.buffer not in _buffers_of(others)
        if array.read and is_separate and array.size > MOST_UNROLLED:
            return array
        return self.tabulate(array.shape, array.dtype, array.__getitem__)

    def replacement(self, old: LazyArray, new: LazyArray, others: Sequence[LazyArray]) -> LazyArray:
        """Return `new` in a form that can be written over `old`, whatever becomes of the others."""
        if old.memory and new.patch and new.patch.original is old:
            window = self.unaliased(new.patch.window, others)
            return dataclasses.replace(new, patch=new.patch._replace(window=window))
        if old.memory and new.entry:
            index, size = self._anywhere(new.shape), new.shape[-1]
            overlaps = size > self.width and size % self.width > 0
            if _can_overwrite(new[index], old[index], _buffers_of(others), overlaps):
                return new
        return self.unaliased(new, others)

    def patched(self, memory: Node, patch: Patch, is_wanted: Node) -> Node:
        """Return the memory of the patch's original with the window written, if that is wanted."""

        def step(index: Index, memory: Node) -> list[Node]:
            old = load(memory, place := patch.place(index))
            return [store(memory, place, nodes.where(is_wanted, patch.window[index], old))]

        return self.for_each(patch.window.shape, [memory], step, vectorise=True)[0]

    def reduce(
        self,
        shape: Shape,
        entry: Entry,
        combine: Callable[..., Node],
        identity: Node,
        vectorise: bool,
        is_idempotent: bool = False,
    ) -> Node:
        """Combine all the entries. With `vectorise`, each lane first combines a share of them.

        If `combine` `is_idempotent`, as a maximum is, an entry may be taken twice.
        """
        if math.prod(shape) <= MOST_UNROLLED:
            return functools.reduce(combine, list(map(entry, indices(shape))) or [identity])
        size, width = shape[-1], self.width
        if not (vectorise and size >= width > 1):
            (total,) = self.for_each(shape, [identity], lambda i, total: [combine(total, entry(i))])
            return self._noted(total, identity)

        def row(index: Index, start: Node) -> list[Node]:
            def block(k: Node, total: Node) -> list[Node]:
                value = entry((*index, nodes.ramp(self._first_of(k, size))))
                if size % width and not is_idempotent:
                    is_new = nodes.ramp(0) >= -size % width
                    unseen = nodes.where(is_new, value, identity)
                    value = nodes.where(self._is_last(k, size), unseen, value)
                return [combine(total, value)]

            return [self._noted(nodes.counted_loop(-(-size // width), [start], block)[0], start)]

        total = self.for_each(shape[:-1], [identity], row)[0]
        for bit in reversed(range(width.bit_length() - 1)):
            other = nodes.apply(Op.SWAP, total, constant(1 << bit, INDEX), dtype=total.dtype)
            total = combine(total, other)
        return nodes.apply(Op.FIRST, total)


def _buffers_of(arrays: Iterable[LazyArray]) -> set[nodes.Buffer]:
    return {x.memory.buffer for x in arrays if x.memory}


def _can_overwrite(entry: Node, old: Node, buffers: set[nodes.Buffer], overlaps: bool) -> bool:
    """Return whether an entry, at any index, reads nothing of these buffers but its old value.

    Where the last vector `overlaps` it may only choose that value, which twice is the same as once.
    """
    waiting, seen = [(entry, True)], set[tuple[Node, bool]]()
    while waiting:
        node, is_choice = item = waiting.pop()
        if item in seen or _ANY_INDEX not in node.scopes or (is_choice and node is old):
            continue
        seen.add(item)
        if node.op is Op.EXIT or (node.op is Op.LOAD and node.args[0].buffer in buffers):
            return False
        chooses = is_choice and node.op is Op.SELECT
        waiting += [(arg, not overlaps or (chooses and k > 0)) for k, arg in enumerate(node.args)]
    return True
