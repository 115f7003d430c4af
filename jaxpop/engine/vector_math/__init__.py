"""Float64 functions that compile to vector instructions on a CPU.

XLA calls libm one element at a time for some primitives, and one such call keeps the whole loop
scalar. `REPLACEMENTS` maps each primitive's name to a stand-in for its float64 operands. Each is
within 2 ulp, with or without fused multiply-adds, and like XLA takes subnormals for zero.

They work on the bits of their operands, so swap them in after differentiation.
"""

from collections.abc import Callable

import jax

from jaxpop.engine.vector_math.logarithms import log

REPLACEMENTS: dict[str, Callable[..., jax.Array]] = {
    "log": log,
}

__all__ = ["REPLACEMENTS"]
