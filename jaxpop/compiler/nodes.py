"""A graph of operations on single numbers, with loops and memory.

A node runs in the innermost loop that it depends on, and in the order in which it was made. So
repeats are shared, invariants leave their loops, and what no result needs is dropped.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
COMPARISONS = ("eq", "ne", "lt", "le")
#: The loops that something depends on, by their serial numbers.
Scopes = frozenset[int]
OUTSIDE: Scopes = frozenset()

_serials = itertools.count(1)
_FOLDS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "xor", *COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "abs": abs, "floor": np.floor, "sqrt": np.sqrt},
}


@dataclass(eq=False)
class Buffer:
    size: int
    #: The values of a constant table, or the name of a kernel's argument.
    source: np.ndarray | str | None = None


def _method(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda a, b: binary(op, b, a) if swapped else binary(op, a, b)


class Node:
    """One number, or one state of a buffer. The buffer, or a constant, is the node's `value`."""

    __slots__ = ("args", "dtype", "key", "op", "scopes", "serial", "users", "value")
    __array_ufunc__ = None

    def __init__(self, op: str, dtype: np.dtype, *args: "Node", value: Any = None) -> None:
        self.op, self.dtype, self.args, self.value = op, dtype, args, value
        self.serial = next(_serials)
        self.key = (dtype, value.tobytes()) if op == "constant" else self.serial
        self.users: dict[Any, Node] = {}
        self.scopes: Scopes = OUTSIDE
        for arg in args:
            if not arg.scopes <= self.scopes:
                self.scopes |= arg.scopes

    __add__, __sub__, __mul__, __truediv__ = map(_method, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__ = _method("add", True), _method("sub", True), _method("mul", True)
    __and__, __or__, __xor__ = _method("and"), _method("or"), _method("xor")
    __lshift__, __rshift__, __rtruediv__ = _method("shl"), _method("lshr"), _method("div", True)
    __lt__, __le__, eq, ne = map(_method, ("lt", "le", "eq", "ne"))
    __gt__, __ge__ = _method("lt", True), _method("le", True)

    def __neg__(self) -> "Node":
        return apply("neg", self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return apply("abs", self) if self.dtype.kind == "f" else where(self < 0, -self, self)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def astype(self, dtype: Any) -> "Node":
        dtype = np.dtype(dtype)
        if dtype == self.dtype or dtype == BOOL:
            return self if dtype == self.dtype else self.ne(0)
        if self.op == "constant" and (self.dtype.kind != "f" or dtype.kind == "f"):
            return constant(self.value.astype(dtype), dtype)
        if self.dtype == BOOL:
            return where(self, constant(1, dtype), 0)
        if self.op == "select" and "constant" in (self.args[1].op, self.args[2].op):
            return where(self.args[0], *(case.astype(dtype) for case in self.args[1:]))
        return apply("convert", self, dtype=dtype)

    def view(self, dtype: Any) -> "Node":
        if self.op == "constant":
            return constant(self.value.view(dtype), dtype)
        return apply("bitcast", self, dtype=np.dtype(dtype))


def constant(value: Any, dtype: Any = DOUBLE) -> Node:
    """A number as a node. A node stays as it is."""
    if isinstance(value, Node):
        return value
    return Node("constant", np.dtype(dtype), value=np.dtype(dtype).type(value))


def apply(op: str, *args: Node, dtype: np.dtype | None = None, value: Any = None) -> Node:
    """The operation's node: the earlier one, if it was made before."""
    dtype = args[-1].dtype if dtype is None else dtype
    unknown = [arg for arg in args if arg.op != "constant"]
    if not unknown and op in _FOLDS:
        return constant(_FOLDS[op](*(arg.value for arg in args)), dtype)
    made, key = (unknown or args)[-1].users, (op, dtype, value, *(arg.key for arg in args))
    if key not in made:
        made[key] = Node(op, dtype, *args, value=value)
    return made[key]


def binary(op: str, a: Any, b: Any) -> Node:
    dtype = a.dtype if isinstance(a, Node) else b.dtype
    a, b = constant(a, dtype), constant(b, dtype)
    if op in ("add", "mul", "and", "or") and (a.op == "constant" or b.op == "ramp"):
        a, b = b, a
    if a.op == "ramp" and op in ("add", "sub"):
        return ramp(binary(op, a.args[0], b))
    if b.op == "constant":
        if op == "div" and dtype.kind == "f" and a.op == "constant":
            return constant(a.value / b.value, dtype)
        if op == "div" and dtype.kind == "f" and math.frexp(b.value)[0] == 0.5:
            return a * (1 / b.value) if np.isfinite(1 / b.value) else apply(op, a, b)
        if dtype == BOOL and op in ("and", "or"):
            return a if b.value == (op == "and") else b
        if op == "eq" and a.op == "select" and a.args[1].op == a.args[2].op == "constant":
            return where(a.args[0], a.args[1].eq(b), a.args[2].eq(b))
        if b.value == 1 if op == "mul" else (op, dtype.kind, b.value) == ("add", "i", 0):
            return a
    return apply(op, a, b, dtype=BOOL if op in COMPARISONS else dtype)


def where(condition: Node, a: Any, b: Any) -> Node:
    dtype = next((case.dtype for case in (a, b) if isinstance(case, Node)), DOUBLE)
    a, b = constant(a, dtype), constant(b, dtype)
    if condition.op == "constant" or a.key == b.key:
        return a if condition.value else b
    if dtype == BOOL:
        return (condition & a) | (~condition & b)
    return apply("select", condition, a, b)


def extreme(beats: Callable[[Node, Node], Node], a: Node, b: Any) -> Node:
    """The one that beats the other, or NaN if either is."""
    b = constant(b, a.dtype)
    a, b = (b, a) if b.op == "constant" else (a, b)
    plain = where(beats(a, b), a, b)
    return where(a.ne(a), a, plain) if a.dtype.kind == "f" else plain


minimum, maximum = (functools.partial(extreme, beats) for beats in (operator.lt, operator.gt))


def call(function: str, *args: Node) -> Node:
    """A function that the target supplies, by the name of its JAX primitive."""
    return apply("call", *args, value=function)


def ramp(first: Any) -> Node:
    """`first` plus the number of each lane. As an index it means neighbouring entries."""
    return apply("ramp", constant(first, INDEX))


def pinned(node: Node, scopes: Scopes) -> Node:
    """The same value, but nothing that uses it will leave these loops."""
    twin = Node("pin", node.dtype, node, value=node.value if is_memory(node) else None)
    twin.scopes |= scopes
    return twin


def buffer(size: int, dtype: Any, source: np.ndarray | str | None = None) -> Node:
    return Node("buffer", np.dtype(dtype), value=Buffer(size, source))


def is_memory(node: Node) -> bool:
    return isinstance(node.value, Buffer)


def load(memory: Node, index: Any) -> Node:
    index, earlier = constant(index, INDEX), memory
    if index.op == "constant":
        while earlier.op == "store" and earlier.args[1].op == "constant":
            if earlier.args[1].value == index.value:
                return earlier.args[2]
            earlier = earlier.args[0]
    return apply("load", memory, index, dtype=memory.dtype)


def store(memory: Node, index: Any, value: Node) -> Node:
    """The buffer's next state. It is written in place, so make all loads of this one first."""
    return Node("store", memory.dtype, memory, constant(index, INDEX), value, value=memory.value)


def loop(
    starts: Sequence[Node], turn: Callable[..., Sequence[Node]], is_rare: bool = False
) -> list[Node]:
    """`values = turn(*values)`, for as long as the first of them is true in any lane.

    Lanes in which it is false go on computing, so `turn` must hold their values still.
    """
    if starts[0].op == "constant" and not starts[0].value:
        return list(starts)
    scope = next(_serials)
    carried = [Node("phi", s.dtype, value=s.value if is_memory(s) else None) for s in starts]
    for phi in carried:
        phi.scopes = frozenset([scope])
    for phi, start, result in zip(carried, starts, turn(*carried), strict=True):
        phi.args = (start, result)
    whole = Node("loop", BOOL, carried[0], value=is_rare)
    whole.scopes = OUTSIDE.union(*(arg.scopes for phi in carried for arg in phi.args)) - {scope}
    exits = [Node("exit", phi.dtype, phi, whole, value=phi.value) for phi in carried]
    for node in exits:
        node.scopes = whole.scopes
    return exits


def is_branch(loop: Node) -> bool:
    """Whether a loop takes one turn at most."""
    following = loop.args[0].args[1]
    return following.op == "constant" and not following.value


def turn_count(loop: Node) -> int | None:
    """The turns of a loop that `counted` made from a constant."""
    following = loop.args[0].args[1]
    if following.op != "lt" or following.args[1].op != "constant":
        return None
    return int(following.args[1].value)


def counted(count: Any, starts: Sequence[Node], turn: Callable[..., Sequence[Node]]) -> list[Node]:
    """`values = turn(k, *values)` for each k below `count`."""

    def counting(_: Node, k: Node, *values: Node) -> list[Node]:
        following = turn(k, *values)
        return [k + 1 < count, k + 1, *following]

    zero = constant(0, INDEX)
    return loop([zero < count, zero, *starts], counting)[2:]
