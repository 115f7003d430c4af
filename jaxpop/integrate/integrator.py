"""The loop over steps. Where the solver cannot keep its tolerance, the state becomes NaN."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate import events
from jaxpop.integrate.controller import (
    ControllerState,
    FixedSteps,
    PIController,
    StepSizeController,
    TaylorController,
)
from jaxpop.integrate.error_norms import ErrorNorm
from jaxpop.integrate.events import Transition, event_tolerance
from jaxpop.integrate.expansion import Expansion
from jaxpop.integrate.filippov import Regime
from jaxpop.integrate.method import Method
from jaxpop.integrate.ode import HybridODE
from jaxpop.integrate.stepper import RightHandSide, SolutionPoint, State
from jaxpop.integrate.taylor import PIECES, TaylorPolynomial, TaylorStep
from jaxpop.state.layout import has_nan, nan_where

#: Shares of the season. A quiet start must not lead to a step over all that follows.
_FIRST_STEP, _MAX_STEP, MIN_STEP = 1 / 16, 1 / 4, 1e-13
#: So many steps may end on time events without counting towards `max_steps`. There must be a
#: limit, since a field may switch without end.
_MAX_TIME_EVENTS = 2**20

Output = TypeVar("Output")
Search = TypeVar("Search")
Tree = TypeVar("Tree")
#: Returns the state at a share of the way from one point to another.
DenseOutput = Callable[[Array], State]


class Accumulator(NamedTuple, Generic[Output]):
    """A fold over the accepted steps, and over the jumps between them."""

    #: `update(output, start, end, dense)` returns the output after one more step.
    update: Callable[[Output, SolutionPoint, SolutionPoint, DenseOutput | None], Output]
    initial: Output
    #: The longest step, if it has no dense output.
    max_step: float = jnp.inf


NO_OUTPUT = Accumulator[None](lambda *_: None, None)


class EventState(NamedTuple):
    regime: Regime
    #: If the last attempt overshot an event, the step size that should end on it; else infinite.
    retry_size: Array
    #: For each trigger, the phase at which it last fired.
    fired_at: Array
    #: How many steps have ended on a time event; None if the field has none.
    time_events: Array | None


class LoopState(NamedTuple, Generic[Output, Search]):
    attempts: Array
    point: SolutionPoint
    control: ControllerState
    output: Output
    #: None for a smooth field.
    events: EventState | None
    #: The state of the search for an end that is not a known phase.
    search: Search

    @property
    def regime(self) -> Regime | None:
        return None if self.events is None else self.events.regime


class _Attempt(NamedTuple):
    end: SolutionPoint
    #: The norm of its error.
    error: Array
    size: Array
    #: The size from which the next is chosen. It is greater if the step was cut short.
    allowed_size: Array
    series: TaylorStep | None


def integrate(
    method: Method,
    ode: HybridODE,
    norm: ErrorNorm,
    state: State,
    accumulator: Accumulator[Output],
    span: tuple[Array | float, Array | float] = (0.0, 1.0),
) -> tuple[State, Output]:
    """Return the state at the end of a span of phases, and the accumulated output."""
    first, last = (jnp.zeros(()) + phase for phase in span)
    return ToPhase(method, ode, norm, accumulator, first, last).run(state)


class Integrator(ABC, Generic[Output, Search]):
    """Takes steps with error control and event location. A subclass decides where they end."""

    _max_step = _MAX_STEP

    def __init__(
        self,
        method: Method,
        ode: HybridODE,
        norm: ErrorNorm,
        accumulator: Accumulator[Output],
        first: Array,
        last: Array,
    ) -> None:
        self._method, self._ode, self._norm, self._accumulator = method, ode, norm, accumulator
        self._first, self._last = first, last
        self._step_limit = ode.make_step_limit() if ode.make_step_limit else None
        self._controller = self._chosen_controller()

    def _chosen_controller(self) -> StepSizeController:
        method, first, last = self._method, self._first, self._last
        if method.steps:
            return FixedSteps(first, last, jnp.ceil(method.steps * (last - first) - 1e-9))
        if method.taylor_order:
            return TaylorController(self._max_step)
        max_step = min(self._max_step, self._accumulator.max_step)
        return PIController(method.order, first, max_step, self._ode.filippov is not None)

    @abstractmethod
    def _initial_search(self) -> Search: ...

    def _shortened(
        self, loop: LoopState[Output, Search], step: TaylorStep
    ) -> tuple[LoopState[Output, Search], TaylorStep]:
        """Let a subclass end a Taylor step early, and note that in its search."""
        return loop, step

    def _check_step(
        self, loop: LoopState[Output, Search], end: SolutionPoint, size: Array, accepted: Array
    ) -> tuple[LoopState[Output, Search], Array]:
        """Let a subclass update its search with an attempted step, and reject that step."""
        return loop, accepted

    def _check_event(
        self, loop: LoopState[Output, Search], transition: Transition
    ) -> tuple[LoopState[Output, Search], Transition]:
        """Let a subclass update its search with an event, and make that event terminal."""
        return loop, transition

    def _init(self, state: State) -> LoopState[Output, Search]:
        filippov, zero = self._ode.filippov, jnp.zeros(())
        event_state = None
        if filippov:
            # Loose years have no derivative by a date.
            regime = (
                filippov.initial_regime(self._first, state)
                if self._method.is_loose
                else events.first_regime(filippov, self._first, self._last, state)
            )
            event_state = EventState(
                regime=regime,
                retry_size=zero + jnp.inf,
                fired_at=jnp.full(len(filippov.resets), -jnp.inf),
                time_events=zero if filippov.field.is_time_event.any() else None,
            )
        rhs = self._rhs(event_state.regime if event_state else None)
        point = self._method.init(rhs, self._first, state)
        control = self._controller.init(jnp.where(has_nan(state), 0.0, _FIRST_STEP))
        output = self._accumulator.initial
        return LoopState(zero, point, control, output, event_state, self._initial_search())

    def _step(self, loop: LoopState[Output, Search]) -> LoopState[Output, Search]:
        """Attempt one step. It is accepted if its error is small and it overshoots no event."""
        filippov, start = self._ode.filippov, loop.point
        remaining = self._last - start.phase
        size = self._controller.propose(loop.control, start.phase)
        if self._step_limit:
            size = jnp.minimum(size, self._step_limit(start.phase))
        size = jnp.where(1.01 * size >= remaining, remaining, size)
        if filippov and loop.events:
            before = events.margins_at(filippov, start, loop.events.regime)
            size = jnp.minimum(size, jnp.minimum(before.time_to_event(), loop.events.retry_size))

        attempt = self._by_series if self._method.taylor_order else self._by_stepper
        loop, (end, error, size, allowed_size, series) = attempt(loop, size)
        end = end._replace(phase=jnp.where(size >= remaining, self._last, end.phase))
        old_errors = loop.control.errors
        control, accepted = self._controller.update(loop.control, start.phase, allowed_size, error)
        loop = loop._replace(control=control)
        if filippov and loop.events:
            after = events.margins_at(filippov, end, loop.events.regime)
            reached, retry_size = events.locate_event(before, after, size)
            retry_size = jnp.where(accepted, jnp.maximum(retry_size, event_tolerance()), jnp.inf)
            loop = loop._replace(events=loop.events._replace(retry_size=retry_size))
            accepted &= jnp.isinf(retry_size)
        loop, accepted = self._check_step(loop, end, size, accepted)

        if self._ode.project:
            end = self._method.init(self._rhs(loop.regime), end.phase, self._ode.project(end))
        output = self._accumulated(loop.output, start, end, series)
        loop = loop._replace(
            point=select(accepted, end, start),
            control=loop.control._replace(errors=select(accepted, control.errors, old_errors)),
            output=select(accepted, output, loop.output),
            attempts=loop.attempts + 1,
        )
        if not (filippov and loop.events):
            return loop

        regime = filippov.check_sliding(loop.point, loop.events.regime)
        loop = loop._replace(events=loop.events._replace(regime=regime))
        is_event = accepted & reached.any()
        return lax.cond(is_event, lambda: self._cross(loop, reached, after.rate), lambda: loop)

    def _by_stepper(
        self, loop: LoopState[Output, Search], size: Array
    ) -> tuple[LoopState[Output, Search], _Attempt]:
        end, error = self._method.step(self._rhs(loop.regime), loop.point, size)
        norm = self._norm(*lax.stop_gradient((error, loop.point.state, end.state)), size)
        return loop, _Attempt(end, norm, size, size, None)

    def _by_series(
        self, loop: LoopState[Output, Search], longest: Array
    ) -> tuple[LoopState[Output, Search], _Attempt]:
        method = self._method
        field = Expansion.of(self._rhs(None), loop.point, method.is_loose)
        polynomial = TaylorPolynomial.at_start(field, loop.point, longest, method.taylor_order)
        whole = TaylorStep.of(polynomial, self._norm)
        loop, step = self._shortened(loop, whole)
        return loop, _Attempt(*step.end(field.slope), step.size, whole.size, step)

    def _accumulated(
        self, output: Output, start: SolutionPoint, end: SolutionPoint, step: TaylorStep | None
    ) -> Output:
        """Fold over a step. A Taylor step is cut into pieces, unless the tolerance is loose."""
        update = self._accumulator.update
        if step is None or output is None:
            return update(output, start, end, None)
        polynomial = step.polynomial
        if self._method.is_loose:
            return update(output, start, end, lambda u: polynomial.state_at(u * step.share))
        width = step.share / PIECES

        def piece(k: Array, now: tuple[SolutionPoint, Output]) -> tuple[SolutionPoint, Output]:
            (start, output), end = now, polynomial.at((k + 1) * width)
            return end, update(output, start, end, lambda u: polynomial.state_at((k + u) * width))

        return lax.fori_loop(0, PIECES, piece, (start, output))[1]

    def _cross(
        self, loop: LoopState[Output, Search], reached: Array, rates: Array
    ) -> LoopState[Output, Search]:
        """Cross the event on which the last step ended, and restart the method beyond it."""
        filippov, point = self._ode.filippov, loop.point
        assert filippov and loop.events
        regime, retry_size, last_fired_at, time_events = loop.events
        # A trigger at the very start has fired already, at the end of the span before.
        is_at_start = point.phase <= self._first + 1.5 * event_tolerance()
        transition = events.transition_at(filippov, point, regime, reached, rates, is_at_start)
        loop, transition = self._check_event(loop, transition)
        fired_at = jnp.where(transition.fired, point.phase, last_fired_at)
        is_zeno = events.is_zeno(transition.fired, point.phase - last_fired_at)
        if time_events is not None:
            # The controller did not choose this step, so it says nothing of stiffness.
            is_time_event = jnp.any((reached != 0) & filippov.field.is_time_event)
            is_uncounted = is_time_event & (time_events < _MAX_TIME_EVENTS)
            loop = loop._replace(attempts=loop.attempts - is_uncounted)
            time_events = time_events + is_uncounted
        state = nan_where(self._ode.jump(point.phase, point.state, transition), is_zeno)
        restart = self._method.init(self._rhs(transition.after), point.phase, state)
        return loop._replace(
            point=restart,
            output=self._accumulator.update(loop.output, point, restart, None),
            events=EventState(transition.after, retry_size, fired_at, time_events),
            control=loop.control._replace(step_size=loop.control.step_size * ~is_zeno),
        )

    def _rhs(self, regime: Regime | None) -> RightHandSide:
        return lambda phase, state: self._ode.slope(phase, state, regime)


class ToPhase(Integrator[Output, None]):
    def run(self, state: State) -> tuple[State, Output]:
        ode, controller, start = self._ode, self._controller, self._init(state)
        is_plain = not (ode.filippov or ode.make_step_limit or ode.project)
        if isinstance(controller, FixedSteps) and is_plain:
            end = self._run_on_grid(controller, start)
            return nan_where(end.point.state, controller.is_inaccurate(end.control)), end.output
        end = lax.while_loop(self._is_running, self._step, start)
        is_inaccurate = controller.is_inaccurate(end.control)
        has_failed = (end.point.phase < self._last) | is_inaccurate
        return nan_where(end.point.state, has_failed), end.output

    def _initial_search(self) -> None:
        return None

    def _is_running(self, loop: LoopState[Output, None]) -> Array:
        max_attempts = self._method.max_steps + (self._method.steps or 0)
        can_advance = (loop.point.phase < self._last) & (loop.control.step_size > MIN_STEP)
        return can_advance & (loop.attempts < max_attempts)

    def _run_on_grid(
        self, grid: FixedSteps, start: LoopState[Output, None]
    ) -> LoopState[Output, None]:
        """Take equal steps, so that all lanes share their times, and what depends on those."""
        count = grid.step_count.astype(int)

        def step(k: int, loop: LoopState[Output, None]) -> LoopState[Output, None]:
            end, error, *_ = self._by_stepper(loop, (self._last - self._first) / count)[1]
            output = self._accumulator.update(loop.output, loop.point, end, None)
            control = grid.add_error(loop.control, error)
            return loop._replace(point=end, control=control, output=output)

        return lax.fori_loop(0, count, step, start)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Return `jnp.where` of each leaf."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
