"""The choice of which products are fused into sums, and so are not rounded.

This is the only rounding that IEEE 754 leaves to a compiler. Both renderers take it from here and
forbid their own compilers any other, so a CPU and a GPU give the same bits.
"""

from typing import NamedTuple

from jaxpop.compiler.nodes import Node, Op
from jaxpop.compiler.schedule import TOP, Schedule

_SUMS = {Op.ADD, Op.SUB}


class MultiplyAdd(NamedTuple):
    """±product ± addend, rounded once."""

    product: Node
    addend: Node
    negates_product: bool
    negates_addend: bool


def multiply_adds(schedule: Schedule) -> dict[Node, MultiplyAdd]:
    """Return the sums to fuse: those with a product that nothing else reads, in the same loop."""

    def can_fuse(node: Node, total: Node) -> bool:
        if node.op is not Op.MUL or len(schedule.users[node]) != 1:
            return False
        return max(node.scopes, default=TOP) == max(total.scopes, default=TOP)

    found = {}
    for node in schedule.users:
        if node.op in _SUMS and node.dtype.kind == "f":
            (first, last), subtracts = node.args, node.op is Op.SUB
            if can_fuse(last, node):
                found[node] = MultiplyAdd(last, first, subtracts, False)
            elif can_fuse(first, node):
                found[node] = MultiplyAdd(first, last, False, subtracts)
    return found
