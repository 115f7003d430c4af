"""A solver with its tolerances, and one step of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.integrate.explicit import TSITOURAS, Point, Slope, Tableau, explicit_step
from jaxpop.jaxprs.fingerprint import fingerprint
from jaxpop.state.scales import Meshes

_RTOL = 1e-8
#: Low orders would need millions of steps for that.
_RTOL_BY_ORDER = {1: 1e-5, 2: 1e-6, 3: 1e-7}
#: Fixed steps are held to this by an estimate of their error, which is mostly far too high.
_RTOL_OF_FIXED_STEPS = 1e-3


@dataclass(frozen=True)
class Method:
    name: str
    #: The tableau of an explicit Runge–Kutta method, or any other solver of diffrax.
    solver: Any
    order: int
    finest_rtol: float
    #: The user left the tolerance to us.
    may_loosen: bool
    atol: float
    steps: int | None
    max_steps: int
    #: The size of the model's own start.
    typical: float
    #: A fingerprint of the user's choices, as they were given.
    settings: str
    #: A tolerance that will do for the work in hand. It may be traced.
    loose_rtol: Any = None
    #: Loop over the stages of an explicit step, in place of writing them out.
    is_compact: bool = False
    #: Only one tangent of the state will be asked for, so the steps may depend on it.
    has_one_tangent: bool = False
    #: No derivative beyond the first will be asked for.
    is_linearised: bool = False
    #: For each variable, the entries that share a size.
    meshes: tuple[Meshes, ...] = ()

    @property
    def rtol(self) -> Any:
        if self.is_rough:
            return jnp.maximum(self.finest_rtol, self.loose_rtol)
        return self.finest_rtol

    @property
    def is_rough(self) -> bool:
        return self.may_loosen and self.loose_rtol is not None

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.solver, Tableau)

    def sizes_of(self, state: Sequence[Array], keeps_zeros: bool = False) -> list[Array]:
        """For each variable, and each of their tangents: one size, or a size for each entry."""

        def size(value: Array, meshes: Meshes) -> Array:
            if meshes.is_whole:
                return jnp.max(jnp.abs(value))
            own = jnp.max(jnp.abs(value).reshape(-1, *meshes.shape), axis=0)
            return meshes.shared(own) if keeps_zeros else meshes.attainable(own)

        each = itertools.cycle(self.meshes)
        return [jax.lax.stop_gradient(size(*pair)) for pair in zip(state, each)]

    def begin(self, field: Slope, phase: Array, state: Any) -> Point:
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
        return self.solver.step(field, start, size, self.sizes_of)


def choose_method(
    solver: Any, rtol: Any, atol: Any, steps: Any, max_steps: Any, typical: float
) -> Method:
    """Check the user's choices and fill in the rest. `typical` is the size of the state."""
    name, order, chosen, described = "Tsit5", 5, TSITOURAS, None
    if solver is not None:
        # diffrax takes over a second to import, which the default solver need not wait for.
        from jaxpop.integrate import foreign

        solver, order = foreign.checked(solver)
        name, described = type(solver).__name__, foreign.described(solver)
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
    max_steps, may_loosen = whole_number("max_steps", max_steps), is_default and not steps
    settings = fingerprint(described, None if is_default else rtol, atol, steps, max_steps)
    return Method(name, chosen, order, rtol, may_loosen, atol, steps, max_steps, typical, settings)
