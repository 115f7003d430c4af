"""Elementary functions within 2 ulp, with or without fused multiply-adds.

They are formulas in operations that IEEE 754 rounds in one way, so every processor gives the same
bits. So are the special functions that random draws need. The others are the libraries', and run
on a CPU alone.
"""

import functools
import inspect
from collections.abc import Callable

import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.elementwise import FUNCTIONS
from jaxpop.compiler.functions.angles import cos, large_cos, large_sin, large_tan, rem, sin, tan
from jaxpop.compiler.functions.exponentials import (
    any_power,
    cbrt,
    exp,
    exp2,
    expm1,
    logistic,
    power,
)
from jaxpop.compiler.functions.floats import call_in_double
from jaxpop.compiler.functions.gamma import any_digamma, any_lgamma, digamma, lgamma
from jaxpop.compiler.functions.hyperbolic import acosh, asinh, atanh, cosh, sinh, tanh
from jaxpop.compiler.functions.inverse_angles import acos, asin, atan, atan2
from jaxpop.compiler.functions.inverse_erf import erf_inv, erf_inv_in_tails
from jaxpop.compiler.functions.logarithms import any_log, log, log1p, log2
from jaxpop.compiler.nodes import DOUBLE, Node
from jaxpop.compiler.schedule import Schedule


def _in_double(formula: Callable[..., Node], *operands: Node) -> Node:
    return formula(*(x.astype(DOUBLE) for x in operands)).astype(operands[0].dtype)


_IN_DOUBLE = (
    *(cbrt, erf_inv, exp, exp2, expm1, log1p, log2, logistic, rem),
    *(acos, asin, atan, atan2, cos, sin, tan),
    *(acosh, asinh, atanh, cosh, sinh, tanh),
)
OWN_FORMULAS: dict[str, Callable[..., Node]] = {
    **{formula.__name__: functools.partial(_in_double, formula) for formula in _IN_DOUBLE},
    "digamma": digamma,
    "lgamma": lgamma,
    "log": log,
    "pow": functools.partial(_in_double, power),
}
#: Only a CPU can call a library, for the functions that have no formula.
LIBRARY_CALLS: dict[str, Callable[..., Node]] = {
    n: functools.partial(call_in_double, n) for n in FUNCTIONS
}
FORMULAS = LIBRARY_CALLS | OWN_FORMULAS
#: For the rare operands that a formula does not serve. Each is compiled once, and called.
SUBROUTINES: dict[str, Callable[..., Node]] = {
    "cos": large_cos,
    "digamma": any_digamma,
    "erf_inv": erf_inv_in_tails,
    "lgamma": any_lgamma,
    "log": any_log,
    "pow": any_power,
    "sin": large_sin,
    "tan": large_tan,
}


def subroutine(name: str) -> tuple[Schedule, int]:
    """Return a subroutine's schedule, and the number of its operands.

    It reads them from the buffer `operands`, and leaves its result first in that buffer.
    """
    count = len(inspect.signature(formula := SUBROUTINES[name]).parameters)
    operands = nodes.buffer(count, DOUBLE, "operands")
    with np.errstate(all="ignore"):
        result = formula(*(nodes.load(operands, k) for k in range(count)))
    return Schedule([nodes.store(operands, 0, result)]), count
