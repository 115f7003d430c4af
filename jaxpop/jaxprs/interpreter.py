"""Running a jaxpr equation by equation, with some of them replaced."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.equations import Atom, aval_of
from jaxpop.jaxprs.tracing import evaluate_equation

#: `rule(equation, operands)` gives the results.
Rule = Callable[[core.JaxprEqn, list[Array]], Sequence[Array]]


class Environment(dict[core.Var, Array]):
    """The values of a jaxpr's variables."""

    def of(self, atoms: Iterable[Atom]) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else self[atom] for atom in atoms]


def run(jaxpr: core.Jaxpr, inputs: Sequence[Array], rule: Rule) -> Environment:
    """Return the value of every variable. `inputs` are the constants and then the arguments."""
    values = Environment(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, values.of(equation.invars))))
    return values


def results_of(program: core.ClosedJaxpr, arguments: Sequence[Array], rule: Rule) -> list[Array]:
    """Return the program's results, with each equation evaluated by the rule."""
    return run(program.jaxpr, (*program.consts, *arguments), rule).of(program.jaxpr.outvars)


def evaluated(
    jaxpr: core.Jaxpr, known: Mapping[core.Var, Array], wanted: Sequence[Atom]
) -> list[Array]:
    """Return the wanted values, by only those equations that lead to them from the known."""
    values = Environment(known)
    for equation in needed(jaxpr, wanted, known):
        results = evaluate_equation(equation, values.of(equation.invars))
        values.update(pair for pair in zip(equation.outvars, results) if pair[0] not in known)
    return values.of(wanted)


def needed(
    jaxpr: core.Jaxpr,
    wanted: Iterable[Atom],
    known: Container[core.Var] = (),
    *,
    with_effects: bool = False,
) -> list[core.JaxprEqn]:
    """Return the equations that the wanted values depend on, in order.

    `with_effects` also keeps each equation that has an effect, such as a print.
    """
    missing, kept = {each for each in variables(wanted) if each not in known}, []
    for equation in reversed(jaxpr.eqns):
        if missing.intersection(equation.outvars) or (with_effects and equation.effects):
            kept.append(equation)
            missing.update(each for each in variables(equation.invars) if each not in known)
    return kept[::-1]


def names_read(function: Callable[..., object], *arguments: object) -> list[str]:
    """Return the fields of the last argument, a named tuple of arrays, that decide the result."""
    jaxpr = inlined_jaxpr(function, *arguments).jaxpr
    used = {*variables(jaxpr.outvars)}
    used.update(each for kept in needed(jaxpr, jaxpr.outvars) for each in variables(kept.invars))
    names: tuple[str, ...] = arguments[-1]._fields  # type: ignore[attr-defined]
    return [name for name, each in zip(names[::-1], jaxpr.invars[::-1]) if each in used][::-1]


def variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def inlined_jaxpr(function: Callable[..., object], *arguments: object) -> core.ClosedJaxpr:
    """Return the function's jaxpr with calls and branches inlined, so that its switches show."""
    program = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    leaves = jax.tree.leaves(arguments)
    return jax.make_jaxpr(lambda *given: results_of(program, given, _inline))(*leaves)


def _inline(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    if name == "jit" and not is_search(equation):
        return results_of(params["jaxpr"], operands, _inline)
    # Inlining runs every branch, and a loop might never end in one that is not taken.
    if name == "cond" and not any("while" in primitives(b.jaxpr) for b in params["branches"]):
        cases = zip(*(results_of(branch, operands[1:], _inline) for branch in params["branches"]))
        return [lax.select_n(operands[0], *map(jnp.asarray, each)) for each in cases]
    if name == "sign" and jnp.issubdtype(aval_of(equation.invars[0]).dtype, jnp.floating):
        return [(x := operands[0]) * 0 + (x > 0) - (x < 0)]
    if name == "clamp":
        return [jnp.clip(operands[1], operands[0], operands[2])]
    return evaluate_equation(equation, operands)


def is_search(equation: core.JaxprEqn) -> bool:
    """Return whether it is the search by which `interp` and `digitize` find their interval."""
    return equation.params.get("name") == "searchsorted" and len(equation.invars) == 2
