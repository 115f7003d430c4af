"""A program as an update of one row's fields, in place. Both renderers start from this graph."""

import functools
import itertools
from collections.abc import Callable

from jax.extend.core import ClosedJaxpr

from jaxpop.compiler.arrays import Array, Index, Loops, in_memory, position
from jaxpop.compiler.functions import FORMULAS
from jaxpop.compiler.lowering import Lowering
from jaxpop.compiler.nodes import Node, Scopes

#: From a column of the row to its place in memory.
Slot = Callable[[Node | int], Node | int]


def row_width(program: ClosedJaxpr) -> int:
    return sum(field.size for field in program.in_avals[1:])


def updated(
    program: ClosedJaxpr, header: Array, row: Node, slot: Slot, loops: Loops, scopes: Scopes
) -> Node:
    """The row's next state. The program takes the header and the fields, and returns the fields."""

    def place(offset: int, entry: Node | int) -> Node | int:
        return slot(entry + offset)

    fields = program.in_avals[1:]
    offsets = itertools.accumulate((field.size for field in fields), initial=0)
    places = [functools.partial(place, offset) for offset in offsets]
    old = [in_memory(row, field.shape, at) for field, at in zip(fields, places)]
    new = Lowering(loops, FORMULAS).run(program, [header, *old], scopes)
    changed = [(loops.detached(b, old), at) for a, b, at in zip(old, new, places) if a is not b]
    for x, at in changed:

        def of_index(index: Index, x: Array = x, at: Slot = at) -> Node | int:
            return at(position(index, x.shape))

        row = loops.written(row, x.shape, x.__getitem__, of_index)
    return row
