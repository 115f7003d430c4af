"""The order in which a graph runs, and which of its numbers differ between lanes."""

import collections
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.compiler.nodes import Buffer, Node, Op

#: The scope of what runs once.
TOP = 0
_CACHE_LINE = 64  # bytes
_ACCESSES = {Op.LOAD, Op.STORE}


class Lifetime(NamedTuple):
    """The moments of a buffer's first and last use, and the type of its entries."""

    first: int
    last: int
    dtype: np.dtype


class Schedule:
    """The nodes that the results depend on, in blocks: one for each loop, and one for the top.

    With `has_lanes` each lane has its own copy of a buffer, unless all would be equal.
    """

    def __init__(self, results: Iterable[Node], has_lanes: bool = True) -> None:
        waiting = list(results)
        #: The live nodes, which a result depends on, each with the nodes that read it.
        self.users: dict[Node, list[Node]] = {node: [] for node in waiting}
        waiting = list(self.users)
        while waiting:
            for arg in (node := waiting.pop()).args:
                if arg not in self.users:
                    self.users[arg] = []
                    waiting.append(arg)
                self.users[arg].append(node)
        #: The nodes of each scope, in the order in which they run.
        self.blocks: dict[int, list[Node]] = collections.defaultdict(list)
        for node in sorted(self.users, key=operator.attrgetter("serial")):
            self.blocks[max(node.scopes, default=TOP)].append(node)
        #: The nodes and buffers that differ between lanes.
        self.varying = self._varying(has_lanes)

    def body(self, loop: Node) -> list[Node]:
        """Return a loop's nodes. Its PHI nodes come first, beginning with its condition."""
        return self.blocks[max(loop.args[0].scopes)]

    def lifetimes(self) -> dict[Buffer, Lifetime]:
        """Return the lifetime of each scratch buffer, in the order of first use."""
        lives: dict[Buffer, Lifetime] = {}
        clock = itertools.count(1)

        def touched(block: list[Node]) -> Iterator[Buffer]:
            for node in block:
                now = next(clock)
                if node.op is Op.LOOP:
                    inside = set(touched(self.body(node)))
                    end = next(clock)
                    # What was written before a loop, or is carried by it, lives until it ends.
                    carried = {x.buffer for x in self.body(node) if x.is_memory and x.op is Op.PHI}
                    for each in inside:
                        if (life := lives[each]).first < now or each in carried:
                            lives[each] = Lifetime(min(life.first, now), end, life.dtype)
                    yield from inside
                elif node.op in _ACCESSES and (each := node.args[0].buffer).source is None:
                    first = lives[each].first if each in lives else now
                    lives[each] = Lifetime(first, now, node.dtype)
                    yield each

        collections.deque(touched(self.blocks[TOP]), 0)
        return dict(sorted(lives.items(), key=lambda item: (item[1].first, item[1].last)))

    def allocate(self, lanes: int) -> tuple[dict[Buffer, int], int]:
        """Return each scratch buffer's offset, and the bytes of all. Dead ones' space is reused."""
        lives = self.lifetimes()
        sizes: dict[Buffer, int] = {}
        offsets: dict[Buffer, int] = {}
        alive: list[Buffer] = []
        for each, life in lives.items():
            size = each.size * life.dtype.itemsize * (lanes if each in self.varying else 1)
            sizes[each] = -(-size // _CACHE_LINE) * _CACHE_LINE
            alive, offset = [b for b in alive if lives[b].last >= life.first], 0
            for other in sorted(alive, key=offsets.__getitem__):
                if offsets[other] < offset + sizes[each]:
                    offset = max(offset, offsets[other] + sizes[other])
            offsets[each] = offset
            alive.append(each)
        return offsets, max((offsets[each] + sizes[each] for each in offsets), default=0)

    def _varying(self, has_lanes: bool) -> set[Node | Buffer]:
        """Return all that depends on a RAMP, which is the only source of a lane's number."""
        loads = collections.defaultdict(list)
        for node in self.users:
            if node.op is Op.LOAD:
                loads[node.args[0].buffer].append(node)
        varying: set[Node | Buffer] = set()
        waiting = [node for node in self.users if node.op is Op.RAMP]
        while waiting:
            if (node := waiting.pop()) in varying or node.op in (Op.LOOP, Op.FIRST):
                continue
            if not node.is_memory:
                varying.add(node)
                waiting += self.users[node]
            elif has_lanes and node.buffer.source is None:
                varying.add(node.buffer)
                waiting += loads.pop(node.buffer, [])
        return varying


def renumber(block: list[Node]) -> None:
    """Deal out the serial numbers of one block's nodes again, so that they run in this order."""
    for node, serial in zip(block, sorted(node.serial for node in block)):
        node.serial = serial
