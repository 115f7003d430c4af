"""A solver with its tolerances, and one step of it."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxpop.systems.flow.explicit import TSITOURAS, Point, Slope, Tableau, explicit_step
from jaxpop.systems.flow.shortcuts import LEAST_TOLERANCE
from jaxpop.systems.values import finite_number, whole_number

_RTOL = 1e-8
#: Low orders would need millions of steps for that.
_RTOL_BY_ORDER = {1: 1e-5, 2: 1e-6, 3: 1e-7}
#: The default for years that only wait, or feed an average. It takes 2.4 times fewer steps.
_ROUGH_RTOL = 1e-6
#: Fixed steps are held to this by an estimate of their error, which is mostly far too high.
_RTOL_OF_FIXED_STEPS = 1e-3


@dataclass(frozen=True)
class Method:
    name: str
    #: The tableau of an explicit Runge–Kutta method, or any other solver of diffrax.
    solver: Any
    order: int
    #: For exact years, and for rough ones. They are the same if the user chose.
    rtols: tuple[float, float]
    atol: float
    steps: int | None
    max_steps: int
    #: The size of the model's own start.
    typical: float
    is_rough: bool = False
    #: Loop over the stages of an explicit step, in place of writing them out.
    is_compact: bool = False
    #: Only one tangent of the state will be asked for, so the steps may depend on it.
    has_one_tangent: bool = False
    #: No derivative beyond the first will be asked for.
    is_linearised: bool = False

    @property
    def rtol(self) -> float:
        return self.rtols[self.is_rough]

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.solver, Tableau)

    @property
    def takes_shortcuts(self) -> bool:
        return self.is_rough and not self.steps and self.rtol >= LEAST_TOLERANCE

    def begin(self, field: Slope, phase: Any, state: Any) -> Point:
        memory = None if self.is_explicit else self.solver.begin(field, phase, state)
        return Point(phase, state, field(phase, state), memory)

    def step(self, field: Slope, start: Point, size: Any) -> tuple[Point, Any]:
        """The next point, and an estimate of its error."""
        end, error = self._bare_step(field, start, size)
        if error is None:
            half = self._bare_step(field, start, size / 2)[0]
            fine = self._bare_step(field, half, size / 2)[0]
            error = jax.tree.map(lambda a, b: 2 * (a - b), end.state, fine.state)
        return end, error

    def _bare_step(self, field: Slope, start: Point, size: Any) -> tuple[Point, Any]:
        if self.is_explicit:
            return explicit_step(self.solver, field, start, size, self.is_compact)
        return self.solver.step(field, start, size)


def choose_method(
    solver: Any, rtol: Any, atol: Any, steps: Any, max_steps: Any, typical: float
) -> Method:
    """Check the user's choices and fill in the rest. `typical` is the size of the state."""
    name, order, chosen = "Tsit5", 5, TSITOURAS
    if solver is not None:
        # diffrax takes over a second to import, which the default solver need not wait for.
        from jaxpop.systems.flow import foreign

        solver, order = foreign.checked(solver)
        name = type(solver).__name__
    if steps is not None:
        steps = whole_number("steps", steps)
    is_default = rtol is None
    if is_default:
        rtol = _RTOL_OF_FIXED_STEPS if steps else _RTOL_BY_ORDER.get(order, _RTOL)
    rtol, atol = finite_number("rtol", rtol), finite_number("atol", 0 if atol is None else atol)
    if not 1e-15 <= rtol < 1 or atol < 0:
        raise ValueError(f"rtol must be from 1e-15 to 1 and atol not negative, not {rtol}, {atol}")
    if solver is not None:
        # A root found no better than the step's own error would make a fixed-step year rough.
        chosen = foreign.adopted(solver, min(rtol, 1e-10) if steps else rtol, atol, typical)
    rtols = rtol, max(rtol, _ROUGH_RTOL * is_default)
    return Method(
        name, chosen, order, rtols, atol, steps, whole_number("max_steps", max_steps), typical
    )
