"""When in a season the field would differ, had its waves run on from the year before.

This is read from the equations, so that it holds at any state.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.extend import core

from jaxpop.dynamics.forcing.values import Values
from jaxpop.dynamics.forcing.waves import MOVES
from jaxpop.jaxprs.interpreter import needed, variables

_ODD = MOVES | {"add", "sub", "neg", "reduce_sum", "sin", "sinh", "tan", "tanh"}
_EVEN = frozenset({"abs", "cos", "cosh", "square"})


def moments_felt(
    jaxpr: Any, values: Values, stateful: set[Any], factors: Mapping[Any, np.ndarray]
) -> dict[Any, np.ndarray]:
    """Return, for each wave, the points of `values` at which the field feels that it is cut off.

    `factors` holds what a year's shift multiplies each wave's result by, at each point: 1, −1
    after half a turn, or 0 where it is no such multiple.
    """
    signs: dict[Any, np.ndarray] = {}
    felt: dict[Any, dict[Any, np.ndarray]] = {}
    makers = {each: equation for equation in jaxpr.eqns for each in equation.outvars}

    def may_be(atom: Any, wave: Any, case: int | None = None) -> np.ndarray:
        """Where a value may be that case, or else not zero, whatever the state and the wave are."""
        if isinstance(atom, core.Literal) or not (atom in stateful or wave in felt.get(atom, ())):
            value = values[atom].reshape(len(values[atom]), -1)
            return (value != 0 if case is None else value == case).any(axis=1)
        if case is None and (maker := makers.get(atom)) and maker.primitive.name == "mul":
            return may_be(maker.invars[0], wave) & may_be(maker.invars[1], wave)
        return np.ones(1, bool)

    for equation in needed(jaxpr, jaxpr.outvars):
        name, atoms, result = equation.primitive.name, equation.invars, equation.outvars[0]
        if not (result in factors or any(atom in felt for atom in variables(atoms))):
            continue
        sign = _sign(equation, [signs.get(a, 1) if variables([a]) else 1 for a in atoms])
        reached: dict[Any, np.ndarray] = {}
        if result in factors:
            sign, reached[result] = (sign == 1) * factors[result], factors[result] != 1
        for place, atom in enumerate(atoms):
            for wave, where in felt.get(atom, {}).items() if variables([atom]) else ():
                if name == "mul":
                    where = where & may_be(atoms[1 - place], wave)
                elif name == "select_n" and place:
                    where = where & may_be(atoms[0], wave, place - 1)
                reached[wave] = reached.get(wave, False) | where
        for each in equation.outvars:
            signs[each] = sign
            felt[each] = {wave: where & (sign != 1) for wave, where in reached.items()}
    ends = [felt[atom] for atom in variables(jaxpr.outvars) if atom in felt]
    return {wave: np.any([end[wave] for end in ends if wave in end], axis=0) for wave in factors}


def _sign(equation: Any, signs: list[Any]) -> Any:
    """What the shift multiplies a result by, given that for the operands."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name in ("mul", "div"):
        return signs[0] * signs[1]
    if name == "integer_pow":
        return signs[0] ** abs(equation.params["y"])
    if name in _EVEN or (name == "pow" and isinstance(last, core.Literal) and last.val % 2 == 0):
        return abs(signs[0])
    common = functools.reduce(lambda a, b: a * (a == b), signs, signs[0])
    return common if name in _ODD else 1 * (common == 1)
