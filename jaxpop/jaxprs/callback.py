"""A call back to the host from under `jit`, `vmap` or `grad`, with all its rows at once."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

#: A pytree of NumPy arrays that lead with the rows.
Batch = TypeVar("Batch")


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Return whether operations are being recorded, as under `jit`, and not carried out."""
    return is_traced(jnp.logical_not(np.True_))


def is_transformed() -> bool:
    """Return whether this is within any transformation, even a `grad` or `vmap` without `jit`."""
    present = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return present != core.get_opaque_trace_state()


def called_back(
    function: Callable[..., Batch], like: Batch, inputs: Sequence[jax.typing.ArrayLike]
) -> Batch:
    """Call `function` on the host for one row. It takes rows, and gives arrays shaped as `like`.

    It gets float64, and its result is rounded to the caller's precision. That has no derivatives.
    """
    vectors = [jnp.atleast_1d(jnp.asarray(each, float)) for each in inputs]
    firsts = np.cumsum([len(each) for each in vectors])[:-1]
    leaves, structure = jax.tree.flatten(like)
    precision = jnp.result_type(float)
    word_count = precision.itemsize // 4
    widths = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in leaves]

    def on_the_host(words: np.ndarray) -> np.ndarray:
        rows = np.array(words).view(precision).reshape(-1, words.shape[-2]).astype(float)
        parts = jax.tree.leaves(function(*np.split(rows, firsts, axis=1)))
        parts = [np.array(part, np.result_type(part, float), order="C") for part in parts]
        flat = np.hstack([p.view(float).reshape(len(rows), w) for p, w in zip(parts, widths)])
        with np.errstate(over="ignore"):
            flat = flat.astype(precision, copy=False)
        return flat.view(np.uint32).reshape(*words.shape[:-2], sum(widths), word_count)

    # The host's thread may not have 64-bit types enabled, so numbers travel as 32-bit words.
    words = lax.bitcast_convert_type(lax.stop_gradient(jnp.concatenate(vectors)), np.uint32)
    form = jax.ShapeDtypeStruct((sum(widths), word_count), np.uint32)
    words = words.reshape(-1, word_count)
    words = jax.pure_callback(on_the_host, form, words, vmap_method="expand_dims")
    words = words if word_count > 1 else words[:, 0]
    parts = jnp.split(lax.bitcast_convert_type(words, precision), np.cumsum(widths)[:-1])

    def restored(part: jax.Array, leaf: np.ndarray) -> jax.Array:
        part = lax.complex(part[::2], part[1::2]) if len(part) > math.prod(leaf.shape) else part
        return part.reshape(leaf.shape[1:]).astype(jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.unflatten(structure, map(restored, parts, leaves))
