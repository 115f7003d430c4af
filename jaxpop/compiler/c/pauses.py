"""The loops in which a thread may pause, so that no launch is long.

A row does not change until its thread is done, so code without such a loop can simply run again.
Each of these loops saves what it carries. A thread resumes by starting afresh, and giving every
loop up to the one that paused its saved values: finished loops are then skipped.
"""

from typing import NamedTuple

from jaxpop.compiler.nodes import Node, Op, is_branch, trip_count
from jaxpop.compiler.schedule import TOP, Schedule

#: Operations that are too few to pause for: well under a millisecond of a GPU's thread.
_SHORT = 2**14
#: These take no time.
_FREE = {Op.CONSTANT, Op.PHI, Op.EXIT, Op.PIN, Op.RAMP, Op.BUFFER}


class _Cost(NamedTuple):
    """A block's operations, apart from its loops that may pause."""

    #: Those that always run, and those that run only if a branch is taken.
    always: int
    branches: int
    may_pause: bool


class Pauses:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        #: Loops that may pause.
        self.loops: set[Node] = set()
        #: Loops that contain such a loop.
        self.enclosing: set[Node] = set()
        #: In one iteration of each loop or branch, apart from the inner ones that count their own.
        self.operations: dict[Node, int] = {}
        self._measure(schedule.blocks[TOP])

    def carried(self, loop: Node) -> list[Node]:
        """Return the loop's PHI nodes that an iteration changes."""
        body = self._schedule.body(loop)
        return [node for node in body if node.op is Op.PHI and node.args[1] is not node]

    def _measure(self, block: list[Node]) -> _Cost:
        """Count a block's operations, and decide which of its loops may pause."""
        always, branches, may_pause = 0, 0, False
        for node in block:
            if node.op is not Op.LOOP:
                always += node.op not in _FREE
                continue
            inner, trips = self._measure(self._schedule.body(node)), trip_count(node)
            self.operations[node], most = inner.always, inner.always + inner.branches
            if inner.may_pause:
                self.enclosing.add(node)
            is_short = trips is not None and trips * most <= _SHORT and not inner.may_pause
            if is_branch(node):
                branches, may_pause = branches + most, may_pause or inner.may_pause
            elif trips is not None and (is_short or self._writes_row(node)):
                always, branches = always + trips * inner.always, branches + trips * inner.branches
            else:
                self.loops.add(node)
                may_pause = True
        return _Cost(always, branches, may_pause)

    def _writes_row(self, loop: Node) -> bool:
        return any(phi.is_memory and phi.buffer.source is not None for phi in self.carried(loop))
