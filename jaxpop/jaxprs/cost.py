"""A rough count of a program's operations, by which work is cut into pieces."""

from jax.extend import core

#: A guess at the iterations of a loop whose length is not known, such as an adaptive solver's.
_ITERATIONS = 16
#: The operations for each result of a draw. A hash takes a hundred, which a tile's lanes share.
_DRAWS = {"random_bits": 8, "random_fold_in": 8, "random_split": 8, "random_gamma": 200}


def operations(jaxpr: core.Jaxpr) -> int:
    """Return a rough count of the operations on single numbers in one run of the program."""
    total = 0
    for equation in jaxpr.eqns:
        if inner := sum(map(operations, core.jaxprs_in_params(equation.params))):
            is_while = equation.primitive.name == "while"
            total += inner * (_ITERATIONS if is_while else equation.params.get("length", 1))
        else:
            results = sum(getattr(atom.aval, "size", 1) for atom in equation.outvars)
            total += results * _DRAWS.get(equation.primitive.name, 1)
    return total


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    """Return the names of all the primitives in a program, at any depth."""
    names = {equation.primitive.name for equation in jaxpr.eqns}
    inner = (each for eq in jaxpr.eqns for each in core.jaxprs_in_params(eq.params))
    return names.union(*map(primitives, inner))
