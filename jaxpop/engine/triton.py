"""A tile's program in the part of JAX that Pallas lowers to Triton, with its meaning kept."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core


def for_triton(function: Callable[..., Any]) -> Callable[..., Any]:
    def rewritten(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run(program, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _run(program: Any, *arguments: Any) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *arguments)))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, map(read, equation.invars)
        if rule := _RULES.get(primitive.name):
            made = rule(*operands, **equation.params)
        else:
            params = {name: _inside(value) for name, value in equation.params.items()}
            made = primitive.bind(*operands, **params)
        values.update(zip(equation.outvars, made if primitive.multiple_results else [made]))
    return [read(atom) for atom in jaxpr.outvars]


def _inside(option: Any) -> Any:
    """The same rewrites in the body of a loop, a branch or a call."""
    if isinstance(option, core.ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(_run, option))(*option.in_avals)
    if type(option) is tuple:
        return tuple(map(_inside, option))
    return option


def _extreme(beats: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Triton's own max and min drop a NaN, by which the classifier learns of a failure."""

    def extreme(a: Any, b: Any) -> Any:
        return _select(beats(a, b) | lax.ne(a, a), b, a)

    return extreme


_max, _min = _extreme(lax.gt), _extreme(lax.lt)


def _select(which: Any, *cases: Any) -> Any:
    cases = tuple(jnp.broadcast_arrays(which, *cases)[1:])
    if jnp.result_type(which) == np.bool_:
        return lax.select_n(which, *cases)
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = lax.select_n(which == k, chosen, case)
    return chosen


def _round(x: Any, *, rounding_method: Any) -> Any:
    below = jnp.floor(abs(x))
    tie_goes_up = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    tie_goes_up |= below != 2 * jnp.floor(below / 2)
    up = (abs(x) - below > 0.5) | ((abs(x) - below == 0.5) & tie_goes_up)
    return jnp.sign(x) * (below + up.astype(below.dtype))


def _any(flags: Any, *, axes: tuple[int, ...], **_: Any) -> Any:
    return jnp.max(flags.astype(np.int32), axes) > 0


def _scan(*operands: Any, jaxpr: Any, length: int, **_: Any) -> Any:
    """A count of turns, with no table to read or write, as a plain loop."""
    carried = len(jaxpr.out_avals)
    constants, start = operands[: len(operands) - carried], operands[len(operands) - carried :]
    forms = [(aval.shape, aval.dtype) for aval in jaxpr.in_avals]
    if forms != [(jnp.shape(v), jnp.result_type(v)) for v in operands]:
        raise NotImplementedError("lax.scan over a table")

    def turn(carry: Any) -> Any:
        return carry[0] + 1, _run(jaxpr, *constants, *carry[1])

    return lax.while_loop(lambda carry: carry[0] < length, turn, (np.int32(0), list(start)))[1]


_RULES: dict[str, Callable[..., Any]] = {
    "clamp": lambda low, x, high: _min(_max(low, x), high),
    "max": _max,
    "min": _min,
    "reduce_or": _any,
    "round": _round,
    "scan": _scan,
    "select_n": _select,
}
