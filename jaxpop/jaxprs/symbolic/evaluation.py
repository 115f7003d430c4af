"""Running a jaxpr on arrays of expressions. What has no rule gives unknown functions."""

import functools
import math
import os
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax.extend import core

from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.equations import CALLEE_PARAMETERS, Atom, aval_of, jaxpr_and_constants
from jaxpop.jaxprs.fingerprint import digest
from jaxpop.jaxprs.symbolic import control, elementwise
from jaxpop.jaxprs.symbolic.arrays import (
    Opaque,
    Value,
    filled,
    inputs_of,
    is_known,
    key_of_array,
    mapped,
    moved,
    objects,
)
from jaxpop.jaxprs.symbolic.polynomials import Expression, Ring
from jaxpop.jaxprs.tracing import evaluate_equation

#: A larger array is not followed entry by entry.
MOST_ENTRIES = 4096
#: A matrix product that takes more multiplications is not multiplied out.
_MOST_PRODUCTS = 2**18
#: The operands in which a primitive is linear, once all the others are known.
_LINEAR = {
    **dict.fromkeys(("cumsum", "gather", "reduce_window_sum", "tile"), ((0,),)),
    **dict.fromkeys(("dynamic_update_slice", "pad"), ((0, 1),)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), ((0, 2),)),
    "conv_general_dilated": ((0,), (1,)),
}
#: These mean something else for integers than for real numbers and truth values.
_NOT_FOR_INTEGERS = ("and", "div", "integer_pow", "not", "or", "pow")
_REDUCTIONS = {"reduce_and": "and", "reduce_max": "max", "reduce_min": "min", "reduce_or": "or"}
_REDUCTIONS |= {"reduce_prod": "mul"}


