"""A search under `jit`, `vmap` or `grad`: a call back to the host, with all its rows at once."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpop.bifurcation.numerics.batches import Batch


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Return whether operations are being recorded, as under `jit`, and not carried out."""
    return is_traced(jnp.logical_not(np.True_))


def called_back(
    function: Callable[..., Batch], like: Batch, inputs: Sequence[jax.typing.ArrayLike]
) -> Batch:
    """Call `function` on the host for one row. It takes rows, and gives arrays shaped as `like`.

    The result has no derivatives.
    """
    vectors = [jnp.atleast_1d(jnp.asarray(each, float)) for each in inputs]
    firsts = np.cumsum([len(each) for each in vectors])[:-1]
    leaves, structure = jax.tree.flatten(like)
    widths = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in leaves]

    def on_the_host(words: np.ndarray) -> np.ndarray:
        rows = np.array(words).view(np.float64).reshape(-1, words.shape[-2])
        parts = jax.tree.leaves(function(*np.split(rows, firsts, axis=1)))
        parts = [np.array(part, np.result_type(part, float), order="C") for part in parts]
        flat = np.hstack([p.view(float).reshape(len(rows), w) for p, w in zip(parts, widths)])
        return flat.view(np.uint32).reshape(*words.shape[:-2], sum(widths), 2)

    # The host's thread may not have 64-bit types enabled, so numbers travel as pairs of words.
    words = lax.bitcast_convert_type(lax.stop_gradient(jnp.concatenate(vectors)), np.uint32)
    form = jax.ShapeDtypeStruct((sum(widths), 2), np.uint32)
    words = jax.pure_callback(on_the_host, form, words, vmap_method="expand_dims")
    parts = jnp.split(lax.bitcast_convert_type(words, np.float64), np.cumsum(widths)[:-1])

    def restored(part: jax.Array, leaf: np.ndarray) -> jax.Array:
        part = lax.complex(part[::2], part[1::2]) if len(part) > math.prod(leaf.shape) else part
        return part.reshape(leaf.shape[1:]).astype(leaf.dtype)

    return jax.tree.unflatten(structure, map(restored, parts, leaves))
