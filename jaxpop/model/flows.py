"""Models in continuous time with no forcing."""

import copy
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.inputs.types import Named, Params, StateFunction, Step
from jaxpop.integrate import error_norms
from jaxpop.integrate.dense_output import summary_accumulator
from jaxpop.integrate.field import FieldArgs
from jaxpop.integrate.integrator import NO_OUTPUT, Accumulator, Output
from jaxpop.integrate.poincare import PoincareReturn, Section, poincare_return
from jaxpop.integrate.quadrature import Quadrature
from jaxpop.integrate.season import Season
from jaxpop.integrate.stepper import State
from jaxpop.integrate.variational import with_transverse_tangent
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.base import Keywords
from jaxpop.model.calls import function_name
from jaxpop.model.continuous import ContinuousModel
from jaxpop.model.triggers import Trigger
from jaxpop.state.clock import LOOPS
from jaxpop.state.frames import TangentFrame
from jaxpop.state.summary import Measure, Summary, Trajectory, only_means

if TYPE_CHECKING:
    from diffrax import AbstractSolver

#: The unit of the phase, in the times that the flow takes to turn by a radian or grow by an e-fold.
_PHASE_UNIT = 3.0
#: Among so few entries, a chain of selections is quicker than a masked sum.
_MOST_SELECTED = 8
_SEASONAL_KEYWORDS = ("length", "event", "breaks", "steps")


