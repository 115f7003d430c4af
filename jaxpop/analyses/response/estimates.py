"""What a round adds to the reported figures, and whether they are exact enough."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import population_floor, rounding
from jaxpop.analyses.response.averages import Estimate
from jaxpop.analyses.response.record import Orbit, Response, Task
from jaxpop.analyses.response.rounds import Round
from jaxpop.analyses.stepping import solver_noise
from jaxpop.state.summary import Summary


class Exponent(NamedTuple):
    estimate: Estimate[Array]
    #: Neither holds if it cannot be told from zero.
    is_positive: Array
    is_negative: Array
    #: It is zero, to the tolerance of an invariant curve.
    is_zero: Array
    is_exact: Array


class Means(NamedTuple):
    #: They show no trend.
    are_steady: Array
    are_exact: Array


def exponent_of(task: Task, found: Round) -> Exponent:
    """Return a tangent's rate of growth. One that a year has wiped out has −∞."""
    criteria, (_, _, tangent, averages) = task.criteria, found.track
    is_gone, is_known = jnp.all(tangent == 0), jnp.isfinite(tangent).all() & task.traits.is_smooth
    value = jnp.where(is_known, jnp.where(is_gone, -jnp.inf, averages.values[0]), jnp.nan)
    error = jnp.where(is_known, jnp.where(is_gone, 0, averages.errors[0]), jnp.nan)
    zero = jnp.maximum(criteria.exponent_tolerance, fixed.EXPONENT_NOISE * task.system.noise)
    doubt = jnp.maximum(criteria.sign_margin * error, zero)
    if task.traits.is_random:
        is_exact = error <= criteria.exponent_error * jnp.maximum(jnp.abs(value), 1)
        is_steady = is_gone | _is_steady(task, found, 0, zero)
    else:
        is_slow = task.length >= fixed.SLOW_ROUND * task.first_length
        is_exact = error <= jnp.maximum(
            zero, is_slow * fixed.DRIVEN_EXPONENT_SHARE * jnp.abs(value)
        )
        is_steady = ~task.is_first
    return Exponent(
        Estimate(value, error),
        is_steady & (value > doubt),
        is_steady & (value < -doubt),
        is_steady & (jnp.abs(value) + error <= zero),
        is_steady & is_exact,
    )


def with_statistics(task: Task, orbit: Orbit, found: Round) -> Response[Array]:
    """Return the report with this round's statistics, and those before it that still count."""
    assert found.summary is not None
    count, size = len(task.system.quantities), task.system.summary_size
    old, averages = orbit.response, found.track.averages
    share = task.length / averages.years
    is_alone = averages.years == task.length

    def pooled(before: Array, now: Array) -> Array:
        return jnp.where(is_alone, now, before + share * (now - before))

    each = jax.tree.map(lambda column: column[:size], found.summary._replace(gains=None))
    summary = Summary(
        pooled(old.summary.mean, each.mean),
        jnp.where(is_alone, each.low, jnp.minimum(old.summary.low, each.low)),
        jnp.where(is_alone, each.high, jnp.maximum(old.summary.high, each.high)),
        *jax.tree.map(
            pooled,
            (old.summary.variation, old.summary.gains),
            (each.variation, found.summary.gains),
        ),
    )
    variance = old.variance
    if task.traits.is_random:
        shift = each.mean[:count] - orbit.own.averages.values[1:]
        own = jnp.maximum(found.summary.mean[size:] - shift**2, 0)
        variance = pooled(variance, own) + jnp.where(is_alone, 0, share * (1 - share) * shift**2)
    return old._replace(summary=summary, variance=variance, mean_error=averages.errors[1:])


def means_of(task: Task, response: Response[Array], found: Round) -> Means:
    """Judge the means of all that has one: not an angle, a running total, or what has died."""
    system, space, count = task.system, task.space, len(task.system.quantities)
    mean, low, high = (column[:count] for column in response.summary[:3])
    has_no_mean = (space.is_angle | space.accumulates)[space.layout.firsts]
    size = jnp.maximum(high, -low)
    is_skipped = np.append(has_no_mean, np.zeros(count - len(has_no_mean), bool))
    is_skipped |= ~jnp.isfinite(mean) | (size < faint_level())
    noise = (fixed.STEADY_ROUNDINGS * rounding() + solver_noise(system)) * size
    if task.traits.is_random:
        is_steady = _is_steady(task, found, slice(1, None), noise)
        allowed = task.criteria.mean_error * jnp.sqrt(mean**2 + response.variance)
    else:
        is_steady = ~task.is_first & (response.mean_error <= task.criteria.mean_error * size)
        allowed = task.criteria.mean_tolerance * (high - low)
    is_exact = is_steady & (response.mean_error <= allowed + noise)
    return Means(jnp.all(is_skipped | is_steady), jnp.all(is_skipped | is_exact))


def faint_level() -> float:
    """Return a level that what has died cannot reach from the floor."""
    return population_floor() ** 0.5


def _is_steady(task: Task, found: Round, places: int | slice, noise: Array | float) -> Array:
    """Return whether the batches are long enough for their scatter to give the error."""
    least = jnp.minimum(fixed.LEAST_NOISY_ROUND, task.criteria.max_steps / fixed.LEAST_ROUNDS)
    is_mixed = found.batches.correlation[places] < fixed.MOST_BATCH_CORRELATION
    return (
        ~task.is_first
        & (task.length >= least)
        & (is_mixed | (found.batches.error[places] <= noise))
    )
