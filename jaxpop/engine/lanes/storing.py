"""Making XLA store a value, which it would otherwise compute again wherever it is needed.

A call that XLA may not inline does that, and an empty one costs nothing.
"""

import functools
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def store(value: jax.Array) -> jax.Array:
    return marked_call(_identity(value.shape, value.dtype), value, inlineable="false")


def marked_call(program: Any, *arguments: Any, **marks: str) -> jax.Array:
    """Run the traced call of a jitted function, with frontend attributes on the call."""
    with set_xla_metadata(**marks):
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)[0]


@functools.cache
def _identity(shape: tuple[int, ...], dtype: Any) -> Any:
    # JAX would forward the argument of a bare identity; the barrier is gone by the time XLA looks.
    call = jax.jit(lambda value: jax.lax.optimization_barrier(value))
    return jax.make_jaxpr(call)(jax.ShapeDtypeStruct(shape, dtype))
