"""A diffrax solver with its tolerances, and one step of it."""

from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from jaxpop.systems.flow.explicit import Field, Point, explicit_step
from jaxpop.systems.flow.implicit import prepared, sized
from jaxpop.systems.values import finite_number, whole_number

_RTOL = 1e-8
#: Low orders would need millions of steps for that.
_RTOL_BY_ORDER = {1: 1e-5, 2: 1e-6, 3: 1e-7}
#: Fixed steps are held to this by an estimate of their error, which is mostly far too high.
_RTOL_OF_FIXED_STEPS = 1e-3


@dataclass(frozen=True)
class Method:
    solver: Any
    order: int
    rtol: float
    atol: float
    steps: int | None
    max_steps: int
    #: Loop over the stages of an explicit step, in place of writing them out.
    is_compact: bool = False
    #: Only one tangent of the state will be asked for, so the steps may depend on it.
    has_one_tangent: bool = False

    def begin(self, field: Field, phase: Any, state: Any) -> Point:
        if self.is_explicit:
            return Point(phase, state, field(phase, state))
        memory = self.solver.init(self._terms(field), phase, phase + 1e-3, state, None)
        return Point(phase, state, field(phase, state), memory)

    def step(self, field: Field, start: Point, size: Any) -> tuple[Point, Any]:
        """The next point, and an estimate of its error."""
        end, error = self._bare_step(field, start, size)
        if error is None:
            half = self._bare_step(field, start, size / 2)[0]
            fine = self._bare_step(field, half, size / 2)[0]
            error = jax.tree.map(lambda a, b: 2 * (a - b), end.state, fine.state)
        return end, error

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractERK)

    def _bare_step(self, field: Field, start: Point, size: Any) -> tuple[Point, Any]:
        if self.is_explicit:
            return explicit_step(self.solver.tableau, field, start, size, self.is_compact)

        def attempt(start: Point, size: Any) -> Any:
            phase, terms = start.phase + size, self._terms(field)
            state, error, _, memory, outcome = sized(self.solver, start.state, size).step(
                terms, start.phase, phase, start.state, None, start.memory, False
            )
            solved = outcome == diffrax.RESULTS.successful
            state = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), state)
            return Point(phase, state, field(phase, state), memory), error

        # One call keeps diffrax's own loops together, for the engine to hand to `jax.vmap` whole.
        return jax.jit(attempt)(start, size)

    def _terms(self, field: Field) -> Any:
        term = diffrax.ODETerm(lambda phase, state, _: field(phase, state))
        if not isinstance(getattr(self.solver, "tableau", None), diffrax.MultiButcherTableau):
            return term
        # A solver with an explicit and an implicit part gets the whole field as the implicit one.
        nothing = diffrax.ODETerm(lambda _, state, __: jax.tree.map(jnp.zeros_like, state))
        return diffrax.MultiTerm(nothing, term)


def choose_method(
    solver: Any, rtol: Any, atol: Any, steps: Any, max_steps: Any, typical: float
) -> Method:
    """Check the user's choices and fill in the rest. `typical` is the size of the state."""
    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {solver!r}")
    while isinstance(solver, diffrax.HalfSolver):
        solver = solver.solver  # Steps without an error estimate are halved here anyway.
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y))
    if order is None or isinstance(solver.term_structure, tuple):
        raise ValueError(
            f"{type(solver).__name__} does not solve a plain ODE; use a solver such as "
            "diffrax.Tsit5(), or diffrax.Kvaerno5() if the season is stiff"
        )
    if steps is not None:
        steps = whole_number("steps", steps)
    if rtol is None:
        rtol = _RTOL_OF_FIXED_STEPS if steps else _RTOL_BY_ORDER.get(order, _RTOL)
    rtol, atol = finite_number("rtol", rtol), finite_number("atol", 0 if atol is None else atol)
    if not 1e-15 <= rtol < 1 or atol < 0:
        raise ValueError(f"rtol must be from 1e-15 to 1 and atol not negative, not {rtol}, {atol}")
    # A root found no better than the step's own error would make a fixed-step year rough.
    closeness = min(rtol, 1e-10) if steps else rtol
    solver = prepared(solver, closeness, atol, typical)
    return Method(solver, order, rtol, atol, steps, whole_number("max_steps", max_steps))
