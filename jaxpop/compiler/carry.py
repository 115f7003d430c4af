"""What a loop carries from one iteration to the next."""

from collections.abc import Callable, Container, Sequence

from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxpop.compiler.arrays import MOST_UNROLLED, LazyArray, Loops, in_memory, of_nodes
from jaxpop.compiler.nodes import BOOL, Node, Scopes, where

#: `run(program, arguments, scopes)` lowers an inner program, within those loops.
Run = Callable[[ClosedJaxpr | Jaxpr, Sequence[LazyArray], Scopes], list[LazyArray]]


class Carry:
    """Arrays as a loop carries them: each entry of a small one, and the memory of a large one."""

    def __init__(self, loops: Loops, scopes: Scopes, starts: Sequence[LazyArray]) -> None:
        self._loops, self._forms, self.starts = loops, starts, list[Node]()
        for x in starts:
            self.starts += x.entries() if x.size <= MOST_UNROLLED else [loops.copy(x, scopes)]

    def arrays(self, values: Sequence[Node]) -> list[LazyArray]:
        """Return the arrays that these carried values stand for."""
        rest = iter(values)
        return [
            of_nodes([next(rest) for _ in range(x.size)], x.shape, x.dtype)
            if x.size <= MOST_UNROLLED
            else in_memory(next(rest), x.shape)
            for x in self._forms
        ]

    def next_values(
        self, old: list[LazyArray], new: list[LazyArray], active: Node, unkept: Container[int] = ()
    ) -> list[Node]:
        """Return what the next iteration carries: `new` in the active lanes, `old` in the rest.

        The small arrays at the places `unkept` are `new` in all lanes.
        """
        # Memory is overwritten, so all that reads it must be worked out first.
        new = [b if a is b else self._loops.replacement(a, b, old) for a, b in zip(old, new)]
        values: list[Node] = []
        for k, (a, b) in enumerate(zip(old, new)):
            chosen = b if k in unkept else chosen_by(of_nodes([active], (), BOOL), b, a)
            if a.memory is None:
                values += chosen.entries()
            elif a is b:
                values.append(a.memory)
            elif b.patch and b.patch.original is a:
                values.append(self._loops.patched(a.memory, b.patch, active))
            else:
                values.append(self._loops.write(a.memory, a.shape, chosen.__getitem__))
        return values


def chosen_by(conditions: LazyArray, a: LazyArray, b: LazyArray) -> LazyArray:
    """Choose between a and b by conditions that have only their leading axes, if any."""
    rank = len(conditions.shape)
    return LazyArray(b.shape, b.dtype, lambda i: where(conditions[i[:rank]], a[i], b[i]))
