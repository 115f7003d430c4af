"""Describing an attractor that is not one line: chaos, a torus, or a curve in pieces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.tally import Tally
from jaxpop.analyses.attractor.numerics.troughs import Troughs
from jaxpop.analyses.attractor.numerics.turning import surveyor
from jaxpop.analyses.attractor.orbits import moved, scarcest
from jaxpop.analyses.attractor.record import Orbit, Task, choose
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.precision import floor_level, precision
from jaxpop.analyses.stepping import Position
from jaxpop.dynamics.space import StateSpace
from jaxpop.state.summary import Summary


class CloudEvidence(NamedTuple):
    #: At the run's end, with its bands.
    orbit: Orbit
    end: Position
    summary: Summary[Array]
    #: It neither grows steadily, nor fades, nor repeats. All three can have a positive exponent.
    is_chaos: Array
    #: Rounding has caught it on a cycle.
    repeats: Array
    rests_on_the_floor: Array


class _Returns(NamedTuple):
    distances: Array
    times: Array

    def inserted(self, new: "_Returns") -> "_Returns":
        """Return the sorted lists with one more return in place, and their last dropped."""
        before = _Returns(
            jnp.append(-jnp.inf, self.distances[:-1]), jnp.append(0.0, self.times[:-1])
        )
        moved_down = choose(before.distances > new.distances, before, new)
        return choose(self.distances <= new.distances, self, moved_down)


class _Stretch(NamedTuple):
    at: Position
    tally: Tally
    nearest: _Returns
    troughs: Troughs


class _Run(NamedTuple):
    at: Position
    tally: Tally
    #: Of the first half.
    early: Tally
    #: The greatest divisor of every stretch's nearest return.
    common: Array
    nearest: _Returns
    troughs: Troughs


def described(task: Task, orbit: Orbit) -> CloudEvidence:
    """Take statistics, and count bands: close returns come only at multiples of their number."""
    length = 2 * task.length // fixed.CLOUD_STRETCHES
    run, years = _run(task, orbit, length), length * fixed.CLOUD_STRETCHES
    # float32 has so few numbers that real chaos repeats too, so there only a short cycle counts.
    # In a deep trough all states are close.
    rounding = precision().eps * scarcest(task.space, orbit, orbit.x)
    repeats = run.nearest.distances[1 if precision().bits == 64 else -1] <= rounding
    # A curve has had its pieces counted once. Near a resonance the very nearest returns on a torus
    # all lie along one thread, so there every stretch has its say.
    pieces = jnp.where(orbit.result.bands > 0, orbit.result.bands, run.common)
    pieces *= orbit.result.kind == Kind.QUASIPERIODIC
    bands = _greatest_common_divisor(jnp.append(run.nearest.times, pieces))
    is_chaos = _is_stationary(task.space, run) & ~repeats
    if task.space.is_apart.any():  # The statistics have only their sum.
        has_grown = jnp.abs(run.at.state) > fixed.TREND * orbit.sizes.recent + floor_level()
        is_chaos &= ~jnp.any(has_grown & task.space.is_apart & ~task.space.accumulates)
    orbit = moved(orbit, run.at, years).update(bands=bands)
    return CloudEvidence(
        orbit, run.at, run.tally.summary(years), is_chaos, repeats, run.troughs.rest_on_the_floor
    )


def _run(task: Task, orbit: Orbit, length: Array) -> _Run:
    space, per_unit = task.space, 1 / orbit.units
    survey, one, far = surveyor(task, orbit.x), jnp.ones(()), jnp.full((), jnp.inf)

    def stretch(k: Array, run: _Run) -> _Run:
        def year(t: Array, now: _Stretch) -> _Stretch:
            at, summary = task.year_map(orbit).advance(now.at, survey)
            distance = jnp.sum(jnp.abs(space.difference(at.state, orbit.x)) * per_unit)
            this = _Returns(distance, k * length + t + one)
            nearest = choose(distance < now.nearest.distances, this, now.nearest)
            troughs = now.troughs.add(space, now.at.state, at.state)
            return _Stretch(at, now.tally.add(summary), nearest, troughs)

        start = _Stretch(run.at, run.tally, _Returns(far, one), run.troughs)
        at, tally, nearest, troughs = jax.lax.fori_loop(0, length, year, start)
        early = choose(k < fixed.CLOUD_STRETCHES // 2, tally, run.early)
        common = _greatest_common_divisor(jnp.stack([nearest.times, run.common]))
        return _Run(at, tally, early, common, run.nearest.inserted(nearest), troughs)

    empty = Tally.empty(orbit)
    none = _Returns(jnp.full(fixed.CLOUD_RETURNS, far), jnp.ones(fixed.CLOUD_RETURNS))
    start = _Run(Position.at(orbit.x), empty, empty, 0 * one, none, Troughs.none(space))
    return jax.lax.fori_loop(0, fixed.CLOUD_STRETCHES, stretch, start)


def _is_stationary(space: StateSpace, run: _Run) -> Array:
    """Return whether no variable grows without bound or from the floor, and none fades."""
    firsts, count = space.layout.firsts, len(space.layout.names)
    size, early_size = (jnp.maximum(t.high, -t.low)[:count] for t in (run.tally, run.early))
    is_bounded = (size <= fixed.TREND * early_size + floor_level()) | space.accumulates[firsts]
    late, early = (
        jnp.sum(space.is_population[firsts] * total[:count])
        for total in (run.tally.total - run.early.total, run.early.total)
    )
    return jnp.all(is_bounded) & ~((late < early / fixed.TREND) & (early > floor_level()))


def _greatest_common_divisor(numbers: Array) -> Array:
    def reduce(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        divisor, numbers = carry
        rests = numbers - divisor * jnp.floor(numbers / divisor)
        least = jnp.min(jnp.where(rests > 0, rests, divisor))
        return least, jnp.where(rests == least, divisor, rests)

    return jax.lax.while_loop(lambda c: jnp.any(c[1] > 0), reduce, (numbers[0], numbers))[0]
