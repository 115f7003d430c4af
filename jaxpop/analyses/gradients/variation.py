"""One year with its first and second derivatives, by the state and the parameters together."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.turning import gains_of_years
from jaxpop.analyses.criteria import fixed
from jaxpop.dynamics.environment import Environment, Memory, blank_memory, drivers_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.neutral import Neutral
from jaxpop.dynamics.space import infinitesimal
from jaxpop.state.summary import Numbers


class Attractor(NamedTuple, Generic[Numbers]):
    """What the classifier has found at a point."""

    state: Numbers
    theta: Numbers
    #: A positive size for each entry of the state, and for each of its summary.
    units: Numbers
    sizes: Numbers
    section_entry: Numbers
    #: For each entry, whether it is of a population that is absent.
    is_absent: Numbers
    #: For each entry, whether the exponent's tangent has a part in it.
    is_perturbed: Numbers


class Direction(NamedTuple, Generic[Numbers]):
    """A change of the parameters."""

    #: Of the entries of those that vary.
    parameters: Numbers
    #: Of each conserved total, which the start sets.
    totals: Numbers


class Moment(NamedTuple):
    """All that passes from year to year; or a tangent of that."""

    x: Array
    memory: Memory


class Year(NamedTuple):
    """A year's result; or a tangent of that."""

    following: Moment
    #: The system's `sums`, then the gain of each angle and running total, and then the time.
    sums: Array


class Stretching(NamedTuple):
    """Tangents of the state, one in each row, and their derivatives along a direction."""

    vectors: Array
    slopes: Array


class Stretched(NamedTuple):
    moment: Moment
    #: The moment's derivative along the direction.
    tangent: Moment
    pairs: Stretching


def figure_count(system: FlatSystem) -> int:
    """Return the length of a year's `sums`."""
    return system.summary_size + len(system.space.gaining) + 1


def without_traces(slopes: Array) -> Array:
    """Return the slopes with zeros for those that come only from what stands in for the absent."""
    return jnp.where(jnp.abs(slopes) < infinitesimal() ** 0.7, 0, slopes)


def figures(sums: Array, years: Array | float) -> Array:
    """Return the means and gains per unit of time, and then the time of a year."""
    return jnp.append(sums[:-1] / sums[-1], sums[-1] / years)


class Variation:
    """A model's year near an attractor. Its tangents may change conserved totals."""

    def __init__(
        self,
        system: FlatSystem,
        varied: tuple[str, ...],
        at: Attractor[Array],
        seed: Sequence[Array],
    ) -> None:
        self.space, self.at, self._seed = system.space, at, seed
        layout = system.model._parameter_layout
        self._places = np.flatnonzero(layout.spread(dict.fromkeys(varied, 1)))
        # A draw with memory, or a phase, may move with a parameter.
        self._memory = blank_memory(drivers_of(system.model))
        system = system.on_section(at.section_entry).unexpanded()
        system = system.compact() if system.size > fixed.DENSE_LIMIT else system
        plain = system.without(Neutral.none(system.size)).varied_by((*varied, *self._memory))
        # A solver holds a population to its own size, and so follows any rate if there is a trace.
        self._traces = infinitesimal() * at.units * at.is_absent
        self._system = plain.off_boundary(self._traces)
        self.start = Moment(
            self._without_totals(at.state), self._environment(at.theta).first_memory()
        )
        first = self._environment(at.theta).year(jnp.zeros((), int), self.start.memory).theta
        self._gains = gains_of_years(system, first, at.state)

    def theta_change(self, direction: Direction[Array]) -> Array:
        return jnp.zeros_like(self.at.theta).at[self._places].set(direction.parameters)

    def start_change(self, direction: Direction[Array]) -> Array:
        """Return a tangent that changes the totals as this direction does."""
        neutral, x = self.space.neutral, self.at.state
        if not len(neutral.totals):
            return jnp.zeros_like(x)
        change = np.linalg.pinv(neutral.totals) @ direction.totals
        return jax.jvp(lambda like: neutral.rebalanced(x, like), (x,), (change,))[1]

    def keeping_totals(self, tangent: Array) -> Array:
        """Return the tangent without its part that would change any total."""
        x = self.at.state
        return jax.jvp(lambda y: self.space.neutral.rebalanced(y, x), (x,), (tangent,))[1]

    def tangent(self, of_x: Array) -> Moment:
        return Moment(of_x, jax.tree.map(jnp.zeros_like, self.start.memory))

    def push(self, number: Array, now: Moment, vector: Array) -> tuple[Moment, Array]:
        """Return the next moment, and the image of a tangent of the state."""
        theta, memory = self._environment(self.at.theta).year(number, now.memory)
        x, image = self._system.push(now.x, theta, vector)
        return Moment(self._tidied(x), memory), self._without_totals(image)

    def first(
        self, number: Array, now: Moment, tangent: Moment, change: Array
    ) -> tuple[Year, Year]:
        """Return the year, and its derivative along a tangent and a change of theta."""

        def year(now: Moment, theta: Array) -> Year:
            theta, memory = self._environment(theta).year(number, now.memory)
            x, sums, time = self._system.sums(now.x, theta, self.at.sizes)
            gains = self._gains(now.x, x)
            sums = jnp.hstack([sums, time] if gains is None else [sums, gains, time])
            return Year(Moment(self._tidied(x), memory), sums)

        value, slope = jax.jvp(year, (now, self.at.theta), (tangent, change))
        return value, slope._replace(following=self._without_absent(slope.following))

    def second(self, number: Array, stretched: Stretched, change: Array) -> Stretched:
        """Return the next moment and tangent, and the images of vectors with their derivatives."""
        (now, tangent, pairs), system = stretched, self._system.locating_kinks()
        (theta, memory), (change, memory_change) = jax.jvp(
            lambda theta, memory: self._environment(theta).year(number, memory),
            (self.at.theta, now.memory),
            (change, tangent.memory),
        )

        # The solver fits its steps to the inner derivative. A flow's must be the vector, which it
        # keeps across the orbit.
        nested = _change_inside
        if system.clock.is_uneven:
            nested, system = _vector_inside, system.with_one_tangent()

        def year(x: Array, theta: Array) -> Array:
            return self._tidied(system.lift(x, theta))

        x, slope, pairs = nested(year, (now.x, theta), (tangent.x, change), pairs)
        return Stretched(
            Moment(x, memory), self._without_absent(Moment(slope, memory_change)), pairs
        )

    def _environment(self, theta: Array) -> Environment:
        return Environment(self._system.model, theta, self._seed)

    def _tidied(self, x: Array) -> Array:
        return self._without_totals(self.space.wrapped(x))

    def _without_totals(self, x: Array) -> Array:
        """Count each running total from zero, so that a solver holds its gain to the tolerance."""
        accumulates = self.space.accumulates
        return jnp.where(accumulates, 0, x) if accumulates.any() else x

    def _without_absent(self, tangent: Moment) -> Moment:
        if not self.space.is_population.any():
            return tangent
        is_trace = jnp.abs(tangent.x) < self._traces * infinitesimal() ** -0.5
        return tangent._replace(x=jnp.where(is_trace, 0, tangent.x))


