"""A smooth delay equation by the method of steps: equal Runge–Kutta steps that read earlier ones.

The ODE of a `history` moves every node in every step, and its steps must be short to be stable.
Here the nodes are read once, into a ring of cubics, and each step replaces the oldest of those. So
a step costs about as much as an ODE's. Its size does not depend on the state, which makes JAX's own
derivatives right. Nothing here controls the error: that is for a comparison with a finer history.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.integrate.history import cubics, hermite, node_shares
from jaxpop.integrate.integrator import NO_OUTPUT, Accumulator, DenseOutput, Output
from jaxpop.integrate.poincare import MAX_GROWTH, RESTING_CHANGE, PoincareReturn
from jaxpop.integrate.ring import Cubics, Ring
from jaxpop.integrate.sampling import Samples
from jaxpop.integrate.stepper import SolutionPoint, State
from jaxpop.integrate.taylor import horner
from jaxpop.state.layout import has_nan, nan_where

#: A season's last step is this share of the others, or up to one more. A shorter one would lose
#: digits, and at a round number the count of steps would change just where users look.
_LEAST_LAST_STEP = 0.2718
#: Newton's steps onto a section, and the share of a step beyond which one is not taken.
_SECTION_STEPS, _LONGEST_CORRECTION = 3, 0.25


class _Loop(NamedTuple, Generic[Output]):
    steps: Array
    #: The present values, and their slopes by the phase.
    values: State
    slope: State
    ring: Ring
    output: Output


class _Heights(NamedTuple):
    """A section's function over one step, as the parabola through three of its values.

    A step can be wider than a slight maximum, which its ends alone would not show.
    """

    first: Array
    slope: Array
    curvature: Array
    last: Array

    def followed_by(self, middle: Array, last: Array) -> "_Heights":
        curvature = 2 * (self.last + last) - 4 * middle
        return _Heights(self.last, last - self.last - curvature, curvature, last)

    @property
    def rises_through_zero(self) -> Array:
        turns = (self.slope * self.first < 0) & (self.slope * (self.slope + 2 * self.curvature) < 0)
        is_twice = turns & (self._discriminant > 0) & (self.first * self.last > 0)
        return ((self.first < 0) & (self.last >= 0)) | is_twice

    @property
    def rising_root(self) -> Array:
        root = jnp.sqrt(jnp.maximum(self._discriminant, 0))
        # Each form is that in which nothing cancels.
        forms = -2 * self.first / (self.slope + root), (root - self.slope) / (2 * self.curvature)
        return jnp.where(self.slope > 0, *forms)

    @property
    def _discriminant(self) -> Array:
        return self.slope**2 - 4 * self.curvature * self.first


class _Search(NamedTuple, Generic[Output]):
    loop: _Loop[Output]
    #: Where the newest step began. Its part of the output is added once it is known to be whole.
    before: SolutionPoint
    heights: _Heights
    #: The values when the present span began, and whether any has left them.
    marks: State
    has_moved: Array
    is_missed: Array


class DelaySeason(NamedTuple):
    """What a `Season` is to an ODE. Its arguments are in `field_at`, and no others are read."""

    #: `field_at(phase, ring, ahead)` gives the slopes by the phase, as a function of the present.
    field_at: Callable[[Array, Ring, Array | float], Callable[[State], State]]
    #: The span, in phase.
    span: Array
    steps_in_block: int
    #: For each variable, whether it has a history, and whether it is a population.
    has_history: tuple[bool, ...]
    is_population: tuple[bool, ...]
    #: The history may not end at the present value. A step cannot then begin with the last's slope.
    may_jump: bool
    #: Compile sooner, and run more slowly.
    is_compact: bool

    def end(self, state: State, args: object) -> State:
        return self.end_with_output(state, args, NO_OUTPUT)[0]

    def end_with_output(
        self, state: State, args: object, accumulator: Accumulator[Output]
    ) -> tuple[State, Output]:
        loop = self._start(state, accumulator)
        size = self.span / loop.ring.steps_in_span
        whole = lax.stop_gradient(jnp.floor(1 / size - _LEAST_LAST_STEP))
        # A span of NaN, or of nothing, takes only a last step, which gives NaN.
        whole = jnp.where((whole > 0) & (whole < jnp.inf) & ~has_nan(state), whole, 0)
        share = jnp.where(size > 0, 1 / size - whole, jnp.nan)

        def step(loop: _Loop[Output], share: Array | float = 1.0) -> _Loop[Output]:
            following, start = self._step(loop, share)
            end = self._point(following, start.phase + share * size)
            output = self._added(accumulator, loop.output, state, start, end)
            return following._replace(output=output)

        def any_step(loop: _Loop[Output]) -> _Loop[Output]:
            return step(loop, jnp.where(loop.steps < whole, 1, share))

        if self.is_compact:
            loop = _with_own_count(lax.while_loop(lambda loop: loop.steps <= whole, any_step, loop))
        else:
            loop = lax.while_loop(lambda loop: loop.steps < whole, step, loop)
            loop = step(_with_own_count(loop), share)
        return self._state(loop.values, loop.ring, share - 1), loop.output

    def at(self, state: State, args: object, phases: Array) -> Samples:
        """Return the states at these phases and at 1. Only the last has a true history."""

        def sampled(
            found: State, start: SolutionPoint, end: SolutionPoint, _: DenseOutput | None
        ) -> State:
            size = end.phase - start.phase
            ends = zip(*map(self._present, (start.state, start.slope, end.state, end.slope)))
            terms = [hermite(a, size * da, b, size * db) for a, da, b, db in ends]
            new = jax.vmap(functools.partial(_at, terms))((phases - start.phase) / size)
            # A later step replaces what this one gives for a phase beyond it.
            return tuple(jnp.where(phases >= start.phase, a.T, b.T).T for a, b in zip(new, found))

        blank = tuple(jnp.full((len(phases), *x.shape), jnp.nan) for x in self._present(state))
        end, found = self.end_with_output(state, args, Accumulator(sampled, blank))
        whole = jax.vmap(lambda values: self._repeated(values, state))(found)
        return Samples(tuple(jnp.concatenate([a, last[None]]) for a, last in zip(whole, end)))

    def to_section(
        self,
        state: State,
        height: Callable[[State, State], Array],
        accumulator: Accumulator[Output],
        max_spans: int,
        typical_size: float,
    ) -> PoincareReturn[Output]:
        """Follow a flow until `height(present values, slopes)` next rises through zero."""
        first = self._start(state, accumulator)
        size, length = self.span / first.ring.steps_in_span, first.ring.steps_in_span
        sizes = [jnp.max(jnp.abs(x)) for x in lax.stop_gradient(state)]
        least = max(RESTING_CHANGE, 10 * float(jnp.finfo(jnp.result_type(float)).eps))
        largest = MAX_GROWTH * jnp.max(jnp.stack([*sizes, typical_size]))

        def has_moved(mark: Array, x: Array, start: Array) -> Array:
            # A population that climbs out of a trough is not at rest, however small it is.
            scale = jnp.where(jnp.abs(x) > jnp.abs(mark), 0, start) + jnp.abs(mark)
            return jnp.any(jnp.abs(x - mark) > least * scale)

        def step(now: _Search[Output]) -> _Search[Output]:
            here = self._point(now.loop, now.loop.steps * size)
            output = self._added(accumulator, now.loop.output, state, now.before, here)
            loop, before = self._step(now.loop._replace(output=output), 1.0)
            values, slope = lax.stop_gradient((loop.values, loop.slope))
            middle = height(
                *_in_middle(*lax.stop_gradient((before.state, before.slope)), values, slope, size)
            )
            moved = now.has_moved | jnp.stack(list(map(has_moved, now.marks, values, sizes))).any()
            is_bounded = jnp.stack([jnp.all(jnp.abs(x) <= largest) for x in values]).all()
            is_due = loop.ring.spare == 0
            return _Search(
                loop,
                before,
                now.heights.followed_by(*lax.stop_gradient((middle, height(values, slope)))),
                jax.tree.map(lambda new, old: jnp.where(is_due, new, old), values, now.marks),
                moved & ~is_due,
                is_due & ~(moved & is_bounded & (loop.steps < max_spans * length)),
            )

        def has_crossed(now: _Search[Output]) -> Array:
            # The first step cannot cross: it starts on the section, give or take a little.
            return now.heights.rises_through_zero & (now.loop.steps > 1)

        zero, marks = jnp.zeros(()), lax.stop_gradient(first.values)
        begun = _Search(
            first, self._point(first, zero), _Heights(*[zero] * 4), marks, zero > 0, zero > 0
        )
        end = lax.while_loop(lambda now: ~(has_crossed(now) | now.is_missed), step, begun)
        loop, is_found = _with_own_count(end.loop), has_crossed(end)
        newest = _cubics_between(end.before.state, end.before.slope, loop.values, loop.slope, size)

        def point_at(share: Array) -> SolutionPoint:
            phase, values = end.before.phase + share * size, _at(newest, share)
            return SolutionPoint(phase, values, self.field_at(phase, loop.ring, share - 1)(values))

        def newton_step(_: int, share: Array) -> Array:
            gap, rate = jax.jvp(lambda u: height(*point_at(u)[1:3]), (share,), (zero + 1,))
            is_near = is_found & (jnp.abs(gap) < _LONGEST_CORRECTION * rate)
            return share - jnp.where(is_near, gap / jnp.where(is_near, rate, 1), 0)

        estimate = jnp.where(is_found, end.heights.rising_root, 1)
        share = lax.fori_loop(0, _SECTION_STEPS, newton_step, estimate)
        last = point_at(share)
        output = self._added(accumulator, loop.output, state, end.before, last)
        following = self._state(last.state, loop.ring, share - 1)
        return PoincareReturn(
            nan_where(following, has_nan(following)), last.phase, ~is_found, output
        )

    def _start(self, state: State, accumulator: Accumulator[Output]) -> _Loop[Output]:
        rows = tuple(
            cubics(x, self.steps_in_block) if has_history else None
            for x, has_history in zip(state, self.has_history)
        )
        zero, values, ring = jnp.zeros(()), self._present(state), Ring.of(rows)
        return _Loop(
            zero, values, self.field_at(zero, ring, 0.0)(values), ring, accumulator.initial
        )

    def _step(
        self, loop: _Loop[Output], share: Array | float
    ) -> tuple[_Loop[Output], SolutionPoint]:
        """Take the classical Runge–Kutta step, of a share of the usual size; return its start."""
        whole = self.span / loop.ring.steps_in_span
        phase, size, x = loop.steps * whole, share * whole, loop.values

        def field_at(ahead: float) -> Callable[[State], State]:
            return self.field_at(phase + ahead * size, loop.ring, ahead * share)

        def moved(weight: float, direction: Sequence[Array]) -> State:
            return tuple(value + (weight * size) * k for value, k in zip(x, direction))

        in_middle, at_end = field_at(0.5), field_at(1.0)
        k1 = field_at(0.0)(x) if self.may_jump else loop.slope
        k2 = in_middle(moved(0.5, k1))
        k3 = in_middle(moved(0.5, k2))
        k4 = at_end(moved(1.0, k3))
        end = moved(1 / 6, [(a + 2 * (b + c)) + d for a, b, c, d in zip(k1, k2, k3, k4)])
        last = at_end(end)
        terms = _cubics_between(x, k1, end, last, size)
        if isinstance(share, Array):  # The ring counts in whole steps.
            terms = [[term * (1 / share) ** k for k, term in enumerate(each)] for each in terms]
        following = _Loop(loop.steps + 1, end, last, loop.ring.with_step(terms), loop.output)
        return following, SolutionPoint(phase, x, k1)

    def _point(self, loop: _Loop[Output], phase: Array) -> SolutionPoint:
        return SolutionPoint(phase, loop.values, loop.slope)

    def _added(
        self,
        accumulator: Accumulator[Output],
        output: Output,
        like: State,
        start: SolutionPoint,
        end: SolutionPoint,
    ) -> Output:
        """Fold over one step."""
        if output is None:
            return output
        start, end = (
            SolutionPoint(at.phase, self._repeated(at.state, like), self._repeated(at.slope, like))
            for at in (start, end)
        )
        return accumulator.update(output, start, end, None)

    def _present(self, state: State) -> State:
        return tuple(x[0] if has_history else x for x, has_history in zip(state, self.has_history))

    def _repeated(self, values: State, like: State) -> State:
        """Return a whole state, with the present value at each node. No statistic reads a node."""
        return tuple(jnp.broadcast_to(value, x.shape) for value, x in zip(values, like))

    def _state(self, values: State, ring: Ring, ahead: Array) -> State:
        """Return the present values, with the histories that lead up to them."""
        places = ahead - ring.steps_in_span * node_shares(ring.steps_in_span // self.steps_in_block)

        def whole(value: Array, rows: Array, is_population: bool) -> Array:
            nodes = ring.read(rows, places)
            if is_population:  # The derivative stays, since an invader's is taken at zero.
                nodes -= lax.stop_gradient(jnp.where(nodes < 0, nodes, 0))
            return jnp.concatenate([value[None], nodes])

        return tuple(
            value if rows is None else whole(value, rows, is_population)
            for value, rows, is_population in zip(values, ring.rows, self.is_population)
        )


def _with_own_count(loop: _Loop[Output]) -> _Loop[Output]:
    return loop._replace(ring=loop.ring.after(loop.steps))


def _cubics_between(
    first: State, first_slope: State, last: State, last_slope: State, size: Array
) -> Cubics:
    ends = zip(first, first_slope, last, last_slope)
    return [hermite(a, size * da, b, size * db) for a, da, b, db in ends]


def _in_middle(
    first: State, first_slope: State, last: State, last_slope: State, size: Array
) -> tuple[State, State]:
    """Return the values and the slopes of those cubics, half way."""
    ends = list(zip(first, first_slope, last, last_slope))
    values = ((a + b) * 0.5 + (da - db) * (size / 8) for a, da, b, db in ends)
    return tuple(values), tuple((b - a) * (1.5 / size) - (da + db) * 0.25 for a, da, b, db in ends)


def _at(terms: Cubics, share: Array) -> State:
    return tuple(horner(each, jnp.broadcast_to(share, each[0].shape)) for each in terms)
