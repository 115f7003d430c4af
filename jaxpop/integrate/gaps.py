"""How near an orbit comes to its switches.

A gap is a switching function less its nearest bound. Where a cycle's gap closes, it collides with a
border: in a map at any step, and in a flow where the gap turns or a season ends.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxpop.integrate.dense_output import Cubic
from jaxpop.integrate.events import event_tolerance
from jaxpop.integrate.field import Field
from jaxpop.integrate.integrator import Accumulator, DenseOutput
from jaxpop.integrate.ode import HybridODE
from jaxpop.integrate.stepper import SolutionPoint, State
from jaxpop.jaxprs.interpreter import inlined_jaxpr, results_of
from jaxpop.jaxprs.tracing import evaluate_equation

#: As a share of the season: a gap that changes by less than it does in this time has not jumped.
_INSTANT = 1e-7
#: A cubic finds where a gap turns, so it is given shorter steps than the solver might take.
_MAX_STEP = 1 / 64

Gaps = Callable[[Array, State], Array]


def gaps_in_map(function: Callable[[State], object], state: State) -> Array:
    """Return the gap of each switch that a function of the state has."""
    program = inlined_jaxpr(function, state)

    def results(_: Array, state: State, __: tuple[Array, ...]) -> list[Array]:
        return results_of(program, state, _as_written)

    field = Field(results, state, (), locates_kinks=True)
    return field.gaps(jnp.zeros(()), state, field.bind(()))


def _as_written(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    """Look inside a function with its own derivative, as `relu` is."""
    if equation.primitive.name == "custom_jvp_call":
        return results_of(equation.params["call_jaxpr"], operands, _as_written)
    return evaluate_equation(equation, operands)


def gaps_in_flow(ode: HybridODE) -> Gaps | None:
    """Return the gaps as a function of the phase and the state, or None if there are none."""
    if (system := ode.filippov) is None or not system.field.is_state_event.any():
        return None
    return lambda phase, state: system.field.gaps(phase, state, system.args)


def nearest_turns(gaps: Gaps, start: State) -> Accumulator[Array]:
    """Accumulate, of each gap's extrema in time, the nearest to zero. It is inf if it has none."""

    def update(
        nearest: Array, start: SolutionPoint, end: SolutionPoint, _: DenseOutput | None
    ) -> Array:
        size = end.phase - start.phase
        (first, first_rate), (last, last_rate) = (
            jax.jvp(gaps, (at.phase, at.state), (jnp.ones_like(size), at.slope))
            for at in (start, end)
        )
        turns = first_rate * last_rate < 0
        cubic = Cubic.through(first, last, size * first_rate, size * last_rate)
        # At an extremum, a shift of its time changes nothing.
        smooth = cubic.at(lax.stop_gradient(cubic.turning_point()))
        # At an event the gap has a corner, where the lines of its two sides meet.
        delay = (last - first) / jnp.where(turns, first_rate - last_rate, 1)
        is_own_event = jnp.abs(first) < 4 * event_tolerance() * jnp.abs(first_rate)
        is_corner = (jnp.abs(delay) < _INSTANT) & ~is_own_event
        value = jnp.where(size == 0, first + first_rate * delay, smooth)
        is_nearer = turns & ((size != 0) | is_corner) & (jnp.abs(value) < jnp.abs(nearest))
        return jnp.where(is_nearer, value, nearest)

    return Accumulator(update, jnp.full_like(gaps(jnp.zeros(()), start), jnp.inf), _MAX_STEP)
