"""A program's values at many points, by NumPy where it can: JAX would compile each operation."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import needed
from jaxpop.jaxprs.tracing import evaluate_equation
from jaxpop.placement import on_host

Atom = core.Var | core.Literal

_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "ceil", "cos", "floor", "sin", "sqrt")},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or},
    **{"max": np.maximum, "min": np.minimum, "div": np.divide},
    "convert_element_type": np.asarray,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


class SampledProgram:
    """The value of any atom of a program, worked out when first asked for.

    Each value leads with an axis of points, of length 1 if it is the same at all of them.
    """

    def __init__(self, program: core.ClosedJaxpr, arguments: Mapping[core.Var, np.ndarray]) -> None:
        self._jaxpr = program.jaxpr
        constants = zip(self._jaxpr.constvars, program.consts)
        self._known = {name: np.asarray(value)[None] for name, value in constants} | {**arguments}

    def __getitem__(self, atom: Atom) -> np.ndarray:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val)[None]
        if atom not in self._known:
            for equation in needed(self._jaxpr, [atom], self._known):
                operands = [self[each] for each in equation.invars]
                self._known.update(zip(equation.outvars, _apply(equation, operands)))
        return self._known[atom]


def _apply(equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    if function := _IN_NUMPY.get(equation.primitive.name):
        aval = aval_of(equation.outvars[0])
        aligned = (x.reshape(*x.shape, *[1] * (1 + aval.ndim - x.ndim)) for x in operands)
        return [function(*aligned).astype(aval.dtype, copy=False)]
    axes = [0 if len(x) > 1 else None for x in operands]
    batched = jax.vmap(
        lambda *operands: evaluate_equation(equation, list(operands)),
        tuple(axes),
        axis_size=max(map(len, operands), default=1),
    )
    with jax.enable_x64(True), jax.core.eval_context(), on_host():
        return list(map(np.asarray, batched(*(x if len(x) > 1 else x[0] for x in operands))))
