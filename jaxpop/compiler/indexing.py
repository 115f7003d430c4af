"""Primitives that move entries about. Most are views: they only say where to read."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, subjaxprs
from jax.lax import GatherScatterMode

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Array, Entry, Index, Loops, Shape, in_cells, in_memory, position
from jaxpop.compiler.control import Run
from jaxpop.compiler.nodes import INDEX, OUTSIDE, Node, Scopes, constant, maximum, minimum, where

SCATTERS = ("scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max")))


def _with(index: Index, axis: int, part: Any) -> Index:
    return (*index[:axis], part, *index[axis + 1 :])


def _without(index: Sequence[Any], axes: Iterable[int]) -> Index:
    return tuple(part for axis, part in enumerate(index) if axis not in axes)


def _broadcast(loops: Loops, shape: Shape, x: Array, *, broadcast_dimensions: Any) -> Entry:
    axes = broadcast_dimensions
    if x.cost and math.prod(shape) > x.size:
        loops.stored(x)
    return lambda i: x[(i[axis] if n > 1 else 0 for axis, n in zip(axes, x.shape))]


def _reshape(loops: Loops, shape: Shape, x: Array, *, dimensions: Any) -> Array:
    if dimensions is not None:
        turned = tuple(x.shape[axis] for axis in dimensions)
        x = loops.computed(turned, x.dtype, _transpose(loops, turned, x, permutation=dimensions))
    return dataclasses.replace(loops.stored(x), shape=shape)


def _squeeze(loops: Loops, shape: Shape, x: Array, *, dimensions: Any) -> Entry:
    kept = _without(range(len(x.shape)), dimensions)
    return lambda i: x[(i[kept.index(a)] if a in kept else 0 for a in range(len(x.shape)))]


def _transpose(loops: Loops, shape: Shape, x: Array, *, permutation: Any) -> Entry:
    return lambda i: x[(i[permutation.index(axis)] for axis in range(len(i)))]


def _slice(loops: Loops, shape: Shape, x: Array, *, start_indices: Any, strides: Any) -> Entry:
    strides = strides or itertools.repeat(1)
    return lambda i: x[(k * step + first for k, step, first in zip(i, strides, start_indices))]


def _reverse(loops: Loops, shape: Shape, x: Array, *, dimensions: Any) -> Entry:
    return lambda i: x[(shape[a] - 1 - k if a in dimensions else k for a, k in enumerate(i))]


def _iota(loops: Loops, shape: Shape, *, dimension: int, dtype: Any) -> Entry:
    return lambda i: constant(i[dimension], INDEX).astype(dtype)


def _tile(loops: Loops, shape: Shape, x: Array, *, reps: Any) -> Array:
    pairs = tuple(itertools.chain(*zip(reps, loops.stored(x).shape)))
    return dataclasses.replace(loops.computed(pairs, x.dtype, lambda i: x[i[1::2]]), shape=shape)


def _split(loops: Loops, shape: Shape, x: Array, *, sizes: Any, axis: int) -> list[Entry]:
    firsts = [0, *itertools.accumulate(map(int, sizes[:-1]))]
    return [lambda i, k=k: x[_with(i, axis, i[axis] + k)] for k in firsts]  # type: ignore[misc]


def _unstack(loops: Loops, shape: Shape, x: Array, *, axis: int) -> list[Entry]:
    return [lambda i, k=k: x[(*i[:axis], k, *i[axis:])] for k in range(x.shape[axis])]  # type: ignore[misc]


def _assembled(loops: Loops, shape: Shape, pieces: Sequence[tuple[Array, Any]]) -> Array:
    """Each piece written in turn, at the index that its function makes of its own."""
    memory = nodes.buffer(math.prod(shape), pieces[0][0].dtype)
    for piece, place in pieces:
        memory = loops.written(
            memory, piece.shape, piece.__getitem__, lambda i, at=place: position(at(i), shape)
        )
    return in_memory(memory, shape)


def _concatenate(loops: Loops, shape: Shape, *parts: Array, dimension: int) -> Array:
    firsts = [0, *itertools.accumulate(part.shape[dimension] for part in parts)]
    places = (lambda i, k=k: _with(i, dimension, i[dimension] + k) for k in firsts)
    return parts[0] if len(parts) == 1 else _assembled(loops, shape, list(zip(parts, places)))


def _stack(loops: Loops, shape: Shape, *parts: Array, axis: int) -> Array:
    places = (lambda i, k=k: (*i[:axis], k, *i[axis:]) for k in range(len(parts)))
    return _assembled(loops, shape, list(zip(parts, places)))


def _pad(loops: Loops, shape: Shape, x: Array, filler: Array, *, padding_config: Any) -> Array:
    steps = [(int(before), int(between) + 1) for before, _, between in padding_config]
    # Padding below zero cuts entries off.
    kept = [
        range(max(0, -(before // step)), min(size, -((before - whole) // step)))
        for (before, step), size, whole in zip(steps, x.shape, shape)
    ]
    inner = Array(
        tuple(map(len, kept)), x.dtype, lambda i: x[(k + r.start for k, r in zip(i, kept))]
    )

    def place(index: Index) -> Index:
        return tuple((k + r.start) * step + low for k, r, (low, step) in zip(index, kept, steps))

    background = Array(shape, x.dtype, lambda _: filler[()])
    return _assembled(loops, shape, [(background, tuple), (inner, place)])


def _within(start: Node, room: int) -> tuple[Node, Node]:
    """A window's start held between 0 and `room`, and whether it was there already."""
    start = start.astype(INDEX)
    return maximum(minimum(start, room), 0), (start >= 0) & (start <= room)