class AtRest(Variation):
    """A flow's field in the place of its year, and an instant's values in the place of sums."""

    def push(self, number: Array, now: Moment, vector: Array) -> tuple[Moment, Array]:
        return now, jax.jvp(lambda x: self._field(x, self.at.theta), (now.x,), (vector,))[1]

    def first(
        self, number: Array, now: Moment, tangent: Moment, change: Array
    ) -> tuple[Year, Year]:
        def instant(now: Moment, theta: Array) -> Year:
            x = now.x + self._traces
            gains = (self._system.rate(x, theta) / self.space.circumference)[self.space.gaining]
            values = jnp.hstack([self._system.measure(x, theta, with_waves=True), gains, 1.0])
            return Year(now._replace(x=self._field(now.x, theta)), values)

        value, slope = jax.jvp(instant, (now, self.at.theta), (tangent, change))
        return value, slope._replace(following=self._without_absent(slope.following))

    def second(self, number: Array, stretched: Stretched, change: Array) -> Stretched:
        point, changes = (stretched.moment.x, self.at.theta), (stretched.tangent.x, change)
        return stretched._replace(
            pairs=_change_inside(self._field, point, changes, stretched.pairs)[2]
        )

    def _field(self, x: Array, theta: Array) -> Array:
        return self._without_totals(self._system.rate(x + self._traces, theta))


_Function = Callable[[Array, Array], Array]
_Pair = tuple[Array, Array]


def _change_inside(
    function: _Function, point: _Pair, changes: _Pair, pairs: Stretching
) -> tuple[Array, Array, Stretching]:
    def changed(x: Array, tangent: Array) -> _Pair:
        return jax.jvp(function, (x, point[1]), (tangent, changes[1]))

    def pushed(pair: Stretching) -> tuple[_Pair, _Pair]:
        return jax.jvp(changed, (point[0], changes[0]), tuple(pair))

    (x, slope), images = jax.vmap(pushed, out_axes=(None, 0))(pairs)
    return x, slope, Stretching(*images)


def _vector_inside(
    function: _Function, point: _Pair, changes: _Pair, pairs: Stretching
) -> tuple[Array, Array, Stretching]:
    def pushed(x: Array, theta: Array, vector: Array) -> _Pair:
        return jax.jvp(lambda x: function(x, theta), (x,), (vector,))

    def changed(pair: Stretching) -> tuple[_Pair, _Pair]:
        return jax.jvp(pushed, (*point, pair.vectors), (*changes, pair.slopes))

    (x, vectors), (slope, slopes) = jax.lax.map(changed, pairs)
    return x[0], slope[0], Stretching(vectors, slopes)
