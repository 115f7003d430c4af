"""Proves that a field is continuous across a comparison, as an upwind flux is."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.fingerprint import Memo, digest
from jaxpop.jaxprs.interpreter import results_of, run
from jaxpop.jaxprs.symbolic.changes import is_zero
from jaxpop.jaxprs.tracing import evaluate_equation, jaxpr_of

_proved = Memo[bool]()


def is_continuous(program: core.ClosedJaxpr, comparison: core.JaxprEqn) -> bool:
    """Return whether both outcomes provably give one slope, for all states and parameters."""

    def gaps(*point: Array) -> list[Array]:
        sides = (_slopes(program, comparison, outcome, point) for outcome in (True, False))
        return [jnp.asarray(a, float) - jnp.asarray(b, float) for a, b in zip(*sides)]

    index = [id(each) for each in program.jaxpr.eqns].index(id(comparison))
    return _proved.get(digest(program, index), lambda: is_zero(jaxpr_of(gaps, *program.in_avals)))


def _slopes(
    program: core.ClosedJaxpr, comparison: core.JaxprEqn, outcome: bool, point: Sequence[Array]
) -> list[Array]:
    """Return the field where the two operands are equal, if the comparison has this outcome."""
    jaxpr, result = program.jaxpr, comparison.outvars[0]
    # The larger operand that is not a literal is set equal to the other.
    replaced, other = sorted(
        comparison.invars, key=lambda atom: -aval_of(atom).size * isinstance(atom, core.Var)
    )
    (level,) = run(jaxpr, (*program.consts, *point), evaluate_equation).of([other])
    fixed = {
        replaced: jnp.broadcast_to(level, aval_of(replaced).shape),
        result: jnp.full(aval_of(result).shape, outcome),
    }
    point = [fixed.get(variable, x) for variable, x in zip(jaxpr.invars, point)]

    def rule(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
        return list(map(fixed.get, equation.outvars, evaluate_equation(equation, operands)))

    return results_of(program, point, rule)