def _starts(x: Array, window: Shape, starts: Sequence[Array]) -> list[Node]:
    return [_within(s[()], size - n)[0] for s, size, n in zip(starts, x.shape, window)]


def _dynamic_slice(loops: Loops, shape: Shape, x: Array, *starts: Array) -> Entry:
    return _slice(loops, shape, x, start_indices=_starts(x, shape, starts), strides=None)


def _dynamic_update(loops: Loops, shape: Shape, x: Array, new: Array, *starts: Array) -> Array:
    firsts = _starts(x, new.shape, starts)
    # The copy must be made again wherever the window moves.
    scopes = new.scopes.union(*(first.scopes for first in firsts))
    memory = loops.written(
        nodes.pinned(nodes.buffer(x.size, x.dtype), scopes), shape, x.__getitem__
    )
    memory = loops.written(
        memory, new.shape, new.__getitem__, lambda i: position(map(operator.add, i, firsts), shape)
    )
    return in_memory(memory, shape)


def _located(
    index: Index, x: Array, starts: Array, window: Shape, numbers: Any
) -> tuple[list[Any], Node]:
    """Where in `x` a gathered or scattered entry lies, and whether that is inside."""
    window_axes, collapsed, start_axes, batch_axes, batch_places = numbers
    batch, place = _without(index, window_axes), list[Any]([0] * len(x.shape))
    for axis, own in zip(_without(range(len(place)), (*collapsed, *batch_axes)), window_axes):
        place[axis] = index[own]
    for axis, own in zip(batch_axes, batch_places):
        place[axis] = batch[own]
    is_inside = constant(True, bool)
    for k, axis in enumerate(start_axes):
        first, fits = _within(starts[(*batch, k)], x.shape[axis] - window[axis])
        place[axis], is_inside = first + place[axis], is_inside & fits
    return place, is_inside


def _gather(
    loops: Loops,
    shape: Shape,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: Any,
) -> Entry:
    if x.cost:
        loops.stored(x)

    def entry(index: Index) -> Node:
        place, is_inside = _located(index, x, starts, slice_sizes, dimension_numbers)
        fills = mode == GatherScatterMode.FILL_OR_DROP
        return where(is_inside, x[place], fill_value) if fills else x[place]

    return entry


def scatter(
    run: Run,
    loops: Loops,
    scopes: Scopes,
    x: Array,
    starts: Array,
    new: Array,
    *,
    update_jaxpr: Any,
    update_consts: Any,
    dimension_numbers: Any,
    mode: GatherScatterMode,
) -> Array:
    """Each entry in turn is combined with the old one by `update_jaxpr`, or else replaces it."""
    numbers, shape = dimension_numbers, x.shape
    axes = _without(range(len(shape)), (*numbers[1], *numbers[3]))
    sizes = {axis: new.shape[own] for axis, own in zip(axes, numbers[0])}
    window = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def combined(old: Node, given: Node) -> Node:
        if update_jaxpr is None:
            return given
        pair = [in_cells([each], (), x.dtype) for each in (old, given)]
        program = ClosedJaxpr(update_jaxpr, update_consts)
        return run(program, pair, scopes | old.scopes | given.scopes)[0][()]

    def update(index: Index, memory: Node) -> list[Node]:
        place, is_inside = _located(index, x, starts, window, numbers)
        old = nodes.load(memory, flat := position(place, shape))
        is_inside |= mode == GatherScatterMode.CLIP
        return [nodes.store(memory, flat, where(is_inside, combined(old, new[index]), old))]

    # A loop in the function stays within all of `scopes`, and the copy must be made as often.
    is_plain = update_jaxpr is None or not list(subjaxprs(update_jaxpr))
    moving = new.scopes | starts.scopes | (OUTSIDE if is_plain else scopes)
    memory = loops.written(
        nodes.pinned(nodes.buffer(x.size, x.dtype), moving), shape, x.__getitem__
    )
    return in_memory(loops.over(new.shape, [memory], update)[0], shape)


#: Each takes the loops, the first result's shape, the operands and the primitive's parameters.
RULES: dict[str, Callable[..., Any]] = {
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
