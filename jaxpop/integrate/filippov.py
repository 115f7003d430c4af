"""A field with switches as a Filippov system: its sliding modes, and its triggers' resets."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.approximations import Substitutes
from jaxpop.integrate.field import Field, FieldArgs, SwitchingValues
from jaxpop.integrate.stepper import SolutionPoint, State

#: A trigger's reset map: returns the variables after its impulse.
Reset = Callable[[State, FieldArgs], State]


class Regime(NamedTuple):
    """The discrete part of the state."""

    modes: Array
    #: While the state slides along a switch, the change of modes that gives its other side: ±1
    #: at that switch, and 0 elsewhere.
    sliding: Array


class FilippovSystem(NamedTuple):
    """Its methods accept tangents after the variables of a state, and ignore them."""

    field: Field
    args: FieldArgs
    #: One for each trigger. The field's first guards say when they fire.
    resets: Sequence[Reset]
    variable_count: int
    #: Cheaper functions that slopes may use.
    substitutes: Substitutes

    @property
    def trigger_modes(self) -> list[int | None]:
        """For each trigger, the index of its guard's mode; None if that never changes."""
        return self.field.guard_modes[: len(self.resets)]

    def initial_regime(self, phase: Array, state: State) -> Regime:
        modes = self.field.modes(phase, state[: self.variable_count], self.args)
        return Regime(modes, jnp.zeros_like(modes))

    def modes(self, phase: Array, state: State, held: Array, slack: Array) -> Array:
        """Return the modes at a point. Those `held` stay while within `slack` of their bounds."""
        return self.field.modes(phase, state[: self.variable_count], self.args, held, slack)

    def slope(self, phase: Array, state: State, regime: Regime) -> State:
        def regular() -> State:
            return self._slope_in(phase, state, regime.modes)

        def sliding() -> State:
            # Filippov's convex combination of the two sides, which is tangent to the switch.
            slopes, (own, other) = self.both_sides(phase, state, regime)
            attracts = (own < 0) & (other > 0)
            weight = jnp.where(attracts, own / jnp.where(attracts, own - other, 1), own < 0)
            return tuple(side[0] + weight * (side[1] - side[0]) for side in slopes)

        if not self.field.can_slide.any():
            return regular()
        return lax.cond(regime.sliding.any(), sliding, regular)

    def both_sides(self, phase: Array, state: State, regime: Regime) -> tuple[State, Array]:
        """Return the slopes on both sides of the sliding switch, and their normal velocities.

        Each result leads with an axis of two: the side of `regime.modes`, then the other. A
        velocity is positive if it points into the first.
        """

        def side(_: None, is_other: Array) -> tuple[None, tuple[State, Array]]:
            slope = self._slope_in(phase, state, regime.modes + is_other * regime.sliding)
            rates = self.values_and_rates(phase, state, slope, regime.modes)[1]
            return None, (slope, -first_where(regime.sliding != 0, regime.sliding * rates))

        return lax.scan(side, None, jnp.array([0.0, 1.0]))[1]

    def check_sliding(self, point: SolutionPoint, regime: Regime) -> Regime:
        """Return the regime, with any sliding ended if the switch no longer attracts the state."""

        def checked() -> Regime:
            phase, state = lax.stop_gradient((point.phase, point.state))
            own, other = self.both_sides(phase, state, regime)[1]
            modes = regime.modes + jnp.where((own < 0) & (other <= 0), regime.sliding, 0)
            return Regime(modes, jnp.where((own < 0) & (other > 0), regime.sliding, 0))

        if not self.field.can_slide.any():
            return regime
        return lax.cond(regime.sliding.any(), checked, lambda: regime)

    def switching_values(self, phase: Array, state: State, modes: Array) -> SwitchingValues:
        return self.field.switching_values(phase, state[: self.variable_count], self.args, modes)

    def values_and_rates(
        self, phase: Array, state: State, slope: State, modes: Array
    ) -> tuple[SwitchingValues, Array]:
        """Return the switching functions, and their rates of change along this slope."""
        count = self.variable_count
        values, rates = jax.jvp(
            lambda phase, state: self.switching_values(phase, state, modes),
            (phase, state[:count]),
            (jnp.ones_like(phase), slope[:count]),
        )
        return values, rates.value

    def apply_resets(self, phase: Array, state: State, fired: Array, is_armed: Array) -> State:
        """Apply the resets of the triggers that fired, and of armed ones that those set off."""
        count = len(self.resets)

        def cascade(_: int, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, due, is_armed = carry
            for fires, reset in zip(due, self.resets):
                select = functools.partial(jnp.where, fires)
                state = jax.tree.map(select, reset(state, self.args), state)
            holds = jnp.array(self.field.guards(phase, state, self.args)[:count], bool)
            return state, holds & is_armed & ~due, is_armed & ~due

        return lax.fori_loop(0, count, cascade, (state, fired, is_armed))[0] if count else state

    def _slope_in(self, phase: Array, state: State, modes: Array) -> State:
        """Return the slope in these modes; or as written, where their branch is not defined."""
        state = state[: self.variable_count]
        held = self.field.slope(phase, state, self.args, modes, self.substitutes)
        if not self.field.is_partial:
            return held
        is_defined = jnp.stack([jnp.isfinite(value).all() for value in held]).all()
        return lax.cond(is_defined, lambda: held, lambda: self.field.slope(phase, state, self.args))


def first_where(mask: Array, values: Array) -> Array:
    """Return the first value where the mask holds, or 0 if it holds nowhere."""
    return jnp.sum(jnp.where(mask & (jnp.cumsum(mask) == 1), values, 0))
