"""The loop over steps. Where the solver cannot keep its tolerance, the state becomes NaN."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.floats import rough_log
from jaxpop.integrate.explicit import Point
from jaxpop.integrate.field import State
from jaxpop.integrate.method import Method
from jaxpop.integrate.switching import Passage, Reading, Regime, Switching, moment
from jaxpop.integrate.tolerances import ErrorMeasure
from jaxpop.state.layout import has_nan, nan_where

#: Shares of the season. A quiet start must not lead to a step over all that follows.
_FIRST_STEP, _LONGEST_STEP, SHORTEST_STEP = 1 / 16, 1 / 4, 1e-13
_WARINESS = 30.0
#: So many steps may end on switches in time, and not count. A field may switch without end.
_MOST_TIMED = 2**20


class Watcher(NamedTuple):
    """Something to update after every step: `note(value, start, end)` gives the next value."""

    note: Callable[[Any, Point, Point], Any] = lambda value, start, end: value
    value: Any = None
    longest_step: float = _LONGEST_STEP


class Motion(NamedTuple):
    """How a state moves. Its variables may be followed by perturbations of them."""

    slope: Callable[[Array, State, Any], State]
    #: These two are None for a smooth field.
    cross: Callable[[Array, State, Passage], State] | None
    switching: Switching | None
    #: Makes the longest step as a function of the phase, if the field may have narrow pulses.
    pulses: Callable[[], Callable[[Array], Array]] | None
    #: Gives the state with its tangents tidied, after each step.
    renew: Callable[[Point], State] | None = None


class _Switches(NamedTuple):
    regime: Regime
    #: The size at which the last step would have met the bound that it passed.
    aim: Array
    #: When each trigger last fired.
    fired_at: Array
    #: How many steps have ended on a switch in time; None if there is no such count.
    timed: Array | None


class Progress(NamedTuple):
    tries: Array
    now: Point
    size: Array
    #: The logarithm of the last error; with fixed steps, the sum of all errors.
    earlier: Array
    wary_until: Array
    watched: Any
    switches: _Switches | None
    #: What a walk with another end than a phase keeps track of.
    course: Any = None


def integrate(
    method: Method,
    motion: Motion,
    state: State,
    span: tuple[Any, Any],
    measure: ErrorMeasure,
    watcher: Watcher,
) -> tuple[State, Any]:
    """The state at the end of the span of phases, and the watcher's value."""
    first, last = (jnp.zeros(()) + phase for phase in span)
    walk = Walk(method, motion, first, last, measure, watcher)
    start = walk.start(state)
    if method.steps and not (motion.switching or motion.pulses or motion.renew):
        # All lanes then share their times, and whatever depends on those alone.
        count = walk.fixed_steps.astype(int)
        end = lax.fori_loop(0, count, lambda _, at: walk.fixed(at, (last - first) / count), start)
        return nan_where(end.now.state, ~(end.earlier <= 1)), end.watched

    def unfinished(at: Progress) -> Array:
        most = method.max_steps + (method.steps or 0)
        return (at.now.phase < last) & (at.size > SHORTEST_STEP) & (at.tries < most)

    end = lax.while_loop(unfinished, walk.step, start)
    is_coarse = ~(end.earlier <= 1) if method.steps else False
    return nan_where(end.now.state, (end.now.phase < last) | is_coarse), end.watched


