"""Evidence that a flow comes to rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.loops import LoopRanges
from jaxpop.analyses.attractor.numerics.leading import leading_eigenvalue, period_of
from jaxpop.analyses.attractor.numerics.matrices import rightmost, solve
from jaxpop.analyses.attractor.orbits import is_present
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import floor_level, precision
from jaxpop.dynamics.space import infinitesimal
from jaxpop.state.summary import Summary


class EquilibriumFigures(NamedTuple):
    state: Array
    lyapunov: Array
    invasion: Array
    damped_period: Array
    summary: Summary[Array]


class EquilibriumEvidence(NamedTuple):
    #: The orbit tends to a stable equilibrium, or stays at one after a nudge.
    is_attracting: Array
    #: It does not move, as on any equilibrium.
    is_still: Array
    figures: EquilibriumFigures


class _Equilibrium(NamedTuple):
    state: Array
    converged: Array
    #: The share of the way that Newton's first step missed.
    first_step_error: Array
    scale: Array


class _Linearised(NamedTuple):
    """The field and its Jacobian, in the orbit's units."""

    jacobian: Array
    #: A bound on its rates.
    speed: Array
    field: Array


class _Solving(NamedTuple):
    iteration: Array
    state: Array
    first_step: Array
    step_size: Array


def nearest(task: Task, orbit: Orbit, seen: LoopRanges) -> EquilibriumEvidence:
    """Solve for an equilibrium near the orbit, and say whether the orbit tends to it."""
    space, criteria = task.space, task.criteria
    assert orbit.sizes.in_loops is not None
    scale = jnp.where(space.is_population & (seen.net < 0), orbit.units, orbit.sizes.in_loops)
    is_still = jnp.all((seen.variation <= _stillness() * scale) | space.accumulates)
    free = is_present(space, orbit)
    found = _solved(task, orbit, seen.at.state, free)
    # An orbit at rest needs no step, and on a line of equilibria there is none.
    x = jnp.where(found.converged, found.state, seen.at.state)
    reach = jnp.maximum(*(jnp.abs(space.difference(end, x)) for end in (seen.low, seen.high)))
    distance = jnp.max(reach / found.scale)
    is_on_it = distance <= fixed.SAME_STATE * criteria.cycle_tolerance + _stillness()
    is_near = (distance <= criteria.cycle_reach) | is_on_it | is_still
    error = fixed.STABILITY_MARGIN * criteria.cycle_tolerance

    def rates() -> tuple[Array, ...]:
        matrix, speed, _ = _linearised(task, orbit, x, free)
        rate, mode = rightmost(matrix, error)
        assert mode is not None
        return speed, rate, speed * leading_eigenvalue(matrix / speed, mode, error).imaginary

    # Eigenvalues cost the cube of the state's size, and are of no use to an orbit that moves on.
    speed, rate, frequency = jax.lax.cond(is_near, rates, lambda: (distance * jnp.nan,) * 3)
    margin = error * speed
    is_linear = (distance <= criteria.cycle_reach) & (
        -fixed.NEARLY_LINEAR * rate / speed >= found.first_step_error
    )
    arrived = found.converged & (rate < -margin) & (is_linear | is_on_it)
    # A state that slides on a switch is at rest where the field is not zero.
    is_own = is_on_it & (found.converged | (jnp.abs(rate) <= margin))
    stays = is_still & orbit.was_nudged & ~(is_own & (rate > margin))
    x = jnp.where(arrived | is_own, x, seen.at.state)
    x = jnp.where(space.is_population & (x < floor_level()), 0, x)
    # On a line of equilibria Newton's method cannot say that a population has gone.
    is_fading = (seen.net < 0) & (x < _stillness() * orbit.units) & ~found.converged
    x = jnp.where(space.is_population & is_fading, 0, x)

    is_absent = space.is_population & (space.by_variable(x) == 0) & ~space.accumulates
    invasion = jax.lax.cond(
        is_near & is_absent.any(),
        lambda: rightmost(_linearised(task, orbit, x, is_absent).jacobian).growth,
        lambda: distance * jnp.nan,
    )
    figures = EquilibriumFigures(
        state=x,
        lyapunov=jnp.where(arrived | is_own, rate, jnp.nan),
        invasion=invasion,
        damped_period=jnp.where(arrived | is_own, period_of(frequency), jnp.nan),
        summary=_summary(task, x),
    )
    return EquilibriumEvidence(arrived | stays, is_still, figures)


