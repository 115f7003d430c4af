"""Models in continuous time with no forcing."""

import copy
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.inputs.types import Named, Params, Reading, Step
from jaxpop.integrate import tolerances
from jaxpop.integrate.field import Given, State
from jaxpop.integrate.hermite import summarising
from jaxpop.integrate.integrate import Watcher
from jaxpop.integrate.laps import Lap, Section, across_the_flow, lap
from jaxpop.integrate.season import Season, perturbed
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.base import Keywords, function_name
from jaxpop.model.continuous import ContinuousModel
from jaxpop.model.triggers import Trigger
from jaxpop.state.frames import Frame
from jaxpop.state.summary import Measure, Path, Summary

if TYPE_CHECKING:
    from diffrax import AbstractSolver

#: The unit of a lap's phase, in the times that the flow takes to turn or grow by a radian.
_UNIT = 3.0
_SEASONAL = ("length", "event", "breaks", "steps")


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
    """

    _is_flow = True
    #: The entry whose maxima end a loop; or, counted on from the last, the angle whose turns do.
    _watched: Array | float = 0

    def __init__(
        self,
        field: Step,
        *,
        section: Reading | None = None,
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
        if seasonal := [name for name in _SEASONAL if name in keywords]:
            raise TypeError(f"a Flow has no year, and so no {seasonal[0]}; see jp.SeasonalODE")
        keywords["name"] = keywords.get("name") or function_name(field)
        super().__init__(triggers, solver, rtol, atol, None, max_steps, **keywords)
        self._field, self._section = field, section
        self._watches = section is None
        if self._triggers and self._reads_time():
            raise ValueError("a trigger of a Flow cannot read the time t; use a jp.SeasonalODE")

    def _watching(self, watched: Array | float) -> Self:
        twin = copy.copy(self)
        twin._watched, twin._watches = watched, False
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
        return changes, signals + (
            [] if self._section is None else [self._height(tuple(s), tuple(s), p)]
        )

    def _year(self, s: Named, p: Params) -> Named:
        season, given = self._season(s, p, self._time_unit(s, p))

        def end(state: State, given: Given) -> State:
            return self._lap(season, state, given).state

        def guided(point: tuple[State, Given], changes: Any) -> tuple[State, State]:
            both = self._lap(season, point[0] + changes[0], point[1]).state
            # Several tangents at one state must share their state, and so not their steps.
            state = both[: len(s)] if self._method.has_one_tangent else end(*point)
            return state, both[len(s) :]

        if self._method.is_linearised:
            linearised = jax.custom_jvp(end)
            linearised.defjvp(guided)
            return self._layout.State(*linearised(tuple(s), given))
        return self._layout.State(*end(tuple(s), given))

    def _survey(self, s: Named, p: Params, measure: Measure) -> tuple[Named, Summary[Array]]:
        """Means and variations are totals. The loop's time, and whether it missed, come last."""
        unit, named = self._time_unit(s, p), self._layout.State._make
        season, given = self._season(s, p, unit)
        watcher = summarising(lambda state: measure(named(state)), tuple(s))
        end = self._lap(season, tuple(s), given, watcher)
        summary = end.watched._replace(mean=end.watched.mean * unit)
        more = jnp.stack([end.phase * unit, end.is_missed])
        return named(end.state), Summary(*(jnp.append(values, more) for values in summary))

    def _path(self, s: Named, p: Params, samples: int) -> Path:
        time = self._survey(s, p, lambda s: jnp.zeros(0))[1].mean[0]
        season, given = self._season(s, p, time / samples)

        def onward(state: State, _: None) -> tuple[State, State]:
            return season.between(state, given, 0.0, 1.0)[0], state

        states = lax.scan(onward, tuple(s), length=samples)[1]
        return Path(jnp.arange(samples) / samples * time, self._layout.State(*states))

    def _stretched(
        self, s: Named, p: Params, frame: Frame, loop_time: Array
    ) -> tuple[Named, Frame]:
        return self._stretched_for(loop_time, s, p, frame)

    def _explain_failure(self) -> str:
        endless = "a trigger fires without end, or " * bool(self._triggers)
        return f"{endless}the field gave NaN, or the state slides along two switches at once"

    def _lap(
        self, season: Season, state: State, given: Given, watcher: Watcher | None = None
    ) -> Lap:
        """`state` may be followed by one tangent."""
        count, method, motion = len(self.state), season.method, season.motion(given)
        p, units = self._Params(*given[0][:-1]), tuple(np.abs(x) for x in self._usual_state)
        section = Section(functools.partial(self._height, p=p), self._drops, motion.slope)
        measure = tolerances.of_loop(method, season.is_population, state[:count])
        if len(state) > count:
            measure = tolerances.joined(measure, tolerances.of_tangent(method, state[count:]))
            motion = perturbed(lambda _: season.motion(given), None, None)
            motion = motion._replace(renew=across_the_flow(units))
        return lap(method, motion, section, state, count, measure, watcher or Watcher())

    def _height(self, state: State, slope: State, p: Params) -> Array:
        layout = self._layout
        if self._section is not None:
            return self._number_from("the section", self._section, layout.State(*state), p)
        heights = -layout.flatten(slope)
        if self.angles:
            turns = layout.flatten(state) / np.maximum(layout.spread(self.angles), 1e-30)
            is_angle = layout.spread(self.angles) > 0
            heights = jnp.append(heights, jnp.sin(2 * np.pi * jnp.where(is_angle, turns, 0)))
        return self._of_watched(heights)

    def _drops(self, before: State, after: State) -> Array:
        """Whether an impulse cuts the watched variable down, which leaves a maximum."""
        if self._section is not None:
            return jnp.zeros((), bool)
        return self._of_watched(self._layout.flatten(after) - self._layout.flatten(before)) < 0

    def _of_watched(self, values: Array) -> Array:
        return jnp.sum(jnp.where(np.arange(len(values)) == self._watched, values, 0))

    def _time_unit(self, s: Named, p: Params) -> Array:
        s, p = lax.stop_gradient((s, p))
        slope = s._make(self._slope(0.0, s, p))
        bend = jax.jvp(lambda s: self._slope(0.0, s, p), (s,), (slope,))[1]
        units = self._layout.flatten(self._usual_state)
        size, speed, turning = (
            jnp.max(jnp.abs(self._layout.flatten(each) / units)) for each in (s, slope, bend)
        )
        rate = jnp.fmax(speed / jnp.maximum(size, 1), turning / speed)
        return _UNIT / jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
