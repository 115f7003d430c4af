"""Ending steps on a field's switches, crossing them, sliding along them, and firing triggers.

Steps are chosen without derivatives. A switch's moment does depend on the state and the parameters,
and `Switching.cross` alone accounts for that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.integrate.explicit import THIRD_ORDER, Point, explicit_step
from jaxpop.integrate.field import Field, Given, State
from jaxpop.integrate.method import Method

#: In moments. A trigger that fires again this soon is taken to fire without end.
_ENDLESS = 100
#: A rate that falls to this share of itself is rounding.
_STOPPED = 1e-6


class Regime(NamedTuple):
    modes: Array
    #: While the state slides along a switch, the change of modes that gives its other side.
    across: Array


class Passage(NamedTuple):
    """What changes at one moment."""

    before: Regime
    after: Regime
    #: For each mode, 1 or −1 where its value has reached its upper or its lower bound.
    reached: Array
    #: For each trigger, whether it fires.
    fired: Array
    #: The variables after the impulses.
    landed: State
    #: For each mode, the rate of its value before the moment.
    rates: Array
    #: The state is wanted at the switch's own moment, and not at a fixed phase.
    is_last: Array | bool = False


class _Crossing(NamedTuple):
    """The way through switches that come at one moment."""

    #: For each mode, whether it has yet to change.
    is_ahead: Array
    delay: Array
    state: State
    regime: Regime


class Reading(NamedTuple):
    """For each mode: the room between its value and each bound, and that value's rate."""

    below: Array
    above: Array
    rate: Array

    @property
    def reach(self) -> Array:
        """When the first bound is met, at these rates; at least a moment from now."""
        times = jnp.where(self.rate > 0, self.above, self.below) / jnp.abs(self.rate)
        return jnp.maximum(jnp.min(jnp.where(jnp.isnan(times), jnp.inf, times)), moment())


def moment() -> float:
    """The share of a season within which a switch is located."""
    return max(1e-9, 4 * float(jnp.finfo(jnp.result_type(float)).eps))


