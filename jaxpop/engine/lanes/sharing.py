"""Computing once what several results of a loop's body share.

XLA's CPU compiler gives each result a loop of its own, and copies into it all the cheap
operations that it needs. A polynomial is cheap operations only, so a year with a tangent would
evaluate each one four or five times. A call that XLA may not inline stops the copying, and an
empty one costs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxpop.engine.lanes.values import MOST_CELLS

#: Fewer operations than this are repeated sooner than stored.
_WORTH_STORING = 6
_FREE = ("broadcast_in_dim", "bitcast_convert_type", "reshape", "squeeze")


def with_sharing(body: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """A loop's body with its shared values stored, and those behind an optimisation barrier.

    What is the same at every turn is computed now, before the loop.
    """
    program, shapes = jax.make_jaxpr(body, return_shape=True)(*example)
    equations, results = _without_repeats(program.jaxpr)
    before, within = _apart(equations, program.jaxpr.invars)
    fixed = dict(zip(program.jaxpr.constvars, program.consts))
    _evaluate(before, fixed, set(), set())
    stored = _shared_values(within, results)

    def shared(*arguments: Any) -> Any:
        values = fixed | dict(zip(program.jaxpr.invars, jax.tree.leaves(arguments)))
        _evaluate(within, values, stored, set(program.jaxpr.invars))
        return jax.tree.unflatten(jax.tree.structure(shapes), _read(results, values))

    return shared


def marked_call(program: Any, *arguments: Any, **marks: str) -> jax.Array:
    """Run the traced call of a jitted function, with frontend attributes on the call."""
    with set_xla_metadata(**marks):
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)[0]


def _evaluate(
    equations: list[Any], values: dict[Any, Any], stored: set[Any], carried: set[Any]
) -> None:
    masks: dict[Any, jax.Array] = {}

    def mask(flag: Any) -> jax.Array:
        # As bytes, flags would be packed, and unpacked again by every loop that reads them.
        if flag not in masks:
            masks[flag] = _store(-values[flag].astype(int))
        return masks[flag]

    for equation in equations:
        primitive, operands = equation.primitive, _read(equation.invars, values)
        made: Any
        if primitive.name == "optimization_barrier":
            made = list(map(_store, operands))
        elif _joins_rows(equation):
            made = _store(primitive.bind(*map(_store, operands), **equation.params))
        elif not _may_keep(equation, carried):
            made = primitive.bind(*operands, **equation.params)
        elif primitive.name == "select_n":
            made = _blended(mask(equation.invars[0]), *operands[1:])
        else:
            made = primitive.bind(*operands) + _store(jnp.zeros(()))
        values.update(zip(equation.outvars, made if primitive.multiple_results else [made]))
        for variable in stored.intersection(equation.outvars):
            is_flag = variable.aval.dtype == bool
            values[variable] = mask(variable) < 0 if is_flag else _store(values[variable])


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
    return is_float and not carried.isdisjoint(_variables(equation.invars))


def _blended(mask: jax.Array, if_false: Any, if_true: Any) -> jax.Array:
    old, new = (jax.lax.bitcast_convert_type(v, mask.dtype) for v in (if_false, if_true))
    return jax.lax.bitcast_convert_type(old ^ (old ^ new) & mask, if_false.dtype)


def _read(atoms: Any, values: dict[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]


def _apart(equations: list[Any], arguments: Any) -> tuple[list[Any], list[Any]]:
    """The equations that do not depend on the arguments, and the others. Views are in both."""
    changing, before, within = set(arguments), [], []
    for equation in equations:
        if changes := equation.effects or changing.intersection(_variables(equation.invars)):
            changing.update(equation.outvars)
        else:
            before.append(equation)
        if changes or equation.primitive.name in (*_FREE, "iota"):
            within.append(equation)
    return before, within


def _store(value: jax.Array) -> jax.Array:
    return marked_call(_identity(value.shape, value.dtype), value, inlineable="false")


@functools.cache
def _identity(shape: tuple[int, ...], dtype: Any) -> Any:
    # JAX would forward the argument of a bare identity; the barrier is gone by the time XLA looks.
    call = jax.jit(lambda value: jax.lax.optimization_barrier(value))
    return jax.make_jaxpr(call)(jax.ShapeDtypeStruct(shape, dtype))


def _joins_rows(equation: Any) -> bool:
    """Whether long rows are joined. Alone that is a copy; within a loop, a branch at each entry."""
    if equation.primitive.name != "concatenate":
        return False
    return any(atom.aval.shape[-1] > MOST_CELLS for atom in equation.invars)


def _without_repeats(jaxpr: Any) -> tuple[list[Any], list[Any]]:
    """The equations and results, with each repeated operation replaced by its first instance."""
    first: dict[Any, Any] = {}
    alias: dict[Any, Any] = {}

    def renamed(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else alias.get(atom, atom)

    def identity(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom

    equations = []
    for equation in jaxpr.eqns:
        equation = equation.replace(invars=[renamed(atom) for atom in equation.invars])
        key = (equation.primitive, *map(identity, equation.invars), *equation.params.items())
        earlier = equation if equation.effects else first.setdefault(key, equation)
        if earlier is equation:
            equations.append(equation)
        else:
            alias.update(zip(equation.outvars, earlier.outvars))
    return equations, [renamed(atom) for atom in jaxpr.outvars]


def _shared_values(equations: list[Any], results: list[Any]) -> set[Any]:
    """The values that took some work and that more than one of XLA's loops would need."""
    work: dict[Any, int] = {}
    for equation in equations:
        before = sum(work.get(atom, 0) for atom in _variables(equation.invars))
        for variable in equation.outvars:
            own = equation.primitive.name not in _FREE
            work[variable] = min(before + own, _WORTH_STORING) if variable.aval.shape else 0

    loops: dict[Any, set[Any]] = {atom: {atom} for atom in _variables(results)}
    stored = set()
    for equation in reversed(equations):
        inside = set()
        for variable in equation.outvars:
            users = loops.get(variable, set())
            if len(users) > 1 and work[variable] >= _WORTH_STORING:
                stored.add(variable)
                users = {variable}
            inside |= users
        for atom in _variables(equation.invars):
            # A loop or a branch takes each operand whole, from a loop of its own.
            takes_whole = (equation.primitive.multiple_results or _joins_rows(equation)) and inside
            loops.setdefault(atom, set()).update({atom} if takes_whole else inside)
    return stored


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]
