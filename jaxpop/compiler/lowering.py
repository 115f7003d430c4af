"""Lowering: the translation of a jaxpr into a graph of operations on single numbers."""

import collections
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, DropVar, Jaxpr, JaxprEqn, Literal, Var

from jaxpop.compiler import control, elementwise, indexing, keys, reductions
from jaxpop.compiler.arrays import (
    MOST_UNROLLED,
    Entry,
    Index,
    LazyArray,
    Loops,
    of_constants,
    of_nodes,
)
from jaxpop.compiler.decompositions import decomposed
from jaxpop.compiler.keys import form_of
from jaxpop.compiler.nodes import Node, Scopes, scopes_of
from jaxpop.compiler.parameters import Unsupported, checked_parameters, keywords
from jaxpop.compiler.short_circuits import Skippable, with_short_circuits
from jaxpop.jaxprs.equations import CALLEE_PARAMETERS, Atom, aval_of, is_key, jaxpr_and_constants
from jaxpop.jaxprs.interpreter import needed, variables

_IDENTITIES = {"copy", "device_put", "name", "optimization_barrier", "stage", "stop_gradient"}
_IDENTITIES |= {"random_clone"}
_RULES = indexing.RULES | keys.RULES | reductions.RULES
_TYPES = {np.dtype(code) for code in "?bhilqBHILQfd"} | {keys.KEY}
#: A large array is stored if an entry takes more operations than this: the first limit if it has
#: several readers, each of which would compute it again, and the second if it has one.
_MOST_COST_IF_SHARED, _MOST_COST = 1, 48
#: What an elementary function counts as, in operations.
_FUNCTION_COST = 16


