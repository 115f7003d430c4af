"""The operations at which a program has a jump or a kink."""

from collections.abc import Iterable

from jax.extend import core

from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.interpreter import needed, variables

CORNERS = {"abs", "acos", "asin", "atan2", "ceil", "clamp", "cond", "floor", "round", "rem"}
CORNERS |= {"sign", "ge", "gt", "le", "lt", "max", "min"}


def has_corner_in(jaxpr: core.Jaxpr, inputs: Iterable[core.Var]) -> bool:
    """Return whether one lies between these inputs and the results."""
    dependent = set(inputs)
    for equation in needed(jaxpr, jaxpr.outvars):
        if dependent.intersection(variables(equation.invars)):
            dependent.update(equation.outvars)
            inner = map(primitives, core.jaxprs_in_params(equation.params))
            if CORNERS & {equation.primitive.name}.union(*inner):
                return True
    return False
