"""What only a flow needs: choosing the variable that marks its loops, and finding it at rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.matrices import solve as solve_linear
from jaxpop.attractor.matrices import spectral_abscissa
from jaxpop.attractor.record import Orbit, Stage, Task, blank_orbit, choose, precision, trace_level
from jaxpop.attractor.rounds import next_round
from jaxpop.attractor.search import is_near_return, search
from jaxpop.attractor.stepping import (
    Position,
    advance,
    begin,
    is_present,
    moved,
    nudged,
    units,
    unless_lost,
)
from jaxpop.attractor.tally import extinct_if_empty
from jaxpop.systems.flat import FlatSystem, hair
from jaxpop.systems.summary import Summary

_SCOUTED_LOOPS, _MOST_ITERATIONS = 4, 24
#: A loop with no crossing may take thousands of steps, so it gets this share of the budget.
_BUDGET_WITHOUT_LOOPS = 1 / 256
#: A variable that swings by less than the first, or a population below the second, marks no loops.
_LEAST_SWING, _LEAST_POPULATION = 1e-6, 1e-3
#: An orbit that has contracted by this many e-folds should be on its cycle.
_PULLED = 50.0
#: Of the variable's range. On a flatter plateau, rounding decides when the maximum comes.
_LEAST_SHARPNESS = 1e-3


class _Scouted(NamedTuple):
    """What each entry did in a few loops."""

    at: Position
    low: jax.Array
    high: jax.Array
    variation: jax.Array
    net: jax.Array
    misses: jax.Array
    time: jax.Array


class _Equilibrium(NamedTuple):
    state: jax.Array
    converged: jax.Array
    #: The share of the way that Newton's first step missed.
    bend: jax.Array
    scale: jax.Array


def scout_and_search(task: Task, orbit: Orbit) -> Orbit:
    system, seen = task.system, _scouted(task, orbit)
    sizes = system.by_variable(jnp.maximum(seen.high, -seen.low))
    swing = jnp.where(system.is_angle, system.circumference, sizes)
    orbit = orbit.update(
        swing=swing,
        reach=jnp.maximum(orbit.reach, swing),
        floor=jnp.where(
            seen.high > 0, jnp.maximum(orbit.floor, precision().tiny * 1e8), orbit.floor
        ),
    )
    scale = jnp.where(system.is_population & (seen.net < 0), units(orbit), swing)
    is_still = jnp.all((seen.variation <= _rounding() * scale) | system.neutral.accumulates)
    judged = _at_rest(task, orbit, seen, is_still)
    watched = orbit.result.watched
    if system.watches:
        # Where the solver's errors make the maxima, an orbit contracts but no cycle closes.
        is_searched = task.search_length >= task.criteria.max_period
        is_ragged = (is_searched | is_near_return(task, orbit)) & (
            task.length > task.criteria.first_round
        )
        is_ragged &= orbit.exponent * task.length < -_PULLED
        following = jnp.where(watched + 1 < system.size, watched + 1, 0)
        watched = jnp.where(is_ragged, following, _marker(system, orbit, seen))
    turned = orbit.update(watched=watched, tangent=0, growth=0, described=False, exponent=jnp.nan)
    if system.watches:
        turned = turned.update(theta=orbit.theta.at[-1].set(watched))
    spent = orbit.result.steps / (_BUDGET_WITHOUT_LOOPS * task.criteria.max_steps)
    has_turned = watched != orbit.result.watched
    is_stuck = (seen.misses > 0) & (spent > jnp.where(has_turned, 4, 1))
    onward = choose(has_turned, next_round(task, turned), search(task, judged))
    onward = choose(is_stuck, orbit.finish(Kind.UNRESOLVED), onward)
    # The first loops only show the variables' sizes, and which of them oscillates.
    first = moved(turned, seen.at, _SCOUTED_LOOPS).update(stage=Stage.SETTLE)
    onward = choose(orbit.result.steps == 0, first, onward)
    return unless_lost(task, choose(judged.stage == Stage.DONE, judged, onward), seen.at)


def marked(system: FlatSystem, start: jax.Array, theta: jax.Array) -> jax.Array:
    """`theta`, with the entry that marks the loops of an orbit from this start."""
    if not system.watches:
        return theta
    task = Task(system, Criteria(), jnp.zeros((), int))
    orbit = jax.tree.map(jnp.asarray, blank_orbit(system)).update(state=start, theta=theta)
    orbit = begin(task, orbit)
    return theta.at[-1].set(_marker(system, orbit, _scouted(task, orbit)))


def _rounding() -> float:
    return max(1e-9, 100 * float(precision().eps))


def _scouted(task: Task, orbit: Orbit) -> _Scouted:
    size = task.system.size

    def loop(_: Any, seen: _Scouted) -> _Scouted:
        at, own = advance(task, orbit, seen.at, lambda x: task.system.scout(x, orbit.theta))
        return _Scouted(
            at,
            jnp.minimum(seen.low, own.low[:size]),
            jnp.maximum(seen.high, own.high[:size]),
            seen.variation + own.variation[:size],
            seen.net + at.proposed - seen.at.state,
            seen.misses + own.mean[-1],
            seen.time + own.mean[-2],
        )

    x = orbit.x
    start = _Scouted(Position(x, x), x, x, 0 * x, 0 * x, *jnp.zeros(2))
    return jax.lax.fori_loop(0, _SCOUTED_LOOPS, loop, start)


def _marker(system: FlatSystem, orbit: Orbit, seen: _Scouted) -> jax.Array:
    """The entry that marks the loops: the present one while it serves, or the first that can."""
    index, unit, now = jnp.arange(system.size), units(orbit), orbit.result.watched
    is_plain = (seen.variation > _LEAST_SWING * unit) & ~system.neutral.accumulates
    is_plain &= ~system.is_population | (seen.high > _LEAST_POPULATION * unit)
    turns = system.is_angle & (jnp.abs(seen.net) > 1.5 * system.circumference)
    extent = jnp.where(system.is_angle, jnp.abs(seen.net), seen.high - seen.low)
    can = is_plain & (turns | (seen.variation > 2.5 * extent))
    is_flat = (index == now) & (_sharpness(system, orbit, seen) < _LEAST_SHARPNESS * extent)
    can, is_plain = can & ~is_flat, is_plain & ~is_flat
    first = jnp.min(jnp.where(can, index, system.size))
    choice = first + system.size * jnp.any(turns & (index == first))
    serves = (seen.misses == 0) & jnp.any(
        is_plain & ((index == now) | (index + system.size == now))
    )
    return jnp.where(serves | ~can.any(), now, choice)


def _sharpness(system: FlatSystem, orbit: Orbit, seen: _Scouted) -> jax.Array:
    """How far each entry would move in a loop by its slope and bend at the section."""
    x, time = seen.at.state, seen.time / _SCOUTED_LOOPS
    slope = system.rate(x, orbit.theta)
    bend = jax.jvp(lambda x: system.rate(x, orbit.theta), (x,), (slope,))[1]
    return (jnp.abs(slope) + jnp.abs(bend) * time) * time


def _at_rest(task: Task, orbit: Orbit, seen: _Scouted, is_still: jax.Array) -> Orbit:
    """Finish an orbit that tends to a stable equilibrium; nudge one that sits on any other."""
    system, criteria = task.system, task.criteria
    free = is_present(system, orbit)
    found = _equilibrium(system, orbit, seen.at.state, free)
    # An orbit at rest needs no step, and on a line of equilibria there is none.
    x = jnp.where(found.converged, found.state, seen.at.state)
    matrix, speed, _ = _linearised(system, orbit, x, free)
    rate = spectral_abscissa(matrix)
    margin = 10 * criteria.cycle_tolerance * speed

    reach = jnp.maximum(*(jnp.abs(system.difference(end, x)) for end in (seen.low, seen.high)))
    distance = jnp.max(reach / found.scale)
    is_linear = (distance <= criteria.cycle_reach) & (found.bend <= -0.1 * rate / speed)
    is_on_it = distance <= 100 * criteria.cycle_tolerance + _rounding()
    arrived = found.converged & (rate < -margin) & (is_linear | is_on_it)
    # A state that slides on a switch is at rest where the field is not zero.
    is_own = is_on_it & (found.converged | (jnp.abs(rate) <= margin))
    stays = is_still & (orbit.nudged > 0) & ~(is_own & (rate > margin))
    x = jnp.where(arrived | is_own, x, seen.at.state)
    x = jnp.where(system.is_population & (x < trace_level()), 0, x)
    # On a line of equilibria Newton's method cannot say that a population has gone.
    is_fading = (seen.net < 0) & (x < _rounding() * units(orbit)) & ~found.converged
    x = jnp.where(system.is_population & is_fading, 0, x)

    is_absent = system.is_population & (system.by_variable(x) == 0) & ~system.neutral.accumulates
    invasion = spectral_abscissa(_linearised(system, orbit, x, is_absent)[0])
    finished = orbit.finish(
        Kind.EQUILIBRIUM,
        state=x,
        lyapunov=jnp.where(arrived | is_own, rate, jnp.nan),
        invasion=jnp.where(is_absent.any(), invasion, jnp.nan),
        summary=_summary(system, orbit, x),
    )
    if system.is_population.any():
        finished = extinct_if_empty(system, finished)
    freed = nudged(task, orbit.update(state=x), units(orbit))
    return choose(arrived | stays, finished, choose(is_still, freed, orbit))


def _linearised(
    system: FlatSystem, orbit: Orbit, x: jax.Array, free: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """In the orbit's units: the Jacobian, a bound on its rates, and the field.

    Directions that are not free, or that change a conserved total, are made to decay at that bound.
    """
    unit, eye = units(orbit), jnp.eye(system.size)
    inside = x + hair() * unit * (system.is_population & (x == 0))

    def allowed(change: jax.Array) -> jax.Array:
        tangent = jnp.where(free, change * unit, 0)
        return jax.jvp(lambda y: system.neutral.rebalanced(y, x), (x,), (tangent,))[1] / unit

    def pushed(change: jax.Array) -> tuple[jax.Array, jax.Array]:
        rate, bend = jax.jvp(lambda y: system.rate(y, orbit.theta), (inside,), (change * unit,))
        return jnp.where(free & (inside == x), rate, 0) / unit, jnp.where(free, bend, 0) / unit

    kept = jax.vmap(allowed)(eye)
    rates, columns = jax.vmap(pushed, out_axes=(None, 0))(kept)
    speed = jnp.maximum(jnp.max(jnp.sum(jnp.abs(columns), axis=0)), precision().tiny)
    return (columns - 2 * speed * (eye - kept)).T, speed, rates


def _equilibrium(
    system: FlatSystem, orbit: Orbit, start: jax.Array, free: jax.Array
) -> _Equilibrium:
    unit, enough = units(orbit), 1e3 * float(precision().eps) ** 0.9

    def improve(carry: Any) -> Any:
        count, x, first_step, _ = carry
        matrix, _, rates = _linearised(system, orbit, x, free)
        step = -solve_linear(matrix, rates)
        x = x + step * unit
        x = jnp.where(system.is_population & (x < 1e-9 * start), 0, x)
        x = system.wrapped(system.neutral.rebalanced(x, start))
        return count + 1, x, jnp.where(count == 0, step, first_step), jnp.max(jnp.abs(step))

    def unfinished(carry: Any) -> jax.Array:
        return (carry[0] < _MOST_ITERATIONS) & (carry[3] > enough) & (carry[3] < 0.5)

    begun = (jnp.zeros(()), start, start, jnp.full((), 0.1))
    _, x, first_step, size = jax.lax.while_loop(unfinished, improve, begun)
    way = system.difference(x, start) / unit
    bend = jnp.max(jnp.abs(way - first_step)) / jnp.maximum(jnp.max(jnp.abs(way)), precision().tiny)
    own = system.by_variable(jnp.abs(x))
    scale = jnp.where(system.is_population & (own > 0), own, unit)
    return _Equilibrium(x, size <= enough, bend, scale)


def _summary(system: FlatSystem, orbit: Orbit, x: jax.Array) -> Summary:
    """As of a loop that takes one unit of time."""
    gains = (system.rate(x, orbit.theta) * system.neutral.accumulates)[system.gaining]
    values = jnp.hstack([system.measure(x, orbit.theta, with_waves=True), 1.0, 0.0, gains])
    return Summary(values, values, values, 0 * values)
