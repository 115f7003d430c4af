"""Whether a field has one slope on both sides of a comparison, as an upwind flux has."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxpop.jaxprs.fingerprint import Memo, digest
from jaxpop.jaxprs.interpreter import run
from jaxpop.jaxprs.symbolic.arrays import form_of
from jaxpop.jaxprs.symbolic.changes import is_zero
from jaxpop.jaxprs.tracing import as_written, jaxpr_of

_proved = Memo[bool]()


def is_continuous(program: core.ClosedJaxpr, comparison: core.JaxprEqn) -> bool:
    """Whether that is proved, for all states and parameters."""

    def gaps(*point: Array) -> list[Array]:
        sides = (_slopes(program, comparison, outcome, point) for outcome in (True, False))
        return [jnp.asarray(a, float) - jnp.asarray(b, float) for a, b in zip(*sides)]

    place = [id(each) for each in program.jaxpr.eqns].index(id(comparison))
    return _proved.get(digest(program, place), lambda: is_zero(jaxpr_of(gaps, *program.in_avals)))


def _slopes(
    program: core.ClosedJaxpr, comparison: core.JaxprEqn, outcome: bool, point: Sequence[Array]
) -> list[Array]:
    """The field's results where the two sides are equal, if the comparison has this outcome."""
    jaxpr, flag = program.jaxpr, comparison.outvars[0]
    moved, other = sorted(
        comparison.invars, key=lambda atom: -form_of(atom).size * isinstance(atom, core.Var)
    )
    (level,) = run(jaxpr, (*program.consts, *point), as_written).of([other])
    fixed = {
        moved: jnp.broadcast_to(level, form_of(moved).shape),
        flag: jnp.full(form_of(flag).shape, outcome),
    }
    point = [fixed.get(variable, x) for variable, x in zip(jaxpr.invars, point)]

    def rule(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
        return list(map(fixed.get, equation.outvars, as_written(equation, operands)))

    return run(jaxpr, (*program.consts, *point), rule).of(jaxpr.outvars)
