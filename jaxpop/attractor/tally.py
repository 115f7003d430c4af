"""Statistics over many years, from the summary of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, choose, trace_level
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.model import Summary


class Tally(NamedTuple):
    total: jax.Array
    low: jax.Array
    high: jax.Array

    @staticmethod
    def empty(system: FlatSystem) -> "Tally":
        zeros = jnp.zeros(len(system.quantities))
        return Tally(zeros, zeros + jnp.inf, zeros - jnp.inf)

    def add(self, year: Summary, weight: Any = 1) -> "Tally":
        return Tally(
            self.total + weight * year.mean,
            jnp.minimum(self.low, year.low),
            jnp.maximum(self.high, year.high),
        )

    def summary(self, total_weight: Any) -> Summary:
        values = (self.total / total_weight, self.low, self.high)
        return Summary(*(jnp.where(jnp.abs(v) < trace_level(), 0, v) for v in values))


def unless_extinct(system: FlatSystem, orbit: Orbit) -> Orbit:
    """A finished orbit, called extinct if all that still moves in it is not a population."""
    living = system.is_population[system.layout.firsts]
    summary = orbit.result.summary
    extinct = living.any() & jnp.all(~living | (summary.high[: len(living)] <= 0))
    ended = orbit.finish(Kind.EXTINCT, lyapunov=orbit.result.lyapunov, summary=summary)
    return choose(extinct, ended, orbit)
