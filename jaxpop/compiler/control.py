"""Loops and branches. Each runs while any lane needs it, and the others keep their values."""

import operator
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import (
    MOST_UNROLLED,
    Index,
    Integer,
    LazyArray,
    Loops,
    in_memory,
    of_constants,
    of_nodes,
    position,
)
from jaxpop.compiler.nodes import BOOL, Node, Scopes, constant, where
from jaxpop.jaxprs.equations import aval_of, scan_operands, while_operands

#: `run(program, arguments, scopes)` lowers an inner program, within those loops.
Run = Callable[[ClosedJaxpr | Jaxpr, Sequence[LazyArray], Scopes], list[LazyArray]]


class _Carry:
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

    def next_values(self, old: list[LazyArray], new: list[LazyArray], active: Node) -> list[Node]:
        """Return what the next iteration carries: `new` in the active lanes, `old` in the rest."""
        # Memory is overwritten, so all that reads it must be worked out first.
        new = [b if a is b else self._loops.unaliased(b, old) for a, b in zip(old, new)]
        values: list[Node] = []
        for a, b in zip(old, new):
            chosen = _where(of_nodes([active], (), BOOL), b, a)
            if a.memory is None:
                values += chosen.entries()
            elif a is b:
                values.append(a.memory)
            else:
                values.append(self._loops.write(a.memory, a.shape, chosen.__getitem__))
        return values


def _where(conditions: LazyArray, a: LazyArray, b: LazyArray) -> LazyArray:
    """Choose between a and b by conditions that have only their leading axes, if any."""
    rank = len(conditions.shape)
    return LazyArray(b.shape, b.dtype, lambda i: where(conditions[i[:rank]], a[i], b[i]))


def _while(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    equation: JaxprEqn,
    operands: list[LazyArray],
    *,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
) -> list[LazyArray]:
    test_constants, constants, starts = while_operands(equation, operands)
    carried = _Carry(loops, scopes, starts)

    def conditions(values: Sequence[Node], scopes: Scopes) -> LazyArray:
        """Return one truth value; or, under `vmap`, one for each leading index of the carry."""
        return run(cond_jaxpr, test_constants + carried.arrays(values), scopes)[0]

    def any_condition(values: Sequence[Node], scopes: Scopes) -> Node:
        each = conditions(values, scopes)
        false = constant(False, BOOL)
        return loops.reduce(each.shape, each.__getitem__, operator.or_, false, vectorise=False)

    def body(active: Node, *values: Node) -> list[Node]:
        old, inside = carried.arrays(values), scopes | active.scopes
        new = run(body_jaxpr, constants + old, inside)
        if cond_jaxpr.out_avals[0].shape:
            each = loops.unaliased(conditions(values, inside), old)
            new = [_where(each, b, a) for a, b in zip(old, new)]
        following = carried.next_values(old, new, active)
        return [active & any_condition(following, inside), *following]

    # The loop must not be hoisted: it might never end where the program would not have run it.
    first = nodes.pinned(any_condition(carried.starts, scopes), scopes)
    return carried.arrays(nodes.loop([first, *carried.starts], body)[1:])


def _scan(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    equation: JaxprEqn,
    operands: list[LazyArray],
    *,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    unroll: int,
) -> list[LazyArray]:
    constants, starts, sequences = scan_operands(equation, operands)
    carried = _Carry(loops, scopes, starts)
    stacked = list(map(aval_of, equation.outvars[len(starts) :]))

    def body(k: Integer, *values: Node) -> list[Node]:
        k, old = length - 1 - k if reverse else k, carried.arrays(values)
        inside = scopes | k.scopes if isinstance(k, Node) else scopes

        def row_of(x: LazyArray) -> LazyArray:
            return LazyArray(x.shape[1:], x.dtype, lambda i: x[(k, *i)], inside)

        def write_row(memory: Node, row: LazyArray) -> Node:
            shape = (length, *row.shape)
            return loops.write(
                memory, row.shape, row.__getitem__, lambda i: position((k, *i), shape)
            )

        results = run(jaxpr, [*constants, *old, *map(row_of, sequences)], inside)
        written = list(map(write_row, values[len(carried.starts) :], results[len(old) :]))
        return carried.next_values(old, results[: len(old)], constant(True, BOOL)) + written

    ends = carried.starts + [nodes.buffer(form.size, form.dtype) for form in stacked]
    if unroll is True or not 0 < unroll < length:
        for k in range(length):
            ends = body(k, *ends)
    else:
        ends = nodes.counted_loop(length, ends, body)
    memories = ends[len(carried.starts) :]
    return carried.arrays(ends) + [in_memory(m, form.shape) for m, form in zip(memories, stacked)]


def _cond(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    equation: JaxprEqn,
    operands: list[LazyArray],
    *,
    branches: Sequence[ClosedJaxpr],
) -> list[LazyArray]:
    index = operands[0][()]
    if index.is_constant:
        return run(branches[int(index.number)], operands[1:], scopes)
    avals = [aval_of(atom) for atom in equation.outvars]
    # A branch that computes nothing gives the default results, which the others replace.
    empty = next((k for k, branch in enumerate(branches) if not branch.jaxpr.eqns), None)
    zeros = [of_constants(np.zeros(aval.shape, aval.dtype)) for aval in avals]
    carried = _Carry(
        loops, scopes, zeros if empty is None else run(branches[empty], operands[1:], scopes)
    )
    values = carried.starts
    for k, branch in enumerate(branches):

        def run_once(active: Node, *values: Node, branch: ClosedJaxpr = branch) -> list[Node]:
            inside = scopes | active.scopes
            results = run(branch, [_pinned(x, inside) for x in operands[1:]], inside)
            following = carried.next_values(carried.arrays(values), results, active)
            return [constant(False, BOOL), *following]

        values = values if k == empty else nodes.loop([index.eq(k), *values], run_once)[1:]
    return carried.arrays(values)


def _pinned(x: LazyArray, scopes: Scopes) -> LazyArray:
    """Return the array such that work on it stays within a branch, and is skipped with it."""

    def entry(index: Index) -> Node:
        return x[index] if x[index].is_constant else nodes.pinned(x[index], scopes)

    return LazyArray(x.shape, x.dtype, entry, scopes, x.cost)


#: Each takes a way to lower inner programs, the loops, the scopes, the equation, its operands and
#: the primitive's parameters.
RULES: dict[str, Callable[..., list[LazyArray]]] = {"while": _while, "scan": _scan, "cond": _cond}
