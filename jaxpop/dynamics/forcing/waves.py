"""The periodic functions of time in a field's traced equations."""

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpop.dynamics.forcing.values import Values
from jaxpop.jaxprs.interpreter import needed, variables

_PERIODS = {"sin": math.tau, "cos": math.tau, "tan": math.pi}
_STAIRS = frozenset({"floor", "ceil", "round"})
#: These only move entries about.
MOVES = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy reshape rev slice squeeze stack
    transpose""".split()  # noqa: SIM905
)


class Trend(enum.IntEnum):
    """How a value goes on as time does."""

    NONE = 0
    BOUNDED = 1
    #: A straight line, give or take something bounded.
    LINEAR = 2
    OTHER = 3


class Wave(NamedTuple):
    """An equation whose result repeats whenever `argument` has grown by one period."""

    equation: Any
    argument: Any

    @property
    def name(self) -> str:
        name = self.equation.primitive.name
        return name if name in _PERIODS else "remainder"

    def turns(self, early: Values, late: Values) -> np.ndarray:
        """Return the periods between two times. (points, entries)"""

        def rows(x: np.ndarray) -> np.ndarray:
            return np.abs(x).reshape(len(x), -1)

        def growth(atom: Any) -> np.ndarray:
            return rows(late[atom] - early[atom].astype(float))

        name, (first, *others) = self.equation.primitive.name, self.equation.invars
        if name in _PERIODS:
            return growth(first) / _PERIODS[name]
        if name == "rem":
            return growth(first) / rows(early[others[0]])
        # In x − floor(x) the two trends cancel.
        is_level = growth(self.equation.outvars[0]) < 0.5 * np.maximum(
            growth(first), growth(others[0])
        )
        return growth(self.argument) * is_level.all(axis=1, keepdims=True)


def waves_in(jaxpr: Any, time: Any, stateful: set[Any]) -> list[Wave]:
    """Return the periodic functions of a steadily growing argument that the results depend on."""
    trends, waves = {time: Trend.LINEAR}, []
    #: For a line that rises in steps, the line that was rounded.
    rounded: dict[Any, Any] = {}
    for equation in needed(jaxpr, jaxpr.outvars):
        name, atoms = equation.primitive.name, equation.invars
        each = [trends.get(a, Trend.NONE) if variables([a]) else Trend.NONE for a in atoms]
        trend = max(each, default=Trend.NONE)
        if trend == Trend.LINEAR:
            lines = [atom for atom, own in zip(atoms, each) if own == Trend.LINEAR]
            stairs = [rounded[line] for line in lines if line in rounded]
            is_scaled = sum(each) == Trend.LINEAR and not stateful.intersection(
                atom for atom in variables(atoms) if atom is not lines[0]
            )
            is_divided = is_scaled and lines[0] is atoms[0]
            if name in _PERIODS or (name == "rem" and is_divided):
                waves.append(Wave(equation, atoms[0]))
                trend = Trend.BOUNDED
            elif name in _STAIRS or _truncates(equation):
                stairs = stairs or lines
            elif name in ("add", "sub") and len(lines) == 2 and len(stairs) == 1:
                waves.append(Wave(equation, stairs.pop()))
            elif not (
                name in MOVES | {"add", "sub", "neg"}
                or (name == "mul" and is_scaled)
                or (name == "div" and is_divided)
            ):
                trend = Trend.OTHER
            rounded.update(zip(equation.outvars, stairs))
        trends.update(dict.fromkeys(equation.outvars, trend))
    return waves


def _truncates(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    return equation.invars[0].aval.dtype.kind == "f" and equation.outvars[0].aval.dtype.kind in "iu"
