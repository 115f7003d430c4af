"""Float64 functions that compile to vector instructions on a CPU.

XLA calls libm one element at a time for some primitives, and one such call keeps the whole loop
scalar. `REPLACEMENTS` maps each primitive's name to a stand-in for its float64 operands. Each is
within 2 ulp, with or without fused multiply-adds, and like XLA takes subnormals for zero.

They work on the bits of their operands, so swap them in after differentiation.
"""

from collections.abc import Callable

import jax

from jaxpop.engine.vector_math.angles import atan, atan2, cos, rem, sin
from jaxpop.engine.vector_math.exponentials import exp, expm1, power
from jaxpop.engine.vector_math.logarithms import log, log1p

REPLACEMENTS: dict[str, Callable[..., jax.Array]] = {
    "atan": atan,
    "atan2": atan2,
    "cos": cos,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "pow": power,
    "rem": rem,
    "sin": sin,
}

__all__ = ["REPLACEMENTS"]
