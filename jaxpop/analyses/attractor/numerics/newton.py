"""Newton's method for the cycle near an orbit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.monodromy import Iterate, Monodromy, dense, krylov
from jaxpop.analyses.attractor.record import choose
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.analyses.stepping import solver_noise

#: A gain is cut off here, so that sums of them stay floats in float32 too.
_MOST_GAIN = 1e20


class Cycle(NamedTuple):
    state: Array
    converged: Array
    #: The logarithm of the largest multiplier's modulus, over the whole period.
    log_multiplier: Array
    #: If not, that is an estimate from too small a Krylov space.
    is_exact: Array
    #: The units in which Newton's method measured each entry.
    scale: Array
    last_step: Array
    #: The share of the way that the first step missed; zero where the map is linear.
    first_step_error: Array
    #: The start itself repeats, to rounding.
    repeats: Array
    #: No multiplier is 1, so no other cycle lies right beside it.
    is_isolated: Array
    #: The entries that were zero at any step.
    touches_zero: Array
    #: Each entry's greatest size round the cycle.
    peak: Array


class _Progress(NamedTuple):
    iteration: Array
    state: Array
    scale: Array
    first_step: Array
    step_size: Array
    going: Array
    converged: Array
    repeats: Array
    touches_zero: Array


class _NewtonLoop(NamedTuple):
    progress: _Progress
    linear: Monodromy
    is_exact: Array
    is_due: Array


def find_cycle(
    iterate: Iterate, start: Array, direction: Array, tolerance: float, takes_estimate: Array
) -> Cycle:
    """Polish `start` into a fixed point of the iterate. A period of zero skips the work.

    On a large state, the multipliers are sought from `direction`, in one unit for each mesh.
    Where too small a space leaves them inexact, they are left out unless it `takes_estimate`.
    """
    system, space, is_small = iterate.system, iterate.system.space, len(start) <= fixed.DENSE_LIMIT
    repeating = min(fixed.REPEATING_ULPS * float(precision().eps), fixed.MOST_REPEATING)
    rounding = repeating + system.noise * system.closure_noise
    # A rough year map would stall the steps before they reached the tolerance.
    enough = tolerance + solver_noise(system)
    ripples = 0 if is_small else fixed.RIPPLES * solver_noise(system)

    def improve(now: _Progress, linear: Monodromy, step: Array, unit: Array) -> _Progress:
        """Take Newton's step. It and `linear` count in `unit`, and it is judged by `now.scale`."""
        first = now.iteration == 0
        step, scale = step * unit, now.scale
        if is_small:
            # A variable that rests at zero still carries the rounding of those that feed it.
            gains = jnp.abs(linear.matrix) * jnp.exp(linear.log_factor)
            fed = jnp.sum(jnp.minimum(gains, _MOST_GAIN), axis=1)
            widened = first & ~space.is_population & ~space.is_angle & (fed > fixed.FEEDING_GAIN)
            scale = jnp.where(widened, scale * fed / fixed.FEEDING_GAIN, scale)
        # A conserved quantity makes the step singular, and an orbit at rest needs none.
        repeats = first & (jnp.max(jnp.abs(linear.residual * unit / scale)) <= rounding)
        if system.closure_noise > 1:  # A slow spiral then comes back as closely as a closed orbit.
            neutral = fixed.STABILITY_MARGIN * (tolerance + system.closure_noise * system.noise)
            repeats &= jnp.abs(linear.log_multiplier()) <= neutral
        step = jnp.where(repeats & ~(jnp.max(jnp.abs(step / scale)) <= tolerance), 0, step)
        size = jnp.max(jnp.abs(step / scale))
        state = space.wrapped(now.state + step)
        # Stability on a boundary is judged exactly there, where underflow cannot hide growth.
        state = jnp.where(space.is_population & (state < fixed.VANISHED_SHARE * start), 0, state)
        state = space.neutral.rebalanced(state, start)
        shrinking = size < jnp.where(
            now.iteration < 2, fixed.LONGEST_STEP, fixed.STEP_SHRINKAGE * now.step_size
        )
        return _Progress(
            now.iteration + 1,
            state,
            scale,
            jnp.where(first, step, now.first_step),
            size,
            (size > enough) & shrinking & (now.iteration < fixed.NEWTON_ITERATIONS),
            (size <= enough) | (~shrinking & (size <= ripples)),
            now.repeats | repeats,
            now.touches_zero | (state == 0),
        )

    def dense_iteration(last: _NewtonLoop) -> _NewtonLoop:
        now = last.progress
        local = iterate._replace(period=jnp.where(now.going, iterate.period, 0), scale=now.scale)
        linear = dense(local, now.state)
        improved = improve(now, linear, linear.newton_step(), now.scale)
        return _NewtonLoop(improved, linear, last.is_exact, improved.going)

    def krylov_iteration(last: _NewtonLoop) -> _NewtonLoop:
        # The last one only measures the multipliers. It is here so that the model compiles once.
        now, _, _, is_due = last
        # Cells that each had their own unit would hide how fast a wave fades as it passes on.
        unit = space.by_mesh(iterate.scale)
        # A start that repeats needs no step, so its multipliers are measured at once.
        may_repeat = (now.iteration == 0) & (system.closure_noise <= 1)
        negligible = jnp.where(may_repeat, rounding * now.scale / unit, -1)
        negligible = jnp.where(now.going, negligible, jnp.inf)
        seed = jnp.where(now.going & ~may_repeat, 0, direction)
        local = iterate._replace(period=jnp.where(is_due, iterate.period, 0), scale=unit)
        linear, exact, solves = krylov(local, now.state, seed, negligible)
        step = jax.lax.cond(solves, linear.newton_step, lambda: 0 * linear.residual)
        improved = choose(now.going, improve(now, linear, step, unit), now)
        is_due = solves & (improved.going | improved.converged)
        return _NewtonLoop(improved, linear._replace(basis=None), exact, is_due)

    no, zero = jnp.zeros((), bool), jnp.zeros(())
    begun = _Progress(
        zero, start, iterate.scale, start, zero, iterate.period > 0, no, no, start == 0
    )
    blank = Monodromy(
        start, jnp.eye(len(start) if is_small else fixed.KRYLOV_SIZE), zero, None, start
    )
    end, last, exact, _ = jax.lax.while_loop(
        lambda last: last.is_due,
        dense_iteration if is_small else krylov_iteration,
        _NewtonLoop(begun, blank, ~no, begun.going),
    )
    way = space.difference(end.state, start)
    missed = jnp.maximum(jnp.max(jnp.abs(way - end.first_step) / end.scale) - ripples, 0)
    first_step_error = missed / jnp.maximum(jnp.max(jnp.abs(way) / end.scale), precision().tiny)
    isolated = no
    if is_small:
        isolated = (
            jnp.max(jnp.abs(last._replace(residual=direction).newton_step())) < fixed.ISOLATION
        )
    return Cycle(
        end.state,
        end.converged,
        last.log_multiplier(exact, exact | takes_estimate),
        exact,
        end.scale,
        end.step_size,
        first_step_error,
        end.repeats,
        isolated,
        end.touches_zero,
        last.peak,
    )
