"""What each elementwise primitive does to single numbers."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax.lax import RoundingMethod

from jaxpop.compiler.nodes import BOOL, Node, Op, apply, binary, constant, maximum, minimum, where

#: The primitives that have no rule here: `Lowering` is given the target's functions for them.
FUNCTIONS = frozenset(
    """acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf
    erf_inv erfc exp exp2 expm1 igamma igammac lgamma log log1p log2 logistic pow rem
    regularized_incomplete_beta sin sinh tan tanh""".split()  # noqa: SIM905
)


def integer_power(x: Node, y: int) -> Node:
    if y < 2:
        return x if y == 1 else 1 / integer_power(x, -y) if y else constant(1, x.dtype)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def remainder(a: Node, b: Node) -> Node:
    """Return the remainder of integers, with the sign of a."""
    return a - _divide(a, b) * b


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b
    if a.is_constant and b.is_constant and b.number > 0:
        return constant(abs(int(a.number)) // int(b.number) * (-1 if a.number < 0 else 1), a.dtype)
    # The processor would trap on these two divisors.
    negates = b.eq(-1) if a.dtype.kind == "i" else constant(False, BOOL)
    quotient = a / where(b.eq(0) | negates, 1, b)
    return where(b.eq(0), ~a.dtype.type(0), where(negates, -a, quotient))


def _shift(op: Op, x: Node, count: Node) -> Node:
    """Shift as XLA does, where a count beyond the width shifts all the bits out."""
    bits = 8 * x.dtype.itemsize
    fits = (count >= 0) & (count < bits)
    shifted = binary(op, x, where(fits, count, bits - 1))
    return shifted if op is Op.SHIFT_RIGHT_ARITHMETIC else where(fits, shifted, 0)


def _round(x: Node, *, rounding_method: RoundingMethod) -> Node:
    even, away = apply(Op.ROUND_TO_EVEN, x), x + where(x < 0, -0.5, constant(0.5, x.dtype))
    if rounding_method == RoundingMethod.TO_NEAREST_EVEN:
        return even
    return where(abs(x - even).eq(0.5), away, even)


def _select(which: Node, *cases: Node) -> Node:
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = where(which if which.dtype == bool else which.eq(k), case, chosen)
    return chosen


def _precedes(a: Node, b: Node) -> Node:
    """Return whether a sorts before b. NaN comes last."""
    return (a < b) | (b.ne(b) & a.eq(a))


#: Each takes the numbers, and the primitive's parameters as keywords.
RULES: dict[str, Callable[..., Node]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{op: getattr(operator, op) for op in ("lt", "le", "gt", "ge")},
    "add_any": operator.add,
    "and": operator.and_,
    "bitcast_convert_type": lambda x, *, new_dtype: x.view(np.dtype(new_dtype)),
    "ceil": lambda x: -apply(Op.FLOOR, -x),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "convert_element_type": lambda x, *, new_dtype: x.astype(np.dtype(new_dtype)),
    "div": _divide,
    "eq": Node.eq,
    "floor": functools.partial(apply, Op.FLOOR),
    "fmuladd": lambda a, b, c: a * b + c,
    "integer_pow": lambda x, *, y: integer_power(x, y),
    "is_finite": lambda x: abs(x) < math.inf,
    "le_to": lambda a, b: ~_precedes(b, a),
    "lt_to": _precedes,
    "max": maximum,
    "min": minimum,
    "ne": Node.ne,
    "not": operator.invert,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "or": operator.or_,
    "polynomial": lambda x, *terms: functools.reduce(lambda y, term: y * x + term, terms[::-1]),
    "round": _round,
    "rsqrt": lambda x: 1 / apply(Op.SQRT, x),
    "select_n": _select,
    "shift_left": functools.partial(_shift, Op.SHIFT_LEFT),
    "shift_right_arithmetic": functools.partial(_shift, Op.SHIFT_RIGHT_ARITHMETIC),
    "shift_right_logical": functools.partial(_shift, Op.SHIFT_RIGHT_LOGICAL),
    "sign": lambda x: where(x > 0, 1, where(x < 0, -constant(1, x.dtype), x)),
    "sqrt": functools.partial(apply, Op.SQRT),
    "square": lambda x: x * x,
}
