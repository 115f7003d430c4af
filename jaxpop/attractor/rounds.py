"""The schedule: rounds of doubling length, until an orbit has evidence or no budget left."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, Task, choose, search_length
from jaxpop.systems.flat import FlatSystem

#: Each tenfold tolerance saves a third of a fifth-order solver's steps.
_CHAOS_RTOL, _ORDER_RTOL = 1e-5, 1e-6


def capped(criteria: Criteria, length: Any) -> jax.Array:
    """Rounds stop growing while several still fit in the budget."""
    return jnp.minimum(length, jnp.ceil(criteria.max_steps / 8))


def can_afford(task: Task, orbit: Orbit, years: jax.Array) -> jax.Array:
    """Whether the budget covers these years, and the search that follows them."""
    needed = years + search_length(task.criteria, years)
    return orbit.result.steps + needed <= task.criteria.max_steps


def is_ending(task: Task, orbit: Orbit) -> jax.Array:
    """Whether so little budget is left that weaker evidence must do."""
    return ~can_afford(task, orbit, 3 * task.length)


def slow_rate(orbit: Orbit) -> jax.Array:
    """An exponent too near zero to have done its work in the years spent so far."""
    return 8 / orbit.result.steps


def long_window(criteria: Criteria) -> jax.Array:
    """The shortest window that gives a chaotic exponent, or a torus, worth reporting."""
    return capped(criteria, 32 * criteria.first_round)


def is_long(task: Task) -> jax.Array:
    return task.length >= long_window(task.criteria)


def has_outlasted_transients(task: Task, orbit: Orbit) -> jax.Array:
    """Whether `chaos_steps` will have passed, once chaos is described and confirmed."""
    wanted = jnp.minimum(task.criteria.chaos_steps, task.criteria.max_steps / 2)
    return orbit.result.steps + 4 * long_window(task.criteria) >= wanted


def needed_rtol(task: Task, orbit: Orbit) -> jax.Array:
    """The solver's tolerance in years that only wait, or feed an average.

    Chaos forgets each error, and its averages are far less exact than this. An orbit that is still
    undecided after long windows is near a bifurcation, and gets the model's own tolerance. So does
    one that all but repeats, yet has not been accepted.
    """
    is_chaotic = orbit.growth > 0
    window = jnp.where(is_chaotic, orbit.chaos_length, task.length)
    loose = jnp.where(is_chaotic, _CHAOS_RTOL, _ORDER_RTOL)
    is_resting = ~is_chaotic & (orbit.miss < 100 * _ORDER_RTOL)
    return jnp.where(is_resting | (window > 2 * long_window(task.criteria)), 0, loose)


def is_cheap(system: FlatSystem) -> bool:
    """Whether a window's bookkeeping costs enough, beside a year, to compile a leaner one."""
    return system.cost <= 200


def next_round(task: Task, orbit: Orbit) -> Orbit:
    """Send an orbit without a verdict on, or give up on it."""
    criteria = task.criteria
    length = capped(criteria, 2 * orbit.length)
    # Chaos is first given time to end, without the cost of a tangent. After that its windows
    # need be no longer than before.
    suspected = (orbit.growth > 0) & (orbit.described == 0)
    waiting = suspected & ~has_outlasted_transients(task, orbit)
    resumed = jnp.maximum(orbit.chaos_length, long_window(criteria))
    length = jnp.where(suspected & ~waiting, resumed, length)
    measuring = jnp.where((orbit.growth > 0) & is_cheap(task.system), Stage.GROWTH, Stage.WINDOW)
    onward = orbit.update(stage=jnp.where(waiting, Stage.SETTLE, measuring), length=length)
    given_up = orbit.finish(Kind.UNRESOLVED, lyapunov=orbit.exponent)
    # It repeats, but came nowhere near in a full search: its cycle is longer than `max_period`.
    searched = (task.search_length >= criteria.max_period) & (orbit.miss > criteria.nudge)
    hopeless = searched & (orbit.repeats > 0)
    return choose(can_afford(task, orbit, length) & ~hopeless, onward, given_up)
