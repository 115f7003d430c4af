"""Elementary functions within 2 ulp, with or without fused multiply-adds.

The common ones are formulas that run in all lanes at once. The rest are the libraries'.
"""

import functools
from collections.abc import Callable

from jaxpop.compiler.elementwise import FUNCTIONS
from jaxpop.compiler.functions.angles import cos, rem, sin
from jaxpop.compiler.functions.exponentials import exp, expm1, logistic, power, tanh
from jaxpop.compiler.functions.floats import library
from jaxpop.compiler.functions.logarithms import log, log1p
from jaxpop.compiler.nodes import DOUBLE, Node


def _in_double(formula: Callable[..., Node], *operands: Node) -> Node:
    return formula(*(x.astype(DOUBLE) for x in operands)).astype(operands[0].dtype)


_FORMULAS = {f.__name__: f for f in (cos, exp, expm1, log1p, logistic, rem, sin, tanh)}
FORMULAS: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(library, name) for name in FUNCTIONS},
    **{name: functools.partial(_in_double, f) for name, f in (_FORMULAS | {"pow": power}).items()},
    "log": log,
}
