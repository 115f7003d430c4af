"""Starting, moving and perturbing an orbit, as several stages do."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.attractor.record import Orbit, Task, blank_orbit
from jaxpop.analyses.attractor.schedule import capped
from jaxpop.analyses.precision import dither, precision
from jaxpop.analyses.stepping import Position, floor_under, sizes_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace


def orbit_at(system: FlatSystem, start: Array) -> Orbit:
    """Return an orbit that has a start, and nothing else."""
    return jax.tree.map(jnp.zeros_like, blank_orbit(system)).update(state=start)


def started(task: Task, orbit: Orbit) -> Orbit:
    """Return an orbit that has only its start, made ready for its first round."""
    x = task.space.wrapped(orbit.x)
    size, loose = sizes_of(task.space, jnp.abs(x)), orbit.loose_years
    greatest = jnp.maximum(orbit.sizes.greatest, size)
    return orbit.update(
        length=capped(task.criteria, task.criteria.first_round),
        state=x,
        sizes=orbit.sizes._replace(recent=size, greatest=greatest, floor=floor_under(x)),
        window=orbit.window.without_exponent(),
        cycle_exponent=jnp.nan,
        loose_years=loose and loose._replace(start=x, least_exponent=jnp.full((), jnp.inf)),
    )


def moved(orbit: Orbit, at: Position, years: ArrayLike) -> Orbit:
    return orbit.update(state=at.state, steps=orbit.result.steps + years)


def nudged(task: Task, orbit: Orbit, size: Array) -> Orbit:
    """Return the orbit pushed off an unstable set. Populations go up, unless they are absent."""
    push = task.criteria.nudge * size * generic_direction(task.space, orbit)
    pushed = task.space.neutral.rebalanced(orbit.x + push, orbit.x)
    return orbit.update(state=task.space.wrapped(pushed), was_nudged=True)


def dithered(orbit: Orbit) -> Orbit:
    return orbit.update(dither=dither(precision()))


def generic_direction(space: StateSpace, orbit: Orbit) -> Array:
    """Return a positive vector with no symmetry, and no part in absent populations."""
    return jnp.where(is_present(space, orbit), generic_entries(space), 0.0)


def generic_entries(space: StateSpace) -> Array:
    """Return multiples of the golden ratio, which share no pattern with any model's."""
    return jnp.asarray(0.5 + np.modf(np.arange(1, space.size + 1) ** 2 * (np.sqrt(5) - 1) / 2)[0])


def unit_tangent(space: StateSpace, orbit: Orbit) -> Array:
    """Return the orbit's tangent if it has one, or else a generic one; of length 1 in its units."""
    unit = orbit.units
    length = jnp.sum(jnp.abs(orbit.tangent / unit))
    usable = (length > precision().eps) & jnp.isfinite(length)
    tangent = jnp.where(usable, orbit.tangent, unit * generic_direction(space, orbit))
    return tangent / jnp.sqrt(jnp.sum((tangent / unit) ** 2))


def is_present(space: StateSpace, orbit: Orbit) -> Array:
    """Return, for each entry, whether the tests of stability perturb it."""
    is_there = (orbit.sizes.floor > 0) | orbit.absence.was_zeroed
    return (is_there | ~space.is_population) & ~space.accumulates


def is_removed(orbit: Orbit) -> Array:
    """Return, for each entry, whether it was set to zero and has not come back."""
    return orbit.absence.was_zeroed & (orbit.sizes.floor == 0)


def scarcest(space: StateSpace, orbit: Orbit, x: Array) -> Array:
    """Return the size of the smallest population that is there at all, in its units; at most 1."""
    shares = space.scales(x) * (1 / orbit.units)
    is_there = space.is_population & (orbit.sizes.floor > 0) & ~space.accumulates
    return jnp.min(jnp.where(is_there, shares, 1))
