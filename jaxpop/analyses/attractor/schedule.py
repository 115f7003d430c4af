"""The budget: rounds of doubling length, until an orbit has evidence or no years left."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.attractor.record import Orbit, Task, longest_period_sought
from jaxpop.analyses.criteria import Criteria, fixed
from jaxpop.dynamics.flat import FlatSystem

#: Operations in a year below which a window's bookkeeping costs as much as the model.
_CHEAP = 200


def capped(criteria: Criteria, length: ArrayLike) -> Array:
    return jnp.minimum(length, jnp.ceil(criteria.max_steps / fixed.LEAST_ROUNDS))


def can_afford(task: Task, orbit: Orbit, years: Array) -> Array:
    """Return whether the budget covers these years, and the search that follows them."""
    needed = years + longest_period_sought(task.criteria, years)
    return orbit.result.steps + needed <= task.criteria.max_steps


def is_ending(task: Task, orbit: Orbit) -> Array:
    """Return whether the budget is nearly spent."""
    return ~can_afford(task, orbit, fixed.LAST_ROUNDS * task.length)


def slow_rate(orbit: Orbit) -> Array:
    """Return an exponent that is too near zero to have had its effect in the years so far."""
    return fixed.EFFECTIVE_E_FOLDS / orbit.result.steps


def long_window(criteria: Criteria) -> Array:
    return capped(criteria, fixed.LONG_WINDOW * criteria.first_round)


def is_long(task: Task) -> Array:
    return task.length >= long_window(task.criteria)


def has_outlasted_transients(task: Task, orbit: Orbit) -> Array:
    """Return whether `chaos_steps` will have passed, once chaos is described and confirmed."""
    wanted = jnp.minimum(task.criteria.chaos_steps, task.criteria.max_steps / 2)
    return orbit.result.steps + fixed.CONFIRMING_WINDOWS * long_window(task.criteria) >= wanted


def next_length(task: Task, orbit: Orbit) -> tuple[Array, Array]:
    """Return the years of the next round, and whether they only wait.

    Chaos is first given time to end, without the cost of a tangent. After that its windows need be
    no longer than before, though the last is doubled where that costs little.
    """
    is_suspected = orbit.chaos.is_suspected & ~orbit.chaos.has_statistics
    is_waiting = is_suspected & ~has_outlasted_transients(task, orbit)
    resumed = jnp.maximum(orbit.chaos.window_length, long_window(task.criteria))
    doubled = capped(task.criteria, 2 * orbit.length)
    is_resumed = is_suspected & ~is_waiting
    if not is_cheap(task.system):
        is_resumed |= orbit.chaos.has_statistics & _can_confirm_in(task, orbit, resumed)
    return jnp.where(is_resumed, resumed, doubled), is_waiting


def _can_confirm_in(task: Task, orbit: Orbit, years: Array) -> Array:
    """Return whether chaos needs no longer window. Weak chaos might fall short by chance."""
    is_strong = orbit.chaos.e_folds > fixed.STRONG_CHAOS * task.criteria.chaos_growth
    return is_strong & (orbit.result.steps + years >= task.criteria.chaos_steps)


def needed_rtol(task: Task, orbit: Orbit) -> Array:
    """The solver's tolerance in years that only wait, or feed an average.

    Chaos forgets each error, and its averages are far less exact than this. An orbit that is still
    undecided after long windows is near a bifurcation, and gets the model's own tolerance. So does
    one that all but repeats, yet has not been accepted.
    """
    assert orbit.loose_years is not None
    is_chaotic = orbit.chaos.is_suspected
    window = jnp.where(is_chaotic, orbit.chaos.window_length, task.length)
    loose = jnp.where(is_chaotic, fixed.CHAOS_RTOL, fixed.ORDER_RTOL)
    is_resting = ~is_chaotic & (orbit.search.distance < fixed.LOOSE_RETURN)
    is_slow = window > 2 * long_window(task.criteria)
    return jnp.where(orbit.loose_years.are_forbidden | is_resting | is_slow, 0, loose)


def is_cheap(system: FlatSystem) -> bool:
    """Return whether a leaner window is worth compiling."""
    return system.traced.cost <= _CHEAP
