"""Primitives that combine entries: sums, extremes and products of matrices."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax.lax import DotDimensionNumbers

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import (
    MOST_UNROLLED,
    Axes,
    Entry,
    Index,
    LazyArray,
    Loops,
    Rule,
    Shape,
    in_memory,
    position,
)
from jaxpop.compiler.nodes import INDEX, Node, Op, constant, where

#: The rows of a product that are summed together: AVX2 has registers for two vectors of each.
_MOST_ROWS = 6
#: In a product with a shorter side, the sums overlap in the processor by themselves.
_LEAST_SIDE = 9
_COMBINATIONS: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": nodes.maximum,
    "min": nodes.minimum,
    "and": operator.and_,
    "or": operator.or_,
}


def _identity(name: str, dtype: np.dtype) -> Node:
    if name in ("max", "min") and dtype.kind == "f":
        return constant(-math.inf if name == "max" else math.inf, dtype)
    if name in ("max", "min") and dtype.kind != "b":
        return constant(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    return ~constant(0, dtype) if name in ("and", "min") else constant(name == "prod", dtype)


def _entry(x: LazyArray, axes: Axes, along: Index, others: Index) -> Node:
    """Return the entry with the index `along` on these axes, and `others` on the rest."""
    given, rest = dict(zip(axes, along)), iter(others)
    return x[[given[axis] if axis in given else next(rest) for axis in range(len(x.shape))]]


def _reduce(name: str, loops: Loops, shape: Shape, x: LazyArray, *, axes: Axes) -> LazyArray:
    axes = sorted(axes)
    # Lanes run along the last axis, whether that is combined or kept.
    sizes, reduces_last = tuple(x.shape[axis] for axis in axes), len(x.shape) - 1 in axes

    def entry(index: Index) -> Node:
        term = functools.partial(_entry, x, axes, others=index)
        is_loop = math.prod(sizes) > MOST_UNROLLED
        if is_loop and x.dtype == nodes.BOOL and name in ("and", "or"):
            return _all_or_any(Op[name.upper()], loops, sizes, term, reduces_last)
        if is_loop and name == "max" and loops.is_magnitude(x):
            return _greatest_magnitude(loops, sizes, term, x.dtype, reduces_last)
        identity, is_idempotent = _identity(name, x.dtype), name not in ("sum", "prod")
        return loops.reduce(sizes, term, _COMBINATIONS[name], identity, reduces_last, is_idempotent)

    return loops.tabulate(shape, x.dtype, entry, vectorise=not reduces_last)


def _all_or_any(op: Op, loops: Loops, sizes: Shape, term: Entry, vectorise: bool) -> Node:
    """Combine truth values as masks of bits. AVX would pack them into bytes at every turn."""

    def combine(total: Node, value: Node) -> Node:
        if value.dtype != nodes.BOOL:
            return nodes.binary(op, total, value)
        if value.op is op:
            return functools.reduce(combine, value.args, total)
        return nodes.binary(op, total, where(value, constant(-1, INDEX), 0))

    identity = constant(-1 if op is Op.AND else 0, INDEX)
    return loops.reduce(sizes, term, combine, identity, vectorise, is_idempotent=True).ne(0)


def _greatest_magnitude(
    loops: Loops, sizes: Shape, term: Entry, dtype: np.dtype, vectorise: bool
) -> Node:
    """Compare the bits, which are in the order of the values and need no test for NaN."""
    bits = np.dtype(f"i{dtype.itemsize}")
    zero = constant(0, bits)
    return loops.reduce(
        sizes, lambda k: term(k).view(bits), nodes.maximum, zero, vectorise, is_idempotent=True
    ).view(dtype)


def _dot_general(
    loops: Loops,
    shape: Shape,
    a: LazyArray,
    b: LazyArray,
    *,
    dimension_numbers: DotDimensionNumbers,
    preferred_element_type: np.dtype | None,
) -> LazyArray:
    (left, right), (left_batch, right_batch) = dimension_numbers
    dtype = np.dtype(preferred_element_type or np.result_type(a.dtype, b.dtype))
    sizes, shared = tuple(a.shape[axis] for axis in left), len(left_batch)
    middle, reduces_last = len(a.shape) - len(left), len(b.shape) - 1 in right
    for factor in (a, b):
        if factor.cost and factor.size < math.prod(shape + sizes):
            loops.materialise(factor)

    def term(i: Index, k: Index) -> Node:
        x = _entry(a, (*left_batch, *left), i[:shared] + k, i[shared:middle]).astype(dtype)
        y = _entry(b, (*right_batch, *right), i[:shared] + k, i[middle:]).astype(dtype)
        return x & y if dtype == nodes.BOOL else x * y

    add, zero = operator.or_ if dtype == nodes.BOOL else operator.add, constant(0, dtype)
    is_of_matrices = len(a.shape) == len(b.shape) == len(shape) == 2 and len(sizes) == 1
    is_large = is_of_matrices and min(*shape, *sizes) >= _LEAST_SIDE
    if is_large and not reduces_last:
        return _by_rows(loops, shape, sizes[0], term, add, zero)

    def entry(i: Index) -> Node:
        return loops.reduce(sizes, functools.partial(term, i), add, zero, reduces_last)

    return loops.tabulate(shape, dtype, entry, vectorise=not reduces_last)


def _by_rows(
    loops: Loops,
    shape: Shape,
    terms: int,
    term: Callable[[Index, Index], Node],
    add: Callable[[Node, Node], Node],
    zero: Node,
) -> LazyArray:
    """Return a product of matrices, summed for several rows at once.

    The rows share their loads of the second factor, and no sum waits for its last addition.
    """
    count = -(-shape[0] // _MOST_ROWS)
    rows = -(-shape[0] // count)

    def block(index: Index, memory: Node) -> list[Node]:
        first = nodes.minimum(constant(index[0], INDEX) * rows, shape[0] - rows)
        places = [(first + row, index[1]) for row in range(rows)]

        def step(k: Node, *totals: Node) -> list[Node]:
            return [add(total, term(i, (k,))) for total, i in zip(totals, places)]

        for i, total in zip(places, nodes.counted_loop(terms, [zero] * rows, step)):
            memory = nodes.store(memory, position(i, shape), total)
        return [memory]

    blocks, memory = (count, shape[1]), nodes.buffer(math.prod(shape), zero.dtype)
    return in_memory(loops.for_each(blocks, [memory], block, vectorise=True)[0], shape)


def _cumulative(
    name: str, loops: Loops, shape: Shape, x: LazyArray, *, axis: int, reverse: bool
) -> LazyArray:
    def line(others: Index, memory: Node) -> list[Node]:
        def step(k: Index, memory: Node, total: Node) -> list[Node]:
            index = (*others[:axis], shape[axis] - 1 - k[0] if reverse else k[0], *others[axis:])
            total = _COMBINATIONS[name](total, x[index])
            return [nodes.store(memory, position(index, shape), total), total]

        return loops.for_each((shape[axis],), [memory, _identity(name, x.dtype)], step)[:1]

    lines = shape[:axis] + shape[axis + 1 :]
    return in_memory(loops.for_each(lines, [nodes.buffer(x.size, x.dtype)], line)[0], shape)


def _arg_extreme(
    beats: Callable[[Node, Node], Node],
    loops: Loops,
    shape: Shape,
    x: LazyArray,
    *,
    axes: Axes,
    index_dtype: np.dtype,
) -> LazyArray:
    dtype = np.dtype(index_dtype)

    def entry(index: Index) -> Node:
        def step(k: Index, best: Node, place: Node) -> list[Node]:
            value = _entry(x, axes, k, index)
            wins = beats(value, best) | (value.ne(value) & best.eq(best))
            return [where(wins, value, best), where(wins, constant(k[0], INDEX), place)]

        starts = [_entry(x, axes, (0,), index), constant(0, INDEX)]
        return loops.for_each((x.shape[axes[0]],), starts, step)[1].astype(dtype)

    return loops.tabulate(shape, dtype, entry, vectorise=False)


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _COMBINATIONS},
    **{
        f"cum{name}": functools.partial(_cumulative, name) for name in ("sum", "prod", "max", "min")
    },
    "argmax": functools.partial(_arg_extreme, operator.gt),
    "argmin": functools.partial(_arg_extreme, operator.lt),
    "dot_general": _dot_general,
}
