"""A rough count of a program's operations, by which work is cut into pieces."""

from typing import Any

from jax.extend import core

#: A guess at the turns of a loop whose length is not known, such as an adaptive solver's.
_TURNS = 16


def operations(program: Any) -> int:
    total = 0
    for equation in program.eqns:
        if inner := sum(map(operations, core.jaxprs_in_params(equation.params))):
            is_open = equation.primitive.name == "while"
            total += inner * (_TURNS if is_open else equation.params.get("length", 1))
        else:
            total += sum(getattr(atom.aval, "size", 1) for atom in equation.outvars)
    return total


def primitives(program: Any) -> set[str]:
    """The names of all the operations in a program, at any depth."""
    names = {equation.primitive.name for equation in program.eqns}
    inner = (each for eq in program.eqns for each in core.jaxprs_in_params(eq.params))
    return names.union(*map(primitives, inner))
