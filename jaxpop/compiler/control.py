"""Loops and branches. Each runs while any lane needs it, and the others keep their values."""

import operator
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, DropVar, Jaxpr, JaxprEqn

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import (
    MOST_UNROLLED,
    Index,
    Integer,
    LazyArray,
    Loops,
    in_memory,
    of_constants,
    position,
)
from jaxpop.compiler.carry import Carry, Run, chosen_by
from jaxpop.compiler.flattening import flattened
from jaxpop.compiler.keys import form_of
from jaxpop.compiler.nodes import BOOL, Node, Scopes, constant
from jaxpop.jaxprs.equations import scan_operands, while_operands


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
    if (results := flattened(run, loops, scopes, equation, operands)) is not None:
        return results
    test_constants, constants, starts = while_operands(equation, operands)
    carried = Carry(loops, scopes, starts)
    # A finished lane need not keep a key or a counter that only the loop reads. One that begins the
    # same in all lanes then stays scalar, and so do the random numbers that are drawn from it.
    unkept = [
        k
        for k, (x, result) in enumerate(zip(starts, equation.outvars))
        if isinstance(result, DropVar) and x.dtype.kind in "iu" and x.size <= MOST_UNROLLED
    ]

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
            new = [chosen_by(each, b, a) for a, b in zip(old, new)]
        following = carried.next_values(old, new, active, unkept)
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
    carried = Carry(loops, scopes, starts)
    stacked = list(map(form_of, equation.outvars[len(starts) :]))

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
    avals = [form_of(atom) for atom in equation.outvars]
    # A branch that computes nothing gives the default results, which the others replace.
    empty = next((k for k, branch in enumerate(branches) if not branch.jaxpr.eqns), None)
    zeros = [of_constants(np.zeros(aval.shape, aval.dtype)) for aval in avals]
    carried = Carry(
        loops, scopes, zeros if empty is None else run(branches[empty], operands[1:], scopes)
    )
    values = carried.starts
    for k, branch in enumerate(branches):
        if k != empty:
            values = _branch(run, scopes, index.eq(k), branch, operands[1:], carried, values)
    return carried.arrays(values)


def if_needed(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    test: LazyArray,
    needed_if: bool,
    program: Jaxpr,
    operands: list[LazyArray],
) -> list[LazyArray]:
    """Return the program's results in the lanes where any entry of `test` is `needed_if`."""

    def needs(index: Index) -> Node:
        return test[index] if needed_if else ~test[index]

    is_needed = loops.reduce(test.shape, needs, operator.or_, constant(False, BOOL), False)
    operands = [loops.materialise(x) if x.cost else x for x in operands]
    zeros = [of_constants(np.zeros(x.shape, x.dtype)) for x in map(form_of, program.outvars)]
    carried = Carry(loops, scopes, zeros)
    return carried.arrays(
        _branch(run, scopes, is_needed, program, operands, carried, carried.starts)
    )


def _branch(
    run: Run,
    scopes: Scopes,
    is_taken: Node,
    program: ClosedJaxpr | Jaxpr,
    operands: list[LazyArray],
    carried: Carry,
    values: list[Node],
) -> list[Node]:
    """Return the carried values, replaced by the program's results where the branch is taken."""

    def run_once(active: Node, *values: Node) -> list[Node]:
        inside = scopes | active.scopes
        results = run(program, [_pinned(x, inside) for x in operands], inside)
        following = carried.next_values(carried.arrays(values), results, active)
        return [constant(False, BOOL), *following]

    return nodes.loop([is_taken, *values], run_once)[1:]


def _pinned(x: LazyArray, scopes: Scopes) -> LazyArray:
    """Return the array such that work on it stays within a branch, and is skipped with it."""

    def entry(index: Index) -> Node:
        return x[index] if x[index].is_constant else nodes.pinned(x[index], scopes)

    return LazyArray(x.shape, x.dtype, entry, scopes, x.cost)


#: Each takes a way to lower inner programs, the loops, the scopes, the equation, its operands and
#: the primitive's parameters.
RULES: dict[str, Callable[..., list[LazyArray]]] = {"while": _while, "scan": _scan, "cond": _cond}
