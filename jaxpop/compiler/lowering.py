"""From a jaxpr to the graph of its single numbers."""

import collections
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.extend import core, source_info_util

from jaxpop.compiler import control, elementwise, indexing, reductions
from jaxpop.compiler.arrays import MOST_CELLS, Array, Entry, Loops, known
from jaxpop.compiler.compositions import composed
from jaxpop.compiler.nodes import OUTSIDE, Node, Scopes
from jaxpop.compiler.parameters import Unsupported, accounted, keywords

_IDENTITIES = ("copy", "device_put", "name", "optimization_barrier", "stage", "stop_gradient")
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
_RULES = indexing.RULES | reductions.RULES
_TYPES = {np.dtype(code) for code in "?bhilqBHILQfd"}
#: A large array with up to this many operations an entry is computed again for each reader, and
#: one with more than the last is stored even for one.
_CHEAP, _COSTLY = 1, 48


class Lowering:
    """`functions` are the elementary and special functions that the target has, by name."""

    def __init__(self, loops: Loops, functions: Mapping[str, Callable[..., Node]]) -> None:
        self._loops, self._functions = loops, functions
        self._tables: dict[Any, Array] = {}

    def run(self, program: Any, arguments: Sequence[Array], scopes: Scopes) -> list[Array]:
        """The results of a program that runs within these loops."""
        jaxpr = getattr(program, "jaxpr", program)
        equations, readers = _needed(jaxpr)
        values: dict[Any, Array] = {}

        def define(variables: Sequence[Any], arrays: Sequence[Array]) -> None:
            for variable, x in zip(variables, arrays):
                if readers[variable]:
                    is_worth = x.cost > (_CHEAP if readers[variable] > 1 else _COSTLY)
                    values[variable] = (
                        self._loops.stored(x) if is_worth or x.size <= MOST_CELLS else x
                    )

        def read(atom: Any) -> Array:
            dtype = canonicalize_dtype(atom.aval.dtype)
            if isinstance(atom, core.Literal):
                return self._known(np.asarray(atom.val, dtype))
            if atom not in values:
                return self._known(np.asarray(program.consts[jaxpr.constvars.index(atom)], dtype))
            return values[atom]

        define(jaxpr.invars, arguments)
        for equation in equations:
            try:
                _check_types(equation)
                results = self._apply(equation, list(map(read, equation.invars)), scopes)
            except Unsupported as error:
                error.places.insert(0, source_info_util.summarize(equation.source_info))
                raise
            define(equation.outvars, results)
        return list(map(read, jaxpr.outvars))

    def _known(self, values: np.ndarray) -> Array:
        """Equal tables are one, so that what is computed from them is seen to repeat."""
        if values.size <= MOST_CELLS:
            return known(values)
        key = values.shape, values.dtype, values.tobytes()
        return self._tables.get(key) or self._tables.setdefault(key, known(values))

    def _apply(self, equation: Any, operands: list[Array], scopes: Scopes) -> Sequence[Array]:
        name, loops = equation.primitive.name, self._loops
        if name in _IDENTITIES:
            accounted(equation, ())
            return operands
        if name in _CALLS:
            (program,) = accounted(equation, (_CALLS[name],)).values()
            return self.run(program, operands, scopes)
        if rule := control.RULES.get(name):
            operands = [loops.stored(x) if x.cost else x for x in operands]
            params = accounted(equation, keywords(rule))
            return rule(self.run, loops, scopes, equation, operands, **params)
        if name == "custom_linear_solve":
            lengths, programs = accounted(equation, ("const_lengths", "jaxprs")).values()
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.run(programs.solve, own + operands[sum(lengths) :], scopes)

        joint = OUTSIDE.union(*(x.scopes for x in operands))
        for x in operands:
            # Once stored, it is computed outside the loops that it does not depend on.
            if x.cost and max(x.scopes, default=0) < max(joint, default=0):
                loops.stored(x)
        if name in indexing.SCATTERS:
            params = accounted(equation, keywords(indexing.scatter))
            return [indexing.scatter(self.run, loops, scopes, *operands, **params)]
        avals = [atom.aval for atom in equation.outvars]
        if avals and name in _RULES:
            params = accounted(equation, keywords(_RULES[name]))
            made = _RULES[name](loops, avals[0].shape, *operands, **params)
        elif name in elementwise.RULES or name in elementwise.FUNCTIONS:
            made = self._elementwise(equation, operands)
        else:
            return self.run(composed(equation), operands, scopes)
        cost = sum(x.cost for x in operands)
        cost += 16 if name in elementwise.FUNCTIONS else name not in _RULES
        return [
            x if isinstance(x, Array) else Array(aval.shape, aval.dtype, x, joint, cost)
            for x, aval in zip(made if isinstance(made, list) else [made], avals)
        ]

    def _elementwise(self, equation: Any, operands: list[Array]) -> Entry:
        name, aval = equation.primitive.name, equation.outvars[0].aval
        if name == "bitcast_convert_type" and aval.shape != operands[0].shape:
            raise Unsupported(name)
        function: Callable[..., Node] = elementwise.RULES.get(name) or elementwise.remainder
        params = accounted(equation, keywords(function))
        if name in elementwise.FUNCTIONS and aval.dtype.kind == "f":
            if name not in self._functions:
                raise Unsupported(name)
            function = self._functions[name]
        for x in operands:
            if x.cost and x.size < aval.size:
                self._loops.stored(x)

        def entry(index: Any) -> Node:
            parts = (x[(k if n > 1 else 0 for k, n in zip(index, x.shape))] for x in operands)
            if name in ("pow", "mul"):  # Their operands may be of other types than their result.
                parts = (part.astype(aval.dtype) for part in parts)
            return function(*parts, **params)

        return entry


def _check_types(equation: Any) -> None:
    for atom in (*equation.invars, *equation.outvars):
        if (dtype := getattr(atom.aval, "dtype", atom.aval)) not in _TYPES:
            raise Unsupported(f"{equation.params.get('name', equation.primitive)} on {dtype}")


def _needed(jaxpr: Any) -> tuple[Iterator[Any], collections.Counter[Any]]:
    """The equations that a result depends on, and how often each variable is read."""
    readers = collections.Counter(a for a in jaxpr.outvars if not isinstance(a, core.Literal))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(variable in readers for variable in equation.outvars):
            kept.append(equation)
            readers.update(a for a in equation.invars if not isinstance(a, core.Literal))
    return reversed(kept), readers
