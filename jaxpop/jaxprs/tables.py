"""Work on a model's tables that is the same at every step, and so is done once.

`jnp.interp(t, days, values, period=365)` sorts its table, and `values + p.warming` copies one.
"""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpop.jaxprs.equations import Atom, aval_of
from jaxpop.jaxprs.interpreter import evaluated, is_search, needed, results_of, variables
from jaxpop.jaxprs.tracing import evaluate_equation, jaxpr_of

#: A shorter array is unrolled, and the compiler folds its constants.
_FEWEST_ROWS = 17
#: A larger constant would take longer to compile than to compute.
_LARGEST_CONSTANT = 2**16


def invariants(jaxpr: core.Jaxpr, varying: Iterable[core.Var], state_size: int) -> list[core.Var]:
    """Return the variables of floats that are made from tables, and from nothing that varies.

    Only those are listed that the rest of the program reads.
    """
    varies, made, kept = set(varying), set[core.Var](), list[core.Var]()
    for equation in needed(jaxpr, jaxpr.outvars):
        operands = variables(equation.invars)
        if equation.effects or varies.intersection(operands):
            varies.update(equation.outvars)
            kept += [each for each in operands if each in made]
        elif any(each in made or _is_table(each, state_size) for each in operands):
            made.update(equation.outvars)
    kept += [each for each in variables(jaxpr.outvars) if each in made]
    return [
        each for each in dict.fromkeys(kept) if jnp.issubdtype(aval_of(each).dtype, jnp.floating)
    ]


def with_constant_tables(program: core.ClosedJaxpr, state_size: int) -> core.ClosedJaxpr:
    """Return the program with its work on constant tables done; itself, if there is none."""
    is_closed = not any(isinstance(each, jax.core.Tracer) for each in program.consts)
    # An effect, such as a print, would be lost with the equations that no result needs.
    if program.effects or not (is_closed and _has_table(program.jaxpr, state_size)):
        return program

    def inline(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        is_call = equation.primitive.name == "jit" and not is_search(equation)
        if is_call and _has_table(equation.params["jaxpr"].jaxpr, state_size):
            return results_of(equation.params["jaxpr"], operands, inline)
        return evaluate_equation(equation, operands)

    flat = jaxpr_of(lambda *arguments: results_of(program, arguments, inline), *program.in_avals)
    jaxpr = flat.jaxpr
    wanted = invariants(jaxpr, jaxpr.invars, state_size)
    if not (wanted := [each for each in wanted if aval_of(each).size <= _LARGEST_CONSTANT]):
        return program
    with jax.core.eval_context():
        work = jax.jit(lambda given: evaluated(jaxpr, dict(zip(jaxpr.constvars, given)), wanted))
        constants = jax.tree.map(np.array, work(flat.consts))

    def rest(*arguments: Array) -> list[Array]:
        names = (*jaxpr.constvars, *jaxpr.invars, *wanted)
        known = dict(zip(names, (*flat.consts, *arguments, *constants)))
        return evaluated(jaxpr, known, jaxpr.outvars)

    return jaxpr_of(rest, *program.in_avals)


def _has_table(jaxpr: core.Jaxpr, state_size: int) -> bool:
    operands = (atom for equation in jaxpr.eqns for atom in equation.invars)
    return any(_is_table(atom, state_size) for atom in operands) or any(
        _has_table(inner, state_size) for inner in core.subjaxprs(jaxpr)
    )


def _is_table(atom: Atom, state_size: int) -> bool:
    """Return whether an array is long enough to matter.

    Work on one about as long as the state costs no more than the rest of a step.
    """
    return max(getattr(atom.aval, "shape", ()), default=0) >= max(_FEWEST_ROWS, 2 * state_size)
