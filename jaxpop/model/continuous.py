"""What the models in continuous time share: a field, triggers and a solver."""

import copy
import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.numbers import finite_number
from jaxpop.inputs.types import History, Named, Number, Params, Time
from jaxpop.integrate.field import Field, FieldArgs
from jaxpop.integrate.method import choose_method
from jaxpop.integrate.ode import hybrid_ode
from jaxpop.integrate.quadrature import Quadrature
from jaxpop.integrate.season import Season
from jaxpop.integrate.stepper import State
from jaxpop.jaxprs.fingerprint import Digest
from jaxpop.jaxprs.tracing import argument_names, check_signature, takes
from jaxpop.model.base import Keywords, Model, jump
from jaxpop.model.triggers import Trigger
from jaxpop.state.frames import TangentFrame
from jaxpop.state.layout import real_array
from jaxpop.state.summary import Readings

if TYPE_CHECKING:
    from diffrax import AbstractSolver

Item = TypeVar("Item")

#: The abstract value of the time, for tracing a function of it.
TIME = jax.ShapeDtypeStruct((), float)


class ContinuousModel(Model):
    _is_continuous = True
    _field: Callable[..., object]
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
        self._triggers = as_tuple(triggers)
        for trigger in self._triggers:
            if not isinstance(trigger, Trigger):
                raise TypeError(f"triggers must be jp.Trigger(when, then), not {trigger!r}")
        typical_size = max(float(np.max(np.abs(start))) for start in self.state.values()) or 1.0
        count = None if self._clock.is_uneven else len(self.state)
        self._method = choose_method(solver, rtol, atol, steps, max_steps, typical_size, count)

    def _remember(self, memory: Time | None, history: History | None, nodes: int | None) -> None:
        """Finish a delay equation. Any other model has no past."""
        if memory is not None or history is not None or nodes is not None:
            raise TypeError(
                "history and nodes are for a Flow or a SeasonalODE that is given its longest "
                "delay, as memory=..."
            )

    def _checked_time(self, role: str, given: object) -> Callable[[Params], Number]:
        if callable(given):
            check_signature(role, given, "p")
            return given
        if isinstance(given, str) and given not in self.params:
            raise ValueError(
                f"{role} is an " + unknown_name("parameter", given, self.params, self.name)
            )
        time = given if isinstance(given, str) else finite_number(role, given)
        return functools.partial(time_of, time)

    @abstractmethod
    def _slope(self, t: Array | float, s: Named, p: Params) -> Named:
        """Return the rate of change of each variable."""

    @property
    def _error(self) -> float:
        return max(self._method.strict_rtol, self._method.atol / self._method.typical_size)

    @property
    def _noise(self) -> float:
        # Beyond this, tolerances that follow the solver's would merge the phases of any cycle.
        return 0.0 if self._method.steps else min(self._error, 1e-4)

    @property
    def _is_expanded(self) -> bool:
        convolutions = self._typical_field().convolutions
        return bool(self._method.suited_to(convolutions, self._layout.size).taylor_order)

    @property
    def _may_loosen(self) -> bool:
        return self._method.may_loosen

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        t = phase * self._duration(p)
        jumps = [jump(s, self._after_impulse(each, s, p)) for each in self._triggers]
        signals = [self._when(each, t, s, p) for each in self._triggers]
        return [self._slope(t, s, p), *jumps], signals

    def _with_method(self, **changes: Any) -> Self:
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
        return super()._definition(s, p) | {"triggers": triggers, "solver": self._method.identity}

    def _flow_with_frame(
        self, length: Array | float, s: Named, p: Params, frame: TangentFrame
    ) -> tuple[Named, TangentFrame]:
        """Return the state and the frame after flowing for this length of time."""
        season, args = self._with_method(may_expand=False)._season(s, p, length)
        # The frame follows fast decays that the state, once they are over, can step across.
        method = dataclasses.replace(season.method, max_steps=16 * season.method.max_steps)
        season = season._replace(method=method)
        end, frame = season.end_with_frame(tuple(s), args, frame, self._orthonormalised)
        return self._layout.State(*end), frame

    def _flow_at(
        self, length: Array | float, s: Named, p: Params, times: Array, slack: Array | float
    ) -> tuple[Readings, Array | None]:
        """Return `_year_at` for a flow of this length, and how many steps a solver tried."""
        season, args = self._season(s, p, length)
        is_later = (times >= 0) & (times >= length - slack)
        phases = jnp.where(is_later, 1, jnp.where(times < 0, -1, times / length))
        states, _, attempts = season.at(tuple(s), args, phases)
        within, end = (s._make(x[rows] for x in states) for rows in (slice(-1), -1))
        return Readings(within, is_later, end), attempts

    def _season(
        self, s: Named, p: Params, length: Array | float, quadrature: Quadrature | None = None
    ) -> tuple[Season[FieldArgs], FieldArgs]:
        """Return the problem whose phase 1 is this length of time, and its arguments.

        The integrals of a `quadrature` are one more variable, after the others.
        """
        parameters, count = (*p, jnp.asarray(length, float)), len(s)
        method = dataclasses.replace(self._method, meshes=self._meshes())
        slopes, integrals = self._slopes_and_guards, () if not quadrature else (quadrature.start,)
        if quadrature:
            method = method.with_variable(quadrature.start.shape)
        field = Field(
            quadrature.added_to(slopes) if quadrature else slopes,
            (*s, *integrals),
            parameters,
            method.locates_kinks,
        )
        args = field.bind(parameters)

        def reset(trigger: Trigger, state: State, args: FieldArgs) -> State:
            s, p = self._layout.State(*state[:count]), self._params_in(args.parameters)
            return (*self._after_impulse(trigger, s, p), *state[count:])

        resets = [functools.partial(reset, each) for each in self._triggers for _ in each.signs]
        typical_state = (*map(jnp.asarray, self._typical_state), *map(jnp.ones_like, integrals))
        method = method.suited_to(field.convolutions, self._layout.size)
        ode_for = functools.partial(hybrid_ode, field, method, resets, typical_state)
        is_population = [name in self.populations for name in self.state] + [False] * len(integrals)
        return Season(method, ode_for, tuple(is_population)), args

    def _params_in(self, parameters: tuple[Array, ...]) -> Params:
        """Name a `Field`'s parameters, and drop the last, which is the season's length."""
        return self._Params(*parameters[:-1])

    def _slopes_and_guards(
        self, phase: Array, state: State, parameters: tuple[Array, ...]
    ) -> list[Array]:
        """Return what a `Field` traces: slopes by the phase, then triggers' and breaks' guards."""
        # Time is scaled to the season, so that its length is a parameter like any other.
        s, p = self._layout.State(*state), self._params_in(parameters)
        length = jnp.where(parameters[-1] < 0, jnp.nan, parameters[-1])
        t = phase * length
        guards = self._guards(t, s, p)
        return [length * value for value in self._slope(t, s, p)] + guards

    def _guards(self, t: Array, s: Named, p: Params) -> list[Array]:
        guards = [
            sign * self._when(each, t, s, p) >= 0 for each in self._triggers for sign in each.signs
        ]
        return guards + [t >= self._number_from("a break", each, p) for each in self._breaks]

    def _typical_field(self) -> Field:
        parameters = map(np.ones, (*self._parameter_layout.shapes.values(), ()))
        return Field(self._slopes_and_guards, tuple(self._typical_state), tuple(parameters))

    def _reads_time(self) -> bool:
        with jax.enable_x64(True):
            return self._typical_field().reads_time

    def _when(self, trigger: Trigger, t: Array, s: Named, p: Params) -> Array:
        return self._number_from("a trigger's `when`", trigger.when, t, s, self._params_at(p, t))

    def _after_impulse(self, trigger: Trigger, s: Named, p: Params) -> Named:
        return self._state_from("a trigger's `then`", trigger.then, s, p)

    def _number_from(self, role: str, function: Callable[..., object], *arguments: object) -> Array:
        return self._call(role, function, _one_number, *arguments)[0]

    def _digest_of_field(self, *arguments: object) -> Digest:
        return self._digest_of("the field", self._field, self._layout.coerce, *arguments)

    def _digest_of_number(
        self, role: str, function: Callable[..., object], *arguments: object
    ) -> Digest:
        return self._digest_of(role, function, _one_number, *arguments)


def check_field(role: str, field: object, has_memory: bool, *arguments: str) -> None:
    if has_memory:
        check_signature(f"{role}, with a memory,", field, *arguments, "past")
        return
    if argument_names(field)[len(arguments) :] == ["past"] and not takes(field, *arguments):
        raise TypeError(f"{role} reads the past; give its longest delay, as memory=...")
    check_signature(role, field, *arguments)


def time_of(time: float | str, p: Params) -> Array | float:
    return getattr(p, time) if isinstance(time, str) else time


def as_tuple(given: Iterable[Item] | Item) -> tuple[Item, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _one_number(role: str, returned: object) -> list[Array]:
    value = jnp.asarray(returned)
    if jnp.result_type(value) == np.bool_ or value.size != 1:
        raise TypeError(
            f"{role} must return one number, such as s.x - p.limit, not a truth value or a vector"
        )
    return [real_array(f"{role} returned", value).reshape(())]
