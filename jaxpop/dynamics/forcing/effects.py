"""When in a season the field would differ, had its waves run on from the year before.

This is read from the equations, so that it holds at any state.
"""

import functools
from collections.abc import Mapping

import numpy as np
from jax.extend import core

from jaxpop.dynamics.forcing.waves import REARRANGEMENTS
from jaxpop.jaxprs.interpreter import needed, variables
from jaxpop.jaxprs.samples import Atom, SampledProgram

#: Negating all operands negates the results of the odd operations, and leaves those of the even.
_ODD = REARRANGEMENTS | {"add", "sub", "neg", "reduce_sum", "sin", "sinh", "tan", "tanh"}
_EVEN = frozenset({"abs", "cos", "cosh", "square"})
_ONE = np.array(1)


def where_waves_matter(
    jaxpr: core.Jaxpr,
    values: SampledProgram,
    stateful: set[core.Var],
    factors: Mapping[core.Var, np.ndarray],
) -> dict[core.Var, np.ndarray]:
    """Return, for each wave, the points of `values` at which a shift by a year alters the field.

    A wave is named by its result. `factors` holds what the shift multiplies that by, at each point:
    1, −1 after half a turn, or 0 where it is no such multiple.
    """
    # For each value that depends on a wave: its own factor, and where each wave alters it.
    signs: dict[Atom, np.ndarray] = {}
    altered: dict[Atom, dict[core.Var, np.ndarray]] = {}
    producers = {each: equation for equation in jaxpr.eqns for each in equation.outvars}

    def may_be(atom: Atom, wave: core.Var, case: int | None = None) -> np.ndarray:
        """Return where some state or shift may make a value `case`; by default, not zero."""
        if isinstance(atom, core.Literal) or not (
            atom in stateful or wave in altered.get(atom, ())
        ):
            value = values[atom].reshape(len(values[atom]), -1)
            return (value != 0 if case is None else value == case).any(axis=1)
        if case is None and (producer := producers.get(atom)) and producer.primitive.name == "mul":
            return may_be(producer.invars[0], wave) & may_be(producer.invars[1], wave)
        return np.ones(1, bool)

    for equation in needed(jaxpr, jaxpr.outvars):
        name, atoms, result = equation.primitive.name, equation.invars, equation.outvars[0]
        if not (result in factors or any(atom in altered for atom in variables(atoms))):
            continue
        sign = _factor_of(equation, [signs.get(a, _ONE) if variables([a]) else _ONE for a in atoms])
        reached: dict[core.Var, np.ndarray] = {}
        if result in factors:
            sign, reached[result] = (sign == 1) * factors[result], factors[result] != 1
        for index, atom in enumerate(atoms):
            for wave, where in altered.get(atom, {}).items() if variables([atom]) else ():
                if name == "mul":
                    where = where & may_be(atoms[1 - index], wave)
                elif name == "select_n" and index:
                    where = where & may_be(atoms[0], wave, index - 1)
                reached[wave] = reached.get(wave, False) | where
        for each in equation.outvars:
            signs[each] = sign
            altered[each] = {wave: where & (sign != 1) for wave, where in reached.items()}
    ends = [altered[atom] for atom in variables(jaxpr.outvars) if atom in altered]
    return {wave: np.any([end[wave] for end in ends if wave in end], axis=0) for wave in factors}


def _factor_of(equation: core.JaxprEqn, signs: list[np.ndarray]) -> np.ndarray:
    """Return what the shift multiplies a result by, given that for the operands."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name in ("mul", "div"):
        return signs[0] * signs[1]
    if name == "integer_pow":
        return signs[0] ** abs(equation.params["y"])
    if name in _EVEN or (name == "pow" and isinstance(last, core.Literal) and last.val % 2 == 0):
        return abs(signs[0])
    common = functools.reduce(lambda a, b: a * (a == b), signs, signs[0])
    return common if name in _ODD else 1 * (common == 1)
