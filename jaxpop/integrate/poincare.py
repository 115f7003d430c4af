"""The Poincaré return: following an autonomous flow to its next crossing of a section.

The phase counts in some local unit of time, and has no upper limit. The orbit *misses* the section
if it comes to rest, grows a millionfold, or uses up its steps.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.error_norms import ErrorNorm, max_entry
from jaxpop.integrate.events import Transition, newton_correction
from jaxpop.integrate.integrator import MIN_STEP, Accumulator, Integrator, LoopState, Output
from jaxpop.integrate.method import Method
from jaxpop.integrate.ode import HybridODE, RegimeSlope
from jaxpop.integrate.roots import first_rise
from jaxpop.integrate.runge_kutta import short_step
from jaxpop.integrate.stepper import SolutionPoint, State
from jaxpop.integrate.taylor import TaylorPolynomial, TaylorStep, horner
from jaxpop.state.layout import nan_where

#: A step has come to the section if it ends within this share of its own length from it.
_CLOSE = 0.02
#: The state is at rest after this many steps in a row that each move it by less than this share.
_RESTING_STEPS, RESTING_CHANGE = 4, 1e-9
MAX_GROWTH = 1e6
#: The outcomes: the section may be crossed by the flow, or by a jump at an event.
_RUNNING, _CROSSED, _JUMPED, _MISSED = range(4)


class Section(NamedTuple):
    #: `height(variables, slopes)` rises through zero at the section.
    height: Callable[[State, State], Array]
    #: Whether a jump from the first state to the second is a crossing, whatever the heights.
    is_crossed_by_jump: Callable[[State, State], Array]
    #: The slopes of the variables alone, without tangents.
    slope: RegimeSlope
    #: Whether the height is a linear function of the slopes alone.
    is_linear_in_slopes: bool


class PoincareReturn(NamedTuple, Generic[Output]):
    state: State
    phase: Array
    is_missed: Array
    output: Output


class _SectionSearch(NamedTuple):
    outcome: Array
    #: The step is sized to end on the section, which the last attempt or its own series overshot.
    is_retry: Array
    resting_steps: Array
    #: By how much the last attempt raised the height.
    rise: Array


_Loop = LoopState[Output, _SectionSearch]


def poincare_return(
    method: Method,
    ode: HybridODE,
    norm: ErrorNorm,
    state: State,
    accumulator: Accumulator[Output],
    section: Section,
    variable_count: int,
) -> PoincareReturn[Output]:
    """Integrate to the section. One tangent may follow the variables in `state`."""
    return _ToSection(method, ode, norm, accumulator, section, state[:variable_count]).run(state)


class _ToSection(Integrator[Output, _SectionSearch]):
    _max_step = jnp.inf

    def __init__(
        self,
        method: Method,
        ode: HybridODE,
        norm: ErrorNorm,
        accumulator: Accumulator[Output],
        section: Section,
        start: State,
    ) -> None:
        accumulator = accumulator._replace(max_step=jnp.inf)
        super().__init__(method, ode, norm, accumulator, jnp.zeros(()), jnp.full((), jnp.inf))
        self._section, self._variable_count = section, len(start)
        sizes = method.sizes_of(start)
        self._scale = jnp.maximum(max_entry(sizes), method.typical_size)
        # What starts at zero, rises and fades would otherwise move until it underflowed.
        self._start_sizes = [jnp.where(size > 0, size, max_entry(sizes)) for size in sizes]

    def run(self, state: State) -> PoincareReturn[Output]:
        end = lax.while_loop(self._is_running, self._step, self._init(state))
        point, outcome = self._onto_section(end), end.search.outcome
        has_failed = (outcome == _RUNNING) & ~(end.control.step_size > MIN_STEP)
        is_missed = (outcome == _RUNNING) | (outcome == _MISSED)
        output = self._accumulator.update(end.output, end.point, point, None)
        return PoincareReturn(nan_where(point.state, has_failed), point.phase, is_missed, output)

    def _initial_search(self) -> _SectionSearch:
        zero = jnp.zeros(())
        return _SectionSearch(outcome=zero, is_retry=zero > 0, resting_steps=zero, rise=zero)

    def _is_running(self, loop: _Loop[Output]) -> Array:
        is_open = (loop.search.outcome == _RUNNING) & (loop.attempts < self._method.max_steps)
        return is_open & (loop.control.step_size > MIN_STEP)

    def _shortened(self, loop: _Loop[Output], step: TaylorStep) -> tuple[_Loop[Output], TaylorStep]:
        """End a step at the first crossing in it, or just before if it began above the section."""
        first, height = self._height_along(step.polynomial)
        # The first step starts on the section, give or take a little.
        share, is_aimed = first_rise(height, step.share, jnp.where(loop.point.phase > 0, first, 0))
        search = loop.search._replace(is_retry=is_aimed | loop.search.is_retry)
        return loop._replace(search=search), step._replace(share=share)

    def _check_step(
        self, loop: _Loop[Output], end: SolutionPoint, size: Array, accepted: Array
    ) -> tuple[_Loop[Output], Array]:
        """Stop close to the section, and retry a step that overshoots it by the secant rule."""
        start, search = loop.point, loop.search
        before, after = self._height(start), self._height(end)
        # The first step cannot cross: it starts on the section, give or take a little.
        is_rising = accepted & (before < 0) & (after > before) & (start.phase > 0)
        is_close = is_rising & (jnp.abs(after) <= _CLOSE * (after - before))
        has_arrived = is_close & ((after >= 0) | search.is_retry)
        overshoots = is_rising & (after >= 0) & ~is_close
        accepted &= ~overshoots
        # A retry would be too short to take, so the step's start is on the section already.
        secant = size * before / (before - after)
        has_arrived |= overshoots & (secant <= MIN_STEP)

        resting_steps = jnp.where(self._is_resting(start, end), search.resting_steps + 1, 0)
        resting_steps = jnp.where(accepted, resting_steps, search.resting_steps)
        largest = max_entry(self._method.sizes_of(end.state[: self._variable_count]))
        misses = (resting_steps >= _RESTING_STEPS) | (largest > MAX_GROWTH * self._scale)
        outcome = jnp.where(has_arrived, _CROSSED, jnp.where(accepted & misses, _MISSED, _RUNNING))

        next_size = jnp.where(overshoots & ~has_arrived, secant, loop.control.step_size)
        control = loop.control._replace(step_size=next_size)
        search = _SectionSearch(outcome * jnp.ones(()), overshoots, resting_steps, after - before)
        return loop._replace(control=control, search=search), accepted

    def _check_event(
        self, loop: _Loop[Output], transition: Transition
    ) -> tuple[_Loop[Output], Transition]:
        """Stop at an event that lies on the section, or that jumps across it."""
        section, point, search = self._section, loop.point, loop.search
        state = lax.stop_gradient(point.state[: self._variable_count])
        slope = section.slope(point.phase, transition.reset_state, transition.after)
        before = self._height(point)
        after = lax.stop_gradient(section.height(transition.reset_state, slope))
        # A section may well be the very level at which a trigger fires.
        is_on_section = (search.rise > 0) & (jnp.abs(before) <= 1e-4 * search.rise)
        crosses = ((before < 0) & (after >= 0)) | is_on_section
        crosses |= (before < 0) & section.is_crossed_by_jump(state, transition.reset_state)
        crosses &= point.phase > 1e-6
        # Any other event leaves the next steps to find the section again.
        outcome = jnp.where(crosses, _JUMPED, jnp.where(before < 0, _RUNNING, search.outcome))
        search = search._replace(outcome=outcome)
        return loop._replace(search=search), transition._replace(is_terminal=crosses)

    def _onto_section(self, loop: _Loop[Output]) -> SolutionPoint:
        """Move the last point onto the section itself, by Newton's method in time."""
        section, count = self._section, self._variable_count
        has_crossed = loop.search.outcome == _CROSSED

        def height(state: State) -> Array:
            return section.height(state, section.slope(loop.point.phase, state, loop.regime))

        def time_to_section(point: SolutionPoint, tangent: State | None = None) -> Array:
            """Return Newton's estimate of the time; or its derivative along a tangent."""
            state = point.state[:count]
            gap, rate = jax.jvp(height, (state,), (point.slope[:count],))
            is_near = has_crossed & (jnp.abs(gap) < 0.5 * loop.control.step_size * rate)
            if tangent is not None:
                gap = jax.jvp(height, (state,), (tangent,))[1]
            return -newton_correction(gap, rate, is_near)

        def newton_step(count: int | Array, point: SolutionPoint) -> SolutionPoint:
            time = time_to_section(point)
            if not self._method.is_linearised:
                # A third derivative by a step's size has an error as large as the step. So only the
                # last two, which are next to nothing, follow a neighbouring orbit's section.
                time = jnp.where(count < 2, lax.stop_gradient(time), time)
            return short_step(self._rhs(loop.regime), point, time)

        start = loop.point._replace(solver_state=None)
        if self._method.is_linearised:
            point = newton_step(0, start)
        else:
            # Each of Newton's steps doubles the number of right derivatives.
            point = lax.fori_loop(0, 4, newton_step, start)
            if len(point.state) == count:
                return point
        # A last Euler step, which also projects the tangent along the flow onto the section.
        times = [time_to_section(point)] * count
        if len(point.state) > count:
            times += [time_to_section(point, point.state[count:])] * count
        state = tuple(x + t * f for x, t, f in zip(point.state, times, point.slope[:count] * 2))
        return SolutionPoint(point.phase + times[0], state, point.slope)

    def _height(self, point: SolutionPoint) -> Array:
        count = self._variable_count
        return lax.stop_gradient(self._section.height(point.state[:count], point.slope[:count]))

    def _height_along(self, polynomial: TaylorPolynomial) -> tuple[Array, Callable[[Array], Array]]:
        """Return the first height, and that at any share of a step, in some positive unit."""
        section, count = self._section, self._variable_count
        of_variables = polynomial._replace(coefficients=polynomial.coefficients[:count])
        polynomial = lax.stop_gradient(of_variables)

        def at(share: Array) -> Array:
            point = polynomial.at(share)
            return section.height(point.state, point.slope)

        if not section.is_linear_in_slopes:
            return self._height(polynomial.start), at
        # Then it has a polynomial of its own, which costs less than all the variables'.
        terms, height = list(zip(*polynomial.coefficients)), jax.jit(section.height, inline=True)
        own = [k * height(terms[0], terms[k]) for k in range(1, len(terms))]
        return own[0], functools.partial(horner, own)

    def _is_resting(self, start: SolutionPoint, end: SolutionPoint) -> Array:
        """Return whether a step left every variable all but unchanged."""
        least = max(RESTING_CHANGE, 10 * float(jnp.finfo(jnp.result_type(float)).eps))

        def is_resting(before: Array, after: Array, start_size: Array) -> Array:
            before, change = lax.stop_gradient((before, after - before))
            # A population that climbs out of a trough is not at rest, however small it is.
            grows = jnp.any(change * jnp.sign(before) > least * jnp.abs(before))
            if start_size.ndim:
                size = jnp.maximum(jnp.abs(before), start_size)
                return ~grows & jnp.all(jnp.abs(change) <= least * size)
            size = jnp.maximum(jnp.max(jnp.abs(before)), start_size)
            return ~grows & (jnp.max(jnp.abs(change)) <= least * size)

        return jnp.stack(list(map(is_resting, start.state, end.state, self._start_sizes))).all()
