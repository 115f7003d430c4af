"""A year's summary, with the turns that each angle makes and the gain of each running total."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.record import Task
from jaxpop.analyses.criteria import fixed
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace
from jaxpop.state.summary import Summary

#: A mean this little below a whole turn is that turn, but for rounding.
_WHOLE = 1e-9


class _Turns(NamedTuple):
    """In a year, from the first start and from the latest."""

    first: Array
    latest: Array
    #: The latest without the whole turns that wrapping hid, and the sum of those.
    smooth: Array
    total: Array


def surveyor(task: Task, start: Array) -> Callable[[Array], tuple[Array, Summary]]:
    """Return `system.survey`, with the `gains` in its summary."""
    gains = gains_of_years(task.system, task.theta, start)

    def survey(x: Array) -> tuple[Array, Summary]:
        following, summary = task.system.survey(x, task.theta)
        return following, summary._replace(gains=gains(x, following))

    return survey


def gains_of_years(
    system: FlatSystem, theta: Array, start: Array
) -> Callable[[Array, Array], Array | None]:
    """Return the function that gives a year's gains, from its start and its unwrapped end."""
    if not len(places := system.space.gaining):
        return lambda x, following: None
    wraps_itself, usual = jnp.zeros(system.size, bool), jnp.zeros(system.size)
    for name in system.model.angles:
        own = system.space.layout.spread({name: 1}) > 0
        wraps, mean = _once_round(system, theta, start, own)
        wraps_itself, usual = jnp.where(own, wraps, wraps_itself), jnp.where(own, mean, usual)

    def gains(x: Array, following: Array) -> Array:
        raw = (following - x) * (1 / system.space.circumference)
        return (raw - jnp.where(wraps_itself, jnp.floor(raw - usual + 0.5), 0))[places]

    return gains


def first_turns(space: StateSpace, gains: Array | None) -> Array:
    """Return the first angle's turns, from among the gains."""
    assert gains is not None
    return gains[first_angle(space)]


def first_angle(space: StateSpace) -> int:
    """Return the first angle's place among the gains."""
    return int(np.argmax(space.is_angle[space.gaining]))


def _once_round(
    system: FlatSystem, theta: Array, start: Array, own: np.ndarray
) -> tuple[Array, Array]:
    """Return whether the model wraps this angle itself, and the angle's mean turns in a year.

    The whole turns that such wrapping hides are restored near that mean, which is taken to lie
    between 0 and 1.
    """
    space = system.space

    def probe(k: Array, now: _Turns) -> _Turns:
        there = start + own * space.circumference * (k * jnp.ones(()) / fixed.ANGLE_PROBES)
        raw = (system.lift(there, theta) - there) / space.circumference
        smooth = raw - jnp.where(k == 0, 0, jnp.floor(raw - now.smooth + 0.5))
        total = now.total + jnp.where(k == 0, 0, smooth)
        return _Turns(jnp.where(k == 0, raw, now.first), raw, smooth, total)

    first, last, _, total = jax.lax.fori_loop(
        0, fixed.ANGLE_PROBES + 1, probe, _Turns(*[0 * start] * 4)
    )
    return jnp.abs(last - first) > 0.5, total / fixed.ANGLE_PROBES - jnp.floor(
        total / fixed.ANGLE_PROBES + _WHOLE
    )
