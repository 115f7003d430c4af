"""Newton's method for the cycle near an orbit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.monodromy import (
    FirstReturn,
    Iterate,
    Monodromy,
    Multiplier,
    dense,
    is_dense,
    krylov,
)
from jaxpop.analyses.attractor.record import choose
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.analyses.stepping import solver_noise
from jaxpop.dynamics.flat import FlatSystem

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
    #: The largest multiplier's angle, or NaN, over the years to the first return, which are next.
    angle: Array
    first_return: Array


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


class _DenseLoop(NamedTuple):
    progress: _Progress
    linear: Monodromy


class _KrylovLoop(NamedTuple):
    progress: _Progress
    #: The period of the next iteration; zero if there is none.
    years: Array
    seed: Array
    multiplier: Multiplier
    is_exact: Array
    peak: Array


def multiplier_error(system: FlatSystem, tolerance: float) -> Array | float:
    """Return Newton's error, both in a cycle's place and in the logarithm of its multiplier."""
    return fixed.STABILITY_MARGIN * tolerance + solver_noise(system) * max(system.closure_noise, 1)


def find_cycle(
    iterate: Iterate, start: Array, direction: Array, tolerance: float, takes_estimate: Array
) -> Cycle:
    """Polish `start` into a fixed point of the iterate. A period of zero skips the work.

    On a large state, the multipliers are sought from `direction`, in one unit for each mesh.
    Where too small a space leaves them inexact, they are left out unless it `takes_estimate`.
    """
    system, space, is_small = iterate.system, iterate.system.space, is_dense(iterate.system.space)
    repeating = min(fixed.REPEATING_ULPS * float(precision().eps), fixed.MOST_REPEATING)
    rounding = repeating + system.noise * system.closure_noise
    # A rough year map would stall the steps before they reached the tolerance.
    enough = tolerance + solver_noise(system)
    ripples = 0 if is_small else fixed.RIPPLES * solver_noise(system)
    same = fixed.SAME_STATE * tolerance + solver_noise(system)
    error = multiplier_error(system, tolerance)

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

    def dense_iteration(last: _DenseLoop) -> _DenseLoop:
        now = last.progress
        period = jnp.where(now.going, iterate.period, 0)
        local = iterate._replace(period=period, scale=now.scale, resolution=same * now.scale)
        linear = dense(local, now.state)
        return _DenseLoop(improve(now, linear, linear.newton_step(), now.scale), linear)

    def krylov_iteration(last: _KrylovLoop) -> _KrylovLoop:
        # The last one or two only measure multipliers: here, so that the model compiles once.
        now = last.progress
        # Cells that each had their own unit would hide how fast a wave fades as it passes on.
        unit = space.by_mesh(iterate.scale)
        # A start that repeats needs no step, so its multipliers are measured at once.
        may_repeat = (now.iteration == 0) & (system.closure_noise <= 1)
        negligible = jnp.where(may_repeat, rounding * now.scale / unit, -1)
        negligible = jnp.where(now.going, negligible, jnp.inf)
        seed = jnp.where(now.going & ~may_repeat, 0, last.seed)
        resolution = (same + fixed.ERROR_IN_LAST_STEPS * now.step_size * ~now.going) * now.scale
        local = iterate._replace(period=last.years, scale=unit, resolution=resolution)
        found = krylov(local, now.state, seed, negligible)
        linear, solves = found.linear, found.solves
        step = jax.lax.cond(solves, linear.newton_step, lambda: 0 * linear.residual)
        improved = choose(now.going, improve(now, linear, step, unit), now)
        goes_on = solves & (improved.going | improved.converged)
        is_used = ~goes_on & (found.is_exact | takes_estimate)
        multiplier, mode = found.multiplier(last.years, error, is_used)
        measured = _KrylovLoop(improved, zero, last.seed, multiplier, found.is_exact, linear.peak)
        # An angle is measured over the least period. From the leading mode that takes few vectors.
        is_multiple = improved.converged & found.is_exact & (found.least_period < last.years)
        again = measured._replace(years=found.least_period, seed=mode)
        onward = choose(is_multiple, again, measured)
        onward = choose(goes_on, measured._replace(years=last.years), onward)
        angled = multiplier._replace(log_modulus=last.multiplier.log_modulus)
        ended = last._replace(years=zero, multiplier=angled)
        return choose(last.years < iterate.period, ended, onward)

    no, zero = jnp.zeros((), bool), jnp.zeros(())
    begun = _Progress(
        zero, start, iterate.scale, start, zero, iterate.period > 0, no, no, start == 0
    )
    if is_small:
        eye = jnp.eye(len(start))
        blank = Monodromy(start, eye, zero, None, start, FirstReturn(zero, eye, zero))
        end, last = jax.lax.while_loop(
            lambda last: last.progress.going, dense_iteration, _DenseLoop(begun, blank)
        )
        multiplier, exact, peak = last.multiplier(error), ~no, last.peak
        isolated = (
            jnp.max(jnp.abs(last._replace(residual=direction).newton_step())) < fixed.ISOLATION
        )
    else:
        unknown = Multiplier(zero, zero + jnp.nan, zero)
        end, _, _, multiplier, exact, peak = jax.lax.while_loop(
            lambda last: last.years > 0,
            krylov_iteration,
            _KrylovLoop(begun, zero + iterate.period, direction, unknown, ~no, start),
        )
        isolated = no
    way = space.difference(end.state, start)
    missed = jnp.maximum(jnp.max(jnp.abs(way - end.first_step) / end.scale) - ripples, 0)
    first_step_error = missed / jnp.maximum(jnp.max(jnp.abs(way) / end.scale), precision().tiny)
    return Cycle(
        end.state,
        end.converged,
        multiplier.log_modulus,
        exact,
        end.scale,
        end.step_size,
        first_step_error,
        end.repeats,
        isolated,
        end.touches_zero,
        peak,
        multiplier.angle,
        multiplier.years,
    )
