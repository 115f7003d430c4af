"""Loop fusion: passes over the same entries become one, which reads each entry once.

A value that one pass stored for the next stays in a register, and its array is dropped if nothing
else reads it. No rounding changes, so a renderer may do without this.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field

from jaxpop.compiler.nodes import Buffer, Node, Op, trip_count
from jaxpop.compiler.schedule import Schedule, renumber

#: A loop may join one of so many before it. A longer move would keep more arrays alive.
_REACH = 6
#: The values of a longer body would not fit in the registers.
_MOST_NODES = 64


@dataclass(eq=False)
class _Statement:
    """A node of a block, or a whole loop with its exits."""

    nodes: list[Node]
    #: What it takes from outside itself.
    inputs: set[Node] = field(default_factory=set)
    reads: set[Buffer] = field(default_factory=set)
    writes: set[Buffer] = field(default_factory=set)

    def absorb(self, other: "_Statement") -> None:
        self.inputs |= other.inputs
        self.reads |= other.reads
        self.writes |= other.writes

    def must_follow(self, earlier: "_Statement") -> bool:
        return not (
            self.inputs.isdisjoint(earlier.nodes)
            and self.writes.isdisjoint(earlier.reads)
            and self.writes.isdisjoint(earlier.writes)
            and self.reads.isdisjoint(earlier.writes)
        )


def fuse(results: Sequence[Node], passes: Collection[Node]) -> None:
    """Join loops of the graph, in place.

    `passes` are the loops that may be joined: counted ones, whose turns store to different entries
    or else store the same values again.
    """
    if len(passes) < 2:
        return
    schedule = Schedule(results)
    for block in list(schedule.blocks.values()):
        if sum(node in passes for node in block) > 1:
            renumber(_fused_block(schedule, block, passes))


def _fused_block(schedule: Schedule, block: list[Node], passes: Collection[Node]) -> list[Node]:
    """Return the block's nodes in their new order."""
    done: list[_Statement] = []
    for statement in _statements(schedule, block):
        if not (statement.nodes[0] in passes and _has_joined(schedule, done, statement, passes)):
            done.append(statement)
    return [node for statement in done for node in statement.nodes]


def _statements(schedule: Schedule, block: list[Node]) -> list[_Statement]:
    found: dict[Node, _Statement] = {}
    for node in block:
        if node.op is Op.EXIT:
            found[node.args[1]].nodes.append(node)
            continue
        found[node] = statement = _Statement([node])
        for part in _within(schedule, node):
            # A phi's second argument comes from the turn before.
            statement.inputs.update(
                part.args[:1] if part is node and part.op is Op.PHI else part.args
            )
            if part.op is Op.LOAD:
                statement.reads.add(part.args[0].buffer)
            elif part.op is Op.STORE:
                statement.writes.add(part.buffer)
    return list(found.values())


def _within(schedule: Schedule, node: Node) -> Iterable[Node]:
    yield node
    if node.op is Op.LOOP:
        for inner in schedule.body(node):
            yield from _within(schedule, inner)


def _has_joined(
    schedule: Schedule, done: list[_Statement], late: _Statement, passes: Collection[Node]
) -> bool:
    """Join a loop to the nearest earlier one that it can, with what it needs moved before both."""
    needed, moved, passed, loops = _Statement([]), list[_Statement](), list[_Statement](), 0
    for place in reversed(range(len(done))):
        early = done[place]
        is_needed = needed.must_follow(early)
        if early.nodes[0] in passes and not is_needed and _is_merged(schedule, early, late):
            done[place:] = [*reversed(moved), early, *reversed(passed)]
            return True
        if is_needed or late.must_follow(early):
            needed.absorb(early)
            moved.append(early)
        else:
            passed.append(early)
        loops += early.nodes[0].op is Op.LOOP
        if loops == _REACH:
            break
    return False


def _is_merged(schedule: Schedule, early: _Statement, late: _Statement) -> bool:
    """Append the late loop's body to the early one's, if that is right and saves time.

    It saves a read that both make, or lets two reductions wait for their sums together.
    """
    loop, other = early.nodes[0], late.nodes[0]
    first, second = schedule.body(loop), schedule.body(other)
    if (
        trip_count(loop) != trip_count(other)
        or (late.reads.isdisjoint(early.reads | early.writes) and (early.writes or late.writes))
        or not late.writes.isdisjoint(early.reads | early.writes)
        or any(node.op is Op.LOOP for node in (*first, *second))
    ):
        return False
    same = _equal_nodes(first, second)
    stored = _forwarded(early, second, same)
    if stored is None or len(first) + len(second) - len(same) > _MOST_NODES:
        return False

    scope, old_scope = max(first[0].scopes), max(second[0].scopes)
    kept = [node for node in second if node not in same]
    for node in kept:
        node.args = tuple(same.get(arg, arg) for arg in node.args)
        node.scopes = node.scopes - {old_scope} | {scope}
        if node in stored:
            # A pin keeps a stored product from being fused into a sum, and so rounded otherwise.
            node.op, node.args = Op.PIN, (stored[node],)
    for node in late.nodes[1:]:
        node.args = (node.args[0], loop)
    first[:] = sorted(first + kept, key=lambda node: node.op is not Op.PHI)
    renumber(first)
    early.nodes += late.nodes[1:]
    early.absorb(late)
    return True


def _equal_nodes(first: list[Node], second: list[Node]) -> dict[Node, Node]:
    """Return the second body's counter, indices and loads that the first body has too."""
    # A counted loop's first two phis are its condition and its counter.
    same = dict(zip(second[:2], first[:2]))

    def key(node: Node) -> Hashable:
        return node.op, node.dtype, *(same.get(arg, arg).key for arg in node.args)

    def can_share(node: Node) -> bool:
        # Another reader of a float's product would change how that is rounded.
        is_exact = node.op is Op.LOAD or node.dtype.kind != "f"
        return is_exact and node.op is not Op.PHI and not node.is_memory

    known = {key(node): node for node in first if can_share(node)}
    for node in second:
        if can_share(node) and (twin := known.get(key(node))):
            same[node] = twin
    return same


def _forwarded(
    early: _Statement, second: list[Node], same: dict[Node, Node]
) -> dict[Node, Node] | None:
    """Return the value of each load of what the early loop stores in the same turn.

    Return None if the second body needs anything else from that loop, and so must await its end.
    """
    values: dict[Node, Node] = {}
    for node in second:
        if not any(arg in early.nodes for arg in node.args):
            if node.op is Op.LOAD and node.args[0].buffer in early.writes:
                return None
            continue
        if node.op is not Op.LOAD or node.args[0] not in early.nodes:
            return None
        phi = node.args[0].args[0]
        store = phi.args[1]
        is_only_store = store.op is Op.STORE and store.args[0] is phi
        if not (is_only_store and store.args[1] is same.get(node.args[1])):
            return None
        values[node] = store.args[2]
    return values
