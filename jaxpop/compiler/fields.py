"""A program as an update of one row's fields, in place. Both renderers start from this graph."""

import functools
import itertools
from collections.abc import Callable

from jax.extend.core import ClosedJaxpr

from jaxpop.compiler.arrays import Index, Integer, LazyArray, Loops, in_memory, position
from jaxpop.compiler.functions import FORMULAS
from jaxpop.compiler.lowering import Lowering
from jaxpop.compiler.nodes import Node, Scopes

#: From a column of the row to its place in memory.
Address = Callable[[Integer], Integer]


def row_width(program: ClosedJaxpr) -> int:
    return sum(field.size for field in program.in_avals[1:])


def updated(
    program: ClosedJaxpr,
    header: LazyArray,
    row: Node,
    address: Address,
    loops: Loops,
    scopes: Scopes,
) -> Node:
    """Return the row's next state. The program maps the header and the fields to the fields."""

    def place(offset: int, entry: Integer) -> Integer:
        return address(entry + offset)

    fields = program.in_avals[1:]
    offsets = itertools.accumulate((field.size for field in fields), initial=0)
    places = [functools.partial(place, offset) for offset in offsets]
    old = [in_memory(row, field.shape, at) for field, at in zip(fields, places)]
    new = Lowering(loops, FORMULAS).run(program, [header, *old], scopes)
    changed = [(loops.unaliased(b, old), at) for a, b, at in zip(old, new, places) if a is not b]
    for x, at in changed:

        def of_index(index: Index, x: LazyArray = x, at: Address = at) -> Integer:
            return at(position(index, x.shape))

        row = loops.write(row, x.shape, x.__getitem__, of_index)
    return row
