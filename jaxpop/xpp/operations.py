"""XPPAUT's operators and built-in functions, with its conventions at the edges."""

import operator
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxpop.inputs.types import Number
from jaxpop.xpp import bessel

#: What XPPAUT divides by in place of zero. So 0/0 is 0, which ratio-dependent models rely on.
TINY = 2.23e-15

Operations = dict[str, Callable[..., Number]]


def _operations(xp: ModuleType) -> Operations:
    """Return each operation by name, for NumPy, which folds constants, or for `jax.numpy`."""

    def as_number(test: Callable[..., Number]) -> Callable[..., Number]:
        return lambda *operands: xp.where(test(*operands), 1.0, 0.0)

    def mod(a: Number, b: Number) -> Number:
        rest = xp.fmod(a, b)
        return xp.where(rest < 0, rest + b, rest)

    same_name = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"]
    same_name += ["exp", "log", "log10", "sqrt", "abs", "sign", "ceil"]
    return {name: getattr(xp, name) for name in same_name} | {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "^": operator.pow,
        "~": operator.neg,
        "<": as_number(operator.lt),
        ">": as_number(operator.gt),
        "<=": as_number(operator.le),
        ">=": as_number(operator.ge),
        "==": as_number(operator.eq),
        "!=": as_number(operator.ne),
        "&": as_number(lambda a, b: (a != 0) & (b != 0)),
        "|": as_number(lambda a, b: (a != 0) | (b != 0)),
        "not": as_number(lambda a: a == 0),
        "if": lambda test, then, otherwise: xp.where(test != 0, then, otherwise),
        "nonzero": lambda a: xp.where(a == 0, TINY, a),
        "trunc": xp.trunc,
        "heav": lambda a: xp.where(a < 0, 0.0, 1.0),
        "flr": xp.floor,
        "ln": xp.log,
        "max": xp.maximum,
        "min": xp.minimum,
        "mod": mod,
    }


ON_NUMBERS = _operations(np)
ON_ARRAYS: Operations = _operations(jnp) | {
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "besselj": bessel.first_kind,
    "bessely": bessel.second_kind,
    "besseli": bessel.modified,
}

_BINARY = ("atan2", "max", "min", "mod", "besselj", "bessely", "besseli")
#: Name → the number of arguments, for all that a formula can call. `~` is the minus sign.
FUNCTIONS = {
    name: 1 + (name in _BINARY)
    for name in ON_ARRAYS
    if name == "~" or (name.isalnum() and name not in ("if", "nonzero", "trunc"))
}
