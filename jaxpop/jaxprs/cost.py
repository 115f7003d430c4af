"""A rough count of a program's operations, by which work is cut into pieces."""

from jax.extend import core

#: A guess at the iterations of a loop whose length is not known, such as an adaptive solver's.
_ITERATIONS = 16


def operations(jaxpr: core.Jaxpr) -> int:
    """Return a rough count of the operations on single numbers in one run of the program."""
    total = 0
    for equation in jaxpr.eqns:
        if inner := sum(map(operations, core.jaxprs_in_params(equation.params))):
            is_while = equation.primitive.name == "while"
            total += inner * (_ITERATIONS if is_while else equation.params.get("length", 1))
        else:
            total += sum(getattr(atom.aval, "size", 1) for atom in equation.outvars)
    return total


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    """Return the names of all the primitives in a program, at any depth."""
    names = {equation.primitive.name for equation in jaxpr.eqns}
    inner = (each for eq in jaxpr.eqns for each in core.jaxprs_in_params(eq.params))
    return names.union(*map(primitives, inner))
