"""Following an autonomous flow to its next crossing of a section, however long that takes.

The phase counts in some local unit of time. A lap also ends, with no crossing, if the state comes
to rest, grows a millionfold, or uses up its steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate import tolerances
from jaxpop.integrate.explicit import THIRD_ORDER, Point, explicit_step
from jaxpop.integrate.field import State
from jaxpop.integrate.integrate import SHORTEST_STEP, Motion, Progress, Walk, Watcher
from jaxpop.integrate.method import Method
from jaxpop.integrate.switching import Passage
from jaxpop.state.layout import nan_where

#: A step has come to the section if it misses it by less than this share of its own length.
_CLOSE = 0.02
#: The state is at rest after this many steps in a row that each move it by less than this.
_STILL_STEPS, _STILL = 4, 1e-9
_GROWTH = 1e6
_RUNNING, _CROSSED, _JUMPED, _MISSED = range(4)


class Section(NamedTuple):
    #: Of the variables and their slopes. It rises through zero at the section.
    height: Callable[[State, State], Array]
    #: Whether a jump from the first state to the second is a crossing, whatever the heights.
    is_passed: Callable[[State, State], Array]
    #: The slopes of the variables alone, as in a `Motion`.
    slope: Callable[[Array, State, Any], State]


class Lap(NamedTuple):
    state: State
    phase: Array
    is_missed: Array
    watched: Any


class _Course(NamedTuple):
    outcome: Array
    #: The last attempt was cut to end on the section.
    is_aiming: Array
    still_steps: Array
    #: By how much the last step raised the height.
    rise: Array


def lap(
    method: Method,
    motion: Motion,
    section: Section,
    state: State,
    count: int,
    measure: tolerances.ErrorMeasure,
    watcher: Watcher,
) -> Lap:
    """`state` holds `count` variables, and then perhaps one tangent of them."""
    walk = _Lapping(method, motion, section, state[:count], measure, watcher)
    zero = jnp.zeros(())
    start = walk.start(state)._replace(course=_Course(zero, zero > 0, zero, zero))

    def unfinished(at: Progress) -> Array:
        is_going = (at.course.outcome == _RUNNING) & (at.tries < method.max_steps)
        return is_going & (at.size > SHORTEST_STEP)

    end = lax.while_loop(unfinished, walk.step, start)
    landed = walk.landed(end)
    has_failed = (end.course.outcome == _RUNNING) & ~(end.size > SHORTEST_STEP)
    is_missed = (end.course.outcome == _RUNNING) | (end.course.outcome == _MISSED)
    watched = watcher.note(end.watched, end.now, landed)
    return Lap(nan_where(landed.state, has_failed), landed.phase, is_missed, watched)


def across_the_flow(units: State) -> Callable[[Point], State]:
    """Takes a tangent's part along the flow away. That is only a shift in time, but its rounding
    would soon hide a tangent that shrinks."""

    def renew(point: Point) -> State:
        count = len(units)
        state, tangent, slope = point.state[:count], point.state[count:], point.slope[:count]
        speed = _dot(slope, slope, units)
        shift = _dot(slope, tangent, units) / jnp.where(speed > 0, speed, 1)
        return state + tuple(v - shift * f for v, f in zip(tangent, slope))

    return renew


def _dot(a: State, b: State, units: State) -> Array:
    return sum((jnp.sum(x * y * unit**-2.0) for x, y, unit in zip(a, b, units)), jnp.zeros(()))


class _Lapping(Walk):
    def __init__(
        self,
        method: Method,
        motion: Motion,
        section: Section,
        origin: State,
        measure: tolerances.ErrorMeasure,
        watcher: Watcher,
    ) -> None:
        span = jnp.zeros(()), jnp.full((), jnp.inf)
        super().__init__(method, motion, *span, measure, watcher._replace(longest_step=jnp.inf))
        self._section, self._count = section, len(origin)
        self._origin = method.sizes_of(origin)
        self._whole = jnp.maximum(tolerances.overall(self._origin), method.typical)

    def landed(self, at: Progress) -> Point:
        """The point on the section itself, by Newton's method in time."""
        field, regime = self.field(at.switches), at.switches and at.switches.regime
        count, is_crossed = self._count, at.course.outcome == _CROSSED

        def height(state: State) -> Array:
            return self._section.height(state, self._section.slope(at.now.phase, state, regime))

        def delay(point: Point, change: State | None = None) -> Array:
            """The time to the section; or its derivative along a change of the state."""
            state = point.state[:count]
            gap, rate = jax.jvp(height, (state,), (point.slope[:count],))
            is_near = is_crossed & (jnp.abs(gap) < 0.5 * at.size * rate)
            gap = gap if change is None else jax.jvp(height, (state,), (change,))[1]
            return -jnp.where(is_near, gap / jnp.where(is_near, rate, 1), 0)

        def nearer(_: int, point: Point) -> Point:
            return explicit_step(THIRD_ORDER, field, point, delay(point), is_compact=True)[0]

        start = at.now._replace(memory=None)
        if not self._method.is_linearised:
            # Each of Newton's steps doubles the number of right derivatives.
            return lax.fori_loop(0, 3, nearer, start)
        point = nearer(0, start)
        times = [delay(point)] * count
        if len(point.state) > count:
            times += [delay(point, point.state[count:])] * count
        state = tuple(x + t * f for x, t, f in zip(point.state, times, point.slope[:count] * 2))
        return Point(point.phase + times[0], state, point.slope)

    def _vetted(
        self, at: Progress, end: Point, size: Array, is_good: Array
    ) -> tuple[Progress, Array]:
        course = at.course
        before, after = (self._height(point) for point in (at.now, end))
        # A lap starts on the section, give or take a little.
        is_rising = is_good & (before < 0) & (after > before) & (at.now.phase > 0)
        is_close = is_rising & (jnp.abs(after) <= _CLOSE * (after - before))
        is_there = is_close & ((after >= 0) | course.is_aiming)
        is_past = is_rising & (after >= 0) & ~is_close
        is_good &= ~is_past
        still_steps = jnp.where(self._is_still(at.now, end), course.still_steps + 1, 0)
        still_steps = jnp.where(is_good, still_steps, course.still_steps)
        has_grown = tolerances.overall(self._method.sizes_of(end.state[: self._count]))
        is_over = (still_steps >= _STILL_STEPS) | (has_grown > _GROWTH * self._whole)
        outcome = jnp.where(is_there, _CROSSED, jnp.where(is_good & is_over, _MISSED, _RUNNING))
        return at._replace(
            size=jnp.where(is_past, size * before / (before - after), at.size),
            course=_Course(outcome * jnp.ones(()), is_past, still_steps, after - before),
        ), is_good

    def _passed(self, at: Progress, passage: Passage) -> tuple[Progress, Passage]:
        count, course = self._count, at.course
        state = lax.stop_gradient(at.now.state[:count])
        slope = self._section.slope(at.now.phase, passage.landed, passage.after)
        before = self._height(at.now)
        after = lax.stop_gradient(self._section.height(passage.landed, slope))
        # A section may well be the very level at which a trigger fires.
        is_level = (course.rise > 0) & (jnp.abs(before) <= 1e-4 * course.rise)
        is_last = ((before < 0) & (after >= 0)) | is_level
        is_last |= (before < 0) & self._section.is_passed(state, passage.landed)
        is_last &= at.now.phase > 1e-6
        # Any other switch leaves the next steps to find the section again.
        outcome = jnp.where(is_last, _JUMPED, jnp.where(before < 0, _RUNNING, course.outcome))
        course = course._replace(outcome=outcome)
        return at._replace(course=course), passage._replace(is_last=is_last)

    def _height(self, point: Point) -> Array:
        own = slice(self._count)
        return lax.stop_gradient(self._section.height(point.state[own], point.slope[own]))

    def _is_still(self, start: Point, end: Point) -> Array:
        """A population that climbs out of a trough is not at rest, however small it is."""
        least = max(_STILL, 10 * float(jnp.finfo(jnp.result_type(float)).eps))
        answers = []
        for before, after, origin in zip(start.state, end.state, self._origin):
            before, change = lax.stop_gradient((before, after - before))
            grows = jnp.any(change * jnp.sign(before) > least * jnp.abs(before))
            if origin.ndim:
                size = jnp.maximum(jnp.abs(before), origin)
                answers.append(~grows & jnp.all(jnp.abs(change) <= least * size))
                continue
            size = jnp.maximum(jnp.max(jnp.abs(before)), origin)
            answers.append(~grows & (jnp.max(jnp.abs(change)) <= least * size))
        return jnp.stack(answers).all()
