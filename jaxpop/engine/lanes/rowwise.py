"""Primitives on large arrays, written so that XLA's CPU loops run along each row unbroken."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpop.engine.lanes.cellwise import BINARY, REDUCTIONS
from jaxpop.engine.lanes.values import Block, is_small

#: A row of this length pays for a loop of its own. XLA reduces up to half of it in one plain loop.
_SHORTEST_ROW = 64
_MOST_PARTS = 8


def rewritten(equation: Any, operands: list[Block]) -> Callable[..., Any] | None:
    """A faster form of the equation, on the arrays of one lane, or None."""
    name, params = equation.primitive.name, equation.params
    if name in REDUCTIONS and params["axes"] == (equation.invars[0].aval.ndim - 1,):
        return functools.partial(_folded, name)
    if name == "pad" and all(min(edges) >= 0 == edges[2] for edges in params["padding_config"]):
        return functools.partial(_padded, params["padding_config"])
    if name == "gather" and isinstance(operands[1].array, np.ndarray):
        return _picker(equation, operands[1].array)
    return None


def _folded(name: str, array: Any) -> Any:
    """A reduction is one long chain of scalars, so first the row's parts are laid on each other."""
    size, combine = array.shape[-1], BINARY[REDUCTIONS[name]]
    reduce = functools.partial(getattr(lax, name), axes=(array.ndim - 1,))
    if size <= _SHORTEST_ROW // 2:
        return reduce(array)
    parts = min(size // _SHORTEST_ROW, _MOST_PARTS) if size >= 2 * _SHORTEST_ROW else _MOST_PARTS
    width = size // parts
    pieces = [lax.slice_in_dim(array, k * width, (k + 1) * width, axis=-1) for k in range(parts)]
    folded = functools.reduce(combine, pieces)
    if width >= _SHORTEST_ROW:
        folded = lax.optimization_barrier(folded)
    total = _folded(name, folded)
    if parts * width == size:
        return total
    return combine(total, reduce(lax.slice_in_dim(array, parts * width, size, axis=-1)))


def _padded(edges: Any, array: Any, value: Any) -> Any:
    """Joining copies whole rows, where padding tests every index."""
    for axis, (before, after, _) in enumerate(edges):
        shapes = ((*array.shape[:axis], size, *array.shape[axis + 1 :]) for size in (before, after))
        first, last = (lax.broadcast(value, shape) for shape in shapes)
        array = lax.concatenate([part for part in (first, array, last) if part.size], axis)
    return array


def _picker(equation: Any, indices: np.ndarray) -> Callable[..., Any] | None:
    """A few entries at fixed places are a few slices."""
    source, result = equation.invars[0].aval, equation.outvars[0].aval
    if not (is_small(result) and result.size and source.dtype == np.float64):
        return None
    with jax.ensure_compile_time_eval():
        serials = np.arange(source.size, dtype=float).reshape(source.shape)
        params = equation.params | {"fill_value": np.nan}
        places = np.ravel(equation.primitive.bind(serials, indices, **params))
    if np.isnan(places).any():
        return None
    return lambda array, _: jnp.stack([array.ravel()[int(k)] for k in places]).reshape(result.shape)
