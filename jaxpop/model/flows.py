"""Models in continuous time with no forcing."""

import copy
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.inputs.types import DelayedStep, History, Named, Params, StateFunction, Step, Time
from jaxpop.integrate import error_norms
from jaxpop.integrate.dense_output import summary_accumulator
from jaxpop.integrate.field import FieldArgs
from jaxpop.integrate.gaps import gaps_in_flow, nearest_turns
from jaxpop.integrate.integrator import NO_OUTPUT, Accumulator, Output
from jaxpop.integrate.method_of_steps import DelaySeason
from jaxpop.integrate.poincare import PoincareReturn, Section, poincare_return
from jaxpop.integrate.quadrature import Quadrature
from jaxpop.integrate.season import Season
from jaxpop.integrate.stepper import State
from jaxpop.integrate.variational import with_transverse_tangent
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.base import Keywords
from jaxpop.model.calls import function_name
from jaxpop.model.continuous import ContinuousModel, check_field
from jaxpop.model.delays import AnyPast, DelayModel
from jaxpop.model.memory import ConstantPast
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
#: Of a delay equation: its least span, in the time of its fastest rate; the unit of its phase, by
#: when the kinks of a start have gone; and the steps that a span counts as, for `max_steps`.
_LEAST_SPAN, _SPANS_IN_UNIT, _STEPS_IN_SPAN = 0.1, 24, 32
#: Its loops take a few spans.
_SPANS_IN_STRETCH = 1.7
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
        memory: The longest delay, as for a `SeasonalODE`. The field is then `field(s, p, past)`.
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
    #: A time that takes the place of a loop.
    _stretch: Array | None = None

    def __new__(cls, *arguments: object, memory: Time | None = None, **keywords: object) -> "Flow":
        return super().__new__(_DelayFlow if cls is Flow and memory is not None else cls)

    def __init__(
        self,
        field: Step | DelayedStep,
        *,
        memory: Time | None = None,
        history: History | None = None,
        nodes: int | None = None,
        section: StateFunction | None = None,
        triggers: Iterable[Trigger] | Trigger = (),
        solver: "AbstractSolver | None" = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 32_768,
        **keywords: Unpack[Keywords],
    ) -> None:
        try:
            check_field("the field of a Flow", field, memory is not None, "s", "p")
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
        self._remember(memory, history, nodes)
        if self._triggers and self._reads_time():
            raise ValueError("a trigger of a Flow cannot read the time t; use a jp.SeasonalODE")

    def _with_section(self, index: Array | float) -> Self:
        if not self._needs_section:
            return self
        twin = copy.copy(self)
        twin._section_index = index
        return twin

    def _with_default_section(self) -> Self:
        twin = copy.copy(self)
        twin._section, twin._needs_section = None, True
        return twin

    def _in_stretches(self, time: Array) -> Self:
        twin = copy.copy(self)
        twin._stretch = time
        return twin

    def _stretch_time(self, p: Params) -> Array | None:
        return self._stretch

    def _slope(self, t: Array | float, s: Named, p: Params) -> Named:
        return self._state_from("the field", self._field, s, p)

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        own = {"field": self._digest_of_field(s, p)}
        if self._section is not None:
            own["section"] = self._digest_of_number("the section", self._section, s, p)
        return super()._definition(s, p) | own

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        changes, signals = super()._changes(phase, s, p)
        if self._section is not None:
            signals = [*signals, self._number_from("the section", self._section, s, p)]
        return changes, signals

    def _year(self, s: Named, p: Params) -> Named:
        if (time := self._stretch_time(p)) is not None:
            season, args = self._season(s, p, time)
            return s._make(season.end(tuple(s), args))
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
        if (time := self._stretch_time(p)) is not None:
            return self._stretch_with_summary(s, p, measure, time)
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

    def _stretch_with_summary(
        self, s: Named, p: Params, measure: Measure, time: Array
    ) -> tuple[Named, Summary[Array]]:
        season, args = self._season(s, p, time)
        accumulator = summary_accumulator(lambda _, state: measure(s._make(state), {}), tuple(s))
        end, summary = season.end_with_output(tuple(s), args, accumulator)
        return s._make(end), summary._replace(mean=summary.mean * time, loop_time=time)

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        season, args = self._season(s, p, self._time_unit(s, p))
        if not (gaps := gaps_in_flow(season.ode_for(args))):
            return super()._year_with_gaps(s, p)
        end = self._next_return(season, tuple(s), args, nearest_turns(gaps, tuple(s)))
        # A gap may turn on the section itself.
        return s._make(end.state), jnp.append(gaps(jnp.zeros(()), tuple(s)), end.output)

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
        layout = self._layout.declared
        state, slope = map(self._present, (state, slope))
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
        old, new = (self._layout.flatten(self._present(each)) for each in (before, after))
        return self._at_section_index(new - old) < 0

    def _present(self, state: State) -> State:
        """Return the variables' present values, without any tangents or integrals."""
        return tuple(self._layout.present(self._layout.State(*state[: len(self.state)])))

    def _at_section_index(self, values: Array) -> Array:
        """`values` has one for each present entry, and then perhaps one more for each."""
        layout, index = self._layout, self._section_index
        if layout.nodes:  # A node has the maxima of its variable.
            places = np.append(
                layout.declared_entries, layout.declared.size + layout.declared_entries
            )
            index = jnp.asarray(places)[jnp.asarray(index).astype(int)]
        is_it = np.arange(len(values)) == index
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


