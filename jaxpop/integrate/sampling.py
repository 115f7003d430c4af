"""The state at chosen phases of a season, without a change to the season's own steps.

Each sample is one more step, from the start of the accepted step that passes over it. So no sample
depends on which others are taken, fixed steps keep their grid, and a switch is crossed just once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.error_norms import ErrorNorm
from jaxpop.integrate.events import event_tolerance
from jaxpop.integrate.filippov import Regime
from jaxpop.integrate.integrator import NO_OUTPUT, LoopState, ToPhase, select
from jaxpop.integrate.method import Method
from jaxpop.integrate.ode import HybridODE
from jaxpop.integrate.runge_kutta import short_step
from jaxpop.integrate.stepper import SolutionPoint, State
from jaxpop.state.layout import nan_where

#: In event tolerances. A step that ends this near to a sample, as on a switch, comes before it.
_COINCIDENT = 4


class Samples(NamedTuple):
    """The states and regimes lead with a row for each phase, and then one for the season's end."""

    states: State
    #: None for a smooth field.
    regimes: Regime | None = None
    #: How many steps were tried.
    attempts: Array | None = None


class _Progress(NamedTuple):
    loop: LoopState[None, None]
    #: Where the latest step began, and the regime that held along it.
    previous: SolutionPoint
    regime: Regime | None


def sample(method: Method, ode: HybridODE, norm: ErrorNorm, state: State, phases: Array) -> Samples:
    """Return the state at those of the sorted phases that are from 0 up to 1, and NaN at the rest.

    The season's end is reached only if a phase lies beyond it. The phases have no derivative.
    """
    sampler = _Sampler(method, ode, norm, NO_OUTPUT, jnp.zeros(()), jnp.ones(()))
    return sampler.samples(state, lax.stop_gradient(phases))


def moved(method: Method, ode: HybridODE, samples: Samples, phases: Array) -> State:
    """Return the sampled states with their derivatives by the phases, by a step of no length."""

    def one(phase: Array, state: State, regime: Regime | None) -> State:
        def rhs(phase: Array, state: State) -> State:
            return ode.slope(phase, state, regime)

        first = lax.stop_gradient(phase)
        start = SolutionPoint(first, state, rhs(first, state))
        if method.is_linearised:
            return _euler_step(start, phase - first)
        return short_step(rhs, start, phase - first).state

    return jax.vmap(one)(jnp.append(phases, 1.0), samples.states, samples.regimes)


class _Sampler(ToPhase[None]):
    def samples(self, state: State, phases: Array) -> Samples:
        first, stop, count = jnp.sum(phases < 0), jnp.sum(phases < 1), len(phases)

        def take(k: Array, carry: tuple[_Progress, Samples]) -> tuple[_Progress, Samples]:
            (now, taken), row = carry, jnp.where(k < stop, k, count)
            phase = jnp.where(k < stop, phases[jnp.minimum(k, count - 1)], 1)
            now = self._stepped_over(now, phase)
            found, regime = self._state_at(now, phase)
            # A switch at the very start is crossed by a tiny step, which must not show.
            found = select(phase == 0, state, found)
            return now, jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, row, 0),
                taken,
                Samples(found, regime),
            )

        loop = self._init(state)
        blank = jax.tree.map(
            lambda x: jnp.full((count + 1, *x.shape), jnp.nan), Samples(state, loop.regime)
        )
        start = _Progress(loop, loop.point, loop.regime), blank
        end, taken = lax.fori_loop(first, stop + (phases[-1] >= 1), take, start)
        return Samples(taken.states, *lax.stop_gradient((taken.regimes, end.loop.attempts)))

    def _reach(self, phase: Array) -> Array:
        return phase + _COINCIDENT * event_tolerance() if self._ode.filippov else phase

    def _stepped_over(self, now: _Progress, phase: Array) -> _Progress:
        return lax.while_loop(
            lambda now: self._is_running(now.loop) & (now.loop.point.phase < self._reach(phase)),
            lambda now: _Progress(self._step(now.loop), now.loop.point, now.loop.regime),
            now,
        )

    def _state_at(self, now: _Progress, phase: Array) -> tuple[State, Regime | None]:
        loop = now.loop
        start, regime = select(
            loop.point.phase > self._reach(phase),
            (now.previous, now.regime),
            (loop.point, loop.regime),
        )
        size = lax.stop_gradient(phase - start.phase)
        has_failed = (loop.point.phase < phase) | self._controller.is_inaccurate(loop.control)
        # An implicit method cannot take a step of no length, or one backwards.
        state = lax.cond(
            size > _COINCIDENT * event_tolerance(),
            lambda: self._method.step(self._rhs(regime), start, size)[0].state,
            lambda: select(size == 0, start.state, _euler_step(start, size)),
        )
        return nan_where(state, has_failed), regime


def _euler_step(start: SolutionPoint, size: Array) -> State:
    return tuple(x + size * slope for x, slope in zip(start.state, start.slope))
