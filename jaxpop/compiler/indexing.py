"""Primitives that move entries about. Most are views: they only say where to read."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, subjaxprs
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers
from jax.typing import ArrayLike

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import (
    Axes,
    Entry,
    Index,
    Integer,
    LazyArray,
    Loops,
    Patch,
    Rule,
    Shape,
    in_memory,
    of_nodes,
    position,
)
from jaxpop.compiler.control import Run
from jaxpop.compiler.nodes import BOOL, INDEX, OUTSIDE, Node, Scopes, constant, where

T = TypeVar("T")


def _replaced(index: Index, axis: int, part: Integer) -> Index:
    return (*index[:axis], part, *index[axis + 1 :])


def _without(index: Sequence[T], axes: Iterable[int]) -> tuple[T, ...]:
    return tuple(part for axis, part in enumerate(index) if axis not in axes)


def _broadcast(loops: Loops, shape: Shape, x: LazyArray, *, broadcast_dimensions: Axes) -> Entry:
    axes = broadcast_dimensions
    if x.cost and math.prod(shape) > x.size:
        loops.materialise(x)
    return lambda i: x[(i[axis] if n > 1 else 0 for axis, n in zip(axes, x.shape))]


def _reshape(loops: Loops, shape: Shape, x: LazyArray, *, dimensions: Axes | None) -> LazyArray:
    if dimensions is not None:
        transposed = tuple(x.shape[axis] for axis in dimensions)
        x = loops.tabulate(
            transposed, x.dtype, _transpose(loops, transposed, x, permutation=dimensions)
        )
    return dataclasses.replace(loops.materialise(x), shape=shape, patch=None)


def _squeeze(loops: Loops, shape: Shape, x: LazyArray, *, dimensions: Axes) -> Entry:
    kept = _without(range(len(x.shape)), dimensions)
    return lambda i: x[(i[kept.index(a)] if a in kept else 0 for a in range(len(x.shape)))]


def _transpose(loops: Loops, shape: Shape, x: LazyArray, *, permutation: Axes) -> Entry:
    return lambda i: x[(i[permutation.index(axis)] for axis in range(len(i)))]


def _slice(
    loops: Loops,
    shape: Shape,
    x: LazyArray,
    *,
    start_indices: Sequence[Integer],
    strides: Sequence[int] | None,
) -> Entry:
    steps = strides or itertools.repeat(1)
    return lambda i: x[(k * step + first for k, step, first in zip(i, steps, start_indices))]


def _reverse(loops: Loops, shape: Shape, x: LazyArray, *, dimensions: Axes) -> Entry:
    return lambda i: x[(shape[a] - 1 - k if a in dimensions else k for a, k in enumerate(i))]


def _iota(loops: Loops, shape: Shape, *, dimension: int, dtype: np.dtype) -> Entry:
    return lambda i: constant(i[dimension], INDEX).astype(np.dtype(dtype))


def _tile(loops: Loops, shape: Shape, x: LazyArray, *, reps: Sequence[int]) -> LazyArray:
    pairs = tuple(itertools.chain(*zip(reps, loops.materialise(x).shape)))
    return dataclasses.replace(loops.tabulate(pairs, x.dtype, lambda i: x[i[1::2]]), shape=shape)


def _split(
    loops: Loops, shape: Shape, x: LazyArray, *, sizes: Sequence[int], axis: int
) -> list[Entry]:
    def part(first: int) -> Entry:
        return lambda i: x[_replaced(i, axis, i[axis] + first)]

    return list(map(part, [0, *itertools.accumulate(map(int, sizes[:-1]))]))


def _unstack(loops: Loops, shape: Shape, x: LazyArray, *, axis: int) -> list[Entry]:
    def part(k: int) -> Entry:
        return lambda i: x[(*i[:axis], k, *i[axis:])]

    return list(map(part, range(x.shape[axis])))


def _assembled(
    loops: Loops, shape: Shape, pieces: Sequence[tuple[LazyArray, Callable[[Index], Index]]]
) -> LazyArray:
    """Write each piece in turn, where its function maps its indices, and return the whole."""

    def write(memory: Node, piece: LazyArray, at: Callable[[Index], Index]) -> Node:
        return loops.write(memory, piece.shape, piece.__getitem__, lambda i: position(at(i), shape))

    memory = nodes.buffer(math.prod(shape), pieces[0][0].dtype)
    for piece, at in pieces:
        memory = write(memory, piece, at)
    return in_memory(memory, shape)


def _concatenate(loops: Loops, shape: Shape, *parts: LazyArray, dimension: int) -> LazyArray:
    firsts = [0, *itertools.accumulate(part.shape[dimension] for part in parts)]
    places = (lambda i, k=k: _replaced(i, dimension, i[dimension] + k) for k in firsts)
    return parts[0] if len(parts) == 1 else _assembled(loops, shape, list(zip(parts, places)))


def _stack(loops: Loops, shape: Shape, *parts: LazyArray, axis: int) -> LazyArray:
    places = (lambda i, k=k: (*i[:axis], k, *i[axis:]) for k in range(len(parts)))
    return _assembled(loops, shape, list(zip(parts, places)))


def _pad(
    loops: Loops,
    shape: Shape,
    x: LazyArray,
    filler: LazyArray,
    *,
    padding_config: Sequence[tuple[int, int, int]],
) -> LazyArray:
    steps = [(int(before), int(between) + 1) for before, _, between in padding_config]
    # Padding below zero cuts entries off.
    kept = [
        range(max(0, -(before // step)), min(size, -((before - whole) // step)))
        for (before, step), size, whole in zip(steps, x.shape, shape)
    ]
    inner = LazyArray(
        tuple(map(len, kept)), x.dtype, lambda i: x[(k + r.start for k, r in zip(i, kept))]
    )

    def place(index: Index) -> Index:
        return tuple((k + r.start) * step + low for k, r, (low, step) in zip(index, kept, steps))

    background = LazyArray(shape, x.dtype, lambda _: filler[()])
    return _assembled(loops, shape, [(background, tuple), (inner, place)])


def _clamped(start: Node, last: int) -> tuple[Node, Node]:
    """Return a window's start clamped between 0 and `last`, and whether it was in that range."""
    start = start.astype(INDEX)
    return nodes.maximum(nodes.minimum(start, last), 0), (start >= 0) & (start <= last)


