"""Single operations as C expressions, each with the meaning that the LLVM renderer gives it."""

import functools
import math
from collections.abc import Sequence
from typing import assert_never

import numpy as np

from jaxpop.compiler.functions import SUBROUTINES
from jaxpop.compiler.nodes import BOOL, Node, Op, Scalar
from jaxpop.compiler.parameters import Unsupported

_OPERATORS = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/", Op.SHIFT_LEFT: "<<"}
_OPERATORS |= {Op.AND: "&", Op.OR: "|", Op.XOR: "^"}
_OPERATORS |= {Op.EQ: "==", Op.NE: "!=", Op.LT: "<", Op.LE: "<="}
#: A device's own functions serve only where there is one right result: these, and `fmod`.
_FUNCTIONS = {Op.ABS: "fabs", Op.FLOOR: "floor", Op.ROUND_TO_EVEN: "rint", Op.SQRT: "sqrt"}


@functools.cache
def c_type(dtype: np.dtype) -> str:
    return "bool" if dtype == BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


@functools.cache
def unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")


def viewed(text: str, source: np.dtype, result: np.dtype) -> str:
    """Return an expression for the same bits as another type."""
    bits = c_type(unsigned(source))
    text = f"{c_type(source)}_as_{bits}({text})" if source.kind == "f" else f"({bits}){text}"
    if result.kind == "f":
        return f"{bits}_as_{c_type(result)}({text})"
    return f"({c_type(result)}){text}"


def literal(value: Scalar) -> str:
    dtype = value.dtype
    if dtype.kind == "f" and math.isfinite(value):
        return f"({float(value).hex()}{'f' * (dtype.itemsize == 4)})"
    if dtype == BOOL:
        return str(int(value))
    return viewed(f"{value.view(unsigned(dtype)):#x}u", unsigned(dtype), dtype)


def function_name(primitive: str) -> str:
    """Return the C function that a CALL of this JAX primitive calls."""
    if primitive in SUBROUTINES:
        return f"jaxpop_{primitive}"
    if primitive == "rem":
        return "fmod"
    raise Unsupported(primitive)


def expression(node: Node, operands: Sequence[str]) -> str:
    """Return an expression that has the node's value once it is assigned to the node's type."""
    source, first = node.args[0].dtype, operands[0]
    match op := node.op:
        case Op.MUL | Op.ADD | Op.SUB | Op.SHIFT_LEFT:
            if source.kind in "iu":
                # Only unsigned numbers wrap round, and narrow ones would be widened to signed.
                first = f"(u{max(32, 8 * source.itemsize)}){first}"
            return f"{first} {_OPERATORS[op]} {operands[1]}"
        case Op.SELECT:
            return "{} ? {} : {}".format(*operands)
        case Op.DIV | Op.AND | Op.OR | Op.XOR | Op.LT | Op.LE | Op.EQ | Op.NE:
            return f"{first} {_OPERATORS[op]} {operands[1]}"
        case Op.PIN | Op.RAMP | Op.SWAP | Op.FIRST:  # A thread is a single lane.
            return first
        case Op.BITCAST:
            return viewed(first, source, node.dtype)
        case Op.SHIFT_RIGHT_LOGICAL:
            return f"(u{8 * source.itemsize}){first} >> {operands[1]}"
        case Op.SHIFT_RIGHT_ARITHMETIC:
            return f"(i{8 * source.itemsize}){first} >> {operands[1]}"
        case Op.NEG:
            return f"-{first}"
        case Op.ABS | Op.FLOOR | Op.ROUND_TO_EVEN | Op.SQRT:
            return f"{_FUNCTIONS[op]}({first})"
        case Op.CONVERT:
            return _converted(first, source, node.dtype)
        case Op.CALL:
            return f"{function_name(node.function)}({', '.join(operands)})"
        case Op.CONSTANT | Op.BUFFER | Op.LOAD | Op.STORE | Op.PHI | Op.LOOP | Op.EXIT:
            raise ValueError(f"{op} is no expression of its operands; `Function` writes it")
        case _:
            assert_never(op)


def _converted(x: str, source: np.dtype, result: np.dtype) -> str:
    cast = f"({c_type(result)}){x}"
    if source.kind != "f" or result.kind == "f":
        return cast
    # It saturates, as in JAX.
    low, high = (literal(result.type(k)) for k in (np.iinfo(result).min, np.iinfo(result).max))
    return f"{x} != {x} ? 0 : {x} <= {low} ? {low} : {x} >= {high} ? {high} : {cast}"
