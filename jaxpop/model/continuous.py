"""What the models in continuous time share: a field, triggers and a solver."""

import copy
import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.types import Named, Number, Params
from jaxpop.integrate.field import Field, Given, State
from jaxpop.integrate.method import choose_method
from jaxpop.integrate.season import Season, motion_of
from jaxpop.jaxprs.fingerprint import Digest
from jaxpop.model.base import Keywords, Model, jump
from jaxpop.model.triggers import Trigger
from jaxpop.state.frames import Frame
from jaxpop.state.layout import real_array

if TYPE_CHECKING:
    from diffrax import AbstractSolver

#: The form of the time, for tracing a function of it.
TIME = jax.ShapeDtypeStruct((), float)


class ContinuousModel(Model):
    _is_continuous = True
    #: Each gives a time at which a step must end.
    _breaks: tuple[Callable[[Params], Number], ...] = ()

    def __init__(
        self,
        triggers: Iterable[Trigger] | Trigger,
        solver: "AbstractSolver | None",
        rtol: float | None,
        atol: float | None,
        steps: int | None,
        max_steps: int,
        **keywords: Unpack[Keywords],
    ) -> None:
        super().__init__(**keywords)
        self._triggers = listed(triggers)
        for trigger in self._triggers:
            if not isinstance(trigger, Trigger):
                raise TypeError(f"triggers must be jp.Trigger(when, then), not {trigger!r}")
        typical = max(float(np.max(np.abs(start))) for start in self.state.values()) or 1.0
        self._method = choose_method(solver, rtol, atol, steps, max_steps, typical)

    @abstractmethod
    def _slope(self, t: Array | float, s: Named, p: Params) -> Named:
        """The named rates of change."""

    @property
    def _error(self) -> float:
        return max(self._method.finest_rtol, self._method.atol / self._method.typical)

    @property
    def _roughness(self) -> float:
        # Beyond this, tolerances that follow the solver's would merge the phases of any cycle.
        return 0.0 if self._method.steps else min(self._error, 1e-4)

    @property
    def _may_loosen(self) -> bool:
        return self._method.may_loosen

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        t = phase * self._duration(p)
        jumps = [jump(s, self._after_impulse(each, s, p)) for each in self._triggers]
        signals = [
            self._number_from("a trigger's `when`", each.when, t, s, p) for each in self._triggers
        ]
        return [self._slope(t, s, p), *jumps], signals

    def _solving(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        twin._method = dataclasses.replace(self._method, **changes)
        return twin

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        triggers = [
            (
                self._digest_of_number("a trigger's `when`", each.when, TIME, s, p),
                self._digest_of("a trigger's `then`", each.then, self._layout.coerce, s, p),
                int(each.direction),
            )
            for each in self._triggers
        ]
        return super()._definition(s, p) | {"triggers": triggers, "solver": self._method.settings}

    def _stretched_for(
        self, length: Array | float, s: Named, p: Params, frame: Frame
    ) -> tuple[Named, Frame]:
        season, given = self._season(s, p, length)
        # The frame follows fast decays that the state, once they are over, can step across.
        longer = dataclasses.replace(season.method, max_steps=16 * season.method.max_steps)
        end, frame = season._replace(method=longer).stretched(tuple(s), given, frame, self._renewed)
        return self._layout.State(*end), frame

    def _season(self, s: Named, p: Params, length: Array | float) -> tuple[Season, Given]:
        """The flow, with a phase of 1 for this length of time; and all that it is to be given."""
        parameters = (*p, jnp.asarray(length, float))
        field = Field(self._equations, tuple(s), parameters)
        field.hoist_tables(parameters)

        def impulse(trigger: Trigger, state: State, given: Given) -> State:
            s, p = self._layout.State(*state), self._Params(*given[0][:-1])
            return tuple(self._after_impulse(trigger, s, p))

        impulses = [functools.partial(impulse, t) for t in self._triggers for _ in t.signs]
        typical = tuple(map(jnp.asarray, self._usual_state))
        method = dataclasses.replace(self._method, meshes=self._meshes())
        motion = functools.partial(motion_of, field, method, impulses, typical)
        is_population = tuple(name in self.populations for name in self.state)
        return Season(method, motion, is_population), (parameters, field.hidden)

    def _equations(self, phase: jax.Array, state: State, parameters: State) -> list[jax.Array]:
        # Time is scaled to the season, so that its length is a parameter like any other.
        s, p = self._layout.State(*state), self._Params(*parameters[:-1])
        length = jnp.where(parameters[-1] < 0, jnp.nan, parameters[-1])
        t = phase * length
        flags = [
            sign * self._number_from("a trigger's `when`", each.when, t, s, p) >= 0
            for each in self._triggers
            for sign in each.signs
        ]
        flags += [t >= self._number_from("a break", each, p) for each in self._breaks]
        return [length * value for value in self._slope(t, s, p)] + flags

    def _reads_time(self) -> bool:
        with jax.enable_x64(True):
            state = tuple(map(jnp.asarray, self._usual_state))
            parameters = map(jnp.ones, (*self._parameter_layout.shapes.values(), ()))
            return Field(self._equations, state, tuple(parameters)).reads_time

    def _after_impulse(self, trigger: Trigger, s: Named, p: Params) -> Any:
        return self._state_from("a trigger's `then`", trigger.then, s, p)

    def _number_from(self, role: str, function: Callable[..., Any], *arguments: Any) -> Array:
        return self._called(role, function, _one_number, *arguments)[0]

    def _digest_of_number(
        self, role: str, function: Callable[..., object], *arguments: object
    ) -> Digest:
        return self._digest_of(role, function, _one_number, *arguments)


def listed(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _one_number(role: str, value: Any) -> list[Array]:
    if jnp.result_type(value := jnp.asarray(value)) == np.bool_ or value.size != 1:
        raise TypeError(
            f"{role} must return one number, such as s.x - p.limit, not a truth value or a vector"
        )
    return [real_array(f"{role} returned", value).reshape(())]
