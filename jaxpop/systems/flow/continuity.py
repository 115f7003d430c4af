"""Whether a field has one slope on both sides of a comparison, as an upwind flux has."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpop.systems.cost import primitives
from jaxpop.systems.fingerprint import fingerprint
from jaxpop.systems.flow.programs import run
from jaxpop.systems.stopping import interruptible
from jaxpop.systems.symbolic.arrays import form_of
from jaxpop.systems.symbolic.changes import is_zero
from jaxpop.systems.tracing import as_written, jaxpr_of

Test = Callable[[core.ClosedJaxpr, core.JaxprEqn], bool]


def _remembered(test: Test) -> Test:
    answers: dict[str, bool] = {}

    @functools.wraps(test)
    def remembered(program: core.ClosedJaxpr, comparison: core.JaxprEqn) -> bool:
        key = fingerprint(program, [id(each) for each in program.jaxpr.eqns].index(id(comparison)))
        if key not in answers:
            answers[key] = test(program, comparison)
        return answers[key]

    return remembered


@_remembered
def is_continuous(program: core.ClosedJaxpr, comparison: core.JaxprEqn) -> bool:
    """Whether that is proved, for all states and parameters."""

    def gaps(*point: Array) -> list[Array]:
        sides = (_slopes(program, comparison, outcome, point) for outcome in (True, False))
        return [jnp.asarray(a, float) - jnp.asarray(b, float) for a, b in zip(*sides)]

    return is_zero(jaxpr_of(gaps, *program.in_avals))


@_remembered
def agrees_at_samples(program: core.ClosedJaxpr, comparison: core.JaxprEqn) -> bool:
    """No proof, and no run relies on it. It decides the program whose fingerprint stores hold."""

    def agree(*point: Array) -> Array:
        sides = (_slopes(program, comparison, outcome, point) for outcome in (True, False))
        return jnp.stack([jnp.allclose(a, b, rtol=1e-5, atol=0) for a, b in zip(*sides)]).all()

    random, forms = np.random.default_rng(0), map(form_of, program.jaxpr.invars)
    points = [random.uniform(0.1, 1, (16, *form.shape)).astype(form.dtype) for form in forms]
    with jax.core.eval_context():
        may_hang = "while" in primitives(program.jaxpr)
        return bool(interruptible(jax.jit(jax.vmap(agree)), may_hang)(*points).all())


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