class _DelayFlow(DelayModel, Flow):
    #: A period counts maxima, and a small error adds or removes a slight one.
    _for_scans = 28, 3e-5

    def _present_slope(self, t: Array | float, s: Named, p: Params, past: AnyPast) -> Named:
        return self._state_from("the field", self._field, past, s, p)

    def _least_span(self, p: Params) -> Array:
        """Return a share of the time in which a change of the usual start would have its effect."""
        p, s = lax.stop_gradient(p), self._typical_present

        def slopes(now: Array, late: Array) -> Array:
            past = ConstantPast(s._make(late * x for x in s))
            found = self._present_slope(0.0, s._make(now * x for x in s), p, past)
            return self._layout.flatten(k / x for k, x in zip(found, s))

        one = jnp.ones(())
        changes = [jax.jvp(slopes, (one, one), way) for way in ((one, 0 * one), (0 * one, one))]
        rate = jnp.max(
            jnp.abs(jnp.nan_to_num(jnp.concatenate(jax.tree.leaves(changes)), posinf=0, neginf=0))
        )
        return _LEAST_SPAN / jnp.where(rate > 0, rate, jnp.inf)

    def _time_unit(self, s: Named, p: Params) -> Array:
        # It sets the stretches of `solve`, each of which rounds the history to its nodes.
        return lax.stop_gradient(self._reach(p).span) * (_SPANS_IN_UNIT if self._is_stepped else 1)

    def _year(self, s: Named, p: Params) -> Named:
        if not self._is_stepped or self._stretch is not None:
            return super()._year(s, p)
        season, args = self._season(s, p, self._time_unit(s, p))
        return s._make(self._next_return(season, tuple(s), args, NO_OUTPUT).state)

    def _stretch_time(self, p: Params) -> Array | None:
        if self._stretch is None:
            return None
        return jnp.maximum(self._stretch, _SPANS_IN_STRETCH * self._reach(p).span)

    def _next_return(
        self,
        season: Season[FieldArgs],
        state: State,
        args: FieldArgs,
        accumulator: Accumulator[Output],
    ) -> PoincareReturn[Output]:
        if not isinstance(season, DelaySeason):
            return super()._next_return(season, state, args, accumulator)
        height = functools.partial(self._height, p=self._params_in(args.parameters))
        spans = -(-self._method.max_steps // _STEPS_IN_SPAN)
        return season.to_section(state, height, accumulator, spans, self._method.typical_size)

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        time = self._year_with_summary(s, p, lambda *_: jnp.zeros(0))[1].year_time
        # All are from one run, since each new start would round the history to its nodes.
        times = jnp.arange(samples) / samples * time
        return Trajectory(times, self._flow_at(time, s, p, times, 0.0)[0].states)
