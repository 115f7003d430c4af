"""XPPAUT's operators and built-in functions, with its conventions at the edges."""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxpop.xpp import bessel

#: What XPPAUT divides by in place of zero. So 0/0 is 0, which ratio-dependent models rely on.
TINY = 2.23e-15

Operations = dict[str, Callable[..., Any]]


def _operations(xp: Any) -> Operations:
    """The same arithmetic for NumPy, which works out constants, and for JAX."""

    def truth(test: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *operands: xp.where(test(*operands), 1.0, 0.0)

    def mod(a: Any, b: Any) -> Any:
        rest = xp.fmod(a, b)
        return xp.where(rest < 0, rest + b, rest)

    alike = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"]
    alike += ["exp", "log", "log10", "sqrt", "abs", "sign", "ceil"]
    return {name: getattr(xp, name) for name in alike} | {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "^": operator.pow,
        "~": operator.neg,
        "<": truth(operator.lt),
        ">": truth(operator.gt),
        "<=": truth(operator.le),
        ">=": truth(operator.ge),
        "==": truth(operator.eq),
        "!=": truth(operator.ne),
        "&": truth(lambda a, b: (a != 0) & (b != 0)),
        "|": truth(lambda a, b: (a != 0) | (b != 0)),
        "not": truth(lambda a: a == 0),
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
