"""The periodic functions of time in a field's traced equations."""

import enum
import math
from typing import NamedTuple

import numpy as np
from jax.extend import core

from jaxpop.jaxprs.equations import aval_of
from jaxpop.jaxprs.interpreter import needed, variables
from jaxpop.jaxprs.samples import Atom, SampledProgram

_PERIODS = {"sin": math.tau, "cos": math.tau, "tan": math.pi}
_ROUNDINGS = frozenset({"floor", "ceil", "round"})
#: These only move entries about.
REARRANGEMENTS = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy reshape rev slice squeeze stack
    transpose""".split()  # noqa: SIM905
)


class Trend(enum.IntEnum):
    """How a value behaves as the time grows."""

    NONE = 0
    BOUNDED = 1
    #: A straight line, give or take something bounded.
    LINEAR = 2
    OTHER = 3


class Wave(NamedTuple):
    """An equation whose result repeats whenever `argument` has grown by one period."""

    equation: core.JaxprEqn
    argument: Atom

    @property
    def name(self) -> str:
        name = self.equation.primitive.name
        return name if name in _PERIODS else "remainder"

    def turns(self, early: SampledProgram, late: SampledProgram) -> np.ndarray:
        """Return how many periods lie between two times, with the shape (points, entries)."""

        def rows(x: np.ndarray) -> np.ndarray:
            return np.abs(x).reshape(len(x), -1)

        def growth(atom: Atom) -> np.ndarray:
            return rows(late[atom] - early[atom].astype(float))

        name, (first, *others) = self.equation.primitive.name, self.equation.invars
        if name in _PERIODS:
            return growth(first) / _PERIODS[name]
        if name == "rem":
            return growth(first) / rows(early[others[0]])
        # In x − floor(x) the two trends cancel.
        cancels = growth(self.equation.outvars[0]) < 0.5 * np.maximum(
            growth(first), growth(others[0])
        )
        return growth(self.argument) * cancels.all(axis=1, keepdims=True)


def waves_in(jaxpr: core.Jaxpr, time: core.Var, stateful: set[core.Var]) -> list[Wave]:
    """Return the periodic functions of a steadily growing argument that the results depend on.

    They are sines, cosines, tangents, remainders, and differences such as x − floor(x).
    """
    trends: dict[Atom, Trend] = {time: Trend.LINEAR}
    waves = []
    # For a linear value that rises in steps, the value that was rounded.
    rounded: dict[Atom, Atom] = {}
    for equation in needed(jaxpr, jaxpr.outvars):
        name, atoms = equation.primitive.name, equation.invars
        operands = [trends.get(a, Trend.NONE) if variables([a]) else Trend.NONE for a in atoms]
        trend = max(operands, default=Trend.NONE)
        if trend == Trend.LINEAR:
            linear = [atom for atom, own in zip(atoms, operands) if own == Trend.LINEAR]
            unrounded = [rounded[line] for line in linear if line in rounded]
            is_scaled = sum(operands) == Trend.LINEAR and not stateful.intersection(
                atom for atom in variables(atoms) if atom is not linear[0]
            )
            is_divided = is_scaled and linear[0] is atoms[0]
            if name in _PERIODS or (name == "rem" and is_divided):
                waves.append(Wave(equation, atoms[0]))
                trend = Trend.BOUNDED
            elif name in _ROUNDINGS or _truncates(equation):
                unrounded = unrounded or linear
            elif name in ("add", "sub") and len(linear) == 2 and len(unrounded) == 1:
                waves.append(Wave(equation, unrounded.pop()))
            elif not (
                name in REARRANGEMENTS | {"add", "sub", "neg"}
                or (name == "mul" and is_scaled)
                or (name == "div" and is_divided)
            ):
                trend = Trend.OTHER
            rounded.update(zip(equation.outvars, unrounded))
        trends.update(dict.fromkeys(equation.outvars, trend))
    return waves


def _truncates(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    operand, result = aval_of(equation.invars[0]), aval_of(equation.outvars[0])
    return operand.dtype.kind == "f" and result.dtype.kind in "iu"
