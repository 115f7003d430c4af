"""Newton's method for the cycle near an orbit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.monodromy import (
    DENSE_LIMIT,
    KRYLOV_SIZE,
    Iterate,
    Monodromy,
    dense,
    krylov,
    krylov_accuracy,
)
from jaxpop.attractor.record import choose, precision

#: Near a bifurcation the steps only shrink by a third each, for a dozen iterations.
_MOST_ITERATIONS = 24
#: A cycle that moves this much farther than the map is pushed has a multiplier of 1.
_ISOLATION = 1e4
#: Round a closed orbit that nothing pulls at, the solver's errors add up to this many tolerances.
FLOW_NOISE = 30


class Cycle(NamedTuple):
    state: jax.Array
    converged: jax.Array
    #: The logarithm of the largest multiplier's modulus, over the whole period.
    log_multiplier: jax.Array
    #: If not, that is an estimate from too small a Krylov space.
    exact: jax.Array
    #: The units in which Newton's method measured each entry.
    scale: jax.Array
    last_step: jax.Array
    #: The share of the way that the first step missed; zero where the map is linear.
    bend: jax.Array
    #: The start itself repeats, to rounding.
    resting: jax.Array
    #: No multiplier is 1, so no other cycle lies right beside it.
    isolated: jax.Array
    #: The entries that were zero at any step.
    touches_zero: jax.Array
    #: Each entry's greatest size round the cycle.
    peak: jax.Array


class _Progress(NamedTuple):
    iteration: Any
    state: jax.Array
    scale: jax.Array
    first_step: jax.Array
    step_size: jax.Array
    going: jax.Array
    converged: jax.Array
    resting: jax.Array
    touches_zero: jax.Array


def find_cycle(iterate: Iterate, start: jax.Array, direction: jax.Array, tolerance: float) -> Cycle:
    """Polish `start` into a fixed point of the iterate. A period of zero skips the work.

    On a large state, the multipliers are sought from `direction`.
    """
    system, is_small = iterate.system, len(start) <= DENSE_LIMIT
    # In float32 so wide a margin would take an orbit that is still settling for one at rest.
    rounding = min(512 * float(precision().eps), 5e-7) + system.noise * (
        FLOW_NOISE if system.is_flow else 0.1
    )
    # A rough year map would stall the steps before they reached the tolerance.
    enough = tolerance + 10 * system.noise

    def improve(now: _Progress, linear: Monodromy) -> _Progress:
        first = now.iteration == 0
        step, scale = linear.newton_step() * now.scale, now.scale
        if is_small:
            # A variable that rests at zero still carries the rounding of those that feed it.
            fed = jnp.sum(jnp.minimum(jnp.abs(linear.matrix) * jnp.exp(linear.log_factor), 1e20), 1)
            widened = first & ~system.is_population & ~system.is_angle & (fed > 1e4)
            scale = jnp.where(widened, scale * fed / 1e4, scale)
        # A conserved quantity makes the step singular, and an orbit at rest needs none.
        resting = first & (jnp.max(jnp.abs(linear.residual * now.scale / scale)) <= rounding)
        if system.is_flow:  # A slow spiral comes back as closely as the solver can tell.
            resting &= jnp.abs(linear.log_multiplier()) <= 10 * (
                tolerance + FLOW_NOISE * system.noise
            )
        step = jnp.where(resting & ~(jnp.max(jnp.abs(step / scale)) <= tolerance), 0, step)
        size = jnp.max(jnp.abs(step / scale))
        state = system.wrapped(now.state + step)
        # Stability on a boundary is judged exactly there, where underflow cannot hide growth.
        state = jnp.where(system.is_population & (state < 1e-9 * start), 0, state)
        state = system.neutral.rebalanced(state, start)
        shrinking = size < jnp.where(now.iteration < 2, 4, 0.9 * now.step_size)
        return _Progress(
            now.iteration + 1,
            state,
            scale,
            jnp.where(first, step, now.first_step),
            size,
            (size > enough) & shrinking & (now.iteration < _MOST_ITERATIONS),
            size <= enough,
            now.resting | resting,
            now.touches_zero | (state == 0),
        )

    def dense_turn(carry: Any) -> Any:
        now = carry[0]
        local = iterate._replace(period=jnp.where(now.going, iterate.period, 0), scale=now.scale)
        linear = dense(local, now.state)
        return (improved := improve(now, linear)), linear, carry[2], improved.going

    def krylov_turn(carry: Any) -> Any:
        # The last turn only measures the multipliers. It is here so that the model compiles once.
        now, _, _, is_due = carry
        seed, accuracy = choose(now.going, (0 * start, 1e-5), (direction, krylov_accuracy(system)))
        local = iterate._replace(period=jnp.where(is_due, iterate.period, 0))
        linear, exact = krylov(local, now.state, seed, accuracy)
        improved = choose(now.going, improve(now, linear), now)
        is_due = now.going & (improved.going | improved.converged)
        return improved, linear._replace(basis=None), exact, is_due

    no, zero = jnp.zeros((), bool), jnp.zeros(())
    begun = _Progress(
        zero, start, iterate.scale, start, zero, iterate.period > 0, no, no, start == 0
    )
    blank = Monodromy(start, jnp.eye(len(start) if is_small else KRYLOV_SIZE), zero, None, start)
    end, last, exact, _ = jax.lax.while_loop(
        lambda carry: carry[3],
        dense_turn if is_small else krylov_turn,
        (begun, blank, ~no, begun.going),
    )
    way = system.difference(end.state, start)
    missed = jnp.max(jnp.abs(way - end.first_step) / end.scale)
    bend = missed / jnp.maximum(jnp.max(jnp.abs(way) / end.scale), precision().tiny)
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
        bend,
        end.resting,
        isolated,
        end.touches_zero,
        last.peak,
    )
