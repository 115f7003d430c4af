"""Single operations in C, with the meaning that they have in LLVM's text."""

from collections.abc import Sequence

import numpy as np

from jaxpop.compiler.functions import SUBROUTINES
from jaxpop.compiler.lowering import Unsupported
from jaxpop.compiler.nodes import BOOL, Node

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_SIGNS |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "shl": "<<", "lshr": ">>", "ashr": ">>"}
#: A device's own functions serve only where there is one right result.
_EXACT = {"abs": "fabs", "floor": "floor", "rem": "fmod", "roundeven": "rint", "sqrt": "sqrt"}


def c_type(dtype: np.dtype) -> str:
    return "bool" if dtype == BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


def unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")


def viewed(text: str, source: np.dtype, result: np.dtype) -> str:
    """The same bits as another type."""
    bits = c_type(unsigned(source))
    text = f"{c_type(source)}_as_{bits}({text})" if source.kind == "f" else f"({bits}){text}"
    if result.kind == "f":
        return f"{bits}_as_{c_type(result)}({text})"
    return f"({c_type(result)}){text}"


def literal(value: np.number) -> str:
    dtype = value.dtype
    if dtype.kind == "f" and np.isfinite(value):
        return f"({float(value).hex()}{'f' * (dtype.itemsize == 4)})"
    if dtype == BOOL:
        return str(int(value))
    return viewed(f"{value.view(unsigned(dtype)):#x}u", unsigned(dtype), dtype)


def function_name(name: str) -> str:
    if name in SUBROUTINES:
        return f"jaxpop_{name}"
    if name not in _EXACT:
        raise Unsupported(name)
    return _EXACT[name]


def expression(node: Node, operands: Sequence[str]) -> str:
    """Its value once it is assigned to a variable of the node's type."""
    op, source, first = node.op, node.args[0].dtype, operands[0]
    if op in ("pin", "ramp"):  # A thread is a single lane.
        return first
    if op == "select":
        return "{} ? {} : {}".format(*operands)
    if op == "neg":
        return f"-{first}"
    if op == "bitcast":
        return viewed(first, source, node.dtype)
    if op == "convert":
        return _converted(first, source, node.dtype)
    if op not in _SIGNS:
        return f"{function_name(node.value if op == 'call' else op)}({', '.join(operands)})"
    if source.kind in "iu" and op in ("add", "sub", "mul", "shl"):
        # Only unsigned numbers wrap round, and narrow ones would be widened to signed.
        first = f"(u{max(32, 8 * source.itemsize)}){first}"
    elif op in ("lshr", "ashr"):
        first = f"({'u' if op == 'lshr' else 'i'}{8 * source.itemsize}){first}"
    return f"{first} {_SIGNS[op]} {operands[1]}"


def _converted(x: str, source: np.dtype, result: np.dtype) -> str:
    cast = f"({c_type(result)}){x}"
    if source.kind != "f" or result.kind == "f":
        return cast
    # It saturates, as in JAX.
    low, high = (literal(result.type(k)) for k in (np.iinfo(result).min, np.iinfo(result).max))
    return f"{x} != {x} ? 0 : {x} <= {low} ? {low} : {x} >= {high} ? {high} : {cast}"
