"""Step-size controllers. They see a step's error as a norm, scaled so that 1 is the tolerance."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxpop.floats import rough_log
from jaxpop.integrate.taylor import GROWTH

_SAFETY_FACTOR = 0.9
#: The weight of the previous error in PI control (Hairer and Wanner II, section IV.2). It stops
#: the step size from oscillating at the limit of stability.
_BETA = 0.04
#: An error this large suggests a kink in the field. Embedded estimates are far too low there, so
#: they are multiplied by the same factor until the kink is passed.
_KINK_FACTOR = 30.0
#: A Taylor step that errs by less than this needs only to be a little shorter.
_NEAR_MISS = 10.0


class ErrorHistory(NamedTuple):
    """The errors of the accepted steps. Each controller keeps one field, and leaves one None."""

    log_of_last: Array | None = None
    total: Array | None = None


class ControllerState(NamedTuple):
    #: The next adaptive step size. Whatever the controller, 0 ends the integration as a failure.
    step_size: Array
    errors: ErrorHistory
    #: The phase up to which a kink is suspected.
    kink_until: Array


class StepSizeController(Protocol):
    def init(self, step_size: Array) -> ControllerState: ...

    def propose(self, control: ControllerState, phase: Array) -> Array:
        """Return the size of the step to try from this phase."""

    def update(
        self, control: ControllerState, phase: Array, size: Array, error: Array
    ) -> tuple[ControllerState, Array]:
        """Return the state after a step of this size from this phase, and whether to accept it."""

    def is_inaccurate(self, control: ControllerState) -> Array | bool:
        """Return whether the accepted steps, taken together, have missed the tolerance."""


class PIController(NamedTuple):
    order: int
    first_phase: Array
    max_step: float
    #: Whether steps are also cut short to end on switches.
    has_switches: bool

    def init(self, step_size: Array) -> ControllerState:
        return ControllerState(step_size, ErrorHistory(log_of_last=jnp.zeros(())), jnp.zeros(()))

    def propose(self, control: ControllerState, phase: Array) -> Array:
        return control.step_size

    def update(
        self, control: ControllerState, phase: Array, size: Array, error: Array
    ) -> tuple[ControllerState, Array]:
        proposed, errors, kink_until = control
        assert errors.log_of_last is not None
        is_kink = (error > _KINK_FACTOR) & (phase > self.first_phase)
        error = jnp.where(phase < kink_until, _KINK_FACTOR * error, error)
        kink_until = jnp.where(is_kink & (phase + size > kink_until), phase + size, kink_until)

        log_error = rough_log(jnp.where(error < 1e10, jnp.maximum(error, 1e-10), 1e10))
        alpha = 1 / max(self.order, 2) - 0.75 * _BETA
        log_factor = _BETA * errors.log_of_last - alpha * log_error
        # (1 + x/8)⁸ is a cheap exp(x).
        next_size = size * _SAFETY_FACTOR * (1 + jnp.clip(log_factor, -1.4, 1.9) / 8) ** 8
        if self.has_switches:  # A step that was cut short says little about the next.
            next_size = jnp.where((size < proposed) & (error < 0.1), proposed, next_size)
        next_size = jnp.minimum(next_size, self.max_step)
        return ControllerState(next_size, ErrorHistory(log_error), kink_until), error <= 1

    def is_inaccurate(self, control: ControllerState) -> bool:
        return False


class TaylorController(NamedTuple):
    """Proposes only the longest step, since a series chooses its own size within that."""

    max_step: float

    def init(self, step_size: Array) -> ControllerState:
        longest = jnp.minimum(GROWTH**2 * step_size, self.max_step)
        return ControllerState(longest, ErrorHistory(), jnp.zeros(()))

    def propose(self, control: ControllerState, phase: Array) -> Array:
        return control.step_size

    def update(
        self, control: ControllerState, phase: Array, size: Array, error: Array
    ) -> tuple[ControllerState, Array]:
        shrinkage = jnp.where(error < _NEAR_MISS, 0.75, 0.25)
        longest = jnp.where(error <= 1, jnp.minimum(GROWTH * size, self.max_step), size * shrinkage)
        return control._replace(step_size=longest), error <= 1

    def is_inaccurate(self, control: ControllerState) -> bool:
        return False


class FixedSteps(NamedTuple):
    """Steps along a uniform grid, accepts every step, and holds their summed errors to 1."""

    first_phase: Array
    last_phase: Array
    step_count: Array

    def init(self, step_size: Array) -> ControllerState:
        return ControllerState(step_size, ErrorHistory(total=jnp.zeros(())), jnp.zeros(()))

    def propose(self, control: ControllerState, phase: Array) -> Array:
        """Return the way to the next grid point: the last step may have ended on a switch."""
        first = self.first_phase
        width = (self.last_phase - first) / self.step_count
        return width * (jnp.floor((phase - first) / width + 1e-3) + 1) + first - phase

    def update(
        self, control: ControllerState, phase: Array, size: Array, error: Array
    ) -> tuple[ControllerState, Array]:
        control = self.add_error(control, error)
        return control._replace(step_size=control.step_size * (error < jnp.inf)), jnp.array(True)

    def add_error(self, control: ControllerState, error: Array) -> ControllerState:
        assert control.errors.total is not None
        return control._replace(errors=ErrorHistory(total=control.errors.total + error))

    def is_inaccurate(self, control: ControllerState) -> Array:
        assert control.errors.total is not None
        return ~(control.errors.total <= 1)
