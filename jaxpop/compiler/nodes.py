"""A graph of operations on single numbers, with loops and memory, in SSA form.

The functions here optimise the graph as they build it: they fold constants, and return the
existing node for a common subexpression. A node runs in the innermost loop that it depends on,
and in the order in which it was made, so invariants leave their loops.
"""

import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import auto
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
Scalar = np.number | np.bool_
#: A plain number stands for a constant, of the other operand's type.
Operand: TypeAlias = "Node | float | Scalar"
#: The loops that something depends on, by their serial numbers.
Scopes = frozenset[int]
OUTSIDE: Scopes = frozenset()


class Op(enum.Enum):
    """What a node does. Each renderer matches every member, and mypy checks that it does."""

    CONSTANT = auto()

    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()

    # Of floats alone.
    NEG = auto()
    ABS = auto()
    FLOOR = auto()
    ROUND_TO_EVEN = auto()
    SQRT = auto()

    AND = auto()
    OR = auto()
    XOR = auto()
    SHIFT_LEFT = auto()
    SHIFT_RIGHT_LOGICAL = auto()
    SHIFT_RIGHT_ARITHMETIC = auto()

    EQ = auto()
    NE = auto()
    LT = auto()
    LE = auto()
    SELECT = auto()  # (condition, if true, if false)

    CONVERT = auto()  # the same value in another type; from a float to an integer it saturates
    BITCAST = auto()  # the same bits in another type
    CALL = auto()  # a function of float64s that the target supplies
    RAMP = auto()  # its argument plus the number of the lane
    SWAP = auto()  # (value, constant): from the lane whose number differs in the constant's bits
    FIRST = auto()  # its argument in the first lane
    PIN = auto()  # its argument, with more scopes

    BUFFER = auto()  # a buffer's first state
    LOAD = auto()  # (state, index)
    STORE = auto()  # (state, index, value), which gives the buffer's next state

    PHI = auto()  # (initial value, next value) of what a loop carries
    LOOP = auto()  # (the phi of its condition)
    EXIT = auto()  # (phi, loop), which gives the phi's value after the loop

    # Enum's own hash is written in Python, and every new node is looked up by its operation.
    __hash__ = object.__hash__


_COMPARISONS = {Op.EQ, Op.NE, Op.LT, Op.LE}
_COMMUTATIVE = {Op.ADD, Op.MUL, Op.AND, Op.OR}
#: The operations that are done at once if all their arguments are constants.
_FOLDS: dict[Op, Callable[..., Scalar]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.NEG: operator.neg,
    Op.ABS: abs,
    Op.FLOOR: np.floor,
    Op.SQRT: np.sqrt,
    Op.AND: operator.and_,
    Op.OR: operator.or_,
    Op.XOR: operator.xor,
    Op.EQ: operator.eq,
    Op.NE: operator.ne,
    Op.LT: operator.lt,
    Op.LE: operator.le,
}
_serials = itertools.count(1)


@dataclass(eq=False)
class Buffer:
    size: int
    #: The values of a constant table, the name of a kernel's argument, or None for scratch memory.
    source: np.ndarray | str | None = None


class _Scoped(Protocol):
    scopes: Scopes


def scopes_of(parts: Iterable[_Scoped]) -> Scopes:
    """Return the loops that any of these nodes or arrays depends on."""
    scopes = OUTSIDE
    for part in parts:
        # A set is shared where it can be, since a new one for each node is slow to collect.
        if not part.scopes <= scopes:
            scopes = part.scopes if scopes <= part.scopes else scopes | part.scopes
    return scopes


def _method(op: Op) -> Callable[["Node", Operand], "Node"]:
    return lambda a, b: binary(op, a, constant(b, a.dtype))


def _reflected(op: Op) -> Callable[["Node", Operand], "Node"]:
    return lambda a, b: binary(op, constant(b, a.dtype), a)


