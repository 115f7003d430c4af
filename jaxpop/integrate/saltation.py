"""The discontinuity mapping at an event, whose Jacobian is the saltation matrix.

A step ends at a phase that has no derivative, though a perturbed orbit meets the switch earlier or
later. So the state is flowed to the exact event, reset, and flowed back in the new regime. That
hardly changes it, but gives it the right derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.integrate.events import Transition, event_tolerance, newton_correction
from jaxpop.integrate.filippov import FilippovSystem, Regime, first_where
from jaxpop.integrate.runge_kutta import short_step
from jaxpop.integrate.stepper import SolutionPoint, State

#: A switching function's rate that falls to this share of itself is only rounding.
_NEGLIGIBLE_RATE = 1e-6


class _PartlyCrossed(NamedTuple):
    #: For each mode, whether it has yet to change.
    is_pending: Array
    #: The time from the end of the step to the switch that was crossed last.
    delay: Array
    state: State
    regime: Regime


class DiscontinuityMap(NamedTuple):
    system: FilippovSystem
    #: Only first derivatives need be right, so the short flows are Euler steps.
    is_linearised: bool

    def apply(self, phase: Array, state: State, transition: Transition) -> State:
        """Return the state at the same phase, had each switch come at exactly its own time.

        Simultaneous switches are crossed one by one, since a perturbation may part them.
        """
        system = self.system
        before, after, reached, fired, _, rates, is_terminal = transition
        has_several_modes = len(reached) > 1
        if has_several_modes:
            gaps = system.switching_values(phase, state, before.modes).gaps(reached)
        guards = [-1 if k is None else k for k in system.trigger_modes]
        is_guard = np.equal.outer(guards, range(len(reached)))  # (triggers, modes)
        is_involved = (reached != 0) | jnp.any(fired[:, None] & is_guard, axis=0)
        # A reset may set off the triggers that were below their levels, and are not due anyway.
        is_armed = jnp.any(is_guard & (before.modes == 0), axis=1) & ~fired

        def cross_next(now: _PartlyCrossed) -> _PartlyCrossed:
            is_next = now.is_pending & (jnp.cumsum(now.is_pending) == 1)
            is_pending, time = now.is_pending & ~is_next, phase + now.delay
            delay, is_met = self._time_to(time, now.state, now.regime, reached * is_next, rates)
            if has_several_modes:
                # An earlier switch may have stopped the motion to this one, or jumped away from
                # it. Then the time is the one predicted before any was crossed.
                is_predicted = is_next & (reached != 0) & _is_transversal(gaps, rates)
                predicted = -first_where(is_predicted, gaps / jnp.where(is_predicted, rates, 1))
                delay = jnp.where(is_predicted.any() & ~is_met, predicted - now.delay, delay)
            state = self._flow(time, now.state, now.regime, delay).state
            due = fired & jnp.any(is_guard & is_next, axis=1)
            state = system.apply_resets(time + delay, state, due, is_armed & ~is_pending.any())
            regime = Regime(*(jnp.where(is_next, new, old) for new, old in zip(after, now.regime)))
            if has_several_modes:
                # A mode may also follow from another, as `x % 1 < 0.5` does from the remainder's.
                slack = jnp.where(is_involved | (after.modes == before.modes), jnp.inf, 0)
                point = lax.stop_gradient((time + delay, state))
                regime = regime._replace(modes=system.modes(*point, regime.modes, slack))
            return _PartlyCrossed(is_pending, now.delay + delay, state, regime)

        start = _PartlyCrossed(is_involved, jnp.zeros(()), state, before)
        if has_several_modes:
            end = lax.while_loop(lambda now: now.is_pending.any(), cross_next, start)
        else:
            end = cross_next(start)
        way_back = -jnp.where(is_terminal, 0, end.delay)
        return self._flow(phase + end.delay, end.state, after, way_back).state

    def _time_to(
        self, phase: Array, state: State, regime: Regime, bound: Array, initial_rates: Array
    ) -> tuple[Array, Array]:
        """Return the time to the one bound that is marked ±1, and whether the flow meets it."""
        least_rate = _NEGLIGIBLE_RATE * jnp.abs(first_where(bound != 0, initial_rates))

        def newton_step(_: int, estimate: tuple[Array, Array]) -> tuple[Array, Array]:
            delay = estimate[0]
            at = self._flow(phase, state, regime, delay)
            values, rates = self.system.values_and_rates(at.phase, at.state, at.slope, regime.modes)
            gap, rate = (first_where(bound != 0, each) for each in (values.gaps(bound), rates))
            is_met = _is_transversal(gap, rate) & (jnp.abs(rate) > least_rate)
            return delay - newton_correction(gap, rate, is_met), is_met

        # Each of Newton's steps doubles the number of right derivatives.
        start = jnp.zeros(()), jnp.zeros((), bool)
        if self.is_linearised:
            return newton_step(0, start)
        return lax.fori_loop(0, 2, newton_step, start)

    def _flow(self, phase: Array, state: State, regime: Regime, time: Array) -> SolutionPoint:
        """Follow one regime for a time of the order of the event tolerance."""

        def rhs(phase: Array, state: State) -> State:
            return self.system.slope(phase, state, regime)

        slope = rhs(phase, state)
        if not self.is_linearised:
            return short_step(rhs, SolutionPoint(phase, state, slope), time)
        return SolutionPoint(phase + time, tuple(x + time * f for x, f in zip(state, slope)), slope)


def _is_transversal(gap: Array, rate: Array) -> Array:
    """Return whether a bound is about to be crossed, or just has been, and is not only grazed."""
    return jnp.abs(gap) < 100 * event_tolerance() * jnp.abs(rate)
