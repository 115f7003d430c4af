"""Models with a season in continuous time."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.numbers import finite_number
from jaxpop.inputs.types import (
    History,
    Named,
    Number,
    Params,
    Step,
    Time,
    TimedDelayedStep,
    TimedStep,
)
from jaxpop.integrate.dense_output import summary_accumulator
from jaxpop.integrate.gaps import gaps_in_flow, gaps_in_map, nearest_turns
from jaxpop.integrate.quadrature import Quadrature
from jaxpop.integrate.stepper import State
from jaxpop.jaxprs.interpreter import names_read
from jaxpop.jaxprs.tracing import check_signature, check_time_comes_first
from jaxpop.model.base import DrivenNames, Keywords, Model, jump
from jaxpop.model.calls import function_name
from jaxpop.model.continuous import TIME, ContinuousModel, as_tuple, check_field, time_of
from jaxpop.model.delays import AnyPast, DelayModel
from jaxpop.model.drivers import WEEKLY_DRAWS
from jaxpop.model.triggers import Trigger
from jaxpop.state.frames import TangentFrame
from jaxpop.state.layout import has_nan, nan_where
from jaxpop.state.summary import Measure, Readings, Summary, Trajectory, only_means, with_jump

if TYPE_CHECKING:
    from diffrax import AbstractSolver

#: The least span of a history, as a share of the season.
_LEAST_SPAN = 1 / 32


class SeasonalODE(ContinuousModel):
    """A model whose year is the flow of `field(t, s, p)` from t = 0 to `length`, then an event.

    A periodically forced ODE is one with no event. Where the solver cannot keep its tolerance
    the year gives NaN, and a scan marks that point as failed. The other keywords are those of
    `Model`.

    Args:
        field: The time derivative of each variable, in any form that a `Map` may return.
        length: The season's length: a number, or the name of a parameter.
        event: `event(s, p)` gives the state after winter, breeding or harvest.
        breaks: Times at which a step must end: numbers, parameters' names, or functions of the
            parameters. Only a smooth feature shorter than a 2000th of the season needs one.
        triggers: Impulses that the state sets off; see `Trigger`.
        memory: The longest delay: a number, a parameter's name, or a function of the parameters.
            The field is then `field(t, s, p, past)`, and `past(lag)` is the state so long ago.
        history: `history(t, p)` gives the state at times t < 0, or a dict of some variables. By
            default it has always been the start.
        nodes: The least number of nodes that hold a history: 15 by default. It rises by itself
            where it must, up to 16 times, until the error over a few years is small, or is `rtol`.
        solver: Any diffrax solver. By default a scan steps a small analytic field by its Taylor
            series, and all else is by Tsit5. Try `Kvaerno5()` on a stiff season.
        rtol: The error allowed in a step, relative to each variable: 1e-8 by default, or more
            for solvers below fourth order. If it is left out, a scan allows up to 1e-5 in years
            that only wait or feed an average. With `steps`, it is the error allowed in the whole
            season by the solver's own estimate, and 1e-3 by default.
        atol: An absolute error allowed beside that. The default is none, so that tiny
            densities stay accurate and the units do not matter.
        steps: Take this many equal steps in a season instead of adapting them.
        max_steps: The most adaptive steps in a season, before the solver gives up. Those that
            end on a switch in time, such as a table's row, do not count.

    Examples:
        Growth for one unit of time, and a winter that half survive, give e/2:

        >>> model = jp.SeasonalODE(
        ...     lambda t, s, p: s.x, event=lambda s, p: s.x / 2, state={"x": 1.0}
        ... )
        >>> print(f"{model.advance()['x']:.5f}")
        1.35914
    """

    def __new__(
        cls, *arguments: object, memory: Time | None = None, **keywords: object
    ) -> "SeasonalODE":
        return super().__new__(_DelayODE if cls is SeasonalODE and memory is not None else cls)

    def __init__(
        self,
        field: TimedStep | TimedDelayedStep,
        length: float | str = 1.0,
        event: Step | None = None,
        *,
        memory: Time | None = None,
        history: History | None = None,
        nodes: int | None = None,
        breaks: Iterable[Time] | Time = (),
        triggers: Iterable[Trigger] | Trigger = (),
        solver: "AbstractSolver | None" = None,
        rtol: float | None = None,
        atol: float | None = None,
        steps: int | None = None,
        max_steps: int = 4096,
        **keywords: Unpack[Keywords],
    ) -> None:
        check_time_comes_first(field)
        check_field("the field", field, memory is not None, "t", "s", "p")
        if event is not None:
            check_signature("the event", event, "s", "p")
        keywords["name"] = keywords.get("name") or function_name(field)
        super().__init__(triggers, solver, rtol, atol, steps, max_steps, **keywords)
        if not isinstance(length, str):
            length = finite_number("length", length, "; to vary it, name a parameter")
            if length <= 0:
                raise ValueError(f"length must be positive, not {length}")
        elif length not in self.params:
            raise ValueError(
                "length is an " + unknown_name("parameter", length, self.params, self.name)
            )
        elif self._parameter_layout.shapes[length]:
            raise ValueError(
                f"the length {length!r} is an array; name a parameter that is one number"
            )
        self._field, self._length, self._event = field, length, event
        self._breaks = tuple(self._checked_time("a break", each) for each in as_tuple(breaks))
        self._remember(memory, history, nodes)

    def _year(self, s: Named, p: Params) -> Named:
        season, args = self._season(s, p, self._duration(p))
        return self._after_event(self._layout.State(*season.end(tuple(s), args)), p)

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        coerce, event = self._layout.coerce, self._event
        return super()._definition(s, p) | {
            "field": self._digest_of_field(TIME, s, p),
            "length": self._length,
            "event": None if event is None else self._digest_of("the event", event, coerce, s, p),
            "breaks": [self._digest_of_number("a break", each, p) for each in self._breaks],
        }

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        changes, signals = super()._changes(phase, s, p)
        return [*changes, jump(s, self._after_event(s, p))], signals

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        named, length = self._layout.State._make, self._duration(p)

        def measured(phase: Number, state: Iterable[Array]) -> Array:
            return measure(named(state), self._driven_at(phase * length))

        if self._method.has_quadrature:
            quadrature = Quadrature.of(measured, tuple(s), self._method)
            season, args = self._season(s, p, length, quadrature)
            *variables, last = season.end((*s, quadrature.start), args)
            return self._after_event(named(variables), p), only_means(quadrature.integrals(last))
        season, args = self._season(s, p, length)
        accumulator = summary_accumulator(measured, tuple(s))
        end, summary = season.end_with_output(tuple(s), args, accumulator)
        following = self._after_event(named(end), p)
        assert summary.variation is not None
        summary = summary._replace(variation=summary.variation / length)
        if self._event is not None:
            summary = with_jump(summary, measured(1.0, end), measured(1.0, following), length)
        return following, summary

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        season, args = self._season(s, p, self._duration(p))

        def to_next_sample(state: State, k: jax.Array) -> tuple[State, State]:
            return season.between(state, args, k / samples, (k + 1) / samples), state

        end, states = jax.lax.scan(to_next_sample, tuple(s), jnp.arange(samples, dtype=float))
        if self._event is not None:
            states = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), states, end)
        times = jnp.arange(len(states[0])) / samples * self._duration(p)
        return Trajectory(times, self._layout.State(*states))

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        season, args = self._season(s, p, self._duration(p))
        start, parts = tuple(s), []
        if gaps := gaps_in_flow(season.ode_for(args)):
            end, turns = season.end_with_output(start, args, nearest_turns(gaps, start))
            parts = [gaps(jnp.zeros(()), start), gaps(jnp.ones(()), end), turns]
        else:
            end = season.end(start, args)
        parts.append(gaps_in_map(lambda state: self._after_event(s._make(state), p), end))
        return self._after_event(s._make(end), p), jnp.concatenate(parts)

    def _year_at(self, s: Named, p: Params, times: Array, slack: Array) -> Readings:
        found = self._flow_at(self._duration(p), s, p, times, slack)[0]
        return found._replace(following=self._after_event(found.following, p))

    def _year_with_frame(
        self, s: Named, p: Params, frame: TangentFrame, loop_time: Array
    ) -> tuple[Named, TangentFrame]:
        s, frame = self._flow_with_frame(self._duration(p), s, p, frame)
        if self._event is None:
            return s, frame
        return self._frame_through(lambda s: self._after_event(s, p), s, frame)

    def _duration(self, p: Params) -> Array | float:
        return time_of(self._length, p)

    def _forced_parts(self) -> list[Model]:
        return [] if self._is_known_not_to_repeat else [self]

    def _time_dependent(self, t: Array, s: Named, p: Params) -> list[Array]:
        whens = (self._when(each, t, s, p) for each in self._triggers)
        return [*self._slope(t, s, p), *whens]

    def _check_drivers(self, driven: DrivenNames) -> None:
        _, moving, keys = driven
        s = self._layout.State(*self._typical_state)
        p = self._Params(*map(np.ones, self._parameter_layout.shapes.values()))
        if keys and {*keys} & {*names_read(self._time_dependent, 0.0, s, p)}:
            raise ValueError(f"the field reads the key {keys[0]!r}, but {WEEKLY_DRAWS}")
        readers = {
            "a trigger's `then`": lambda p: [self._after_impulse(t, s, p) for t in self._triggers],
            "a break": lambda p: [self._number_from("a break", each, p) for each in self._breaks],
        }
        for role, reader in readers.items():
            if read := [name for name in names_read(reader, p) if name in (*moving, *keys)]:
                raise ValueError(
                    f"{role} cannot read {read[0]!r}, which changes within a year; use a driver "
                    "with one value for each year"
                )

    def _advice(self) -> str | None:
        if self._event is not None or self._breaks or self._reads_time():
            return None
        return (
            f"{self.name} never reads the time and has no event, so its year is arbitrary and a "
            "limit cycle will be called quasi-periodic; build it with jp.Flow, or read an .ode "
            "file with no length"
        )

    def _explain_failure(self) -> str:
        method = self._method
        endless = "a trigger fires without end, or " * bool(self._triggers)
        if method.steps:
            return (
                f"{endless}the field gave NaN, or steps={method.steps} is too coarse for "
                f"rtol={method.rtol:g}; use more steps, or leave `steps` out to adapt them"
            )
        return (
            f"{endless}the field gave NaN or blew up, or the state slides along two switches at "
            f"once, or the season is too stiff for {method.name} in {method.max_steps} steps; if "
            "it is stiff, try solver=diffrax.Kvaerno5() or a larger max_steps in SeasonalODE"
        )

    def _slope(self, t: Array | float, s: Named, p: Params) -> Named:
        return self._state_from("the field", self._field, t, s, self._params_at(p, t))

    def _after_event(self, s: Named, p: Params) -> Named:
        if self._event is None:
            return s
        p = self._params_at(p, self._duration(p))
        following = self._state_from("the event", self._event, s, p)
        # An event that resets or clips a variable must not hide the solver's failure.
        return nan_where(following, has_nan(s))


class _DelayODE(DelayModel, SeasonalODE):
    def _present_slope(self, t: Array | float, s: Named, p: Params, past: AnyPast) -> Named:
        return self._state_from("the field", self._field, past, t, s, self._params_at(p, t))

    def _least_span(self, p: Params) -> Array | float:
        return _LEAST_SPAN * self._duration(p)

    def _jumps(self) -> Iterator[tuple[str, Callable[[Named, Params], Named]]]:
        yield from super()._jumps()
        if self._event is not None:
            yield "the event", functools.partial(self._state_from, "the event", self._event)

    def _after_event(self, s: Named, p: Params) -> Named:
        return self._keeping_histories(s, super()._after_event(s, p))

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        if not self._is_stepped:
            return super()._trajectory(s, p, samples)
        length = self._duration(p)
        season, args = self._season(s, p, length)
        phases = jnp.arange(samples + 1) / samples
        count = samples + (self._event is not None)
        states = season.at(tuple(s), args, phases[:-1]).states
        return Trajectory(phases[:count] * length, s._make(x[:count] for x in states))
