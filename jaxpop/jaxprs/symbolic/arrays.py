"""Arrays of expressions, and the primitives that only move their entries."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.symbolic.polynomials import Ring, key_of


@dataclass(eq=False)
class Opaque:
    """An array too large to follow entry by entry, of which only its inputs are known."""

    inputs: int


#: An array of numbers, if all its entries are known; or else one of objects.
Value = np.ndarray | Opaque


def is_known(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def key_of_array(value: Value) -> Hashable:
    if isinstance(value, Opaque):
        return value
    entries = value.tobytes() if is_known(value) else tuple(map(key_of, value.flat))
    return value.shape, value.dtype, entries


def inputs_of(ring: Ring, values: Sequence[Value]) -> int:
    """Return the inputs on which any of the values may depend, as the bits of an integer."""
    inputs = 0
    for value in values:
        if isinstance(value, Opaque):
            inputs |= value.inputs
        elif not is_known(value):
            inputs |= ring.inputs(*value.flat)
    return inputs


def filled(shape: tuple[int, ...], entry: Callable[[int], object]) -> np.ndarray:
    """Return an array of objects, with `entry(k)` at each flat position."""
    size = math.prod(shape)
    return np.fromiter(map(entry, range(size)), object, size).reshape(shape)


def objects(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == object else array.astype(float).astype(object)


def mapped(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    broadcast = np.broadcast_arrays(*map(objects, arrays))
    results = list(map(function, *(array.flat for array in broadcast)))
    return filled(broadcast[0].shape, results.__getitem__)


def moved(equation: core.JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return the results of a common primitive that only moves entries, or else None.

    NumPy does this at once, where JAX would first compile it.
    """
    params, x = equation.params, operands[0]
    shape = aval_of(equation.outvars[0]).shape
    has_known_start = all(map(is_known, operands[1:]))
    if not all(map(is_known, operands)):
        operands = list(map(objects, operands))
    match equation.primitive.name:
        case "copy" | "name" | "optimization_barrier" | "stop_gradient":
            return list(operands)
        case "squeeze":
            return [x.reshape(shape)]
        case "reshape" if params["dimensions"] is None:
            return [x.reshape(shape)]
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], x.shape))
            return [np.broadcast_to(x.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)]
        case "slice":
            steps = params["strides"] or [1] * x.ndim
            window = map(slice, params["start_indices"], params["limit_indices"], steps)
            return [x[tuple(window)] if x.ndim else x]
        case "dynamic_slice" if has_known_start:
            ends = zip(operands[1:], shape, x.shape)
            firsts = [int(np.clip(int(start), 0, whole - size)) for start, size, whole in ends]
            return [x[tuple(map(slice, firsts, np.add(firsts, shape)))] if x.ndim else x]
        case "split":
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return [
                part.reshape(shape) for part in np.split(x, x.shape[params["axis"]], params["axis"])
            ]
        case "concatenate":
            return [np.concatenate(operands, params["dimension"])]
        case "stack":
            return [np.stack(operands, params["axis"])]
        case "transpose":
            return [x.transpose(params["permutation"])]
        case "rev":
            return [np.flip(x, params["dimensions"])]
    return None
