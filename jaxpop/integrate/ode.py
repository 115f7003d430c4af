"""All that the integrator needs to know of a differential equation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array, lax

from jaxpop.integrate.approximations import APPROXIMATIONS, SHARED_RECIPROCAL
from jaxpop.integrate.events import Transition
from jaxpop.integrate.field import Field, FieldArgs
from jaxpop.integrate.filippov import FilippovSystem, Regime, Reset
from jaxpop.integrate.method import Method
from jaxpop.integrate.pulses import StepLimit, step_limit
from jaxpop.integrate.saltation import DiscontinuityMap
from jaxpop.integrate.stepper import SolutionPoint, State

#: `slope(phase, state, regime)`. A smooth field has no regime.
RegimeSlope = Callable[[Array, State, Regime | None], State]


class HybridODE(NamedTuple):
    """A state that flows between events and jumps at them. It may include tangents."""

    slope: RegimeSlope
    #: `jump(phase, state, transition)` returns the state after an event.
    jump: Callable[[Array, State, Transition], State]
    #: Locates the events. None for a smooth field.
    filippov: FilippovSystem | None
    #: Samples the forcing, if it may have narrow pulses.
    make_step_limit: Callable[[], StepLimit] | None
    #: Returns the state with its tangents projected, after each step.
    project: Callable[[SolutionPoint], State] | None = None


def hybrid_ode(
    field: Field, method: Method, resets: Sequence[Reset], typical_state: State, args: FieldArgs
) -> HybridODE:
    """Return the ODE of a field for these arguments. Pulses are looked for at `typical_state`."""
    substitutes = APPROXIMATIONS if method.is_loose else {}
    if method.taylor_order:  # An `Expansion` makes the other approximations itself.
        substitutes = SHARED_RECIPROCAL
    filippov = FilippovSystem(field, args, resets, len(typical_state), substitutes)

    def slope(phase: Array, state: State, regime: Regime | None) -> State:
        if regime is None:
            return field.slope(phase, state, args, substitutes=substitutes)
        return filippov.slope(phase, state, regime)

    def make_step_limit() -> StepLimit:
        return step_limit(lambda at: field.forcing(at, typical_state, lax.stop_gradient(args)))

    return HybridODE(
        slope,
        DiscontinuityMap(filippov, method.is_linearised).apply,
        filippov if field.mode_count else None,
        make_step_limit if field.may_pulse else None,
    )