class Node:
    """One number in each lane, or one state of a buffer."""

    __slots__ = (
        *("op", "dtype", "args", "serial", "key", "scopes", "derived", "is_constant", "is_memory"),
        *("number", "buffer", "function", "is_rare"),
    )
    __array_ufunc__ = None

    # Each of these exists on one kind of node alone.
    number: Scalar  # if it `is_constant`
    buffer: Buffer  # if it `is_memory`
    function: str  # of a CALL: the name of a JAX primitive
    is_rare: bool  # of a LOOP: whether it is seldom entered

    def __init__(self, op: Op, dtype: np.dtype, *args: "Node") -> None:
        self.op, self.dtype, self.args = op, dtype, args
        self.serial = next(_serials)
        #: Nodes with equal keys have equal values.
        self.key: Hashable = self.serial
        #: Nodes that were made from this one, in which to look for a common subexpression.
        self.derived: dict[Hashable, Node] = {}
        self.is_constant = self.is_memory = False
        self.scopes = scopes_of(args)

    __add__, __sub__, __mul__, __truediv__ = map(_method, (Op.ADD, Op.SUB, Op.MUL, Op.DIV))
    __radd__, __rsub__, __rmul__, __rtruediv__ = map(_reflected, (Op.ADD, Op.SUB, Op.MUL, Op.DIV))
    __and__, __or__, __xor__ = map(_method, (Op.AND, Op.OR, Op.XOR))
    __lshift__, __rshift__ = map(_method, (Op.SHIFT_LEFT, Op.SHIFT_RIGHT_LOGICAL))
    __lt__, __le__, eq, ne = map(_method, (Op.LT, Op.LE, Op.EQ, Op.NE))
    __gt__, __ge__ = map(_reflected, (Op.LT, Op.LE))

    def __neg__(self) -> "Node":
        return apply(Op.NEG, self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return apply(Op.ABS, self) if self.dtype.kind == "f" else where(self < 0, -self, self)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def astype(self, dtype: np.dtype) -> "Node":
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.ne(0)
        if self.is_constant and (self.dtype.kind != "f" or dtype.kind == "f"):
            return constant(self.number.astype(dtype), dtype)
        if self.dtype == BOOL:
            return where(self, constant(1, dtype), 0)
        if self.op is Op.SELECT and (self.args[1].is_constant or self.args[2].is_constant):
            return where(self.args[0], *(case.astype(dtype) for case in self.args[1:]))
        return apply(Op.CONVERT, self, dtype=dtype)

    def view(self, dtype: np.dtype) -> "Node":
        if self.is_constant:
            return constant(self.number.view(dtype), dtype)
        return apply(Op.BITCAST, self, dtype=dtype)


def constant(value: Operand, dtype: np.dtype = DOUBLE) -> Node:
    """Return a number as a node, and a node as it is."""
    if isinstance(value, Node):
        return value
    node = Node(Op.CONSTANT, dtype)
    node.is_constant, node.number = True, dtype.type(value)
    node.key = dtype, node.number.tobytes()
    return node


def apply(op: Op, *args: Node, dtype: np.dtype | None = None, function: str = "") -> Node:
    """Return the operation's node, which is the earlier one if it was made before."""
    dtype = args[-1].dtype if dtype is None else dtype
    variables = [arg for arg in args if not arg.is_constant]
    if not variables and op in _FOLDS:
        return constant(_FOLDS[op](*[arg.number for arg in args]), dtype)
    made, key = (variables or args)[-1].derived, (op, dtype, function, *[arg.key for arg in args])
    if (node := made.get(key)) is None:
        node = made[key] = Node(op, dtype, *args)
        if function:
            node.function = function
    return node


def binary(op: Op, a: Node, b: Node) -> Node:
    """Return `a op b`, simplified by identities that hold exactly."""
    dtype = a.dtype
    if op in _COMMUTATIVE and (a.is_constant or b.op is Op.RAMP):
        a, b = b, a
    if a.op is Op.RAMP and op in (Op.ADD, Op.SUB):
        return ramp(binary(op, a.args[0], b))
    if b.is_constant and (simpler := _simplified(op, a, b, dtype)):
        return simpler
    return apply(op, a, b, dtype=BOOL if op in _COMPARISONS else dtype)


def _simplified(op: Op, a: Node, b: Node, dtype: np.dtype) -> Node | None:
    """Return a simpler form of `a op b` for a constant b, if there is one."""
    match op:
        case Op.MUL if b.number == 1:
            return a
        case Op.ADD if dtype.kind == "i" and b.number == 0:
            return a
        case Op.DIV if dtype.kind == "f":
            if a.is_constant:
                return constant(a.number / b.number, dtype)
            # The reciprocal of a power of two is exact.
            if math.frexp(b.number)[0] == 0.5 and np.isfinite(1 / b.number):
                return a * (1 / b.number)
        case Op.AND if dtype == BOOL:
            return a if b.number else b
        case Op.OR if dtype == BOOL:
            return b if b.number else a
        case Op.EQ if a.op is Op.SELECT and a.args[1].is_constant and a.args[2].is_constant:
            return where(a.args[0], a.args[1].eq(b), a.args[2].eq(b))
    return None


def where(condition: Node, a: Operand, b: Operand) -> Node:
    dtype = a.dtype if isinstance(a, Node) else b.dtype if isinstance(b, Node) else DOUBLE
    a, b = constant(a, dtype), constant(b, dtype)
    if condition.is_constant:
        return a if condition.number else b
    if a.key == b.key:
        return b
    if dtype == BOOL:
        return (condition & a) | (~condition & b)
    return apply(Op.SELECT, condition, a, b)


def _extreme(beats: Callable[[Node, Node], Node], a: Node, b: Operand) -> Node:
    """Return the one that beats the other, or NaN if either is NaN."""
    b = constant(b, a.dtype)
    a, b = (b, a) if b.is_constant else (a, b)
    winner = where(beats(a, b), a, b)
    return where(a.ne(a), a, winner) if a.dtype.kind == "f" else winner


minimum, maximum = (functools.partial(_extreme, beats) for beats in (operator.lt, operator.gt))


def call(function: str, *args: Node) -> Node:
    """Call a function that the target supplies, by the name of its JAX primitive."""
    return apply(Op.CALL, *args, function=function)


def ramp(first: Node | int) -> Node:
    """Return `first` plus the number of each lane. As an index it means adjacent entries."""
    return apply(Op.RAMP, constant(first, INDEX))


def pinned(node: Node, scopes: Scopes) -> Node:
    """Return the same value, such that nothing which uses it is hoisted out of these loops."""
    if (pin := node.derived.get(key := (Op.PIN, scopes))) is None:
        pin = node.derived[key] = like(node, Op.PIN, node)
        pin.scopes |= scopes
    return pin


def like(original: Node, op: Op, *args: Node) -> Node:
    """Return a new node of the original's type, which is a state of its buffer if it has one."""
    node = Node(op, original.dtype, *args)
    if original.is_memory:
        node.is_memory, node.buffer = True, original.buffer
    return node


def buffer(size: int, dtype: DTypeLike, source: np.ndarray | str | None = None) -> Node:
    """Return the first state of a new buffer."""
    node = Node(Op.BUFFER, np.dtype(dtype))
    node.is_memory, node.buffer = True, Buffer(size, source)
    return node


def load(memory: Node, index: Node | int) -> Node:
    """Return an entry. One that is known to have just been stored is not read back."""
    index, earlier = constant(index, INDEX), memory
    if index.is_constant:
        # A store's arguments are the state before it, its index and its value.
        while earlier.op is Op.STORE and earlier.args[1].is_constant:
            if earlier.args[1].number == index.number:
                return earlier.args[2]
            earlier = earlier.args[0]
    return apply(Op.LOAD, memory, index, dtype=memory.dtype)


def store(memory: Node, index: Node | int, value: Node) -> Node:
    """Return the buffer's next state. It is written in place, so make all loads of this first."""
    return like(memory, Op.STORE, memory, constant(index, INDEX), value)


def loop(
    starts: Sequence[Node], body: Callable[..., Sequence[Node]], is_rare: bool = False
) -> list[Node]:
    """Repeat `values = body(*values)` for as long as the first of them is true in any lane.

    Lanes in which it is false go on computing, so `body` must return their values unchanged.
    """
    if starts[0].is_constant and not starts[0].number:
        return list(starts)
    scope = next(_serials)
    phis = [like(start, Op.PHI) for start in starts]
    for phi in phis:
        phi.scopes = frozenset([scope])
    for phi, start, result in zip(phis, starts, body(*phis), strict=True):
        phi.args = (start, result)
    whole = Node(Op.LOOP, BOOL, phis[0])
    whole.is_rare = is_rare
    whole.scopes = scopes_of(arg for phi in phis for arg in phi.args) - {scope}
    exits = [like(phi, Op.EXIT, phi, whole) for phi in phis]
    for node in exits:
        node.scopes = whole.scopes
    return exits


def counted_loop(
    count: Node | int, starts: Sequence[Node], body: Callable[..., Sequence[Node]]
) -> list[Node]:
    """Repeat `values = body(k, *values)` for each k below `count`."""

    def counting(_: Node, k: Node, *values: Node) -> list[Node]:
        following = body(k, *values)
        return [k + 1 < count, k + 1, *following]

    zero = constant(0, INDEX)
    return loop([zero < count, zero, *starts], counting)[2:]


def is_branch(loop: Node) -> bool:
    """Return whether a loop runs once at most, which is how the graph writes an `if`."""
    next_condition = loop.args[0].args[1]
    return next_condition.is_constant and not next_condition.number


def trip_count(loop: Node) -> int | None:
    """Return the number of iterations of a counted loop, if that is a constant."""
    next_condition = loop.args[0].args[1]
    if next_condition.op is not Op.LT or not next_condition.args[1].is_constant:
        return None
    return int(next_condition.args[1].number)
