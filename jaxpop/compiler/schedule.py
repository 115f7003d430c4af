"""The order in which a graph runs, and which of its numbers differ between lanes."""

import collections
import operator
from collections.abc import Iterable, Iterator

from jaxpop.compiler.nodes import Buffer, Node, is_memory

#: The scope of what runs once.
TOP = 0
_LINE = 64  # bytes


class Schedule:
    """With `has_lanes` each lane has its own copy of a buffer, unless all would be equal."""

    def __init__(self, results: Iterable[Node], has_lanes: bool = True) -> None:
        waiting = list(results)
        #: What reads each node that a result depends on.
        self.users: dict[Node, list[Node]] = {node: [] for node in waiting}
        waiting = list(self.users)
        while waiting:
            for arg in (node := waiting.pop()).args:
                if arg not in self.users:
                    self.users[arg] = []
                    waiting.append(arg)
                self.users[arg].append(node)
        self.blocks: dict[int, list[Node]] = collections.defaultdict(list)
        for node in sorted(self.users, key=operator.attrgetter("serial")):
            self.blocks[max(node.scopes, default=TOP)].append(node)
        self.varying = self._varying(has_lanes)

    def body(self, loop: Node) -> list[Node]:
        """A loop's nodes. Its `phi` nodes come first, and the first of them is its condition."""
        return self.blocks[max(loop.args[0].scopes)]

    def places(self, lanes: int) -> tuple[dict[Buffer, int], int]:
        """An offset for each working buffer, and the bytes of all. Dead ones' places are reused."""
        spans: dict[Buffer, list[int]] = {}
        sizes: dict[Buffer, int] = {}
        clock = iter(range(1, 2**62))

        def touched(block: list[Node]) -> Iterator[Buffer]:
            for node in block:
                now = next(clock)
                if node.op == "loop":
                    inside = set(touched(self.body(node)))
                    end = next(clock)
                    # What was written before a loop, or is carried by it, lasts through all turns.
                    carried = {phi.value for phi in self.body(node) if phi.op == "phi"}
                    for each in inside:
                        if spans[each][0] < now or each in carried:
                            spans[each] = [min(spans[each][0], now), end]
                    yield from inside
                elif node.op in ("load", "store") and (each := node.args[0].value).source is None:
                    size = each.size * node.dtype.itemsize * (lanes if each in self.varying else 1)
                    sizes[each] = -(-size // _LINE) * _LINE
                    spans.setdefault(each, [now, now])[1] = now
                    yield each

        collections.deque(touched(self.blocks[TOP]), 0)
        offsets: dict[Buffer, int] = {}
        alive: list[Buffer] = []
        for each in sorted(spans, key=spans.__getitem__):
            alive, offset = [b for b in alive if spans[b][1] >= spans[each][0]], 0
            for other in sorted(alive, key=offsets.__getitem__):
                if offsets[other] < offset + sizes[each]:
                    offset = max(offset, offsets[other] + sizes[other])
            offsets[each] = offset
            alive.append(each)
        return offsets, max((offsets[each] + sizes[each] for each in offsets), default=0)

    def _varying(self, has_lanes: bool) -> set[Node | Buffer]:
        loads = collections.defaultdict(list)
        for node in self.users:
            if node.op == "load":
                loads[node.args[0].value].append(node)
        varying: set[Node | Buffer] = set()
        waiting = [node for node in self.users if node.op in ("ramp", "lanes")]
        while waiting:
            if (node := waiting.pop()) in varying or node.op == "loop":
                continue
            if not is_memory(node):
                varying.add(node)
                waiting += self.users[node]
            elif has_lanes and node.value.source is None:
                varying.add(node.value)
                waiting += loads.pop(node.value, [])
        return varying