class Switching(NamedTuple):
    """Its methods take states with perturbations after the variables, and ignore those."""

    field: Field
    given: Given
    method: Method
    #: What each trigger does. The field's first flags say when.
    impulses: Sequence[Callable[[State, Given], State]]
    variables: int

    def begin(self, phase: Array, state: State) -> Regime:
        modes = self.field.modes(phase, *self._at(state))
        return Regime(modes, jnp.zeros_like(modes))

    def slope(self, phase: Array, state: State, regime: Regime) -> State:
        def own() -> State:
            return self._slope(phase, state, regime.modes)

        def sliding() -> State:
            # Filippov's mixture of the two sides, which keeps the state on the switch.
            slopes, (inward, outward) = self._sides(phase, state, regime)
            is_held = (inward < 0) & (outward > 0)
            share = jnp.where(is_held, inward / jnp.where(is_held, inward - outward, 1), inward < 0)
            return tuple(side[0] + share * (side[1] - side[0]) for side in slopes)

        return lax.cond(regime.across.any(), sliding, own) if self.field.can_slide.any() else own()

    def read(self, point: Point, regime: Regime) -> Reading:
        point = lax.stop_gradient(point)
        gauge, rates = self._gauge(point.phase, point.state, point.slope, regime.modes)
        room = (gauge.value - gauge.low, gauge.high - gauge.value)
        below, above = (jnp.where(regime.across != 0, jnp.inf, each) for each in room)
        return lax.stop_gradient(Reading(below, above, rates.value))

    def reached(self, start: Reading, end: Reading, size: Array) -> tuple[Array, Array]:
        """Which bounds a step has reached; and a better size for it, if it went too far."""
        ahead = 2 * moment() * end.rate
        # A mode that has just changed may start a little outside, but then it heads inward.
        rises = (end.above < ahead) & ((start.above > 0) | (end.rate > 0))
        falls = (end.below < -ahead) & ((start.below > 0) | (end.rate < 0))
        excess = jnp.where(rises, -end.above, end.below) / end.rate
        root = jnp.where((excess > 0) & (excess < size), size - excess, size / 2)
        is_late = (rises | falls) & ~(jnp.abs(excess) <= 2 * moment()) & (size > 2 * moment())
        return 1.0 * rises - falls, jnp.min(jnp.where(is_late, root, jnp.inf))

    def passage(
        self, point: Point, regime: Regime, end: Reading, reached: Array, is_muted: Array
    ) -> Passage:
        """The regime beyond the bounds that were reached."""
        phase, state = lax.stop_gradient((point.phase, point.state[: self.variables]))
        slack = jnp.where(regime.across != 0, jnp.inf, 4 * moment() * jnp.abs(end.rate))
        held, places = regime.modes + reached, self.field.flags[: len(self.impulses)]
        modes = self.field.modes(phase, *self._at(state), held=held, slack=slack)
        # A trigger's `when` may also jump across zero, at another switch.
        risen = modes > regime.modes
        fired = ~is_muted & jnp.array([k is not None and risen[k] for k in places], bool)
        if self.impulses:
            is_armed = jnp.array([k is not None and regime.modes[k] == 0 for k in places], bool)
            state = lax.stop_gradient(self._after_impulses(phase, state, fired, is_armed))
            slack = jnp.where(fired.any() & jnp.isinf(slack), 0, slack)
            modes = self.field.modes(phase, *self._at(state), held=modes, slack=slack)
        after = Regime(modes, jnp.where(fired.any(), 0, regime.across))
        if self.field.can_slide.any():
            across = jnp.where(self.field.can_slide & ~fired.any(), -reached, 0)
            inward, _ = self._sides(phase, state, Regime(modes, across))[1]
            after = after._replace(across=jnp.where(inward < 0, across, after.across))
        return Passage(regime, after, reached, fired, state, end.rate)

    def released(self, point: Point, regime: Regime) -> Regime:
        """The regime of one side, once the other no longer pushes the state back."""

        def judged() -> Regime:
            inward, outward = self._sides(*lax.stop_gradient(point[:2]), regime)[1]
            modes = regime.modes + jnp.where((inward < 0) & (outward <= 0), regime.across, 0)
            return Regime(modes, jnp.where((inward < 0) & (outward > 0), regime.across, 0))

        return (
            lax.cond(regime.across.any(), judged, lambda: regime)
            if self.field.can_slide.any()
            else regime
        )

    def is_endless(self, fired: Array, since: Array) -> Array:
        return jnp.any(fired & (since < _ENDLESS * moment()))

    def cross(self, phase: Array, state: State, passage: Passage) -> State:
        """Return the state at the same phase, had each switch come at exactly its own moment.

        That is at most two moments away, so the state hardly changes, but its derivatives do.
        Switches that come together are crossed one by one, since a perturbation may part them.
        """
        before, after, reached, fired, _, rates, is_last = passage
        is_several = len(reached) > 1
        if is_several:
            gaps = self.field.gauge(phase, *self._at(state), modes=before.modes).beyond(reached)
        places = self.field.flags[: len(self.impulses)]
        # For each trigger, which mode is its flag.
        flags = np.equal.outer([-1 if k is None else k for k in places], range(len(reached)))
        is_involved = (reached != 0) | jnp.any(fired[:, None] & flags, axis=0)
        # An impulse may set off the triggers that were below their levels, and are not due anyway.
        is_armed = jnp.any(flags & (before.modes == 0), axis=1) & ~fired

        def cross_first(now: _Crossing) -> _Crossing:
            is_own = now.is_ahead & (jnp.cumsum(now.is_ahead) == 1)
            is_ahead, time = now.is_ahead & ~is_own, phase + now.delay
            delay, is_met = self._delay(time, now.state, now.regime, reached * is_own, rates)
            if is_several:
                # An earlier switch may have stopped the motion to this one, or jumped away from it.
                is_foreseen = is_own & (reached != 0) & _is_near(gaps, rates)
                foreseen = -_first(is_foreseen, gaps / jnp.where(is_foreseen, rates, 1))
                delay = jnp.where(is_foreseen.any() & ~is_met, foreseen - now.delay, delay)
            there = self._flow(time, now.state, now.regime, delay).state
            due = fired & jnp.any(flags & is_own, axis=1)
            there = self._after_impulses(time + delay, there, due, is_armed & ~is_ahead.any())
            regime = Regime(*(jnp.where(is_own, *sides) for sides in zip(after, now.regime)))
            if is_several:
                # A mode may also follow from another, as `x % 1 < 0.5` does from the remainder's.
                slack = jnp.where(is_involved | (after.modes == before.modes), jnp.inf, 0)
                point = lax.stop_gradient((time + delay, *self._at(there)))
                modes = self.field.modes(*point, held=regime.modes, slack=slack)
                regime = regime._replace(modes=modes)
            return _Crossing(is_ahead, now.delay + delay, there, regime)

        start = _Crossing(is_involved, jnp.zeros(()), state, before)
        if is_several:
            end = lax.while_loop(lambda now: now.is_ahead.any(), cross_first, start)
        else:
            end = cross_first(start)
        back = -jnp.where(is_last, 0, end.delay)
        return self._flow(phase + end.delay, end.state, after, back).state

    def _delay(
        self, phase: Array, state: State, regime: Regime, reached: Array, first_rates: Array
    ) -> tuple[Array, Array]:
        """Return the time to the one bound that is marked, and whether the motion meets it."""
        least_rate = _STOPPED * jnp.abs(_first(reached != 0, first_rates))

        def nearer(_: int, found: tuple[Array, Array]) -> tuple[Array, Array]:
            there = self._flow(phase, state, regime, delay := found[0])
            gauge, rates = self._gauge(*there[:3], regime.modes)
            gap, rate = (_first(reached != 0, v) for v in (gauge.beyond(reached), rates.value))
            is_met = _is_near(gap, rate) & (jnp.abs(rate) > least_rate)
            return delay - jnp.where(is_met, gap / jnp.where(is_met, rate, 1), 0), is_met

        # Each of Newton's steps doubles the number of right derivatives.
        start = jnp.zeros(()), jnp.zeros((), bool)
        return nearer(0, start) if self.method.is_linearised else lax.fori_loop(0, 2, nearer, start)

    def _flow(self, phase: Array, state: State, regime: Regime, time: Array) -> Point:
        slope = functools.partial(self.slope, regime=regime)
        start = Point(phase, state, slope(phase, state))
        if self.method.is_linearised:
            return Point(
                phase + time, tuple(x + time * v for x, v in zip(state, start.slope)), start.slope
            )
        return explicit_step(THIRD_ORDER, slope, start, time, is_compact=True)[0]

    def _after_impulses(self, phase: Array, state: State, fired: Array, is_armed: Array) -> State:
        places = self.field.flags[: len(self.impulses)]

        def wave(_: int, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, due, is_armed = carry
            for fires, impulse in zip(due, self.impulses):
                state = jax.tree.map(
                    functools.partial(jnp.where, fires), impulse(state, self.given), state
                )
            raised = jnp.array(self.field.raised(phase, state, self.given)[: len(places)], bool)
            return state, raised & is_armed & ~due, is_armed & ~due

        return lax.fori_loop(0, len(places), wave, (state, fired, is_armed))[0] if places else state

    def _sides(self, phase: Array, state: State, regime: Regime) -> tuple[State, Array]:
        """The slope on each side of a switch, and how fast each moves into the regime's own."""

        def side(_: None, share: Array) -> tuple[None, tuple[State, Array]]:
            slope = self._slope(phase, state, regime.modes + share * regime.across)
            rates = self._gauge(phase, state, slope, regime.modes)[1].value
            return None, (slope, -_first(regime.across != 0, regime.across * rates))

        return lax.scan(side, None, jnp.array([0.0, 1.0]))[1]

    def _slope(self, phase: Array, state: State, modes: Array) -> State:
        point, is_rough = (phase, *self._at(state)), self.method.is_rough
        held = self.field.slope(*point, modes=modes, is_rough=is_rough)
        if not self.field.is_partial:
            return held
        is_defined = jnp.stack([jnp.isfinite(value).all() for value in held]).all()
        return lax.cond(is_defined, lambda: held, lambda: self.field.slope(*point))

    def _gauge(self, phase: Array, state: State, slope: State, modes: Array) -> tuple:
        def gauge(phase: Array, state: State) -> tuple:
            return self.field.gauge(phase, state, self.given, modes=modes)

        own = slice(self.variables)
        return jax.jvp(gauge, (phase, state[own]), (jnp.ones_like(phase), slope[own]))

    def _at(self, state: State) -> tuple[State, Given]:
        return state[: self.variables], self.given


def _is_near(gap: Array, rate: Array) -> Array:
    """Whether a value is about to cross its bound, or just has. One that only touches is not."""
    return jnp.abs(gap) < 100 * moment() * jnp.abs(rate)


def _first(chosen: Array, values: Array) -> Array:
    return jnp.sum(jnp.where(chosen & (jnp.cumsum(chosen) == 1), values, 0))
