"""Runs one orbit's traced program on a tile of them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpop.engine.lanes import cellwise, control
from jaxpop.engine.lanes.values import Block, Value, cells, is_small, join, leaves, split

_IDENTITIES = ("copy", "copy_p", "stop_gradient")
_CONTROL = {"while": control.run_while, "scan": control.run_scan, "cond": control.run_cond}


class Lanes:
    """A tile of `count` lanes. `replacements` stand in for float64 primitives, by name."""

    def __init__(self, count: int, replacements: Mapping[str, Callable[..., Any]]) -> None:
        self.count = count
        self.replacements = replacements

    def loop_body(self, body: Callable[..., Any], *example: Any) -> Callable[..., Any]:
        """What a loop is to call, on arguments like `example`, to do what `body` does."""
        return body

    def map(self, function: Callable[[Any, Any], Any], each: Any, shared: Any) -> Any:
        """`function(each, shared)` for every lane; the leaves of `each` lead with the lanes."""
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), each)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(one, shared)
        blocks = [Block(array, True) for array in jax.tree.leaves(each)]
        blocks += [Block(array, False) for array in jax.tree.leaves(shared)]
        results = self.run(program, list(map(split, blocks, program.in_avals)))
        blocks = [join(value, aval, self.count) for value, aval in zip(results, program.out_avals)]
        arrays = [leaves(block, True, self.count)[0] for block in blocks]
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = program.jaxpr
        values = {
            v: split(Block(c, False), v.aval) for v, c in zip(jaxpr.constvars, program.consts)
        }
        values.update(zip(jaxpr.invars, arguments))

        def read(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                return split(Block(np.asarray(atom.val), False), atom.aval)
            return values[atom]

        for equation in _needed(jaxpr):
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Any]) -> Sequence[Value]:
        name = equation.primitive.name
        if name in _IDENTITIES:
            return operands
        if (inner := control.called(equation)) is not None:
            if control.watches_vmap(inner.jaxpr):
                return self._whole(equation, operands)
            return self.run(inner, operands)
        if name in _CONTROL:
            return _CONTROL[name](self, equation, operands)
        if all(is_small(atom.aval) for atom in (*equation.invars, *equation.outvars)):
            if name in cellwise.ELEMENTWISE:
                return [self._elementwise(equation, operands)]
            if equation.outvars and (results := cellwise.rearranged(equation, operands)):
                return results
        return self._whole(equation, operands)

    def _elementwise(self, equation: Any, operands: list[np.ndarray]) -> np.ndarray:
        name, shape = equation.primitive.name, equation.outvars[0].aval.shape
        operation = self._operation(equation)

        def one(*given: Any) -> Any:
            if (known := cellwise.simplified(name, given, equation.params)) is not None:
                return known
            if name in ("select_n", "clamp") and any(cell.ndim for cell in given):
                return operation(*leaves(cells(given, (len(given),)), True, self.count))
            return operation(*given)

        return cells(map(one, *(np.broadcast_to(part, shape).flat for part in operands)), shape)

    def _whole(self, equation: Any, operands: list[Value]) -> list[Value]:
        blocks = [join(v, atom.aval, self.count) for v, atom in zip(operands, equation.invars)]
        operation = self._block_operation(equation, blocks)
        varying = any(block.varies for block in blocks)
        if varying:
            operation = jax.vmap(operation, [0 if block.varies else None for block in blocks])
        results = operation(*(block.array for block in blocks))
        results = results if equation.primitive.multiple_results else [results]
        return [split(Block(r, varying), v.aval) for r, v in zip(results, equation.outvars)]

    def _block_operation(self, equation: Any, blocks: list[Block]) -> Callable[..., Any]:
        return self._operation(equation)

    def _operation(self, equation: Any) -> Callable[..., Any]:
        name, params = equation.primitive.name, equation.params
        if name in self.replacements and all(v.aval.dtype == np.float64 for v in equation.invars):
            return self.replacements[name]
        if (inner := control.called(equation)) is not None:
            return core.jaxpr_as_fun(inner)
        if name == "convert_element_type":
            params = params | {"weak_type": False}
        return functools.partial(equation.primitive.bind, **params)


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that some result depends on."""
    wanted = {atom for atom in jaxpr.outvars if not isinstance(atom, core.Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or wanted.intersection(equation.outvars):
            kept.append(equation)
            wanted.update(a for a in equation.invars if not isinstance(a, core.Literal))
    return kept[::-1]
