"""Loops and branches. Each runs while any lane needs it, and the others keep their values."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import MOST_CELLS, Array, Loops, in_cells, in_memory, known, position
from jaxpop.compiler.nodes import Node, Scopes, constant, where

#: `run(program, arguments, scopes)` lowers an inner program, within those loops.
Run = Callable[[Any, Sequence[Array], Scopes], list[Array]]


class _Carried:
    """Arrays as a loop carries them: each number of a small one, and a large one's memory."""

    def __init__(self, loops: Loops, scopes: Scopes, starts: Sequence[Array]) -> None:
        self._loops, self._like, self.starts = loops, starts, list[Node]()
        for x in starts:
            memory = nodes.pinned(nodes.buffer(x.size, x.dtype), scopes)
            is_small = x.size <= MOST_CELLS
            self.starts += (
                x.cells() if is_small else [loops.written(memory, x.shape, x.__getitem__)]
            )

    def arrays(self, values: Sequence[Node]) -> list[Array]:
        rest = iter(values)
        return [
            in_cells([next(rest) for _ in range(x.size)], x.shape, x.dtype)
            if x.size <= MOST_CELLS
            else in_memory(next(rest), x.shape)
            for x in self._like
        ]

    def following(self, old: list[Array], new: list[Array], going: Node) -> list[Node]:
        """The next turn's values: new ones in the lanes that are `going`."""
        # Memory is overwritten, so all that reads it must be worked out first.
        new = [b if a is b else self._loops.detached(b, old) for a, b in zip(old, new)]
        values = []
        for a, b in zip(old, new):
            chosen = Array(a.shape, a.dtype, lambda i, a=a, b=b: where(going, b[i], a[i]))  # type: ignore[misc]
            if a.memory is None:
                values += chosen.cells()
            else:
                values += [
                    a.memory if a is b else self._loops.written(a.memory, a.shape, chosen.entry)
                ]
        return values


def _while(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    equation: Any,
    operands: list[Array],
    *,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> Any:
    tested, constants, starts = _parts(operands, cond_nconsts, body_nconsts)
    carried = _Carried(loops, scopes, starts)

    def tests(values: Sequence[Node], scopes: Scopes) -> Array:
        """One truth value; or, under `vmap`, one for each leading index of what is carried."""
        return run(cond_jaxpr, tested + carried.arrays(values), scopes)[0]

    def test(values: Sequence[Node], scopes: Scopes) -> Node:
        each = tests(values, scopes)
        return loops.folded(
            each.shape, each.__getitem__, operator.or_, constant(False, bool), False
        )

    def turn(going: Node, *values: Node) -> list[Node]:
        old, inside = carried.arrays(values), scopes | going.scopes
        new = run(body_jaxpr, constants + old, inside)
        if cond_jaxpr.out_avals[0].shape:
            each = loops.detached(tests(values, inside), old)
            new = [_either(each, b, a) for a, b in zip(old, new)]
        following = carried.following(old, new, going)
        return [going & test(following, inside), *following]

    # It need not end where the program would not have run it, so it stays in its place.
    first = nodes.pinned(test(carried.starts, scopes), scopes)
    return carried.arrays(nodes.loop([first, *carried.starts], turn)[1:])


def _either(each: Array, new: Array, old: Array) -> Array:
    rank = len(each.shape)
    return Array(old.shape, old.dtype, lambda i: where(each[i[:rank]], new[i], old[i]))


def _scan(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    equation: Any,
    operands: list[Array],
    *,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
) -> Any:
    # Since JAX 0.12, `ft_in` holds the two counts.
    counts = [num_consts, num_carry] if ft_in is None else list(map(len, ft_in.unpack()[:2]))
    constants, starts, sequences = _parts(operands, *counts)
    carried, tables = (
        _Carried(loops, scopes, starts),
        [v.aval for v in equation.outvars[counts[1] :]],
    )

    def turn(k: Any, *values: Node) -> list[Node]:
        k, old = length - 1 - k if reverse else k, carried.arrays(values)
        inside = scopes | k.scopes if isinstance(k, Node) else scopes
        items = [Array(x.shape[1:], x.dtype, lambda i, x=x: x[(k, *i)], inside) for x in sequences]  # type: ignore[misc]
        results = run(jaxpr, constants + old + items, inside)
        written = [
            loops.written(m, y.shape, y.__getitem__, lambda i, t=t: position((k, *i), t.shape))
            for m, y, t in zip(values[len(carried.starts) :], results[len(old) :], tables)
        ]
        return carried.following(old, results[: len(old)], constant(True, bool)) + written

    ends = carried.starts + [nodes.buffer(table.size, table.dtype) for table in tables]
    if unroll is True or not 0 < unroll < length:
        for k in range(length):
            ends = turn(k, *ends)
    else:
        ends = nodes.counted(length, ends, turn)
    memories = ends[len(carried.starts) :]
    return carried.arrays(ends) + [in_memory(m, table.shape) for m, table in zip(memories, tables)]


def _cond(
    run: Run, loops: Loops, scopes: Scopes, equation: Any, operands: list[Array], *, branches: Any
) -> Any:
    index = operands[0][()]
    if index.op == "constant":
        return run(branches[index.value], operands[1:], scopes)
    avals = [atom.aval for atom in equation.outvars]
    # A branch that computes nothing is the start, which the others replace.
    idle = next((k for k, branch in enumerate(branches) if not branch.jaxpr.eqns), None)
    blanks = [known(np.zeros(aval.shape, aval.dtype)) for aval in avals]
    carried = _Carried(
        loops, scopes, blanks if idle is None else run(branches[idle], operands[1:], scopes)
    )
    values = carried.starts
    for k, branch in enumerate(branches):

        def once(going: Node, *values: Node, branch: Any = branch) -> list[Node]:
            inside = scopes | going.scopes
            results = run(branch, [_held(x, inside) for x in operands[1:]], inside)
            return [
                constant(False, bool),
                *carried.following(carried.arrays(values), results, going),
            ]

        values = values if k == idle else nodes.loop([index.eq(k), *values], once)[1:]
    return carried.arrays(values)


def _held(x: Array, scopes: Scopes) -> Array:
    """The array for a branch. Work on it then stays in the branch, and is skipped with it."""

    def entry(index: Any) -> Node:
        return x[index] if x[index].op == "constant" else nodes.pinned(x[index], scopes)

    return Array(x.shape, x.dtype, entry, scopes, x.cost)


def _parts(items: list[Array], first: int, second: int) -> tuple[list[Array], ...]:
    return items[:first], items[first : first + second], items[first + second :]


RULES: dict[str, Callable[..., Any]] = {"while": _while, "scan": _scan, "cond": _cond}
