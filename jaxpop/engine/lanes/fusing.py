"""Having XLA's CPU compiler emit a program as one function, with no runtime between operations.

That doubles the speed. But such a function may call no library, so where a program does, its
loops are fused one by one. Nor may it have an unused argument, so it takes a single array.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxpop.engine.lanes import cellwise, control, rowwise
from jaxpop.engine.lanes.interpreter import Lanes
from jaxpop.engine.lanes.sharing import with_sharing
from jaxpop.engine.lanes.storing import marked_call
from jaxpop.engine.lanes.values import Block, Value, from_leaves, is_small, leaves, varies

_PLAIN = cellwise.ELEMENTWISE | set(cellwise.REDUCTIONS)
_PLAIN |= {"broadcast_in_dim", "concatenate", "dynamic_slice", "iota", "pad", "reshape", "rev"}
_PLAIN |= {"slice", "split", "squeeze", "stack", "transpose", "unstack"}


def fused(
    function: Callable[[Lanes, jax.Array], jax.Array],
    argument: jax.Array,
    count: int,
    replacements: Mapping[str, Callable[..., Any]],
) -> jax.Array:
    """`function(lanes, argument)` on tiles of `count` lanes, in as few functions as can be."""
    try:
        return _as_one_function(lambda a: function(_PlainLanes(count, replacements), a), argument)
    except _Unfusable:
        return function(_LoopFusingLanes(count, replacements), argument)


class _Unfusable(Exception):
    """The program needs a library."""


class _PlainLanes(Lanes):
    def __init__(self, count: int, replacements: Mapping[str, Callable[..., Any]]) -> None:
        super().__init__(count, replacements)
        self._divisors: set[Any] = set()

    def loop_body(self, body: Callable[..., Any], *example: Any) -> Callable[..., Any]:
        return with_sharing(body, *example)

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        self._divisors.update(e.invars[0] for e in program.jaxpr.eqns if _is_inverse_square(e))
        return super().run(program, arguments)

    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Value]:
        # A quotient and its derivative take three divisions, where one reciprocal will do.
        divisor = equation.invars[-1] if equation.primitive.name == "div" else None
        if isinstance(divisor, core.Var) and divisor in self._divisors:
            return self._instead(lambda x, y: x * y**-1, equation, operands)
        if _is_inverse_square(equation):
            return self._instead(lambda y: y**-1 * y**-1, equation, operands)
        # Writing whole rows of a table is more than one fused loop can always do.
        writes = equation.primitive.name == "scan" and control.writes_tables(equation)
        if writes or _multiplies_matrices(equation):
            raise _Unfusable
        return super()._apply(equation, operands)

    def _instead(self, function: Any, equation: Any, operands: list[Any]) -> list[Value]:
        shapes = (jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in equation.invars)
        return self.run(jax.make_jaxpr(function)(*shapes), operands)

    def _block_operation(self, equation: Any, blocks: list[Block]) -> Callable[..., Any]:
        if (rewritten := rowwise.rewritten(equation, blocks)) is not None:
            return rewritten
        if equation.primitive.name not in _PLAIN:
            raise _Unfusable
        return super()._block_operation(equation, blocks)


class _LoopFusingLanes(Lanes):
    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Value]:
        if equation.primitive.name in ("while", "scan"):
            try:
                return self._fused_loop(equation, operands)
            except _Unfusable:
                pass
        return super()._apply(equation, operands)

    def _fused_loop(self, equation: Any, operands: list[Any]) -> Sequence[Value]:
        plain, forms = _PlainLanes(self.count, self.replacements), list[bool]()

        def loop() -> list[list[Any]]:
            results = plain._apply(equation, operands)
            forms[:] = map(varies, results)
            return [leaves(value, flag, self.count) for value, flag in zip(results, forms)]

        program, shapes = jax.make_jaxpr(loop, return_shape=True)()
        # What the loop reads from outside has become the program's constants.
        inputs = [c for c in program.consts if isinstance(c, jax.core.Tracer)]
        avals = [*map(jax.typeof, inputs), *program.out_avals]
        if not (inputs and all(map(_packs_exactly, avals))):
            raise _Unfusable

        def packed_loop(packed: jax.Array) -> jax.Array:
            given = iter(_unpacked(packed, inputs))
            consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in program.consts]
            return _packed(jax.core.eval_jaxpr(program.jaxpr, consts))

        arrays = _unpacked(_as_one_function(packed_loop, _packed(inputs)), program.out_avals)
        parts = jax.tree.unflatten(jax.tree.structure(shapes), arrays)
        return list(map(from_leaves, parts, forms, (v.aval for v in equation.outvars)))


def _as_one_function(function: Callable[[jax.Array], jax.Array], argument: jax.Array) -> jax.Array:
    call = jax.make_jaxpr(jax.jit(function))(argument)
    return marked_call(call, argument, xla_cpu_small_call="true", inlineable="false")


def _is_inverse_square(equation: Any) -> bool:
    is_power = equation.primitive.name == "integer_pow" and equation.params["y"] == -2
    return is_power and isinstance(equation.invars[0], core.Var)


def _multiplies_matrices(equation: Any) -> bool:
    """A look ahead for the commonest call to a library, which saves tracing up to it."""
    if equation.primitive.name == "dot_general":
        return not all(is_small(atom.aval) for atom in (*equation.invars, *equation.outvars))
    inner = core.jaxprs_in_params(equation.params)
    return any(_multiplies_matrices(each) for program in inner for each in program.eqns)


def _packs_exactly(aval: Any) -> bool:
    """Integers travel as their bits."""
    return aval.dtype in (bool, jnp.result_type(float), jnp.result_type(int))


def _packed(arrays: Sequence[Any]) -> jax.Array:
    def as_floats(array: jax.Array) -> jax.Array:
        return array.view(float) if array.dtype.kind == "i" else array.astype(float)

    return jnp.concatenate([as_floats(jnp.ravel(array)) for array in arrays])


def _unpacked(packed: jax.Array, like: Sequence[Any]) -> list[jax.Array]:
    ends = itertools.accumulate(each.size for each in like)
    parts = ((packed[end - each.size : end], each) for end, each in zip(ends, like))
    return [
        (part.view(int) if each.dtype.kind == "i" else part.astype(each.dtype)).reshape(each.shape)
        for part, each in parts
    ]
