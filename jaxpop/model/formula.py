"""A derived value as text, for records and listings. The text is never read back as code."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.fingerprint import fingerprint

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_LEFT_OUT = ("convert_element_type", "broadcast_in_dim", "copy")
_LONGEST = 400


def formula(
    function: Callable[[Any], object],
    names: Iterable[str],
    shapes: Mapping[str, tuple[int, ...]] | None = None,
) -> str:
    """Return `function(p)` as text in the `names` of `p`; a digest if that is too intricate."""
    arguments = {name: np.ones((shapes or {}).get(name, ())) for name in sorted(names)}
    with jax.enable_x64(True):
        program = jax.make_jaxpr(lambda p: function(SimpleNamespace(**_normalised(p))))(arguments)
    texts: dict[core.Var, str] = dict(zip(program.jaxpr.invars, arguments))
    texts.update(zip(program.jaxpr.constvars, map(_number, program.consts)))

    def text(atom: core.Var | core.Literal) -> str:
        return _number(atom.val) if isinstance(atom, core.Literal) else texts[atom]

    for equation in program.jaxpr.eqns:
        expression = _expression(equation, [text(atom) for atom in equation.invars])
        if expression is None or len(expression) > _LONGEST:
            return f"function {fingerprint(program, list(arguments))}"
        texts[equation.outvars[0]] = expression
    results = [text(atom) for atom in program.jaxpr.outvars]
    if len(results) != 1:
        return f"[{', '.join(results)}]"
    return results[0][1:-1] if results[0].startswith("(") else results[0]


def _normalised(values: Mapping[str, object]) -> dict[str, object]:
    """Normalise the names, as Python does those of attributes."""
    return {unicodedata.normalize("NFKC", name): value for name, value in values.items()}


def _expression(equation: core.JaxprEqn, operands: list[str]) -> str | None:
    name = equation.primitive.name
    if name in _OPERATORS:
        return f"({operands[0]} {_OPERATORS[name]} {operands[1]})"
    if name == "integer_pow":
        return f"({operands[0]} ** {equation.params['y']})"
    if name == "neg":
        return f"(-{operands[0]})"
    if name in _LEFT_OUT and aval_of(equation.outvars[0]).dtype.kind == "f":
        return operands[0]
    if len(equation.outvars) == 1 and all(option is None for option in equation.params.values()):
        return f"{name}({', '.join(operands)})"
    return None


def _number(value: object) -> str:
    return repr(np.asarray(value).tolist())