class Evaluator:
    """An interpreter of jaxprs over a ring's expressions.

    Whatever switches with the ring's inputs is made to depend on `switch` too.
    """

    def __init__(
        self, ring: Ring, switch: Expression = 0.0, most_entries: int = MOST_ENTRIES
    ) -> None:
        self.ring, self.rules = ring, elementwise.rules(ring, switch)
        self._most_entries = most_entries
        self._results: dict[Hashable, Sequence[Value]] = {}

    def run(self, program: core.ClosedJaxpr | core.Jaxpr, values: Sequence[Value]) -> list[Value]:
        jaxpr, constants = jaxpr_and_constants(program)
        known = dict(zip(jaxpr.invars, values, strict=True))
        for variable, constant in zip(jaxpr.constvars, constants):
            is_plain = _is_real(variable) and not isinstance(constant, jax.core.Tracer)
            known[variable] = np.asarray(constant) if is_plain else self.unknown(variable, 0)

        def read(atom: Atom) -> Value:
            return np.asarray(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            if equation.outvars:
                results = self._apply(equation, list(map(read, equation.invars)))
                known.update(zip(equation.outvars, map(_typed, results, equation.outvars)))
        return list(map(read, jaxpr.outvars))

    def unknown(self, variable: core.Var, inputs: int) -> Value:
        """Return a value of the variable's shape that is any function of these inputs."""
        if not self._is_followed(variable):
            return Opaque(inputs)
        return filled(aval_of(variable).shape, lambda _: self.ring.unknown(inputs))

    def _is_followed(self, variable: core.Var) -> bool:
        return _is_real(variable) and aval_of(variable).size <= self._most_entries

    def _apply(self, equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if name in CALLEE_PARAMETERS and not _is_matrix_exponential(equation):
            return self.run(params[CALLEE_PARAMETERS[name]], operands)
        if name == "iota" and _is_real(equation.outvars[0]):
            return [np.indices(params["shape"])[params["dimension"]]]
        if arrays := _followed_arrays(equation, operands):
            is_followed = all(map(self._is_followed, equation.outvars))
            if results := moved(equation, arrays) or (
                is_followed and self._by_rule(equation, arrays)
            ):
                return results
        # An unknown result is still the same wherever the same call is made.
        fingerprint, is_complete = digest(name, params)
        key = fingerprint, *map(key_of_array, operands)
        if key not in self._results or equation.effects or not is_complete:
            self._results[key] = self._without_rule(equation, operands)
        return self._results[key]

    def _without_rule(self, equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        """Return what can still be said of the results: at least the inputs they depend on."""
        name, arrays = equation.primitive.name, _followed_arrays(equation, operands)
        # A loop is never run, as it might not end.
        is_fixed = all(map(is_known, operands)) and all(map(_is_real, equation.outvars))
        inner = map(primitives, core.jaxprs_in_params(equation.params))
        if is_fixed and not equation.effects and "while" not in {name}.union(*inner):
            return [np.asarray(each) for each in evaluate_equation(equation, arrays)]
        if name in control.RULES:
            return control.RULES[name](self, equation, operands)
        inputs = inputs_of(self.ring, operands)
        unknowns = [self.unknown(variable, inputs) for variable in equation.outvars]
        if not (arrays and (results := _followed_arrays(equation, unknowns))):
            return unknowns
        if name == "custom_linear_solve":
            return self._linear_solve(equation, arrays, results)
        if name in CALLEE_PARAMETERS and arrays[0].ndim == 2:
            # exp(Q) = I + Q (I + Q/2 + ...)
            product = self._dot(arrays[0], results[0], (((1,), (0,)), ((), ())), results[0].shape)
            return [mapped(self.ring.add, np.eye(len(each)), each) for each in product] or unknowns
        return self._linear(equation, arrays) or unknowns

    def _linear_solve(
        self, equation: core.JaxprEqn, arrays: list[np.ndarray], solutions: list[np.ndarray]
    ) -> Sequence[Value]:
        """Write the x of A x = b as b + (x - A x), which shows what an implicit step conserves."""
        lengths, matvec = equation.params["const_lengths"], equation.params["jaxprs"].matvec
        if len(sides := arrays[sum(lengths) :]) != len(solutions):
            return solutions
        images = _followed_arrays(equation, self.run(matvec, arrays[: lengths.matvec] + solutions))
        return [
            mapped(self.ring.add, b, mapped(self.ring.subtract, x, image))
            for b, x, image in zip(sides, solutions, images)
        ] or solutions

    def _by_rule(self, equation: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """Return the results entry by entry, or none if the primitive has no rule."""
        name, params, aval = equation.primitive.name, equation.params, aval_of(equation.outvars[0])
        if name == "convert_element_type":
            kinds = aval_of(equation.invars[0]).dtype.kind + aval.dtype.kind
            if is_known(arrays[0]):
                return [arrays[0].astype(aval.dtype)]
            is_same = kinds in ("bf", "bi", "bb", "if", "ii", "ff")
            return arrays if is_same else [mapped(self._function(kinds), arrays[0])]
        if name in self.rules and aval.dtype.kind in ("bf" if name in _NOT_FOR_INTEGERS else "bfi"):
            more = [np.asarray(params["y"])] if name == "integer_pow" else []
            return [mapped(self.rules[name], *arrays, *more)]
        if name == "reduce_sum" and aval.dtype.kind != "u":
            return [_reduced(self._sum, arrays[0], params["axes"], aval.shape)]
        if name in _REDUCTIONS and aval.dtype.kind in "bf" and arrays[0].size:
            reduce = functools.partial(functools.reduce, self.rules[_REDUCTIONS[name]])
            return [_reduced(reduce, arrays[0], params["axes"], aval.shape)]
        if name == "dot_general" and not all(map(is_known, arrays)):
            return self._dot(arrays[0], arrays[1], params["dimension_numbers"], aval.shape)
        if name == "dynamic_slice" and not all(map(is_known, arrays[1:])):
            return self._table_row(arrays[0], arrays[1:], aval.shape)
        return []

    def _function(self, name: str) -> Callable[[Expression], Expression]:
        return functools.partial(self.ring.function, name)

    def _sum(self, parts: Sequence[Expression]) -> Expression:
        total = self.ring.sum(parts)
        return self.ring.abbreviated(total) if isinstance(total, dict) else total

    def _products(self, a: np.ndarray, b: np.ndarray) -> Expression:
        """Return the sum of the products of two rows."""
        if is_known(a) or is_known(b):
            places = np.flatnonzero(a if is_known(a) else b)
            a, b = a[places], b[places]
        return self._sum(list(map(self.ring.multiply, objects(a), objects(b))))

    def _dot(
        self,
        a: np.ndarray,
        b: np.ndarray,
        numbers: jax.lax.DotDimensionNumbers,
        shape: tuple[int, ...],
    ) -> list[np.ndarray]:
        def arranged(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
            sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
            return x.transpose(*batch, *free, *summed).reshape(sizes)

        a, b = (arranged(*each) for each in zip((a, b), *numbers))
        if math.prod(shape) * a.shape[2] > _MOST_PRODUCTS:
            return []
        sums = [self._products(x, y) for xs, ys in zip(a, b) for x in xs for y in ys]
        return [filled(shape, sums.__getitem__)]

    def _table_row(
        self, table: np.ndarray, starts: list[np.ndarray], shape: tuple[int, ...]
    ) -> list[np.ndarray]:
        """Return a table's row at an unknown index."""
        if shape != (1, *table.shape[1:]) or not control.is_short(table):
            return []
        return [control.one_of(self, list(table[:, None]), objects(starts[0]).item())]

    def _linear(self, equation: core.JaxprEqn, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """Return the results by the primitive's matrix, if it is linear in all that is unknown."""
        unknown = {k for k, array in enumerate(arrays) if not is_known(array)}
        choices = [each for each in _LINEAR.get(equation.primitive.name, ()) if unknown <= {*each}]
        if not choices or not _only_moves(equation):
            return []
        places, avals = choices[0], list(map(aval_of, equation.invars))
        entries = np.concatenate([objects(arrays[k]).ravel() for k in places])
        if len(entries) > MOST_ENTRIES or avals[0].dtype.kind != "f":
            return []

        def image(vector: jax.Array) -> Sequence[jax.Array]:
            given: list[np.ndarray | jax.Array] = list(arrays)
            for k in places:
                part, vector = vector[: avals[k].size], vector[avals[k].size :]
                given[k] = part.reshape(avals[k].shape).astype(avals[k].dtype)
            return evaluate_equation(equation, given)

        results = []
        for images in map(np.asarray, jax.jit(jax.vmap(image))(np.eye(len(entries)))):
            if np.count_nonzero(images) > _MOST_PRODUCTS:
                return []
            sums = [self._products(row, entries) for row in images.reshape(len(entries), -1).T]
            results.append(filled(images.shape[1:], sums.__getitem__))
        return results


def _followed_arrays(equation: core.JaxprEqn, values: Sequence[Value]) -> list[np.ndarray]:
    """Return the values if the equation can be followed entry by entry, or else none."""
    arrays = [each for each in values if isinstance(each, np.ndarray)]
    return arrays if len(arrays) == len(values) and all(map(_is_real, equation.outvars)) else []


def _is_matrix_exponential(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "jit" or equation.params["name"] != "expm":
        return False
    return f"{os.sep}jax{os.sep}" in equation.params["jaxpr"].jaxpr.debug_info.func_src_info


def _only_moves(equation: core.JaxprEqn) -> bool:
    """Return False for a plain scatter that applies a function of its own."""
    return equation.primitive.name != "scatter" or equation.params["update_jaxpr"] is None


def _is_real(variable: core.Var) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "bfiu"


def _typed(value: Value, variable: core.Var) -> Value:
    """Return the value as numbers of the variable's type, if it has no unknown entry."""
    if isinstance(value, Opaque):
        return value
    if not is_known(value) and any(isinstance(entry, dict) for entry in value.flat):
        return value
    return value.astype(aval_of(variable).dtype)


def _reduced(
    reduce: Callable[[Sequence[Expression]], Expression],
    array: np.ndarray,
    axes: tuple[int, ...],
    shape: tuple[int, ...],
) -> np.ndarray:
    last = np.moveaxis(objects(array), axes, range(-len(axes), 0))
    rows = last.reshape(math.prod(shape), math.prod(array.shape[axis] for axis in axes))
    return filled(shape, lambda k: reduce(list(rows[k])))