class Lowering:
    """An interpreter of jaxprs that builds the graph.

    `functions` are the elementary and special functions that the target has, by name.
    """

    def __init__(self, loops: Loops, functions: Mapping[str, Callable[..., Node]]) -> None:
        self._loops, self._functions = loops, functions
        self._tables: dict[Hashable, LazyArray] = {}
        # A small program, such as that of `jnp.where`, is run hundreds of times.
        self._live = functools.cache(_live)

    def run(
        self, program: ClosedJaxpr | Jaxpr, arguments: Sequence[LazyArray], scopes: Scopes
    ) -> list[LazyArray]:
        """Return the results of a program that runs within the loops of `scopes`."""
        jaxpr, constants = jaxpr_and_constants(program)
        steps, readers = self._live(jaxpr)
        values: dict[Var, LazyArray] = {}

        def define(targets: Sequence[Var], arrays: Sequence[LazyArray]) -> None:
            for variable, x in zip(targets, arrays):
                if count := readers[variable]:
                    is_costly = x.cost > (_MOST_COST_IF_SHARED if count > 1 else _MOST_COST)
                    is_stored = is_costly or x.size <= MOST_UNROLLED
                    values[variable] = self._loops.materialise(x) if is_stored else x

        def read(atom: Atom) -> LazyArray:
            if isinstance(atom, Literal):
                value = atom.val
            elif atom in values:
                return values[atom]
            else:
                value = constants[jaxpr.constvars.index(atom)]
            if is_key(atom.aval):
                return self._constant(keys.packed(value))
            return self._constant(np.asarray(value, canonicalize_dtype(aval_of(atom).dtype)))

        define(jaxpr.invars, arguments)
        for equation in steps:
            if isinstance(equation, Skippable):
                test, needed_if, part = equation
                given = list(map(read, part.invars))
                result = control.if_needed(
                    self.run, self._loops, scopes, read(test), needed_if, part, given
                )
                define(variables(part.outvars), result)
                continue
            try:
                _check_types(equation)
                results = self._apply(equation, list(map(read, equation.invars)), scopes)
            except Unsupported as error:
                error.places.insert(0, source_info_util.summarize(equation.source_info))
                raise
            define(equation.outvars, results)
        return list(map(read, jaxpr.outvars))

    def _constant(self, values: np.ndarray) -> LazyArray:
        """Return one array for equal tables, so that what is computed from them is shared."""
        if values.size <= MOST_UNROLLED:
            return of_constants(values)
        key = values.shape, values.dtype, values.tobytes()
        return self._tables.get(key) or self._tables.setdefault(key, of_constants(values))

    def _apply(
        self, equation: JaxprEqn, operands: list[LazyArray], scopes: Scopes
    ) -> Sequence[LazyArray]:
        name, loops = equation.primitive.name, self._loops
        if name in _IDENTITIES:
            checked_parameters(equation, ())
            return operands
        if callee := CALLEE_PARAMETERS.get(name):
            checked_parameters(equation, (callee,))
            return self.run(equation.params[callee], operands, scopes)
        if rule := control.RULES.get(name):
            operands = [loops.materialise(x) if x.cost else x for x in operands]
            params = checked_parameters(equation, keywords(rule))
            return rule(self.run, loops, scopes, equation, operands, **params)
        if name == "custom_linear_solve":
            checked_parameters(equation, ("const_lengths", "jaxprs"))
            lengths, programs = equation.params["const_lengths"], equation.params["jaxprs"]
            # The operands are the constants of its four programs, and then the right-hand sides.
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.run(programs.solve, own + operands[sum(lengths) :], scopes)

        avals = list(map(form_of, equation.outvars))
        if name in elementwise.RULES and not (avals[0].shape or any(x.shape for x in operands)):
            # Most equations are on single numbers, and need none of the care below.
            return [of_nodes([self._elementwise(equation, operands)(())], (), avals[0].dtype)]

        operand_scopes = scopes_of(operands)
        for x in operands:
            # Once stored, it is computed outside the loops that it does not depend on.
            if x.cost and max(x.scopes, default=0) < max(operand_scopes, default=0):
                loops.materialise(x)
        if scatter := indexing.SCATTERS.get(name):
            params = checked_parameters(equation, keywords(scatter))
            return [scatter(self.run, loops, scopes, *operands, **params)]
        if avals and name in _RULES:
            params = checked_parameters(equation, keywords(_RULES[name]))
            if name == "gather" and is_key(equation.outvars[0].aval):
                params["fill_value"] = keys.filler(equation.params["fill_value"] or 0)
            made = _RULES[name](loops, avals[0].shape, *operands, **params)
        elif name in elementwise.RULES or name in elementwise.FUNCTIONS:
            made = self._elementwise(equation, operands)
        else:
            return self.run(decomposed(equation), operands, scopes)
        cost = sum(x.cost for x in operands)
        if name not in _RULES:
            cost += _FUNCTION_COST if name in elementwise.FUNCTIONS else 1
        return [
            x
            if isinstance(x, LazyArray)
            else LazyArray(aval.shape, aval.dtype, x, operand_scopes, cost)
            for x, aval in zip(made if isinstance(made, list) else [made], avals)
        ]

    def _elementwise(self, equation: JaxprEqn, operands: list[LazyArray]) -> Entry:
        name, aval = equation.primitive.name, form_of(equation.outvars[0])
        if name == "bitcast_convert_type" and aval.shape != operands[0].shape:
            raise Unsupported(name)
        function: Callable[..., Node] = elementwise.RULES.get(name) or elementwise.remainder
        params = checked_parameters(equation, keywords(function))
        if name in elementwise.FUNCTIONS and aval.dtype.kind == "f":
            if name not in self._functions:
                raise Unsupported(name)
            function = self._functions[name]
        for x in operands:
            if x.cost and x.size < aval.size:
                self._loops.materialise(x)

        def entry(index: Index) -> Node:
            parts = (x[(k if n > 1 else 0 for k, n in zip(index, x.shape))] for x in operands)
            if name in ("pow", "mul"):  # Their operands may be of other types than their result.
                parts = (part.astype(aval.dtype) for part in parts)
            return function(*parts, **params)

        return entry


def _live(jaxpr: Jaxpr) -> tuple[list[JaxprEqn | Skippable], collections.Counter[Var]]:
    """Return the equations that must run, and how many times each variable is read.

    A `while`'s results that nothing reads are marked as dropped.
    """
    equations = needed(jaxpr, jaxpr.outvars, with_effects=True)
    readers = collections.Counter(variables(jaxpr.outvars))
    readers.update(variables(atom for equation in equations for atom in equation.invars))
    for k, equation in enumerate(equations):
        if equation.primitive.name == "while":
            results = [each if readers[each] else DropVar(each.aval) for each in equation.outvars]
            equations[k] = equation.replace(outvars=results)
    return with_short_circuits(jaxpr, equations, readers), readers


def _check_types(equation: JaxprEqn) -> None:
    for atom in (*equation.invars, *equation.outvars):
        if (dtype := getattr(atom.aval, "dtype", atom.aval)) not in _TYPES:
            raise Unsupported(f"{equation.params.get('name', equation.primitive)} on {dtype}")
