"""What each elementwise primitive makes of expressions."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from jaxpop.jaxprs.symbolic.polynomials import Expression, Ring, is_negated

Rule = Callable[..., Expression]

#: Those that become a symbol, each with its value at known numbers.
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(np, name) for name in "cbrt ceil cos cosh exp floor log log1p".split()},  # noqa: SIM905
    **{name: getattr(np, name) for name in "sign sin sinh sqrt tan tanh".split()},  # noqa: SIM905
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "asin", "atan", "atan2")},
    "erf": math.erf,
    "erfc": math.erfc,
    "is_finite": np.isfinite,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "pow": np.power,
    "rem": np.fmod,
}
#: Higher powers of a sum are not multiplied out.
_HIGHEST_POWER = 4


def rules(ring: Ring, switch: Expression) -> dict[str, Rule]:
    """Return the rules for real numbers, and truth values as 0 and 1. They assume no NaN."""
    add, subtract, multiply = ring.add, ring.subtract, ring.multiply

    def function(name: str, *arguments: Expression) -> Expression:
        if any(isinstance(each, dict) for each in arguments):
            return ring.function(name, *arguments)
        return float(_FUNCTIONS[name](*arguments))

    def switch_of(a: Expression) -> Expression:
        return switch if ring.inputs(a) else 0.0

    def absolute(a: Expression) -> Expression:
        if not isinstance(a, dict):
            return abs(a)
        a = ring.polynomial(multiply(a, -1.0)) if is_negated(a) else a
        return ring.vanishing("abs", a, switch_of(a))

    def compare(test: Callable[[float, float], bool], a: Expression, b: Expression) -> Expression:
        if not (isinstance(a, dict) or isinstance(b, dict)):
            return float(test(a, b))
        gap = subtract(a, b)
        return (
            ring.function(test, gap, switch_of(gap))
            if isinstance(gap, dict)
            else float(test(gap, 0))
        )

    def extreme(sign: float, a: Expression, b: Expression) -> Expression:
        if not (isinstance(a, dict) or isinstance(b, dict)):
            return float((np.maximum if sign > 0 else np.minimum)(a, b))
        return multiply(ring.sum((a, b, multiply(absolute(subtract(a, b)), sign))), 0.5)

    def select(which: Expression, first: Expression, *others: Expression) -> Expression:
        if not isinstance(which, dict):
            return (first, *others)[int(which)]
        is_truth = len(others) == 1
        flags = [which] if is_truth else [equal(which, k + 1.0) for k in range(len(others))]
        steps = (multiply(flag, subtract(case, first)) for flag, case in zip(flags, others))
        return ring.sum((first, *steps))

    def power(a: Expression, exponent: Expression) -> Expression:
        if not isinstance(a, dict) or isinstance(exponent, dict) or exponent % 1:
            return function("pow", a, exponent)
        if abs(exponent) > _HIGHEST_POWER:
            return multiply(a, ring.function("pow", a, exponent - 1))
        step = multiply if exponent > 0 else ring.divide
        return functools.reduce(step, [a] * int(abs(exponent)), 1.0)  # type: ignore[arg-type]

    def negated(rule: Rule) -> Rule:
        return lambda *arguments: subtract(1.0, rule(*arguments))

    equal, greater = (functools.partial(compare, test) for test in (operator.eq, operator.gt))
    maximum, minimum = (functools.partial(extreme, sign) for sign in (1.0, -1.0))
    return {name: functools.partial(function, name) for name in _FUNCTIONS} | {
        "abs": absolute,
        "add": add,
        "add_any": add,
        "and": multiply,
        "clamp": lambda low, a, high: minimum(maximum(a, low), high),
        "div": ring.divide,
        "eq": equal,
        "expm1": lambda a: (
            add(function("exp", a), -1.0) if isinstance(a, dict) else float(np.expm1(a))
        ),
        "ge": negated(lambda a, b: greater(b, a)),
        "gt": greater,
        "integer_pow": power,
        "le": negated(greater),
        "lt": lambda a, b: greater(b, a),
        "max": maximum,
        "min": minimum,
        "mul": multiply,
        "ne": negated(equal),
        "neg": lambda a: multiply(a, -1.0),
        "not": lambda a: subtract(1.0, a),
        "or": lambda a, b: subtract(add(a, b), multiply(a, b)),
        "pow": power,
        "select_n": select,
        "square": lambda a: multiply(a, a),
        "sub": subtract,
    }
