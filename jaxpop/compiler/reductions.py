"""Primitives that combine entries: sums, extremes and products of matrices."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax.lax import DotDimensionNumbers

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Axes, Index, LazyArray, Loops, Rule, Shape, in_memory, position
from jaxpop.compiler.nodes import INDEX, Node, constant, where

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
        return loops.reduce(
            sizes, term, _COMBINATIONS[name], _identity(name, x.dtype), reduces_last
        )

    return loops.tabulate(shape, x.dtype, entry, vectorise=not reduces_last)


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

    def entry(i: Index) -> Node:
        def term(k: Index) -> Node:
            x = _entry(a, (*left_batch, *left), i[:shared] + k, i[shared:middle]).astype(dtype)
            y = _entry(b, (*right_batch, *right), i[:shared] + k, i[middle:]).astype(dtype)
            return x & y if dtype == nodes.BOOL else x * y

        add = operator.or_ if dtype == nodes.BOOL else operator.add
        return loops.reduce(sizes, term, add, constant(0, dtype), reduces_last)

    return loops.tabulate(shape, dtype, entry, vectorise=not reduces_last)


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
