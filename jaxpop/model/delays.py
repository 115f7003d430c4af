"""A delay equation as an ODE, in which each variable that is read late has a row for each lag.

Only this layer knows what those rows mean. To all above it they are entries of an array, which its
`Layout` leaves out of what users see, and the model is one that has a `Resolution`.
"""

import copy
import functools
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import History, Named, Params, Time, Values
from jaxpop.integrate.approximations import approximated
from jaxpop.integrate.field import Field, FieldArgs
from jaxpop.integrate.history import (
    NODES_IN_BLOCK,
    NodalPast,
    Reach,
    node_shares,
    transport,
    with_halved_blocks,
)
from jaxpop.integrate.method_of_steps import DelaySeason
from jaxpop.integrate.quadrature import Quadrature
from jaxpop.integrate.ring import Ring, SteppedPast
from jaxpop.integrate.season import Season
from jaxpop.integrate.stepper import State
from jaxpop.jaxprs.callback import is_traced
from jaxpop.jaxprs.fingerprint import Digest
from jaxpop.jaxprs.interpreter import names_read
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.base import DrivenNames
from jaxpop.model.continuous import TIME, ContinuousModel
from jaxpop.model.memory import (
    ConstantPast,
    DelayedField,
    MarkedPast,
    changed_by,
    conserves_an_integral,
    history_of,
    with_past_first,
)
from jaxpop.model.recording import Check
from jaxpop.model.triggers import Trigger
from jaxpop.state.frames import TangentFrame
from jaxpop.state.layout import Layout
from jaxpop.state.resolution import Resolution
from jaxpop.state.scales import Meshes

#: An array with more entries has one size for all their histories.
_MOST_APART = 16
#: A solver may be asked for more digits than a history can be checked to.
_LEAST_TOLERANCE = 1e-8


AnyPast = ConstantPast | MarkedPast | NodalPast | SteppedPast


class _Stepping(NamedTuple):
    """What the equations allow the method of steps."""

    #: The solver is ours to choose, and no step has to end on a switch or to find a pulse.
    is_used: bool
    #: Every lag is the memory.
    has_one_lag: bool
    #: Something is conserved that the nodes' ODE keeps, and that would drift with equal steps.
    has_integral: bool


