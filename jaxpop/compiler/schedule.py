"""The order in which a graph runs, and which of its numbers differ between lanes."""

import collections
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.compiler.nodes import Buffer, Node, is_memory

#: The scope of what runs once.
TOP = 0
_LINE = 64  # bytes


class Lifetime(NamedTuple):
    """The moments of a buffer's first and last use, and the type of its entries."""

    first: int
    last: int
    dtype: np.dtype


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

    def lifetimes(self) -> dict[Buffer, Lifetime]:
        """When each working buffer is in use, in the order of first use."""
        lives: dict[Buffer, Lifetime] = {}
        clock = itertools.count(1)

        def touched(block: list[Node]) -> Iterator[Buffer]:
            for node in block:
                now = next(clock)
                if node.op == "loop":
                    inside = set(touched(self.body(node)))
                    end = next(clock)
                    # What was written before a loop, or is carried by it, lasts through all turns.
                    carried = {phi.value for phi in self.body(node) if phi.op == "phi"}
                    for each in inside:
                        if (life := lives[each]).first < now or each in carried:
                            lives[each] = Lifetime(min(life.first, now), end, life.dtype)
                    yield from inside
                elif node.op in ("load", "store") and (each := node.args[0].value).source is None:
                    first = lives[each].first if each in lives else now
                    lives[each] = Lifetime(first, now, node.dtype)
                    yield each

        collections.deque(touched(self.blocks[TOP]), 0)
        return dict(sorted(lives.items(), key=lambda item: (item[1].first, item[1].last)))

    def places(self, lanes: int) -> tuple[dict[Buffer, int], int]:
        """An offset for each working buffer, and the bytes of all. Dead ones' places are reused."""
        lives = self.lifetimes()
        sizes: dict[Buffer, int] = {}
        offsets: dict[Buffer, int] = {}
        alive: list[Buffer] = []
        for each, life in lives.items():
            size = each.size * life.dtype.itemsize * (lanes if each in self.varying else 1)
            sizes[each] = -(-size // _LINE) * _LINE
            alive, offset = [b for b in alive if lives[b].last >= life.first], 0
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
        waiting = [node for node in self.users if node.op == "ramp"]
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
