"""The parts of a random draw that are skipped when no lane needs them.

JAX runs both of its algorithms for a Poisson or binomial draw, and then chooses. In each trial of
a rejection loop it makes the exact test, though a cheap bound has mostly decided. The lanes of a
tile share their random numbers, so they tend to need the same parts.
"""

import collections
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jaxpop.compiler.elementwise import FUNCTIONS
from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.equations import Atom, aval_of
from jaxpop.jaxprs.interpreter import variables


class Skippable(NamedTuple):
    """A program whose one result is read only where `test` has the value `needed_if`."""

    test: Atom
    needed_if: bool
    program: Jaxpr


def with_short_circuits(
    jaxpr: Jaxpr, equations: list[JaxprEqn], readers: collections.Counter[Var]
) -> list[JaxprEqn | Skippable]:
    """Return a program's live equations in order, with those that may be skipped set apart."""
    used = primitives(jaxpr)
    if "random_bits" not in used:
        return list(equations)
    makers = {result: k for k, equation in enumerate(equations) for result in equation.outvars}

    def only_for(operand: Atom) -> set[int]:
        """Return the places of the equations that nothing else needs."""
        places, reads, waiting = set[int](), collections.Counter[Var](), variables([operand])
        while waiting:
            reads[variable := waiting.pop()] += 1
            if variable not in makers or (maker := equations[makers[variable]]).effects:
                continue
            if all(reads[each] == readers[each] for each in maker.outvars):
                places.add(makers[variable])
                waiting += variables(maker.invars)
        return places

    steps: list[list[JaxprEqn | Skippable]] = [[equation] for equation in equations]
    taken: set[int] = set()
    for place, equation in enumerate(equations):
        name = equation.primitive.name
        if name not in ("or", "select_n") or aval_of(equation.invars[0]).dtype != bool:
            continue
        test, *cases = equation.invars
        owns = list(map(only_for, cases))
        parts = [[equations[k] for k in sorted(own)] for own in owns]
        if name == "or":
            is_worthwhile = "while" not in used and bool(_primitives(parts[0]) & FUNCTIONS)
        else:
            is_worthwhile = all({"while", "random_bits"} <= _primitives(part) for part in parts)
        if is_worthwhile and taken.isdisjoint(moved := set[int]().union(*owns)):
            taken |= moved | {place}
            for k in moved:
                steps[k] = []
            steps[place][:0] = [
                Skippable(test, bool(k), _program(jaxpr, part, case))
                for k, (part, case) in enumerate(zip(parts, cases))
            ]
    return [step for own in steps for step in own]


def _primitives(equations: list[JaxprEqn]) -> set[str]:
    inner = (each for equation in equations for each in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in equations}.union(*map(primitives, inner))


def _program(whole: Jaxpr, equations: list[JaxprEqn], result: Atom) -> Jaxpr:
    """Return the equations as a program, whose arguments are the variables that they read."""
    made = {each for equation in equations for each in equation.outvars}
    read = variables(atom for equation in equations for atom in equation.invars)
    given = [each for each in dict.fromkeys(read) if each not in made]
    return Jaxpr([], given, [result], equations, debug_info=whole.debug_info.with_unknown_names())