def _stillness() -> float:
    """Return the share of its size by which rounding and the solver move a variable at rest."""
    return max(1e-9, 100 * float(precision().eps))


def _last_step() -> float:
    """Return what rounding leaves of Newton's step, unless the Jacobian is ill-conditioned."""
    return 1e3 * float(precision().eps) ** 0.9


def _linearised(task: Task, orbit: Orbit, x: Array, free: Array) -> _Linearised:
    """Linearise the field. Directions that are not free, or that change a total, decay fast."""
    space = task.space
    unit, eye = orbit.units, jnp.eye(space.size)
    inside = x + infinitesimal() * unit * (space.is_population & (x == 0))

    def allowed(change: Array) -> Array:
        tangent = jnp.where(free, change * unit, 0)
        return jax.jvp(lambda y: space.neutral.rebalanced(y, x), (x,), (tangent,))[1] / unit

    def pushed(change: Array) -> tuple[Array, Array]:
        rate, slope = jax.jvp(
            lambda y: task.system.rate(y, task.theta), (inside,), (change * unit,)
        )
        return jnp.where(free & (inside == x), rate, 0) / unit, jnp.where(free, slope, 0) / unit

    kept = jax.vmap(allowed)(eye)
    rates, columns = jax.vmap(pushed, out_axes=(None, 0))(kept)
    speed = jnp.maximum(jnp.max(jnp.sum(jnp.abs(columns), axis=0)), precision().tiny)
    return _Linearised((columns - 2 * speed * (eye - kept)).T, speed, rates)


def _solved(task: Task, orbit: Orbit, start: Array, free: Array) -> _Equilibrium:
    space, unit = task.space, orbit.units

    def improve(now: _Solving) -> _Solving:
        matrix, _, rates = _linearised(task, orbit, now.state, free)
        step = -solve(matrix, rates)
        x = now.state + step * unit
        # The slopes at zero are taken just beside it, and must not lift a population that far.
        least = jnp.maximum(fixed.VANISHED_SHARE * start, infinitesimal() * unit * (now.state == 0))
        x = jnp.where(space.is_population & (x < least), 0, x)
        x = space.wrapped(space.neutral.rebalanced(x, start))
        first_step = jnp.where(now.iteration == 0, step, now.first_step)
        return _Solving(now.iteration + 1, x, first_step, jnp.max(jnp.abs(step)))

    def unfinished(now: _Solving) -> Array:
        is_open = (now.step_size > _last_step()) & (now.step_size < fixed.LONGEST_STEP_TO_REST)
        return (now.iteration < fixed.NEWTON_ITERATIONS) & is_open

    begun = _Solving(jnp.zeros(()), start, start, jnp.full((), fixed.LONGEST_STEP_TO_REST / 2))
    _, x, first_step, size = jax.lax.while_loop(unfinished, improve, begun)
    way = space.difference(x, start) / unit
    first_step_error = jnp.max(jnp.abs(way - first_step)) / jnp.maximum(
        jnp.max(jnp.abs(way)), precision().tiny
    )
    own = space.scales(jnp.abs(x))
    scale = jnp.where(space.is_population & (own > 0), own, unit)
    return _Equilibrium(x, size <= _last_step(), first_step_error, scale)


def _summary(task: Task, x: Array) -> Summary[Array]:
    """Return an equilibrium's statistics, as of a loop that takes one unit of time."""
    system = task.system
    gains = (system.rate(x, task.theta) * system.space.accumulates)[system.space.gaining]
    values, one = system.measure(x, task.theta, with_waves=True), jnp.ones(())
    return Summary(values, values, values, 0 * values, gains if len(gains) else None, one, 0 * one)
