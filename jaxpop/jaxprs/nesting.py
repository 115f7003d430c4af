"""Taking a loop of uneven length out of the program around it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.extend import core

from jaxpop.jaxprs.equations import CALLEE_PARAMETERS, aval_of, jaxpr_and_constants
from jaxpop.jaxprs.interpreter import needed, variables


class Nest(NamedTuple):
    """A `while`, and the rest of the program that held it."""

    loop: core.JaxprEqn
    #: It takes the loop's results after its own arguments, and returns the loop's operands after
    #: its own results.
    around: core.ClosedJaxpr


def adaptive_loop_in(program: core.ClosedJaxpr | core.Jaxpr) -> Nest | None:
    """Return the program's only loop whose end depends on real numbers, if it has just one."""
    jaxpr, constants = jaxpr_and_constants(program)
    equations = needed(jaxpr, jaxpr.outvars, with_effects=True)
    found = [(k, own) for k, each in enumerate(equations) if (own := _opened(each))]
    if len(found) != 1:
        return None
    ((place, (loop, stand_in)),) = found
    equations[place : place + 1] = [stand_in] if stand_in else []
    around = jaxpr.replace(
        invars=[*jaxpr.invars, *loop.outvars],
        outvars=[*jaxpr.outvars, *(_operand_names(loop) if stand_in else loop.invars)],
        eqns=equations,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return Nest(loop, core.ClosedJaxpr(around, constants))


def _opened(equation: core.JaxprEqn) -> tuple[core.JaxprEqn, core.JaxprEqn | None] | None:
    """Return the adaptive loop that an equation is or calls, and the call without it."""
    if equation.primitive.name == "while":
        return (equation, None) if _is_adaptive(equation) else None
    callee = CALLEE_PARAMETERS.get(equation.primitive.name)
    if not (callee and (nest := adaptive_loop_in(equation.params[callee]))):
        return None
    return nest.loop, equation.replace(
        invars=[*equation.invars, *nest.loop.outvars],
        outvars=[*equation.outvars, *_operand_names(nest.loop)],
        params={**equation.params, callee: nest.around},
    )


def _is_adaptive(loop: core.JaxprEqn) -> bool:
    test = loop.params["cond_jaxpr"].jaxpr
    read = set(variables(x for each in needed(test, test.outvars) for x in each.invars))
    carried = test.invars[loop.params["cond_nconsts"] :]
    return any(x in read and jnp.issubdtype(aval_of(x).dtype, jnp.floating) for x in carried)


def _operand_names(loop: core.JaxprEqn) -> list[core.Var]:
    test, body = (loop.params[name].jaxpr for name in ("cond_jaxpr", "body_jaxpr"))
    return [*test.invars[: loop.params["cond_nconsts"]], *body.invars]
