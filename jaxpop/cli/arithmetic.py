"""Arithmetic from the command line. It is parsed against a whitelist, and never run as Python."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.inputs.entries import entry_in
from jaxpop.inputs.names import unknown_name
from jaxpop.text import clipped

Term = float | Callable[[Any], Any]
"""A number, or a function of the parameters."""

_LONGEST, _LONGEST_ARRAY = 1000, 100_000  # characters
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_UNARY = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "abs")
_FUNCTIONS = {name: (name, 1) for name in _UNARY} | {"min": ("minimum", 2), "max": ("maximum", 2)}
"""Name → its name in numpy and jax.numpy, and its number of arguments."""


class _Step(NamedTuple):
    """Replaces the last `operands` values with one. With none, the function is given `p`."""

    function: Callable[..., ArrayLike]
    operands: int = 0


def parse(text: str, declared: Collection[str] = ()) -> Term:
    """A finite number if `text` reads no names, else a function of `p`.

    `declared` names hide the constants, so that a model may have a parameter called pi.
    """
    if len(text) > _LONGEST:
        raise ValueError(f"arithmetic may have at most {_LONGEST} characters; use a model file")
    constants = {"pi": math.pi, "inf": math.inf, "nan": math.nan}
    constants = {name: value for name, value in constants.items() if name not in declared}
    try:
        # As an operator of its own, ^ would bind more loosely than +.
        python = re.sub(r"\blambda\b(?![^:]*:)", "lambda_", text.strip().replace("^", "**"))
        term = _term(_tree(python), constants)
    except SyntaxError:
        raise ValueError(
            f"{clipped(text)!r} is not a number or arithmetic such as 2*a/(b-1)"
        ) from None
    except (RecursionError, MemoryError):
        raise ValueError("the arithmetic is nested too deeply; use a model file") from None
    return term if isinstance(term, float) else lambda p: _worked_out(term, p)


def number(text: str) -> float:
    """A number, which may be written as arithmetic without names."""
    term = parse(text)
    if callable(term):
        raise ValueError(f"{clipped(text)!r} is not a number")
    return term


def array(text: str) -> np.ndarray:
    """`1,2,3`, or rows in brackets such as `[[0,2],[1/3,0]]`."""

    def rows(node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return [rows(each) for each in node.elts]
        return number(ast.unparse(node))

    if len(text) > _LONGEST_ARRAY:
        raise ValueError(
            f"an array may have at most {_LONGEST_ARRAY:,} characters; use a model file"
        )
    try:
        nested = rows(_tree(text.strip().replace("^", "**")))
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError("write an array as 1,2,3 or [[1,2],[3,4]]") from None
    try:
        return np.array(nested, float)
    except ValueError:
        raise ValueError("the rows of the array differ in length") from None


def _tree(python: str) -> ast.expr:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's advice on `1if` is no help here.
            return ast.parse(python, mode="eval").body
    except ValueError as error:  # A NUL, or bytes that are no text.
        raise SyntaxError from error


def _worked_out(steps: list[_Step], p: object) -> ArrayLike:
    """With no recursion, so that whatever was parsed can also be run, however deep the caller."""
    values: list[ArrayLike] = []
    for function, count in steps:
        if count:
            values[-count:] = [function(*values[-count:])]
        else:
            values.append(function(p))
    return values[0]


def _as_steps(term: float | list[_Step]) -> list[_Step]:
    return [_Step(lambda p: term)] if isinstance(term, float) else term


def _term(node: ast.expr, constants: dict[str, float]) -> float | list[_Step]:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _finite(float(str(value)), node)  # by way of str, a huge integer becomes inf
        case ast.Name(name) if name in constants:
            return _finite(constants[name], node)
        case ast.Name(name) if not name.startswith("_"):
            return [_Step(lambda p: getattr(p, name))]
        case ast.Subscript(ast.Name(name)) if not name.startswith("_") and (
            entry := entry_in(ast.unparse(node))
        ):
            return [
                _Step(lambda p: getattr(p, name)[entry.within(np.shape(getattr(p, name))).place])
            ]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            on_numbers = on_arrays = _OPERATORS[type(op)]
            operands = [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            on_numbers = on_arrays = _OPERATORS[type(op)]
            operands = [left, right]
        case ast.Call(ast.Name(name), operands, []):
            on_numbers, on_arrays = _function(name, len(operands))
        case _:
            raise ValueError(
                f"{clipped(ast.unparse(node))!r} is not allowed in arithmetic; use numbers, names, "
                f"+ - * / ^, pi and {', '.join(_FUNCTIONS)}"
            )
    terms = [_term(operand, constants) for operand in operands]
    if not all(isinstance(term, float) for term in terms):
        return [*(step for term in terms for step in _as_steps(term)), _Step(on_arrays, len(terms))]
    with np.errstate(all="ignore"):
        return _finite(float(on_numbers(*np.array(terms))), node)


def _function(name: str, count: int) -> tuple[Any, Any]:
    """The function for plain numbers, and for traced ones."""
    if name not in _FUNCTIONS:
        raise ValueError(unknown_name("function", clipped(name), _FUNCTIONS, "arithmetic"))
    real_name, wanted = _FUNCTIONS[name]
    if count != wanted:
        raise ValueError(f"{name} takes {('one argument', 'two arguments')[wanted - 1]}")
    import jax.numpy as jnp

    return getattr(np, real_name), getattr(jnp, real_name)


def _finite(value: float, node: ast.expr) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{clipped(ast.unparse(node))} is not finite; give a finite number")
    return value