class Walk:
    def __init__(
        self,
        method: Method,
        motion: Motion,
        first: Array,
        last: Array,
        measure: ErrorMeasure,
        watcher: Watcher,
    ) -> None:
        self._method, self._motion, self._first, self._last = method, motion, first, last
        self._measure, self._watcher = measure, watcher
        self._limit = motion.pulses and motion.pulses()
        self.fixed_steps = jnp.ceil((method.steps or 0) * (last - first) - 1e-9)

    def start(self, state: State) -> Progress:
        switching, zero = self._motion.switching, jnp.zeros(())
        switches = switching and _Switches(
            switching.begin(self._first, state),
            zero + jnp.inf,
            jnp.full(len(switching.impulses), -jnp.inf),
            zero if switching.field.is_timed.any() else None,
        )
        now = self._method.begin(self.field(switches), self._first, state)
        size = jnp.where(has_nan(state), 0.0, _FIRST_STEP)
        return Progress(zero, now, size, zero, zero, self._watcher.value, switches)

    def field(self, switches: _Switches | None) -> Callable[[Array, State], State]:
        return lambda phase, state: self._motion.slope(phase, state, switches and switches.regime)

    def fixed(self, at: Progress, size: Array) -> Progress:
        end, error = self._attempt(at, size)
        watched = self._watcher.note(at.watched, at.now, end)
        return at._replace(now=end, earlier=at.earlier + error, watched=watched)

    def step(self, at: Progress) -> Progress:
        """One attempt. It moves on only if the error is small, and no switch is left behind."""
        switching, left = self._motion.switching, self._last - at.now.phase
        size = self._to_the_grid(at.now.phase) if self._method.steps else at.size
        if self._limit:
            size = jnp.minimum(size, self._limit(at.now.phase))
        size = jnp.where(1.01 * size >= left, left, size)
        if switching and at.switches:
            start = switching.read(at.now, at.switches.regime)
            size = jnp.minimum(size, jnp.minimum(start.reach, at.switches.aim))
        end, error = self._attempt(at, size)
        end = end._replace(phase=jnp.where(size >= left, self._last, end.phase))
        judged, is_good = (self._summed if self._method.steps else self._adapted)(at, size, error)
        if switching and at.switches:
            reading = switching.read(end, at.switches.regime)
            reached, aim = switching.reached(start, reading, size)
            aim = jnp.where(is_good, jnp.maximum(aim, moment()), jnp.inf)
            judged = judged._replace(switches=at.switches._replace(aim=aim))
            is_good &= jnp.isinf(aim)
        judged, is_good = self._vetted(judged, end, size, is_good)
        if self._motion.renew:
            end = self._method.begin(self.field(at.switches), end.phase, self._motion.renew(end))
        moved = (end, judged.earlier, self._watcher.note(at.watched, at.now, end))
        now, earlier, watched = jax.tree.map(
            functools.partial(jnp.where, is_good), moved, (at.now, at.earlier, at.watched)
        )
        at = judged._replace(tries=at.tries + 1, now=now, earlier=earlier, watched=watched)
        if switching and at.switches:
            regime = switching.released(now, at.switches.regime)
            at = at._replace(switches=at.switches._replace(regime=regime))
            is_there = is_good & reached.any()
            at = lax.cond(is_there, lambda: self._switched(at, reading, reached), lambda: at)
        return at

    def _vetted(
        self, at: Progress, end: Point, size: Array, is_good: Array
    ) -> tuple[Progress, Array]:
        """A last say on a step."""
        return at, is_good

    def _passed(self, at: Progress, passage: Passage) -> tuple[Progress, Passage]:
        """A last say on a switch."""
        return at, passage

    def _attempt(self, at: Progress, size: Array) -> tuple[Point, Array]:
        end, error = self._method.step(self.field(at.switches), at.now, size)
        return end, self._measure(*lax.stop_gradient((error, at.now.state, end.state)), size)

    def _to_the_grid(self, phase: Array) -> Array:
        width = (self._last - self._first) / self.fixed_steps
        return width * (jnp.floor((phase - self._first) / width + 1e-3) + 1) + self._first - phase

    def _summed(self, at: Progress, size: Array, error: Array) -> tuple[Progress, Array]:
        return at._replace(earlier=at.earlier + error, size=at.size * (error < jnp.inf)), jnp.array(
            True
        )

    def _adapted(self, at: Progress, size: Array, error: Array) -> tuple[Progress, Array]:
        phase = at.now.phase
        # A sudden large error means a kink in the field, where estimates are far too low.
        is_sudden = (error > _WARINESS) & (phase > self._first)
        error = jnp.where(phase < at.wary_until, _WARINESS * error, error)
        wary_until = jnp.where(
            is_sudden & (phase + size > at.wary_until), phase + size, at.wary_until
        )
        # A little memory of the last error stops the step from ringing at the stability limit.
        log_error = rough_log(jnp.where(error < 1e10, jnp.maximum(error, 1e-10), 1e10))
        wish = 0.04 * at.earlier - (1 / max(self._method.order, 2) - 0.03) * log_error
        following = size * 0.9 * (1 + jnp.clip(wish, -1.4, 1.9) / 8) ** 8  # about its exponential
        if self._motion.switching:  # A step that was cut short says little about the next.
            following = jnp.where((size < at.size) & (error < 0.1), at.size, following)
        following = jnp.minimum(following, self._watcher.longest_step)
        return at._replace(size=following, earlier=log_error, wary_until=wary_until), error <= 1

    def _switched(self, at: Progress, reading: Reading, reached: Array) -> Progress:
        switching, cross, switches = self._motion.switching, self._motion.cross, at.switches
        assert switching and cross and switches
        phase = at.now.phase
        # What comes at the very start has come at the end of the span before.
        is_repeat = phase <= self._first + 1.5 * moment()
        passage = switching.passage(at.now, switches.regime, reading, reached, is_repeat)
        at, passage = self._passed(at, passage)
        fired_at = jnp.where(passage.fired, phase, switches.fired_at)
        is_endless = switching.is_endless(passage.fired, phase - switches.fired_at)
        switches = switches._replace(regime=passage.after, fired_at=fired_at)
        if switches.timed is not None:
            # The solver did not choose this step, so it says nothing of stiffness.
            is_free = jnp.any((reached != 0) & switching.field.is_timed) & (
                switches.timed < _MOST_TIMED
            )
            at = at._replace(tries=at.tries - is_free)
            switches = switches._replace(timed=switches.timed + is_free)
        state = nan_where(cross(phase, at.now.state, passage), is_endless)
        now = self._method.begin(self.field(switches), phase, state)
        watched = self._watcher.note(at.watched, at.now, now)
        return at._replace(now=now, watched=watched, switches=switches, size=at.size * ~is_endless)