def _clamped_starts(x: LazyArray, window: Shape, starts: Sequence[LazyArray]) -> list[Node]:
    return [_clamped(s[()], size - n)[0] for s, size, n in zip(starts, x.shape, window)]


def _dynamic_slice(loops: Loops, shape: Shape, x: LazyArray, *starts: LazyArray) -> Entry:
    return _slice(loops, shape, x, start_indices=_clamped_starts(x, shape, starts), strides=None)


def _dynamic_update(
    loops: Loops, shape: Shape, x: LazyArray, new: LazyArray, *starts: LazyArray
) -> LazyArray:
    firsts = _clamped_starts(x, new.shape, starts)

    def place(index: Index) -> Integer:
        return position(map(operator.add, index, firsts), shape)

    return _with_window(loops, x, new, nodes.scopes_of(firsts), place)


def _with_window(
    loops: Loops, x: LazyArray, new: LazyArray, moves_in: Scopes, place: Callable[[Index], Integer]
) -> LazyArray:
    # The copy must be made again in every loop in which the window moves.
    memory = loops.copy(x, new.scopes | moves_in)
    updated = in_memory(loops.write(memory, new.shape, new.__getitem__, place), x.shape)
    return dataclasses.replace(updated, patch=Patch(x, new, place))


def _located(
    index: Index,
    x: LazyArray,
    starts: LazyArray,
    window: Shape,
    numbers: GatherDimensionNumbers | ScatterDimensionNumbers,
) -> tuple[list[Integer], Node]:
    """Return the index in `x` of a gathered or scattered entry, and whether that is in bounds."""
    window_axes, collapsed, start_axes, batch_axes, batch_places = numbers
    batch, place = _without(index, window_axes), list[Integer]([0] * len(x.shape))
    for axis, own in zip(_without(range(len(place)), (*collapsed, *batch_axes)), window_axes):
        place[axis] = index[own]
    for axis, own in zip(batch_axes, batch_places):
        place[axis] = batch[own]
    is_inside = constant(True, BOOL)
    for k, axis in enumerate(start_axes):
        first, fits = _clamped(starts[(*batch, k)], x.shape[axis] - window[axis])
        place[axis], is_inside = first + place[axis], is_inside & fits
    return place, is_inside


def _gather(
    loops: Loops,
    shape: Shape,
    x: LazyArray,
    starts: LazyArray,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: float,
) -> Entry:
    if x.cost:
        loops.materialise(x)

    def entry(index: Index) -> Node:
        place, is_inside = _located(index, x, starts, slice_sizes, dimension_numbers)
        fills = mode == GatherScatterMode.FILL_OR_DROP
        return where(is_inside, x[place], fill_value) if fills else x[place]

    return entry


def _scatter(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    x: LazyArray,
    starts: LazyArray,
    new: LazyArray,
    *,
    update_jaxpr: Jaxpr | None,
    update_consts: Sequence[ArrayLike],
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
) -> LazyArray:
    """Combine each new entry in turn with the old one by `update_jaxpr`, or else replace that."""
    numbers, shape = dimension_numbers, x.shape
    axes = _without(
        range(len(shape)), (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    )
    sizes = {axis: new.shape[own] for axis, own in zip(axes, numbers.update_window_dims)}
    window = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def combined(old: Node, given: Node) -> Node:
        if update_jaxpr is None:
            return given
        pair = [of_nodes([each], (), x.dtype) for each in (old, given)]
        program = ClosedJaxpr(update_jaxpr, update_consts)
        return run(program, pair, scopes | old.scopes | given.scopes)[0][()]

    # This is what `vmap` makes of an update of one slice, which a loop can then make in place.
    if update_jaxpr is None and mode == GatherScatterMode.CLIP and len(starts.shape) == 1:
        return _with_window(
            loops,
            x,
            new,
            starts.scopes,
            lambda index: position(_located(index, x, starts, window, numbers)[0], shape),
        )

    def update(index: Index, memory: Node) -> list[Node]:
        place, is_inside = _located(index, x, starts, window, numbers)
        old = nodes.load(memory, flat := position(place, shape))
        is_inside |= mode == GatherScatterMode.CLIP
        return [nodes.store(memory, flat, where(is_inside, combined(old, new[index]), old))]

    # A loop in the function stays within all of `scopes`, and the copy must be made as often.
    has_no_loop = update_jaxpr is None or not list(subjaxprs(update_jaxpr))
    memory = loops.copy(x, new.scopes | starts.scopes | (OUTSIDE if has_no_loop else scopes))
    return in_memory(loops.for_each(new.shape, [memory], update)[0], shape)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}

#: Each takes a way to lower inner programs, the loops, the scopes, the operands and the parameters.
SCATTERS: dict[str, Callable[..., LazyArray]] = {
    f"scatter{suffix}": _scatter for suffix in ("", "-add", "-sub", "-mul", "-min", "-max")
}
