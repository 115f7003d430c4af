"""Variational equations: an ODE extended by tangents, which follow the variables in its state."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.integrate.events import Transition
from jaxpop.integrate.filippov import Regime
from jaxpop.integrate.ode import HybridODE
from jaxpop.integrate.stepper import SolutionPoint, State
from jaxpop.state.frames import TangentFrame

Args = TypeVar("Args")


def with_tangent(ode: HybridODE) -> HybridODE:
    """Return the ODE of the variables and one tangent."""
    return with_sensitivity(lambda _: ode, None, None)


def with_sensitivity(
    ode_for: Callable[[Args], HybridODE], args: Args, args_tangent: Args
) -> HybridODE:
    """Return the ODE of the variables and one tangent, where the arguments have a tangent too."""

    def jvp(function: Callable[[State, Args], State], both: State) -> State:
        half = len(both) // 2
        value, tangent = jax.jvp(function, (both[:half], args), (both[half:], args_tangent))
        return value + tangent

    def slope(phase: Array, both: State, regime: Regime | None) -> State:
        return jvp(lambda state, args: ode_for(args).slope(phase, state, regime), both)

    def jump(phase: Array, both: State, transition: Transition) -> State:
        return jvp(lambda state, args: ode_for(args).jump(phase, state, transition), both)

    return ode_for(args)._replace(slope=slope, jump=jump)


def with_passive_tangents(
    ode_for: Callable[[Args], HybridODE], args: Args, change: Args | None, variable_count: int
) -> HybridODE:
    """Return the ODE with stand-ins for its derivatives, only to control the step size.

    The first is a tangent. A `change` of the arguments adds the response to it, and the integral of
    what it does to the tangent's slope, which is all that a state of zeros shows of it. They are
    not differentiated, and events leave them as they are.
    """
    count, ode = variable_count, ode_for(args)

    def slope(phase: Array, state: State, regime: Regime | None) -> State:
        def pushed(args: Args) -> State:
            return with_tangent(ode_for(args)).slope(phase, state[: 2 * count], regime)

        both = pushed(args)
        passive = both[count:]
        if change is not None:
            own = state[:count] + state[2 * count : 3 * count]
            passive += with_sensitivity(ode_for, args, change).slope(phase, own, regime)[count:]
            passive += jax.jvp(pushed, (args,), (change,))[1][count:]
        return both[:count] + lax.stop_gradient(passive)

    def jump(phase: Array, state: State, transition: Transition) -> State:
        return ode.jump(phase, state[:count], transition) + state[count:]

    return ode._replace(slope=slope, jump=jump)


def with_transverse_tangent(ode: HybridODE, units: Sequence[np.ndarray]) -> HybridODE:
    """Return `with_tangent`, with the tangent's part along the flow removed after each step.

    That part is only a shift in time, but its rounding would soon hide a tangent that shrinks.
    `units` scale the variables in the inner product.
    """
    count = len(units)

    def dot(a: State, b: State) -> Array:
        return sum((jnp.sum(x * y * unit**-2.0) for x, y, unit in zip(a, b, units)), jnp.zeros(()))

    def project(point: SolutionPoint) -> State:
        state, tangent, slope = point.state[:count], point.state[count:], point.slope[:count]
        speed_squared = dot(slope, slope)
        shift = dot(slope, tangent) / jnp.where(speed_squared > 0, speed_squared, 1)
        return state + tuple(v - shift * f for v, f in zip(tangent, slope))

    return with_tangent(ode)._replace(project=project)


def with_frame(
    ode: HybridODE, variable_count: int, orthonormalise: Callable[[TangentFrame], TangentFrame]
) -> HybridODE:
    """Return the ODE of `(*variables, *frame.tangents, frame.growth)`.

    The frame is orthonormalised after each step.
    """
    count = variable_count

    def jvps(function: Callable[[State], State], state: State) -> State:
        def jvp(tangent: State) -> tuple[State, State]:
            return jax.jvp(function, (state[:count],), (tangent,))

        value, tangents = jax.vmap(jvp, out_axes=(None, 0))(state[count:-1])
        return (*value, *tangents)

    def slope(phase: Array, state: State, regime: Regime | None) -> State:
        return (*jvps(lambda x: ode.slope(phase, x, regime), state), jnp.zeros_like(state[-1]))

    def jump(phase: Array, state: State, transition: Transition) -> State:
        return (*jvps(lambda x: ode.jump(phase, x, transition), state), state[-1])

    def project(point: SolutionPoint) -> State:
        tangents, growth = orthonormalise(TangentFrame(point.state[count:-1], point.state[-1]))
        return (*point.state[:count], *tangents, growth)

    return ode._replace(slope=slope, jump=jump, project=project)
