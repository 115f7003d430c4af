"""The flow over a season, with derivatives that are as accurate as the state."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.integrate import error_norms, sampling, variational
from jaxpop.integrate.error_norms import ErrorNorm
from jaxpop.integrate.integrator import NO_OUTPUT, Accumulator, Output, integrate
from jaxpop.integrate.method import Method
from jaxpop.integrate.ode import HybridODE
from jaxpop.integrate.sampling import Samples
from jaxpop.integrate.stepper import State
from jaxpop.integrate.variational import Args
from jaxpop.jaxprs.varied import Leaves, varied
from jaxpop.state.frames import TangentFrame

#: A start, the arguments, and any phases to sample.
_Problem = tuple[State, Args, Array | None]


class Season(NamedTuple, Generic[Args]):
    """An initial value problem from phase 0 to 1, for any start and any arguments."""

    method: Method
    ode_for: Callable[[Args], HybridODE]
    #: For each variable, whether it is a population.
    is_population: tuple[bool, ...]

    def end(self, state: State, args: Args) -> State:
        """Return the state at phase 1. Its derivatives have error control too."""
        return self._solution(state, args, None).states

    def at(self, state: State, args: Args, phases: Array) -> Samples:
        """Return the `sampling.sample`s, with derivatives as those of `end`, and by the phases."""

        def moved(samples: Samples, args: Args, phases: Array) -> State:
            return sampling.moved(self.method, self.ode_for(args), samples, phases)

        # The move changes no value, so only a derivative pays for it.
        states = jax.custom_jvp(lambda samples, args, phases: samples.states)
        states.defjvp(lambda primals, tangents: jax.jvp(moved, primals, tangents))
        samples = self._solution(state, args, jax.lax.stop_gradient(phases))
        return samples._replace(states=states(samples, args, phases))

    def between(self, state: State, args: Args, first: Array | float, last: Array | float) -> State:
        """Return the state at phase `last`, from this one at phase `first`."""
        norm = self._state_norm(state)
        return integrate(self.method, self.ode_for(args), norm, state, NO_OUTPUT, (first, last))[0]

    def end_with_output(
        self, state: State, args: Args, accumulator: Accumulator[Output]
    ) -> tuple[State, Output]:
        norm = self._state_norm(state)
        return integrate(self.method, self.ode_for(args), norm, state, accumulator)

    def end_with_frame(
        self,
        state: State,
        args: Args,
        frame: TangentFrame,
        orthonormalise: Callable[[TangentFrame], TangentFrame],
    ) -> tuple[State, TangentFrame]:
        """Return the state and the frame at phase 1. The frame is orthonormalised at each step."""
        count = len(state)
        ode = variational.with_frame(self.ode_for(args), count, orthonormalise)
        norm = error_norms.frame_norm(self.method, self.is_population, state)
        start = (*state, *frame.tangents, frame.growth)
        end = integrate(self.method, ode, norm, start, NO_OUTPUT)[0]
        return end[:count], TangentFrame(end[count:-1], end[-1])

    def _solution(self, state: State, args: Args, phases: Array | None) -> Samples:
        def plain(state: State, args: Args, phases: Array | None) -> Samples:
            norm = self._state_norm(state)
            return self._integrated(self.ode_for(args), norm, state, phases)

        if self.method.steps and self.method.is_explicit:
            return plain(state, args, phases)
        solution = jax.custom_jvp(plain)
        if self.method.controls_tangents or not self.method.is_explicit:
            solution.defjvp(self._jvp_by_sensitivity_equation)
        elif self.method.has_one_tangent:
            solution.defjvp(self._jvp_of_one_tangent)
        else:
            solution.defjvp(self._jvp_with_generic_tangents, symbolic_zeros=True)
        return solution(state, args, phases)

    def _integrated(
        self, ode: HybridODE, norm: ErrorNorm, state: State, phases: Array | None
    ) -> Samples:
        """Return the samples at these phases; with none, just the state at phase 1."""
        if phases is None:
            return Samples(integrate(self.method, ode, norm, state, NO_OUTPUT)[0])
        return sampling.sample(self.method, ode, norm, state, phases)

    def _jvp_by_sensitivity_equation(
        self, primals: _Problem[Args], tangents: _Problem[Args]
    ) -> tuple[Samples, Samples]:
        # Differentiating diffrax's own step would raise an error for all orbits if one held NaN.
        # So the solver is given the variational equation instead. That also fits the steps to the
        # tangent itself, where a generic one would decay at once and leave them too long.
        (state, args, phases), (tangent, args_tangent, _) = primals, tangents

        def ode_for(pair: tuple[Args, Args]) -> HybridODE:
            return variational.with_sensitivity(self.ode_for, *pair)

        extended = Season(self.method, ode_for, self.is_population)
        both = extended._solution((*state, *tangent), (args, args_tangent), phases).states
        return _with_tangent(self._solution(state, args, phases), both[len(state) :])

    def _jvp_of_one_tangent(
        self, primals: _Problem[Args], tangents: _Problem[Args]
    ) -> tuple[Samples, Samples]:
        # A lone tangent can control the steps in place of a generic one, which halves the work.
        (state, args, phases), tangent = primals, tangents[0]
        ode = variational.with_tangent(self.ode_for(args))
        norm = error_norms.combined(
            len(state), self._state_norm(state), error_norms.tangent_norm(self.method, tangent)
        )
        both, count = self._integrated(ode, norm, state + tangent, phases), len(state)
        return _with_tangent(both._replace(states=both.states[:count]), both.states[count:])

    def _jvp_with_generic_tangents(
        self, primals: _Problem[Args], tangents: _Problem[Args]
    ) -> tuple[Samples, Samples]:
        # The steps cannot depend on the tangents that are asked for, or the result would not be
        # linear in them. Stand-ins control the steps: of the start, and of the arguments.
        start, args = varied(primals[0], tangents[0]), varied(primals[1], tangents[1])

        def ode_for(leaves: Leaves) -> HybridODE:
            return self.ode_for(args.with_leaves(leaves))

        def end(of_start: Leaves, of_args: Leaves) -> Samples:
            state, count = start.with_leaves(of_start), len(primals[0])
            tangent, norm = error_norms.generic_tangent(self.method, state)
            norms = [self._state_norm(state), norm]
            change = {k: error_norms.generic_change(k, v) for k, v in of_args.items()}
            if change:
                tangent += 2 * tuple(map(jnp.zeros_like, state))
                norms += 2 * [error_norms.sensitivity_norm(self.method, state)]
            ode = variational.with_passive_tangents(ode_for, of_args, change or None, count)
            norm = error_norms.combined(count, *norms)
            found = self._integrated(ode, norm, state + tangent, primals[2])
            return found._replace(states=found.states[:count])

        return jax.jvp(end, (start.values, args.values), (start.tangents, args.tangents))

    def _state_norm(self, start: State) -> ErrorNorm:
        return error_norms.state_norm(self.method, self.is_population, start)


def _with_tangent(samples: Samples, tangent: State) -> tuple[Samples, Samples]:
    """Return the samples and their tangent, which is zero but for the states."""
    unchanging = jax.tree.map(jnp.zeros_like, samples._replace(states=()))
    return samples, unchanging._replace(states=tangent)
