"""Hand the rare lanes that a fast formula cannot serve to XLA's own function."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def with_slow_path(
    exact: Callable[..., Array], is_rare: Callable[..., Array]
) -> Callable[..., Array]:
    """Make `mend(fast, *operands)`, which puts `exact(*operands)` in the rare lanes of `fast`.

    All arguments have one shape. Other lanes keep their bits, whichever branch is taken.
    """

    def slow(fast: Array, *operands: Array) -> Array:
        return lax.select(is_rare(*operands), exact(*operands), fast)

    def keep(fast: Array, *operands: Array) -> Array:
        return fast

    @custom_vmap
    def mend(fast: Array, *operands: Array) -> Array:
        return lax.cond(jnp.any(is_rare(*operands)), slow, keep, fast, *operands)

    # By default a batched `cond` runs both branches. This one branches once for the whole batch.
    @mend.def_vmap
    def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        pairs = zip(arguments, batched, strict=True)
        return mend(*(x if mapped else lax.broadcast(x, (size,)) for x, mapped in pairs)), True

    return mend
