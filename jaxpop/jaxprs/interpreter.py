"""Running a jaxpr equation by equation, with some of them replaced."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.tracing import as_written

#: `rule(equation, operands)` gives the results.
Rule = Callable[[Any, list[Any]], Sequence[Any]]


class Values(dict[Any, Any]):
    def of(self, atoms: Iterable[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else self[atom] for atom in atoms]


def run(jaxpr: Any, inputs: Sequence[Any], rule: Rule) -> Values:
    """The value of every variable. `inputs` are the constants and then the arguments."""
    values = Values(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, values.of(equation.invars))))
    return values


def evaluated(
    jaxpr: Any, known: Mapping[Any, Any], wanted: Sequence[Any], rule: Rule | None = None
) -> list[Any]:
    """The wanted values, by only those equations that lead to them from the known."""
    values = Values(known)
    for equation in needed(jaxpr, wanted, known):
        results = (rule or as_written)(equation, values.of(equation.invars))
        values.update(pair for pair in zip(equation.outvars, results) if pair[0] not in known)
    return values.of(wanted)


def needed(jaxpr: Any, wanted: Iterable[Any], known: Container[Any] = ()) -> list[Any]:
    """The equations that the wanted values depend on, in order."""
    missing, kept = {each for each in variables(wanted) if each not in known}, []
    for equation in reversed(jaxpr.eqns):
        if missing.intersection(equation.outvars):
            kept.append(equation)
            missing.update(each for each in variables(equation.invars) if each not in known)
    return kept[::-1]


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def flattened(function: Callable[..., Any], *arguments: Any) -> core.ClosedJaxpr:
    """The function's jaxpr with its calls and branches written out, so that its switches show."""
    program = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return jax.make_jaxpr(lambda *given: _inlined(program, given))(*jax.tree.leaves(arguments))


def _inlined(program: Any, arguments: Sequence[Any]) -> list[Any]:
    return run(program.jaxpr, (*program.consts, *arguments), _plainly).of(program.jaxpr.outvars)


def _plainly(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit" and not is_search(equation):
        return _inlined(params["jaxpr"], operands)
    # A loop may end only in the branch that is taken.
    if name == "cond" and not any("while" in primitives(b.jaxpr) for b in params["branches"]):
        cases = zip(*(_inlined(branch, operands[1:]) for branch in params["branches"]))
        return [lax.select_n(operands[0], *map(jnp.asarray, each)) for each in cases]
    if name == "sign" and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        return [(x := operands[0]) * 0 + (x > 0) - (x < 0)]
    if name == "clamp":
        return [jnp.clip(operands[1], operands[0], operands[2])]
    return as_written(equation, operands)


def is_search(equation: core.JaxprEqn) -> bool:
    """Whether it is the search by which `interp` and `digitize` find their interval."""
    return equation.params.get("name") == "searchsorted" and len(equation.invars) == 2
