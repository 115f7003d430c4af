"""Primitives on small arrays, as operations on their cells."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxpop.engine.lanes.values import cells, is_constant

ELEMENTWISE = frozenset(
    """abs acos add add_any and asin atan atan2 cbrt ceil clamp convert_element_type cos cosh div
    eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt
    max min mul ne neg not or pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
BINARY = {"add": lax.add, "mul": lax.mul, "max": lax.max, "min": lax.min}
BINARY |= {"and": lax.bitwise_and, "or": lax.bitwise_or}
# Indices must be worked out while tracing, or a fixed `x.at[0]` would look like a moving one.
_EXACT = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "not": operator.invert}
_EXACT |= {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_EXACT |= {"and": operator.and_, "or": operator.or_, "max": max, "min": min}
#: Primitives that only move entries about, and how many of their operands are data, not indices.
_MOVERS = {"pad": 2, "rev": 1, "tile": 1, "unstack": 1, "gather": 1, "dynamic_slice": 1}
_MOVERS |= {"dynamic_update_slice": 2, "scatter": 3}


def simplified(name: str, operands: tuple[Any, ...], params: dict[str, Any]) -> Any:
    """An elementwise result that needs no operation, or None."""
    known = [cell for cell in operands if is_constant(cell)]
    if not known:
        return None
    if name == "select_n" and is_constant(operands[0]):
        return operands[1 + int(operands[0])]
    if len(known) == len(operands):
        if name == "convert_element_type" and np.can_cast(
            known[0], params["new_dtype"], "same_kind"
        ):
            return known[0].astype(params["new_dtype"])
        if name in _EXACT and known[0].dtype.kind in "bi":
            return _EXACT[name](*operands)  # type: ignore[operator]
    if name in ("and", "or") and known[0].dtype == bool:
        other = operands[1] if is_constant(operands[0]) else operands[0]
        return other if bool(known[0]) == (name == "and") else known[0]
    return None


def rearranged(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """The cells of a primitive that is not elementwise, or None if there is no rule for it."""
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape
    first = operands[0] if operands else np.empty(0)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(shape)]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape))
        return [np.broadcast_to(first.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)]
    if name == "slice":
        strides = params["strides"] or (1,) * first.ndim
        parts: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
        return [first[parts]]
    if name == "transpose":
        return [first.transpose(params["permutation"])]
    if name == "concatenate":
        return [np.concatenate(operands, params["dimension"])]
    if name == "stack":
        return [np.stack(operands, params["axis"])]
    if name == "split":
        return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "iota":
        return [cells(np.indices(shape)[params["dimension"]].astype(params["dtype"]).flat, shape)]
    if name in REDUCTIONS and first.size:
        axes = params["axes"]
        rows = np.moveaxis(first, axes, range(-len(axes), 0)).reshape(int(np.prod(shape)), -1)
        return [cells((functools.reduce(_binary(REDUCTIONS[name]), row) for row in rows), shape)]
    if name == "dot_general" and first.size:
        return _product(equation, *operands)
    if name in _MOVERS:
        return _moved(equation, operands)
    return None


def _binary(name: str) -> Callable[[Any, Any], Any]:
    def combine(a: Any, b: Any) -> Any:
        known = simplified(name, (a, b), {})
        return BINARY[name](a, b) if known is None else known

    return combine


def _product(equation: Any, left: np.ndarray, right: np.ndarray) -> list[np.ndarray] | None:
    if len({atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}) > 1:
        return None

    def arranged(array: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
        free = [k for k in range(array.ndim) if k not in (*summed, *shared)]
        groups = (shared, free, summed)
        sizes = [int(np.prod([array.shape[k] for k in group])) for group in groups]
        return array.transpose([*shared, *free, *summed]).reshape(sizes)

    summed, shared = equation.params["dimension_numbers"]
    left, right = arranged(left, summed[0], shared[0]), arranged(right, summed[1], shared[1])
    sums = (
        functools.reduce(lax.add, map(lax.mul, row, column))
        for rows, columns in zip(left, right)
        for row in rows
        for column in columns
    )
    return [cells(sums, equation.outvars[0].aval.shape)]


def _moved(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """Run the primitive on the cells' serial numbers, to see where each one goes."""
    name = equation.primitive.name
    pool: list[Any] = []
    arguments = []
    for place, (operand, atom) in enumerate(zip(operands, equation.invars)):
        if place < _MOVERS[name] and (name, place) != ("scatter", 1):
            serial = len(pool) + np.arange(operand.size).reshape(operand.shape)
            arguments.append(serial.astype(atom.aval.dtype))
            pool.extend(operand.flat)
        elif all(map(is_constant, operand.flat)):
            arguments.append(operand.astype(atom.aval.dtype))
        else:
            return None
    if equation.invars[0].aval.dtype.kind != "f" or equation.params.get("fill_value") is not None:
        return None
    with jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*arguments, **equation.params)
    serials = [
        np.asarray(r) for r in (results if equation.primitive.multiple_results else [results])
    ]
    if any(np.isnan(serial).any() for serial in serials):
        return None
    return [cells((pool[int(k)] for k in serial.flat), serial.shape) for serial in serials]
