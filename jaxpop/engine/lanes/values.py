"""The two forms of a value in a tile: cells for small arrays, a block for large ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

#: The most cells of one array. It covers the Jacobian of four variables; more compile slowly.
MOST_CELLS = 16


class Block(NamedTuple):
    """A whole array, with a leading axis of lanes if it `varies` between them."""

    array: Any
    varies: bool


#: Cells are an object array. Each is a NumPy constant, a shared JAX scalar, or one value a lane.
Value = np.ndarray | Block


def is_small(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.size <= MOST_CELLS


def is_constant(cell: Any) -> bool:
    return isinstance(cell, np.generic)


def cells(items: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(int(np.prod(shape)), object)
    for place, item in enumerate(items):
        array[place] = item
    return array.reshape(shape)


def varies(value: Value) -> bool:
    return value.varies if isinstance(value, Block) else any(c.ndim for c in value.flat)


def split(block: Block, aval: Any) -> Value:
    """The form that an array of this type takes."""
    if not is_small(aval):
        return block
    array = block.array
    if not isinstance(array, jax.core.Tracer) and not block.varies:
        return cells(np.asarray(array, aval.dtype).flat, aval.shape)
    if not aval.shape:
        return cells([array], ())
    flat = array.reshape(*array.shape[: block.varies], aval.size)
    parts = (jax.lax.index_in_dim(flat, i, flat.ndim - 1, False) for i in range(aval.size))
    return cells(parts, aval.shape)


def join(value: Value, aval: Any, lanes: int) -> Block:
    if isinstance(value, Block):
        return value
    if all(map(is_constant, value.flat)):
        return Block(value.astype(aval.dtype), False)
    varying = varies(value)
    parts = leaves(value, varying, lanes)
    if not aval.shape:
        return Block(parts[0], varying)
    return Block(jnp.stack(parts, -1).reshape(parts[0].shape + aval.shape), varying)


def leaves(value: Value, varying: bool, lanes: int) -> list[Any]:
    """The arrays that a loop carries for this value, with lanes if `varying`."""
    if isinstance(value, Block):
        grow = varying and not value.varies
        return [jax.lax.broadcast(value.array, (lanes,)) if grow else value.array]
    return [jax.lax.broadcast(c, (lanes,)) if varying and not c.ndim else c for c in value.flat]


def from_leaves(arrays: list[Any], varying: bool, aval: Any) -> Value:
    return cells(arrays, aval.shape) if is_small(aval) else Block(arrays[0], varying)
