"""Which products are not rounded before their sums.

This is the only rounding that IEEE 754 leaves to a compiler. Both renderers take it from here and
forbid their own compilers any other, so a CPU and a GPU give the same bits.
"""

from typing import NamedTuple

from jaxpop.compiler.nodes import Node
from jaxpop.compiler.schedule import TOP, Schedule


class MultiplyAdd(NamedTuple):
    """±product ± addend, rounded once."""

    product: Node
    addend: Node
    negates_product: bool
    negates_addend: bool


def multiply_adds(schedule: Schedule) -> dict[Node, MultiplyAdd]:
    """Each sum that takes in a product which nothing else reads, and which runs as often."""

    def can_join(node: Node, total: Node) -> bool:
        is_near = max(node.scopes, default=TOP) == max(total.scopes, default=TOP)
        return node.op == "mul" and len(schedule.users[node]) == 1 and is_near

    found = {}
    for node in schedule.users:
        if node.op in ("add", "sub") and node.dtype.kind == "f":
            (first, last), subtracts = node.args, node.op == "sub"
            if can_join(last, node):
                found[node] = MultiplyAdd(last, first, subtracts, False)
            elif can_join(first, node):
                found[node] = MultiplyAdd(first, last, False, subtracts)
    return found
