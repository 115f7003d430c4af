"""Which populations may be dying out, and what a test of their growth when rare has shown."""

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import population_floor
from jaxpop.analyses.response.estimates import faint_level
from jaxpop.analyses.response.record import Orbit, Presence, Task
from jaxpop.analyses.response.rounds import Round
from jaxpop.analyses.stepping import sizes_of


def after_round(task: Task, old: Presence, found: Round) -> Presence:
    """Return it with the round's sizes, and with the populations that were rare or falling."""
    space, sizes = task.space, found.sizes
    peak, trough, early, late = (sizes_of(space, each) for each in sizes)
    greatest = jnp.maximum(old.greatest, peak)
    if not task.traits.is_smooth:  # Whole individuals die out by themselves.
        return old._replace(greatest=greatest)
    floor = jnp.where(peak > 0, population_floor(), old.floor)
    is_falling = ~task.is_first & (late < early)
    if task.traits.is_random:
        is_falling &= space.by_entry(found.batches.correlation[1:]) >= fixed.MOST_BATCH_CORRELATION
    else:
        is_falling &= late < fixed.STILL_FALLING * early
    is_rare = is_falling | (late < fixed.SUSPECT_SHARE * greatest)
    is_rare |= ~task.is_first & (trough < fixed.RARE_SHARE * greatest)
    is_rare &= space.is_population
    if task.traits.is_affine:  # It has the same growth rate at any size.
        is_rare = jnp.ones(space.size, bool)
    is_rare &= ((floor > 0) | ~space.is_population) & ~space.accumulates
    return old._replace(greatest=greatest, floor=floor, was_rare=old.was_rare | is_rare)


def never_there(task: Task, presence: Presence) -> Array:
    space = task.space
    return space.is_population & (presence.floor == 0) & ~space.accumulates & task.traits.is_smooth


def fastest_invader(task: Task, orbit: Orbit, found: Round) -> Array:
    """Return the tested entries that carry most of the tangent: one, or all of one mesh."""
    shares = task.space.by_mesh(jnp.where(orbit.presence.is_tested, found.shares, 0))
    return orbit.presence.is_tested & ~(shares < jnp.max(shares))


def rests_on_the_floor(task: Task, presence: Presence, found: Round) -> Array:
    """Return whether a population has all but vanished, though no test has shown that it must."""
    is_alive = task.space.is_population & (presence.floor > 0) & ~presence.has_died
    return jnp.any(is_alive & (task.space.by_variable(found.sizes.late_peak) < faint_level()))


def is_empty(task: Task, presence: Presence, found: Round) -> Array:
    counts = task.space.is_population & ~task.space.accumulates
    return counts.any() & jnp.all(~counts | presence.has_died | (found.sizes.peak == 0))
