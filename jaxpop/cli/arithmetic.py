"""Arithmetic from the command line. It is parsed against a whitelist, and never run as Python."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from jaxpop.inputs.entries import entry_in
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.types import Derived, Number, Params
from jaxpop.text import clipped

Term = float | Derived
"""A number, or a function of the parameters."""

_NestedList = float | list["_NestedList"]

_MAX_LENGTH, _MAX_ARRAY_LENGTH = 1000, 100_000  # characters
_OPERATORS: dict[type, Callable[..., Number]] = {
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


class _Instruction(NamedTuple):
    """One instruction of a stack machine.

    It replaces the top `operands` values with their `function`. With no operands, it pushes
    `function(p)`.
    """

    function: Callable[..., Number]
    operands: int = 0


def parse(text: str, declared: Collection[str] = ()) -> Term:
    """Return a finite number if `text` reads no names, or else a function of `p`.

    `declared` names hide the constants, so that a model may have a parameter called pi.
    """
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"arithmetic may have at most {_MAX_LENGTH} characters; use a model file")
    constants = {"pi": math.pi, "inf": math.inf, "nan": math.nan}
    constants = {name: value for name, value in constants.items() if name not in declared}
    try:
        # Python's own ^ binds more loosely than +, and a parameter may be called lambda.
        python = re.sub(r"\blambda\b(?![^:]*:)", "lambda_", text.strip().replace("^", "**"))
        term = _compile(_syntax_tree(python), constants)
    except SyntaxError:
        raise ValueError(
            f"{clipped(text)!r} is not a number or arithmetic such as 2*a/(b-1)"
        ) from None
    except (RecursionError, MemoryError):
        raise ValueError("the arithmetic is nested too deeply; use a model file") from None
    return term if isinstance(term, float) else lambda p: _evaluate(term, p)


def number(text: str) -> float:
    """Parse a number, which may be written as arithmetic without names."""
    term = parse(text)
    if callable(term):
        raise ValueError(f"{clipped(text)!r} is not a number")
    return term


def array(text: str) -> np.ndarray:
    """Parse `1,2,3`, or rows in brackets such as `[[0,2],[1/3,0]]`."""

    def rows(node: ast.expr) -> _NestedList:
        if isinstance(node, ast.List | ast.Tuple):
            return [rows(each) for each in node.elts]
        return number(ast.unparse(node))

    if len(text) > _MAX_ARRAY_LENGTH:
        raise ValueError(
            f"an array may have at most {_MAX_ARRAY_LENGTH:,} characters; use a model file"
        )
    try:
        nested = rows(_syntax_tree(text.strip().replace("^", "**")))
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError("write an array as 1,2,3 or [[1,2],[3,4]]") from None
    try:
        return np.array(nested, float)
    except ValueError:
        raise ValueError("the rows of the array differ in length") from None


def _syntax_tree(python: str) -> ast.expr:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's advice on `1if` is no help here.
            return ast.parse(python, mode="eval").body
    except ValueError as error:  # A NUL, or bytes that are no text.
        raise SyntaxError from error


def _evaluate(program: list[_Instruction], p: Params) -> Number:
    """Run a program. It uses no recursion, so whatever was parsed runs at any call depth."""
    values: list[Number] = []
    for function, count in program:
        if count:
            values[-count:] = [function(*values[-count:])]
        else:
            values.append(function(p))
    return values[0]


def _as_program(term: float | list[_Instruction]) -> list[_Instruction]:
    return [_Instruction(lambda p: term)] if isinstance(term, float) else term


def _compile(node: ast.expr, constants: dict[str, float]) -> float | list[_Instruction]:
    """Return the value of a constant expression, or else a program that computes it from `p`."""
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _finite(float(str(value)), node)  # by way of str, a huge integer becomes inf
        case ast.Name(name) if name in constants:
            return _finite(constants[name], node)
        case ast.Name(name) if not name.startswith("_"):
            return [_Instruction(lambda p: getattr(p, name))]
        case ast.Subscript(ast.Name(name)) if not name.startswith("_") and (
            entry := entry_in(ast.unparse(node))
        ):
            return [
                _Instruction(
                    lambda p: getattr(p, name)[entry.within(np.shape(getattr(p, name))).place]
                )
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
    terms = [_compile(operand, constants) for operand in operands]
    if not all(isinstance(term, float) for term in terms):
        return [
            *(instruction for term in terms for instruction in _as_program(term)),
            _Instruction(on_arrays, len(terms)),
        ]
    with np.errstate(all="ignore"):
        return _finite(float(on_numbers(*np.array(terms))), node)


def _function(name: str, count: int) -> tuple[Callable[..., Number], Callable[..., Number]]:
    """Return the named function twice: NumPy's for constants, and JAX's for traced values."""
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
