"""Event location: ending a step where a switching function meets a bound, and what changes there.

Nothing here is differentiated. An event's time does depend on the state and the parameters, and
`saltation` alone accounts for that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.filippov import FilippovSystem, Regime
from jaxpop.integrate.stepper import SolutionPoint, State

#: In event tolerances. A trigger that fires again this soon is taken to fire without end.
_ZENO_INTERVAL = 100
#: In event tolerances. A step that ends this near to a switch has reached it.
_REACH = 2


def event_tolerance() -> float:
    """Return the share of a season within which an event is located."""
    return max(1e-9, 4 * float(jnp.finfo(jnp.result_type(float)).eps))


class Margins(NamedTuple):
    """For each mode, the distance from its switching function to each bound, and its rate."""

    below: Array
    above: Array
    rate: Array

    def time_to_event(self) -> Array:
        """Extrapolate linearly to the first bound. The result is at least the event tolerance."""
        times = jnp.where(self.rate > 0, self.above, self.below) / jnp.abs(self.rate)
        return jnp.maximum(jnp.min(jnp.where(jnp.isnan(times), jnp.inf, times)), event_tolerance())


class Transition(NamedTuple):
    """What changes at one event."""

    before: Regime
    after: Regime
    #: For each mode, 1 or −1 where its switching function has reached its upper or lower bound.
    reached: Array
    #: For each trigger, whether it fires.
    fired: Array
    #: The variables after the resets.
    reset_state: State
    #: For each mode, the rate of its switching function before the event.
    rates: Array
    #: The integration ends here, so the state is wanted at the event and not at a fixed phase.
    is_terminal: Array | bool = False


def first_regime(system: FilippovSystem, first: Array, last: Array, state: State) -> Regime:
    """Return the regime to start a span in, such that a date on its start is crossed just once.

    A switch at the span's end is always crossed. If the same one lies on the start too, they are
    one date of a calendar that repeats, and the span begins after it. A date on the start alone
    is still to be crossed, so that its derivative is that of a date just within the span.
    """
    regime, is_date = system.initial_regime(first, state), system.field.is_time_event
    is_date[[mode for mode in system.trigger_modes if mode is not None]] = False
    if not is_date.any():
        return regime
    reach = _REACH * event_tolerance()
    phases = jnp.stack([first - reach, first + reach, last - 2 * reach, last + 2 * reach])
    modes = lax.map(lambda phase: system.initial_regime(phase, state).modes, phases)
    # Before the first row of a table there may be no row at all.
    bounds = system.switching_values(first, state, modes[0])
    is_comparison = jnp.isinf(bounds.low) | jnp.isinf(bounds.high)
    dates = jnp.where(is_comparison & (modes[2] == modes[3]), modes[0], modes[1])
    return regime._replace(modes=jnp.where(is_date, dates, regime.modes))


def margins_at(system: FilippovSystem, point: SolutionPoint, regime: Regime) -> Margins:
    """Return the margins at a point. Those of a switch that the state slides along are infinite."""
    point = lax.stop_gradient(point)
    values, rates = system.values_and_rates(point.phase, point.state, point.slope, regime.modes)
    distances = (values.value - values.low, values.high - values.value)
    below, above = (jnp.where(regime.sliding != 0, jnp.inf, each) for each in distances)
    return lax.stop_gradient(Margins(below, above, rates))


def locate_event(start: Margins, end: Margins, size: Array) -> tuple[Array, Array]:
    """Return the bounds that a step reached, as in a `Transition`, and a size to retry it with.

    That size is infinite unless the step overshot a bound. It is Newton's estimate of the root,
    or half the step if that estimate lies outside it.
    """
    tolerance = _REACH * event_tolerance()
    ahead = tolerance * end.rate
    # A mode that has just changed may start a little outside, but then it heads inward.
    rises = (end.above < ahead) & ((start.above > 0) | (end.rate > 0))
    falls = (end.below < -ahead) & ((start.below > 0) | (end.rate < 0))
    overshoot = jnp.where(rises, -end.above, end.below) / end.rate
    root = jnp.where((overshoot > 0) & (overshoot < size), size - overshoot, size / 2)
    is_late = (rises | falls) & ~(jnp.abs(overshoot) <= tolerance) & (size > tolerance)
    return 1.0 * rises - falls, jnp.min(jnp.where(is_late, root, jnp.inf))


def transition_at(
    system: FilippovSystem,
    point: SolutionPoint,
    regime: Regime,
    reached: Array,
    rates: Array,
    suppress_triggers: Array,
) -> Transition:
    """Return the regime beyond the bounds that were reached, and the triggers that fire."""
    phase, state = lax.stop_gradient((point.phase, point.state[: system.variable_count]))
    slack = jnp.where(regime.sliding != 0, jnp.inf, 4 * event_tolerance() * jnp.abs(rates))
    modes = system.modes(phase, state, regime.modes + reached, slack)
    # A trigger's `when` may also jump across zero, at another switch.
    has_risen, guards = modes > regime.modes, system.trigger_modes
    fired = ~suppress_triggers & jnp.array([k is not None and has_risen[k] for k in guards], bool)
    if system.resets:
        is_armed = jnp.array([k is not None and regime.modes[k] == 0 for k in guards], bool)
        state = lax.stop_gradient(system.apply_resets(phase, state, fired, is_armed))
        # A reset ends any sliding, and frees that switch's mode.
        slack = jnp.where(fired.any() & jnp.isinf(slack), 0, slack)
        modes = system.modes(phase, state, modes, slack)
    sliding = jnp.where(fired.any(), 0, regime.sliding)
    if system.field.can_slide.any():
        # Sliding begins if the field of the new side points back at the switch.
        way_back = jnp.where(system.field.can_slide & ~fired.any(), -reached, 0)
        normal_velocity, _ = system.both_sides(phase, state, Regime(modes, way_back))[1]
        sliding = jnp.where(normal_velocity < 0, way_back, sliding)
    return Transition(regime, Regime(modes, sliding), reached, fired, state, rates)


def newton_correction(gap: Array, rate: Array, is_valid: Array) -> Array:
    """Return the time that Newton's method takes off to close a gap, or 0 where it is not valid."""
    # The inner `where` keeps a rate of zero from making the derivatives NaN.
    return jnp.where(is_valid, gap / jnp.where(is_valid, rate, 1), 0)


def is_zeno(fired: Array, time_since_firing: Array) -> Array:
    """Return whether a trigger seems to fire infinitely often in a finite time."""
    return jnp.any(fired & (time_since_firing < _ZENO_INTERVAL * event_tolerance()))
