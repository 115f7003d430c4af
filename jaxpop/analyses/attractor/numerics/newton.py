"""Newton's method for the cycle near an orbit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.numerics.monodromy import (
    DENSE_LIMIT,
    KRYLOV_SIZE,
    Iterate,
    Monodromy,
    dense,
    krylov,
    krylov_accuracy,
)
from jaxpop.analyses.attractor.record import (
    choose,
)
from jaxpop.analyses.precision import precision
from jaxpop.analyses.stepping import solver_noise

#: Near a bifurcation the steps only shrink by a third each, for a dozen iterations.
MOST_ITERATIONS = 24
#: A cycle that moves this much farther than the map is pushed has a multiplier of 1.
_ISOLATION = 1e4
#: Round a closed orbit that nothing pulls at, the solver's errors add up to this many tolerances.
FLOW_NOISE = 30
#: A population that a step takes below this share of its start is exactly zero.
GONE = 1e-9
#: A state repeats if it is within so many units of the last place. In float32 that margin would
#: take an orbit that is still settling for one at rest, so it has a ceiling.
_REPEATING_ULPS, _MOST_REPEATING = 512, 5e-7
#: At a cycle a season's solver takes the same steps again, and repeats to this share of its noise.
_REPEATING_NOISE = 0.1
#: In tolerances: a flow's multiplier this near 1 is that of a slow spiral.
_SPIRAL = 10
#: A variable that others feed with more than this gain is measured by their rounding.
_FED = 1e4
#: A gain is cut off here, so that sums of them stay floats in float32 too.
_MOST_GAIN = 1e20
#: The first two steps may be this long, for the state's size. Each later one must shrink by this.
_LONGEST_STEP, _SHRINKING = 4, 0.9
#: The share of the residual that an inexact step may leave.
_INEXACT = 1e-5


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


class _NewtonState(NamedTuple):
    iteration: Array
    state: Array
    scale: Array
    first_step: Array
    step_size: Array
    going: Array
    converged: Array
    repeats: Array
    touches_zero: Array


class _Iteration(NamedTuple):
    progress: _NewtonState
    linear: Monodromy
    is_exact: Array
    is_due: Array


def find_cycle(iterate: Iterate, start: Array, direction: Array, tolerance: float) -> Cycle:
    """Polish `start` into a fixed point of the iterate. A period of zero skips the work.

    On a large state, the multipliers are sought from `direction`, in one unit for each mesh.
    """
    system, is_small = iterate.system, len(start) <= DENSE_LIMIT
    repeating = min(_REPEATING_ULPS * float(precision().eps), _MOST_REPEATING)
    rounding = repeating + system.noise * (FLOW_NOISE if system.is_flow else _REPEATING_NOISE)
    # A rough year map would stall the steps before they reached the tolerance.
    enough = tolerance + solver_noise(system)

    def improve(now: _NewtonState, linear: Monodromy, unit: Array) -> _NewtonState:
        """Take Newton's step. `linear` counts in `unit`, and the step is judged by `now.scale`."""
        first = now.iteration == 0
        step, scale = linear.newton_step() * unit, now.scale
        if is_small:
            # A variable that rests at zero still carries the rounding of those that feed it.
            gains = jnp.abs(linear.matrix) * jnp.exp(linear.log_factor)
            fed = jnp.sum(jnp.minimum(gains, _MOST_GAIN), axis=1)
            widened = first & ~system.is_population & ~system.is_angle & (fed > _FED)
            scale = jnp.where(widened, scale * fed / _FED, scale)
        # A conserved quantity makes the step singular, and an orbit at rest needs none.
        repeats = first & (jnp.max(jnp.abs(linear.residual * unit / scale)) <= rounding)
        if system.is_flow:  # A slow spiral comes back as closely as the solver can tell.
            repeats &= jnp.abs(linear.log_multiplier()) <= _SPIRAL * (
                tolerance + FLOW_NOISE * system.noise
            )
        step = jnp.where(repeats & ~(jnp.max(jnp.abs(step / scale)) <= tolerance), 0, step)
        size = jnp.max(jnp.abs(step / scale))
        state = system.wrapped(now.state + step)
        # Stability on a boundary is judged exactly there, where underflow cannot hide growth.
        state = jnp.where(system.is_population & (state < GONE * start), 0, state)
        state = system.neutral.rebalanced(state, start)
        shrinking = size < jnp.where(now.iteration < 2, _LONGEST_STEP, _SHRINKING * now.step_size)
        return _NewtonState(
            now.iteration + 1,
            state,
            scale,
            jnp.where(first, step, now.first_step),
            size,
            (size > enough) & shrinking & (now.iteration < MOST_ITERATIONS),
            size <= enough,
            now.repeats | repeats,
            now.touches_zero | (state == 0),
        )

    def dense_iteration(last: _Iteration) -> _Iteration:
        now = last.progress
        local = iterate._replace(period=jnp.where(now.going, iterate.period, 0), scale=now.scale)
        linear = dense(local, now.state)
        improved = improve(now, linear, now.scale)
        return _Iteration(improved, linear, last.is_exact, improved.going)

    def krylov_iteration(last: _Iteration) -> _Iteration:
        # The last one only measures the multipliers. It is here so that the model compiles once.
        now, _, _, is_due = last
        # Cells that each had their own unit would hide how fast a wave fades as it passes on.
        unit = system.by_mesh(iterate.scale)
        seed, accuracy = choose(
            now.going, (0 * start, _INEXACT), (direction, krylov_accuracy(system))
        )
        local = iterate._replace(period=jnp.where(is_due, iterate.period, 0), scale=unit)
        linear, exact = krylov(local, now.state, seed, accuracy)
        improved = choose(now.going, improve(now, linear, unit), now)
        is_due = now.going & (improved.going | improved.converged)
        return _Iteration(improved, linear._replace(basis=None), exact, is_due)

    no, zero = jnp.zeros((), bool), jnp.zeros(())
    begun = _NewtonState(
        zero, start, iterate.scale, start, zero, iterate.period > 0, no, no, start == 0
    )
    blank = Monodromy(start, jnp.eye(len(start) if is_small else KRYLOV_SIZE), zero, None, start)
    end, last, exact, _ = jax.lax.while_loop(
        lambda last: last.is_due,
        dense_iteration if is_small else krylov_iteration,
        _Iteration(begun, blank, ~no, begun.going),
    )
    way = system.difference(end.state, start)
    missed = jnp.max(jnp.abs(way - end.first_step) / end.scale)
    first_step_error = missed / jnp.maximum(jnp.max(jnp.abs(way) / end.scale), precision().tiny)
    isolated = no
    if is_small:
        isolated = jnp.max(jnp.abs(last._replace(residual=direction).newton_step())) < _ISOLATION
    return Cycle(
        end.state,
        end.converged,
        last.log_multiplier(),
        exact,
        end.scale,
        end.step_size,
        first_step_error,
        end.repeats,
        isolated,
        end.touches_zero,
        last.peak,
    )