class Flow(ContinuousModel):
    """An autonomous ODE. Its "year" is one loop: from a crossing of a section to the next.

    Exponents, means and gains are per unit of the model's time. The other keywords are those of
    `SeasonalODE` and `Model`.

    Args:
        field: `field(s, p)` gives the time derivative of each variable.
        section: `section(s, p)` gives a number that rises through zero once in each loop. By
            default a loop runs between maxima of the first variable that oscillates, or is one
            turn of an angle.
        triggers: Impulses that the state sets off. Their `when(t, s, p)` must not read `t`.
        max_steps: The most steps in a loop. A loop that needs more leaves its point unresolved.

    Examples:
        Van der Pol's oscillator:

        >>> def field(s, p):
        ...     return s.v, p.mu * (1 - s.x**2) * s.v - s.x
        >>> model = jp.Flow(field, state={"x": 2.0, "v": 0.0}, params={"mu": 1.0})
        >>> list(model.state)
        ['x', 'v']
    """

    _clock = LOOPS
    #: Round a closed orbit that nothing pulls at, the solver's errors add up.
    _closure_noise = 30
    #: Chooses the default section. Below the state's size n, it is the entry whose maxima end a
    #: loop. From n on, it is n plus the entry of the angle whose whole turns do.
    _section_index: Array | float = 0

    def __init__(
        self,
        field: Step,
        *,
        section: StateFunction | None = None,
        triggers: Iterable[Trigger] | Trigger = (),
        solver: "AbstractSolver | None" = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 32_768,
        **keywords: Unpack[Keywords],
    ) -> None:
        try:
            check_signature("the field of a Flow", field, "s", "p")
        except TypeError as error:
            raise TypeError(f"{error}; a field that reads the time is a jp.SeasonalODE") from None
        if section is not None:
            check_signature("the section", section, "s", "p")
        if seasonal := [name for name in _SEASONAL_KEYWORDS if name in keywords]:
            raise TypeError(f"a Flow has no year, and so no {seasonal[0]}; see jp.SeasonalODE")
        if keywords.get("drivers"):
            raise TypeError("a Flow has no years in which drivers change; use a jp.SeasonalODE")
        keywords["name"] = keywords.get("name") or function_name(field)
        super().__init__(triggers, solver, rtol, atol, None, max_steps, **keywords)
        self._field, self._section = field, section
        self._needs_section = section is None
        if self._triggers and self._reads_time():
            raise ValueError("a trigger of a Flow cannot read the time t; use a jp.SeasonalODE")

    def _with_section(self, index: Array | float) -> Self:
        if not self._needs_section:
            return self
        twin = copy.copy(self)
        twin._section_index = index
        return twin

    def _slope(self, t: Array | float, s: Named, p: Params) -> Named:
        return self._state_from("the field", self._field, s, p)

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        own = {"field": self._digest_of("the field", self._field, self._layout.coerce, s, p)}
        if self._section is not None:
            own["section"] = self._digest_of_number("the section", self._section, s, p)
        return super()._definition(s, p) | own

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        changes, signals = super()._changes(phase, s, p)
        if self._section is not None:
            signals = [*signals, self._number_from("the section", self._section, s, p)]
        return changes, signals

    def _year(self, s: Named, p: Params) -> Named:
        season, args = self._season(s, p, self._time_unit(s, p))

        def end(state: State, args: FieldArgs) -> State:
            return self._next_return(season, state, args, NO_OUTPUT).state

        def jvp(
            primals: tuple[State, FieldArgs], tangents: tuple[State, FieldArgs]
        ) -> tuple[State, State]:
            (state, args), (tangent, _) = primals, tangents
            both = end(state + tangent, args)
            # Several tangents at one state must share their state, and so not their steps.
            state = both[: len(s)] if self._method.has_one_tangent else end(state, args)
            return state, both[len(s) :]

        if self._method.is_linearised or self._method.has_one_tangent:
            linearised = jax.custom_jvp(end)
            linearised.defjvp(jvp)
            return self._layout.State(*linearised(tuple(s), args))
        return self._layout.State(*end(tuple(s), args))

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        """Return the next state, and a summary whose means and variations are sums over a loop."""
        unit, named = self._time_unit(s, p), self._layout.State._make
        if self._method.has_quadrature:
            return self._loop_with_quadrature(s, p, measure, unit)
        season, args = self._season(s, p, unit)
        accumulator = summary_accumulator(lambda _, state: measure(named(state), {}), tuple(s))
        end = self._next_return(season, tuple(s), args, accumulator)
        summary = end.output._replace(
            mean=end.output.mean * unit,
            loop_time=end.phase * unit,
            misses=jnp.asarray(end.is_missed, float),
        )
        return named(end.state), summary

    def _loop_with_quadrature(
        self, s: Named, p: Params, measure: Measure, unit: Array
    ) -> tuple[Named, Summary[Array]]:
        # The time is an integral too: the phase at which a trigger ends a loop has no derivative.
        def measured(_: Array, state: State) -> Array:
            return jnp.append(measure(s._make(state), {}), 1.0)

        quadrature = Quadrature.of(measured, tuple(s), self._method)
        season, args = self._season(s, p, unit, quadrature)
        *variables, last = self._next_return(season, (*s, quadrature.start), args, NO_OUTPUT).state
        sums = unit * quadrature.integrals(last)
        return s._make(variables), only_means(sums[:-1])._replace(loop_time=sums[-1])

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        time = self._year_with_summary(s, p, lambda *_: jnp.zeros(0))[1].year_time
        season, args = self._season(s, p, time / samples)

        def to_next_sample(state: State, _: None) -> tuple[State, State]:
            return season.between(state, args, 0.0, 1.0), state

        states = lax.scan(to_next_sample, tuple(s), length=samples)[1]
        return Trajectory(jnp.arange(samples) / samples * time, self._layout.State(*states))

    def _year_with_frame(
        self, s: Named, p: Params, frame: TangentFrame, loop_time: Array
    ) -> tuple[Named, TangentFrame]:
        return self._flow_with_frame(loop_time, s, p, frame)

    def _explain_failure(self) -> str:
        endless = "a trigger fires without end, or " * bool(self._triggers)
        return f"{endless}the field gave NaN, or the state slides along two switches at once"

    def _next_return(
        self,
        season: Season[FieldArgs],
        state: State,
        args: FieldArgs,
        accumulator: Accumulator[Output],
    ) -> PoincareReturn[Output]:
        """Integrate to the section. One tangent may follow the variables in `state`."""
        count, method, ode = len(season.is_population), season.method, season.ode_for(args)
        height = functools.partial(self._height, p=self._params_in(args.parameters))
        section = Section(height, self._drops, ode.slope, self._needs_section and not self.angles)
        norm = error_norms.oscillation_norm(method, season.is_population, state[:count])
        if len(state) > count:
            of_tangent = error_norms.tangent_norm(method, state[count:])
            norm = error_norms.combined(count, norm, of_tangent)
            ode = with_transverse_tangent(ode, [np.abs(x) for x in self._typical_state])
        return poincare_return(method, ode, norm, state, accumulator, section, count)

    def _height(self, state: State, slope: State, p: Params) -> Array:
        """Return the function that rises through zero at the section."""
        layout, state, slope = self._layout, state[: len(self.state)], slope[: len(self.state)]
        if self._section is not None:
            return self._number_from("the section", self._section, layout.State(*state), p)
        heights = -layout.flatten(slope)
        if self.angles:
            turns = layout.flatten(state) / np.maximum(layout.spread(self.angles), 1e-30)
            is_angle = layout.spread(self.angles) > 0
            heights = jnp.append(heights, jnp.sin(2 * np.pi * jnp.where(is_angle, turns, 0)))
        return self._at_section_index(heights)

    def _drops(self, before: State, after: State) -> Array:
        """Return whether an impulse lowers the section's variable, which leaves a maximum."""
        if self._section is not None:
            return jnp.zeros((), bool)
        rise = self._layout.flatten(after) - self._layout.flatten(before)
        return self._at_section_index(rise[: self._layout.size]) < 0

    def _at_section_index(self, values: Array) -> Array:
        is_it = np.arange(len(values)) == self._section_index
        if len(values) > _MOST_SELECTED:
            return jnp.sum(jnp.where(is_it, values, 0))
        chosen = values[0]
        for k in range(1, len(values)):
            chosen = jnp.where(is_it[k], values[k], chosen)
        return chosen

    def _time_unit(self, s: Named, p: Params) -> Array:
        """Return a local time scale, from the state's speed and the curvature of its orbit."""
        s, p = lax.stop_gradient((s, p))
        slope = s._make(self._slope(0.0, s, p))
        slope_rate = jax.jvp(lambda s: self._slope(0.0, s, p), (s,), (slope,))[1]
        units = self._layout.flatten(self._typical_state)
        size, speed, acceleration = (
            jnp.max(jnp.abs(self._layout.flatten(v) / units)) for v in (s, slope, slope_rate)
        )
        rate = jnp.fmax(speed / jnp.maximum(size, 1), acceleration / speed)
        return _PHASE_UNIT / jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
