"""A one-step method with its tolerances and limits."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.integrate.diagonally_implicit import DiagonallyImplicit
from jaxpop.integrate.runge_kutta import TSITOURAS, ButcherTableau
from jaxpop.integrate.stepper import RightHandSide, SolutionPoint, State, Stepper
from jaxpop.jaxprs.fingerprint import fingerprint
from jaxpop.state.scales import Meshes

if TYPE_CHECKING:
    from diffrax import AbstractSolver

_RTOL = 1e-8
#: Low orders would need millions of steps for `_RTOL`.
_RTOL_BY_ORDER = {1: 1e-5, 2: 1e-6, 3: 1e-7}
#: Fixed steps are held to this by the sum of their error estimates, which is mostly far too high.
_RTOL_OF_FIXED_STEPS = 1e-3
#: Orders 9 to 11 are about as fast as each other. Above them a step's code outgrows the caches.
_TAYLOR_ORDER = 10
#: A series costs the square of its order for each product, and is no quicker beyond these.
_MOST_CONVOLUTIONS, _MOST_EXPANDED_ENTRIES = 12, 8


@dataclass(frozen=True)
class Method:
    name: str
    stepper: Stepper
    order: int
    #: The relative tolerance, unless `loose_rtol` relaxes it.
    strict_rtol: float
    #: The user left the tolerance to us, so `loose_rtol` applies.
    may_loosen: bool
    atol: float
    #: The number of fixed steps in a season; None for adaptive steps.
    steps: int | None
    max_steps: int
    #: The largest entry of the model's default start.
    typical_size: float
    #: A fingerprint of the user's choices, as they were given.
    identity: str
    #: A relative tolerance that will do for the work in hand. It may be traced.
    loose_rtol: Array | float | None = None
    #: Loop over the stages of an explicit step, in place of unrolling them.
    is_compact: bool = False
    #: Only one tangent of the state will be asked for, so the step sizes may depend on it.
    has_one_tangent: bool = False
    #: Only forward derivatives will be asked for, so the steps may suit each tangent of any order.
    controls_tangents: bool = False
    #: No derivative beyond the first will be asked for.
    is_linearised: bool = False
    #: Steps may be by a Taylor series, where that suits the field.
    may_expand: bool = True
    #: If not zero, steps are by a Taylor series of this order, and not by the `stepper`.
    taylor_order: int = 0
    #: Means are integrated as variables, so that their derivatives are as right as the state's.
    has_quadrature: bool = False
    #: Steps end at kinks in the state too. A second derivative needs the moment of each.
    locates_kinks: bool = False
    #: For each variable, the entries that share a size.
    meshes: tuple[Meshes, ...] = ()

    @property
    def rtol(self) -> Array | float:
        if self.may_loosen and self.loose_rtol is not None:
            return jnp.maximum(self.strict_rtol, self.loose_rtol)
        return self.strict_rtol

    @property
    def is_loose(self) -> bool:
        return self.may_loosen and self.loose_rtol is not None

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.stepper, ButcherTableau)

    @property
    def is_default(self) -> bool:
        """Whether the user chose neither a solver nor its steps. A pickle has its own tableau."""
        return self.is_explicit and self.stepper == TSITOURAS and not self.steps

    def suited_to(self, convolutions: float, size: int) -> "Method":
        """Return the method for a field whose series is so long, on a state of this size."""
        is_ours_to_choose = self.may_expand and self.is_default
        # A series takes longer to compile, and so does each further derivative of it.
        is_much_used = self.is_linearised and not self.is_compact
        is_short = convolutions <= _MOST_CONVOLUTIONS and size <= _MOST_EXPANDED_ENTRIES
        if is_ours_to_choose and is_much_used and is_short:
            return dataclasses.replace(self, taylor_order=_TAYLOR_ORDER)
        return self

    def with_variable(self, shape: tuple[int, ...]) -> "Method":
        """Return the method for a state with one more variable, whose entries are no mesh."""
        stepper = self.stepper
        if isinstance(stepper, DiagonallyImplicit):
            stepper = stepper._replace(variable_count=stepper.variable_count + 1)
        return dataclasses.replace(self, stepper=stepper, meshes=(*self.meshes, Meshes(shape)))

    def sizes_of(self, state: Sequence[Array], keeps_zeros: bool = False) -> list[Array]:
        """Return the magnitudes to which tolerances are relative, for variables and tangents.

        An array has one size if it is one mesh, and otherwise a size for each entry. An entry
        that others feed has a least size, unless `keeps_zeros`.
        """

        def size(value: Array, meshes: Meshes) -> Array:
            if meshes.is_whole:
                return jnp.max(jnp.abs(value))
            entries = jnp.max(jnp.abs(value).reshape(-1, *meshes.shape), axis=0)
            return meshes.shared(entries) if keeps_zeros else meshes.attainable(entries)

        pairs = zip(state, itertools.cycle(self.meshes))
        return [jax.lax.stop_gradient(size(value, meshes)) for value, meshes in pairs]

    def init(self, rhs: RightHandSide, phase: Array, state: State) -> SolutionPoint:
        solver_state = self.stepper.init(rhs, phase, state)
        return SolutionPoint(phase, state, rhs(phase, state), solver_state)

    def step(
        self, rhs: RightHandSide, start: SolutionPoint, size: Array
    ) -> tuple[SolutionPoint, State]:
        """Return the next point and an estimate of its local error."""

        def step(start: SolutionPoint, size: Array) -> tuple[SolutionPoint, State | None]:
            return self.stepper.step(rhs, start, size, self.is_compact, self.sizes_of)

        end, embedded_error = step(start, size)
        if embedded_error is not None:
            return end, embedded_error
        # Step doubling: compare with two steps of half the size.
        half = step(start, size / 2)[0]
        fine = step(half, size / 2)[0]
        return end, jax.tree.map(lambda a, b: 2 * (a - b), end.state, fine.state)


def choose_method(
    solver: "AbstractSolver | None",
    rtol: float | None,
    atol: float | None,
    steps: int | None,
    max_steps: int,
    typical_size: float,
    season_variables: int | None,
) -> Method:
    """Check the user's choices and fill in the rest. A flow has no `season_variables` to count."""
    name, order, solver_identity = "Tsit5", 5, None
    stepper: Stepper = TSITOURAS
    if solver is not None:
        # diffrax takes over a second to import, which the default solver need not wait for.
        from jaxpop.integrate import diffrax_solvers

        solver, order = diffrax_solvers.check_solver(solver)
        name, solver_identity = type(solver).__name__, diffrax_solvers.identity_of(solver)
    if steps is not None:
        steps = whole_number("steps", steps)
    is_default = rtol is None
    if is_default:
        rtol = _RTOL_OF_FIXED_STEPS if steps else _RTOL_BY_ORDER.get(order, _RTOL)
    rtol, atol = finite_number("rtol", rtol), finite_number("atol", 0 if atol is None else atol)
    if not 1e-15 <= rtol < 1 or atol < 0:
        raise ValueError(f"rtol must be from 1e-15 to 1 and atol not negative, not {rtol}, {atol}")
    if solver is not None:
        # With fixed steps, a root found no better than the step's own error would add noise.
        newton_rtol = min(rtol, 1e-10) if steps else rtol
        stepper = diffrax_solvers.as_stepper(
            solver, newton_rtol, atol, typical_size, season_variables
        )
    max_steps = whole_number("max_steps", max_steps)
    return Method(
        name=name,
        stepper=stepper,
        order=order,
        strict_rtol=rtol,
        may_loosen=is_default and not steps,
        atol=atol,
        steps=steps,
        max_steps=max_steps,
        typical_size=typical_size,
        identity=fingerprint(solver_identity, None if is_default else rtol, atol, steps, max_steps),
    )
