"""Loop peeling: a last turn that differs from the others is written out after its loop.

The turns that are left then need neither a clamped index nor a mask.
"""

from collections.abc import Collection, Sequence

from jaxpop.compiler.nodes import Node, Op, like
from jaxpop.compiler.schedule import TOP, Schedule, renumber

#: A loop within fewer others runs about once for each row, and is not worth a copy.
_LEAST_DEPTH = 2


def peel(results: Sequence[Node], last_turns: Collection[Node]) -> None:
    """Peel innermost loops, in place. `last_turns` compare a counter with its last value."""
    schedule = Schedule(results)

    def visit(block: list[Node], depth: int) -> None:
        order: list[Node] = []
        for node in block:
            order.append(node)
            body = schedule.body(node) if node.op is Op.LOOP else []
            if any(each.op is Op.LOOP for each in body):
                visit(body, depth + 1)
            elif depth >= _LEAST_DEPTH and (tests := [x for x in body if x in last_turns]):
                order += _last_turn(schedule, node, tests[0])
                _shorten(body, tests[0])
        renumber(order)

    visit(schedule.blocks[TOP], 0)


def _last_turn(schedule: Schedule, loop: Node, is_last: Node) -> list[Node]:
    """Return a copy of the body to run after the loop, and take the loop's results from it."""
    body, (counter, last) = schedule.body(loop), is_last.args
    copies, made = {counter: last}, []
    for node in body:
        if node.op is Op.SELECT and node.args[0] is is_last:
            copies[node] = copies.get(node.args[1], node.args[1])
        elif node is not counter:
            if node.op is Op.PHI:
                copy = like(node, Op.EXIT, node, loop)
            else:
                copy = like(node, node.op, *(copies.get(arg, arg) for arg in node.args))
            if node.op is Op.CALL:
                copy.function = node.function
            copies[node], copy.scopes = copy, loop.scopes
            made.append(copy)
    for result in schedule.users[loop]:
        following = result.args[0].args[1]
        result.op, result.args = Op.PIN, (copies.get(following, following),)
    return made


def _shorten(body: list[Node], is_last: Node) -> None:
    """End the loop a turn sooner, and drop what only that turn needed."""

    def usual(node: Node) -> Node:
        return usual(node.args[2]) if node.op is Op.SELECT and node.args[0] is is_last else node

    for node in body:
        node.args = tuple(map(usual, node.args))
    goes_on = body[0].args[1]
    goes_on.args = (goes_on.args[0], is_last.args[1])
