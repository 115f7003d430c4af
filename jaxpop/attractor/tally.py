"""Statistics over many years, from the summary of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, choose, trace_level
from jaxpop.attractor.stepping import negative_slack, units
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.summary import Summary


class Tally(NamedTuple):
    total: jax.Array
    low: jax.Array
    high: jax.Array
    variation: Any

    @staticmethod
    def empty(system: FlatSystem) -> "Tally":
        zeros = jnp.zeros(len(system.quantities))
        return Tally(
            zeros, zeros + jnp.inf, zeros - jnp.inf, zeros if system.is_continuous else None
        )

    def add(self, year: Summary, weight: Any = 1) -> "Tally":
        # Extremes that ignore NaN take a third of the work, and the total still shows it.
        return Tally(
            self.total + weight * year.mean,
            jnp.where(year.low < self.low, year.low, self.low),
            jnp.where(year.high > self.high, year.high, self.high),
            None if self.variation is None else self.variation + weight * year.variation,
        )

    def summary(self, total_weight: Any) -> Summary:
        variation = None if self.variation is None else self.variation / total_weight
        low, high = (jnp.where(jnp.isnan(self.total), jnp.nan, v) for v in (self.low, self.high))
        summary = Summary(self.total / total_weight, low, high, variation)
        return jax.tree.map(lambda v: jnp.where(jnp.abs(v) < trace_level(), 0, v), summary)


def reviewed(system: FlatSystem, orbit: Orbit) -> Orbit:
    """A finished orbit, with the verdict that its populations' statistics call for."""
    living, summary = system.is_population[system.layout.firsts], orbit.result.summary
    low, high = summary.low[: len(living)], summary.high[: len(living)]
    # Whatever still moves, such as a resource, is not a population.
    extinct = living.any() & jnp.all(~living | (high <= 0))
    ended = orbit.finish(Kind.EXTINCT, lyapunov=orbit.result.lyapunov, summary=summary)
    # Only the statistics see the seasons within a year.
    negative = jnp.any(
        living & (low < -negative_slack(system) * units(orbit)[system.layout.firsts])
    )
    return choose(negative, orbit.finish(Kind.INFEASIBLE), choose(extinct, ended, orbit))
