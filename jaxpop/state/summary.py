"""What a model reports about the inside of its year."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.types import Named

Numbers = TypeVar("Numbers", jax.Array, np.ndarray)

#: The value at one moment of each driver, and of each parameter that depends on one.
DrivenValues = Mapping[str, jax.Array]
#: Returns every quantity (the variables' totals, then the observables) of a named state.
Measure = Callable[[Named, DrivenValues], jax.Array]


class Summary(NamedTuple, Generic[Numbers]):
    """Statistics of each quantity over some stretch of time."""

    mean: Numbers
    low: Numbers
    high: Numbers
    #: The total variation (all rises and falls) per unit of time. Only continuous time has it.
    variation: Numbers | None = None
    #: The mean increase of each angle and running total, if there are any and it was asked for.
    gains: Numbers | None = None
    #: Of a flow alone: the mean time of a loop, and how many loops missed their section.
    loop_time: Numbers | None = None
    misses: Numbers | None = None

    @property
    def year_time(self) -> Numbers:
        """The time of a year, in the unit of the reported rates: 1, unless it is a flow's loop."""
        if self.loop_time is None:
            return np.ones(self.mean.shape[:-1])  # type: ignore[return-value]
        return self.loop_time


def only_means(means: jax.Array) -> Summary[jax.Array]:
    """Return the summary of a stretch of continuous time in which nothing else was measured."""
    unknown = jnp.full_like(means, jnp.nan)
    return Summary(means, unknown, unknown, unknown)


def with_more_variation(summary: Summary[jax.Array], more: jax.Array) -> Summary[jax.Array]:
    before = summary.variation
    return summary._replace(variation=more if before is None else before + more)


def with_jump(
    summary: Summary[jax.Array], before: jax.Array, after: jax.Array, duration: jax.Array | float
) -> Summary[jax.Array]:
    """Return the summary with an instant change counted in its variation."""
    return with_more_variation(summary, jnp.abs(after - before) / duration)


class Trajectory(NamedTuple):
    """Named states along a leading axis, from the start of the year. A jump repeats its time."""

    times: jax.Array
    states: Named


class Readings(NamedTuple):
    """Named states along a leading axis, at times that were asked for."""

    #: They mean nothing at a time that is outside the year.
    states: Named
    #: For each time, whether it is at the year's end or beyond.
    is_later: jax.Array
    #: The state at the year's end. It is worked out only if some time is later.
    following: Named


def snapped(times: jax.Array, slack: jax.Array) -> jax.Array:
    """Return the times, with 0 for those that are at most `slack`. Their derivatives stay."""
    return times - jax.lax.stop_gradient(jnp.where(times <= slack, times, 0))
