"""Computing once what several results of a loop's body share.

XLA's CPU compiler gives each result a loop of its own, and copies into it all the cheap
operations that it needs. A polynomial is cheap operations only, so a year with a tangent would
evaluate each one four or five times. Storing it stops the copying.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.engine.lanes.equations import VIEWS, apart, read, variables, without_repeats
from jaxpop.engine.lanes.storing import store
from jaxpop.engine.lanes.values import MOST_CELLS

#: Fewer operations than this are repeated sooner than stored.
_WORTH_STORING = 6


def with_sharing(body: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """A loop's body with its shared values stored, and those behind an optimisation barrier.

    What is the same at every turn is computed now, before the loop.
    """
    program, shapes = jax.make_jaxpr(body, return_shape=True)(*example)
    equations, results = without_repeats(program.jaxpr)
    before, within = apart(equations, program.jaxpr.invars)
    fixed = dict(zip(program.jaxpr.constvars, program.consts))
    _evaluate(before, fixed, set(), set())
    stored = _shared_values(within, results)

    def shared(*arguments: Any) -> Any:
        values = fixed | dict(zip(program.jaxpr.invars, jax.tree.leaves(arguments)))
        _evaluate(within, values, stored, set(program.jaxpr.invars))
        return jax.tree.unflatten(jax.tree.structure(shapes), read(results, values))

    return shared


def _evaluate(
    equations: list[Any], values: dict[Any, Any], stored: set[Any], carried: set[Any]
) -> None:
    masks: dict[Any, jax.Array] = {}

    def mask(flag: Any) -> jax.Array:
        # As bytes, flags would be packed, and unpacked again by every loop that reads them.
        if flag not in masks:
            masks[flag] = store(-values[flag].astype(int))
        return masks[flag]

    for equation in equations:
        primitive, operands = equation.primitive, read(equation.invars, values)
        made: Any
        if primitive.name == "optimization_barrier":
            made = list(map(store, operands))
        elif _joins_rows(equation):
            made = store(primitive.bind(*map(store, operands), **equation.params))
        elif not _may_keep(equation, carried):
            made = primitive.bind(*operands, **equation.params)
        elif primitive.name == "select_n":
            made = _blended(mask(equation.invars[0]), *operands[1:])
        else:
            made = primitive.bind(*operands) + store(jnp.zeros(()))
        values.update(zip(equation.outvars, made if primitive.multiple_results else [made]))
        for variable in stored.intersection(equation.outvars):
            is_flag = variable.aval.dtype == bool
            values[variable] = mask(variable) < 0 if is_flag else store(values[variable])


def _may_keep(equation: Any, carried: set[Any]) -> bool:
    """Whether it chooses, entry by entry, between a new value and one that the loop carries.

    LLVM would make that a masked store, which is very slow on AMD processors. Blending the bits
    prevents it, and so does adding a zero that XLA cannot see.
    """
    name, first = equation.primitive.name, equation.invars[:1]
    is_choice = name == "select_n" and first[0].aval.dtype == bool and first[0].aval.shape != ()
    if not (is_choice or name in ("min", "max")):
        return False
    is_float = equation.outvars[0].aval.dtype == jnp.result_type(float)
    return is_float and not carried.isdisjoint(variables(equation.invars))


def _blended(mask: jax.Array, if_false: Any, if_true: Any) -> jax.Array:
    old, new = (jax.lax.bitcast_convert_type(v, mask.dtype) for v in (if_false, if_true))
    return jax.lax.bitcast_convert_type(old ^ (old ^ new) & mask, if_false.dtype)


def _joins_rows(equation: Any) -> bool:
    """Whether long rows are joined. Alone that is a copy; within a loop, a branch at each entry."""
    if equation.primitive.name != "concatenate":
        return False
    return any(atom.aval.shape[-1] > MOST_CELLS for atom in equation.invars)


def _shared_values(equations: list[Any], results: list[Any]) -> set[Any]:
    """The values that took some work and that more than one of XLA's loops would need."""
    work: dict[Any, int] = {}
    for equation in equations:
        before = sum(work.get(atom, 0) for atom in variables(equation.invars))
        for variable in equation.outvars:
            own = equation.primitive.name not in VIEWS
            work[variable] = min(before + own, _WORTH_STORING) if variable.aval.shape else 0

    loops: dict[Any, set[Any]] = {atom: {atom} for atom in variables(results)}
    stored = set()
    for equation in reversed(equations):
        inside = set()
        for variable in equation.outvars:
            users = loops.get(variable, set())
            if len(users) > 1 and work[variable] >= _WORTH_STORING:
                stored.add(variable)
                users = {variable}
            inside |= users
        for atom in variables(equation.invars):
            # A loop or a branch takes each operand whole, from a loop of its own.
            takes_whole = (equation.primitive.multiple_results or _joins_rows(equation)) and inside
            loops.setdefault(atom, set()).update({atom} if takes_whole else inside)
    return stored
