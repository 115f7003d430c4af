"""Primitives that combine entries: sums, extremes and products of matrices."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Array, Index, Loops, Shape, in_memory, position
from jaxpop.compiler.nodes import INDEX, Node, constant, where

_COMBINATIONS: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": nodes.maximum,
    "min": nodes.minimum,
    "and": operator.and_,
    "or": operator.or_,
}


def _unit(name: str, dtype: np.dtype) -> Node:
    if name in ("max", "min") and dtype.kind != "b":
        low, high = (-math.inf, math.inf) if dtype.kind == "f" else _range_of(np.iinfo(dtype))
        return constant(low if name == "max" else high, dtype)
    return ~constant(0, dtype) if name in ("and", "min") else constant(name == "prod", dtype)


_range_of = operator.attrgetter("min", "max")


def _merged(x: Array, axes: Sequence[int], along: Index, others: Index) -> Node:
    """The entry with the index `along` on these axes, and `others` on the rest."""
    given, rest = dict(zip(axes, along)), iter(others)
    return x[[given[axis] if axis in given else next(rest) for axis in range(len(x.shape))]]


def _reduce(name: str, loops: Loops, shape: Shape, x: Array, *, axes: Any) -> Array:
    axes = sorted(axes)
    # Lanes run along the last axis, whether that is combined or kept.
    sizes, is_wide = tuple(x.shape[axis] for axis in axes), len(x.shape) - 1 in axes

    def entry(index: Index) -> Node:
        term = functools.partial(_merged, x, axes, others=index)
        return loops.folded(sizes, term, _COMBINATIONS[name], _unit(name, x.dtype), is_wide)

    return loops.computed(shape, x.dtype, entry, not is_wide)


def _product(
    loops: Loops,
    shape: Shape,
    a: Array,
    b: Array,
    *,
    dimension_numbers: Any,
    preferred_element_type: Any,
) -> Array:
    (left, right), (left_batch, right_batch) = dimension_numbers
    dtype = np.dtype(preferred_element_type or np.result_type(a.dtype, b.dtype))
    sizes, shared = tuple(a.shape[axis] for axis in left), len(left_batch)
    middle, is_wide = len(a.shape) - len(left), len(b.shape) - 1 in right
    for factor in (a, b):
        if factor.cost and factor.size < math.prod(shape + sizes):
            loops.stored(factor)

    def entry(i: Index) -> Node:
        def term(k: Index) -> Node:
            x = _merged(a, (*left_batch, *left), i[:shared] + k, i[shared:middle]).astype(dtype)
            y = _merged(b, (*right_batch, *right), i[:shared] + k, i[middle:]).astype(dtype)
            return x & y if dtype == nodes.BOOL else x * y

        add = operator.or_ if dtype == nodes.BOOL else operator.add
        return loops.folded(sizes, term, add, constant(0, dtype), is_wide)

    return loops.computed(shape, dtype, entry, not is_wide)


def _running(name: str, loops: Loops, shape: Shape, x: Array, *, axis: int, reverse: bool) -> Array:
    def line(others: Index, memory: Node) -> list[Node]:
        def step(k: Index, memory: Node, total: Node) -> list[Node]:
            index = (*others[:axis], shape[axis] - 1 - k[0] if reverse else k[0], *others[axis:])
            total = _COMBINATIONS[name](total, x[index])
            return [nodes.store(memory, position(index, shape), total), total]

        return loops.over((shape[axis],), [memory, _unit(name, x.dtype)], step)[:1]

    lines = shape[:axis] + shape[axis + 1 :]
    return in_memory(loops.over(lines, [nodes.buffer(x.size, x.dtype)], line)[0], shape)


def _place_of(
    beats: Any, loops: Loops, shape: Shape, x: Array, *, axes: Any, index_dtype: Any
) -> Array:
    dtype = np.dtype(index_dtype)

    def entry(index: Index) -> Node:
        def step(k: Index, best: Node, place: Node) -> list[Node]:
            value = _merged(x, axes, k, index)
            wins = beats(value, best) | (value.ne(value) & best.eq(best))
            return [where(wins, value, best), where(wins, constant(k[0], INDEX), place)]

        starts = [_merged(x, axes, (0,), index), constant(0, INDEX)]
        return loops.over((x.shape[axes[0]],), starts, step)[1].astype(dtype)

    return loops.computed(shape, dtype, entry, is_wide=False)


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _COMBINATIONS},
    **{f"cum{name}": functools.partial(_running, name) for name in ("sum", "prod", "max", "min")},
    "argmax": functools.partial(_place_of, operator.gt),
    "argmin": functools.partial(_place_of, operator.lt),
    "dot_general": _product,
}