class DelayModel(ContinuousModel):
    """What a `Flow` and a `SeasonalODE` become when they are given a `memory`."""

    _resolution: Resolution
    #: The steps in a block, and the error that is sought: labels and statistics need few digits.
    _for_scans = 20, 1e-4
    #: The variables that have a history.
    _remembered: Sequence[str] = ()

    def _remember(self, memory: Time | None, history: History | None, nodes: int | None) -> None:
        if history is not None:
            check_signature("the history", history, "t", "p")
        self._field = with_past_first(self._field)
        self._given_memory = memory
        self._memory = self._checked_time("memory", memory)
        self._history = history and functools.partial(history_of, history)
        if not isinstance(memory, str) and not callable(memory) and self._memory(self._ones) < 0:
            raise ValueError(f"memory is the longest delay, and cannot be {memory}")
        self._least_blocks = -(
            -whole_number("nodes", 1 if nodes is None else nodes) // NODES_IN_BLOCK
        )
        is_given = not (self._method.may_loosen or self._method.steps)
        rtol = max(self._method.strict_rtol, _LEAST_TOLERANCE) if is_given else None
        self._resolution = Resolution.starting_at(self._least_blocks, *self._for_scans, rtol)
        with jax.enable_x64(True):
            self._remembered = self._traced_field().remembered
            self._check_remembered()
        vars(self).pop("_layout", None)

    def advance(
        self,
        state: Mapping[str, ArrayLike] | None = None,
        params: Values = None,
        *,
        device: str = "auto",
    ) -> dict[str, np.ndarray | Array]:
        """Return the state after the first year. It holds no history, so use `solve` to go on."""
        resolution, last = self._resolution.precise(), None
        while True:
            model = self._with_resolution(resolution := resolution.finer())
            found = ContinuousModel.advance(model, state, params, device=device)
            if is_traced(found):
                return found
            flat = np.concatenate(list(found.values()), None)
            gap = np.inf if last is None else np.max(np.abs(flat - last))
            if not gap > resolution.allowed_error * np.max(np.abs(flat)):
                return found
            if resolution.is_finest:
                warnings.warn(self._explain_failure(), RuntimeWarning, stacklevel=2)
                return found
            last = flat

    @abstractmethod
    def _present_slope(self, t: Array | float, s: Named, p: Params, past: AnyPast) -> Named:
        """Return the user's field."""

    @abstractmethod
    def _least_span(self, p: Params) -> Array | float:
        """Return a time that is short beside the dynamics. Less memory would only cost steps."""

    def _jumps(self) -> Iterable[tuple[str, Callable[[Named, Params], Named]]]:
        """Yield each function that changes the state at once, after what it is called."""
        for each in self._triggers:
            yield "a trigger", functools.partial(ContinuousModel._after_impulse, self, each)

    # What the equations show.

    @property
    def _ones(self) -> Params:
        return self._Params(*map(np.ones, self._parameter_layout.shapes.values()))

    @property
    def _typical_present(self) -> Named:
        return self._layout.State(*(np.asarray(x, float) for x in super()._typical_state))

    def _traced_field(self) -> DelayedField:
        return DelayedField(self._present_slope, self._typical_present, self._ones)

    def _check_remembered(self) -> None:
        if not self._remembered:
            raise ValueError(
                f"the field of {self.name} reads nothing from past(lag); leave out the memory"
            )
        if angles := [name for name in self._remembered if name in self.angles]:
            raise ValueError(
                f"the angle {angles[0]!r} is read late, and its history would jump at each turn; "
                "make its cosine and its sine variables, and read those"
            )
        for role, jump in self._jumps():
            changed = changed_by(jump, self._typical_present, self._ones)
            if late := [name for name in changed if name in self._remembered]:
                raise ValueError(
                    f"{role} changes {late[0]!r}, which is read late, and a history cannot hold a "
                    f"jump; return s.{late[0]} as it is, and spread that change over a short time "
                    "in the field"
                )

    @property
    def _stepping(self) -> _Stepping:
        """It is read again for each run, since a global that the field reads may have changed."""
        known = self._recording.known if self._recording else {}
        if not isinstance(stepping := known.get("stepping"), _Stepping):
            with jax.enable_x64(True), jax.core.eval_context():
                method, field, traced = self._method, self._typical_field(), self._traced_field()
                has_one_lag = traced.has_only_lag(self._given_memory)
                has_integral = conserves_an_integral(
                    self._present_slope, self._typical_present, self._ones
                )
            if not {*traced.remembered} <= {*self._remembered}:
                raise ValueError(f"{self.name} now reads another variable late; build it again")
            is_ours = method.is_default and not method.atol
            is_smooth = not (field.mode_count or field.may_pulse or self._triggers)
            is_used = is_ours and is_smooth and not has_integral
            known["stepping"] = stepping = _Stepping(is_used, has_one_lag, has_integral)
        return stepping

    @property
    def _is_stepped(self) -> bool:
        return self._stepping.is_used

    def _typical_field(self) -> Field:
        """Return it with the past marked, which shows no switch but the user's own."""

        def slopes(t: Array, state: State, parameters: tuple[Array, ...]) -> list[Array]:
            s, p = self._layout.State(*state), self._Params(*parameters)
            return [*self._present_slope(t, s, p, MarkedPast(s)), *self._guards(t, s, p)]

        return Field(slopes, tuple(self._typical_present), tuple(self._ones))

    def _check_drivers(self, driven: DrivenNames) -> None:
        super()._check_drivers(driven)
        start = self._typical_present
        of_history = names_read(lambda p: self._with_history(start, p), self._ones)
        if read := {*driven.every} & {*names_read(self._reach, self._ones)}:
            raise ValueError(
                f"the memory and the length must be the same in every year, but {min(read)!r} is "
                "driven; give as memory a number that no delay exceeds"
            )
        if read := {*driven.every} & {*of_history}:
            raise ValueError(f"the history is before any year, and cannot read {min(read)!r}")

    def _check_parameters(self, p: Params, driven: Sequence[str] = ()) -> None:
        count = max(map(len, p), default=1)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            memory = np.asarray(jax.vmap(self._memory_at, axis_size=count)(p))
            if (memory < 0).any():
                raise ValueError(f"memory is the longest delay, and cannot be {memory.min():g}")
            length = np.broadcast_to(self._duration(p), count)
            for row, lag in self._traced_field().stray_lags(p, memory, length, driven):
                remedy = "a lag counts back, from 0" if lag < 0 else "give a longer memory"
                where = f"where its memory is {memory[row]:g}"
                raise ValueError(f"{self.name} reads past({lag:g}), {where}; {remedy}")

    def _advice(self) -> str | None:
        if not self._stepping.has_integral:
            return super()._advice()
        return (
            f"{self.name} conserves a sum of its variables and of an integral over their past. So "
            "its attractor depends on the history, the run is slow, and points may be unresolved; "
            "put that sum in the place of one variable, with the integral from past(array of lags)"
        )

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        own: dict[str, object] = {"memory": self._digest_of_number("memory", self._memory, p)}
        if self._history:
            own["history"] = self._digest_of(
                "the history", self._history, self._layout.coerce, s, TIME, p
            )
        return super()._definition(s, p) | own | {"blocks": self._least_blocks}

    def _digest_of_field(self, *arguments: Any) -> Digest:
        return super()._digest_of_field(MarkedPast(arguments[-2]), *arguments)

    # The state.

    @cached_property
    def _layout(self) -> Layout:
        shapes = {name: np.shape(start) for name, start in self.state.items()}
        nodes = dict.fromkeys(self._remembered, self._resolution.blocks * NODES_IN_BLOCK)
        return Layout(shapes, self.name, nodes=nodes)

    @property
    def _typical_state(self) -> list[np.ndarray]:
        return list(map(np.broadcast_to, self._typical_present, self._layout.shapes.values()))

    def _meshes(self) -> tuple[Meshes, ...]:
        """An entry and its history have one size."""

        def meshes(name: str, shape: tuple[int, ...]) -> Meshes:
            count = np.size(self.state[name])
            if count > _MOST_APART:
                return Meshes.whole(shape)
            each = np.eye(count, dtype=bool).reshape(count, *np.shape(self.state[name]))
            return Meshes(shape, tuple(np.broadcast_to(mask, shape) for mask in each))

        return tuple(meshes(name, shape) for name, shape in self._layout.shapes.items())

    def _with_history(self, s: Named, p: Params) -> Named:
        shares = node_shares(self._resolution.blocks)
        if history := self._history:
            reach = self._reach(p)
            times = -jnp.minimum(shares * reach.span, reach.memory)
            late = jax.vmap(lambda t: self._state_from("the history", history, s, t, p))(times)
        else:
            late = s._make(jnp.broadcast_to(x, (len(shares), *jnp.shape(x))) for x in s)
        return self._joined(s, late)

    def _joined(self, s: Named, nodes: Named) -> Named:
        """Return the state, with the nodes of each variable that has a history."""
        rows = {n: (jnp.asarray(getattr(s, n))[None], getattr(nodes, n)) for n in self._remembered}
        return s._replace(**{name: jnp.concatenate(each) for name, each in rows.items()})

    def _call(
        self, role: str, function: Callable[..., object], checked: Check, *arguments: Any
    ) -> Sequence[Array]:
        """The user's functions see only the present."""
        layout = self._layout
        given = (
            layout.present(a) if getattr(a, "_fields", ()) == layout.names else a for a in arguments
        )
        return super()._call(role, function, checked, *given)

    def _keeping_histories(self, s: Named, following: Named) -> Named:
        return following._replace(**{name: getattr(s, name) for name in self._remembered})

    def _after_impulse(self, trigger: Trigger, s: Named, p: Params) -> Named:
        return self._keeping_histories(s, super()._after_impulse(trigger, s, p))

    def _memory_at(self, p: Params) -> Array:
        return self._number_from("memory", self._memory, p)

    def _reach(self, p: Params) -> Reach:
        memory, least = self._memory_at(p), self._least_span(p)
        return Reach(memory, jnp.where(memory < least, least, memory))

    # Finer versions.

    def _on_finer(self, s: Named) -> Named:
        return s._replace(
            **{name: with_halved_blocks(getattr(s, name)) for name in self._remembered}
        )

    def _with_resolution(self, resolution: Resolution) -> Self:
        twin = copy.copy(self)
        twin._resolution = resolution
        return twin

    def _years_remembered(self, p: Params) -> Array | float:
        return 0.0 if self._clock.is_uneven else self._memory_at(p) / self._duration(p)

    # A year.

    def _slope(self, t: Array | float, s: Named, p: Params) -> Named:
        reach, histories = self._reach(p), {name: getattr(s, name) for name in self._remembered}
        past = NodalPast(self._layout.present(s), tuple(map(histories.get, self.state)), reach)
        moves = s._replace(**{name: transport(x, reach.span) for name, x in histories.items()})
        return self._joined(self._present_slope(t, s, p, past), moves)

    @property
    def _noise(self) -> float:
        return 0.0 if self._is_stepped else super()._noise

    @property
    def _is_expanded(self) -> bool:
        return False

    def _season(
        self, s: Named, p: Params, length: Array | float, quadrature: Quadrature | None = None
    ) -> tuple[Season[FieldArgs], FieldArgs]:
        if not self._is_stepped:
            return super()._season(s, p, length, quadrature)
        reach, count, more = self._reach(p), len(s), [False] * bool(quadrature)
        has_one_lag = self._stepping.has_one_lag

        def slope(phase: Array, past: AnyPast, values: State) -> State:
            present = s._make(values[:count])
            slopes = [length * k for k in self._present_slope(phase * length, present, p, past)]
            if quadrature:
                whole = tuple(jnp.broadcast_to(value, x.shape) for value, x in zip(present, s))
                slopes.append(quadrature.start * quadrature.integrand(phase, whole))
            return tuple(slopes)

        def field_at(phase: Array, ring: Ring, ahead: Array | float) -> Callable[[State], State]:
            stepped = SteppedPast(
                self._layout.present(s), ring._replace(rows=ring.rows[:count]), reach, ahead
            )
            past = ConstantPast(stepped.at_memory()) if has_one_lag else stepped
            field = functools.partial(slope, phase, past)
            return functools.partial(approximated, field) if self._resolution.is_rough else field

        season = DelaySeason(
            field_at,
            reach.span / length,
            self._resolution.steps_in_block,
            (*(name in self._remembered for name in self.state), *more),
            (*(name in self.populations for name in self.state), *more),
            may_jump=bool(self._history),
            is_compact=self._method.is_compact,
        )
        # It lacks only what the methods that are replaced here would call.
        return cast(Season[FieldArgs], season), FieldArgs((*p, jnp.asarray(length, float)), ())

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        """A switch that reads the past turns between nodes, where no gap would be exact."""
        return self._year(s, p), jnp.zeros(0)

    def _flow_with_frame(
        self, length: Array | float, s: Named, p: Params, frame: TangentFrame
    ) -> tuple[Named, TangentFrame]:
        if not self._is_stepped:
            return super()._flow_with_frame(length, s, p, frame)
        season, args = self._season(s, p, length)
        return self._frame_through(lambda s: s._make(season.end(tuple(s), args)), s, frame)

    def _explain_failure(self) -> str:
        nodes, error = self._resolution.most_blocks * NODES_IN_BLOCK, self._resolution.most_error
        stiff = ", or solver=diffrax.Kvaerno5() if the field is stiff" * self._is_stepped
        others = "the field gave NaN" if self._is_stepped else super()._explain_failure()
        return (
            f"{nodes} nodes cannot hold the history to {error:g}, and it needs more `nodes` or a "
            f"greater `rtol`{stiff}; or a lag was below zero or beyond the memory; or {others}"
        )
