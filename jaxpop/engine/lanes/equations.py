"""Tidying the equations of a loop's body."""

from typing import Any

import numpy as np
from jax.extend import core

#: Primitives that only look at their operand in another way.
VIEWS = ("broadcast_in_dim", "bitcast_convert_type", "reshape", "squeeze")


def without_repeats(jaxpr: Any) -> tuple[list[Any], list[Any]]:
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


def apart(equations: list[Any], arguments: Any) -> tuple[list[Any], list[Any]]:
    """The equations that do not depend on the arguments, and the others. Views are in both."""
    changing, before, within = set(arguments), [], []
    for equation in equations:
        if changes := equation.effects or changing.intersection(variables(equation.invars)):
            changing.update(equation.outvars)
        else:
            before.append(equation)
        if changes or equation.primitive.name in (*VIEWS, "iota"):
            within.append(equation)
    return before, within


def read(atoms: Any, values: dict[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]


def variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]
