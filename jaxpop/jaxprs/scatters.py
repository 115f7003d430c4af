"""Derivatives that JAX lacks: of `.at[].apply`, and of `.at[].multiply` with repeated indices."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxpop.jaxprs.interpreter import results_of
from jaxpop.jaxprs.tracing import evaluate_equation, inner_programs_changed, jaxpr_of


def with_differentiable_scatters(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return the program with a rule for each such scatter; itself, if it has none."""
    if not _has_such_scatter(program.jaxpr):
        return program

    def rule(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        if _lacks_rule(equation):
            return [_differentiable_scatter(equation, *operands)]
        return evaluate_equation(
            inner_programs_changed(equation, with_differentiable_scatters), operands
        )

    return jaxpr_of(lambda *arguments: results_of(program, arguments, rule), *program.in_avals)


def _has_such_scatter(jaxpr: core.Jaxpr) -> bool:
    return any(map(_lacks_rule, jaxpr.eqns)) or any(map(_has_such_scatter, core.subjaxprs(jaxpr)))


def _lacks_rule(equation: core.JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "scatter":
        return params["update_jaxpr"] is not None
    return name == "scatter-mul" and not params["unique_indices"]


def _differentiable_scatter(equation: core.JaxprEqn, *operands: Array) -> Array:
    @jax.custom_jvp
    def scatter(*operands: Array) -> Array:
        return evaluate_equation(equation, list(operands))[0]

    def rule(point: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        x, indices, updates = point
        x_tangent, updates_tangent = (
            jnp.zeros_like(point[k]) if isinstance(tangents[k], SymbolicZero) else tangents[k]
            for k in (0, 2)
        )
        if equation.primitive.name == "scatter-mul" and isinstance(tangents[2], SymbolicZero):
            return scatter(*point), scatter(x_tangent, indices, updates)
        return jax.jvp(
            lambda x, updates: _scatter_by_loop(equation, x, indices, updates),
            (x, updates),
            (x_tangent, updates_tangent),
        )

    scatter.defjvp(rule, symbolic_zeros=True)
    return scatter(*operands)


def _scatter_by_loop(equation: core.JaxprEqn, x: Array, indices: Array, updates: Array) -> Array:
    """Scatter by a loop over single entries, which JAX can differentiate."""
    params = equation.params
    numbers = params["dimension_numbers"]
    sizes = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    # The gather that reads what this scatter writes finds the place of each update.
    places = lax.gather(
        jnp.arange(x.size).reshape(x.shape),
        indices,
        lax.GatherDimensionNumbers(*numbers),
        [1 if axis in single else next(sizes) for axis in range(x.ndim)],
        mode=params["mode"],
        fill_value=x.size,
    )
    combined = core.jaxpr_as_fun(core.ClosedJaxpr(params["update_jaxpr"], params["update_consts"]))

    def update(flat: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        (value,) = combined(flat.at[pair[0]].get(mode="clip"), pair[1])
        return flat.at[pair[0]].set(value, mode="drop"), None

    return lax.scan(update, x.ravel(), (places.ravel(), updates.ravel()))[0].reshape(x.shape)
