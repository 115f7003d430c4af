"""Statistics over many years, from the summary of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, choose, trace_level
from jaxpop.attractor.stepping import negative_slack, units
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.summary import Summary

#: Beside the most that it has been, a population this small may be on its way out.
_SUSPECT = 1e-2


class Tally(NamedTuple):
    total: jax.Array
    low: jax.Array
    high: jax.Array
    variation: Any

    @staticmethod
    def empty(system: FlatSystem) -> "Tally":
        zeros = jnp.zeros(system.surveyed + len(system.gaining))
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
    """A finished orbit, with the verdict or the further test that its statistics call for."""
    if not system.is_population.any():
        return orbit
    low, high = map(system.by_entry, (orbit.result.summary.low, orbit.result.summary.high))
    is_cycle = orbit.result.kind == Kind.PERIODIC
    is_rare = system.is_population & (high <= jnp.where(is_cycle, 0, _SUSPECT * units(orbit)))
    is_rare &= ~system.neutral.accumulates
    onward = jnp.where(is_cycle, Stage.INVASION, Stage.RARITY)
    tested = orbit.update(stage=jnp.where(is_rare.any(), onward, Stage.DONE), rare=is_rare)
    # Only the statistics see the seasons within a year.
    negative = jnp.any(system.is_population & (low < -negative_slack(system) * units(orbit)))
    return choose(negative, orbit.finish(Kind.INFEASIBLE), tested)


def extinct_if_empty(system: FlatSystem, orbit: Orbit) -> Orbit:
    """Whatever still moves, such as a resource or the phase of a forcing, is not a population."""
    result = orbit.result
    is_empty = jnp.all(~system.is_population | (system.by_entry(result.summary.high) <= 0))
    kept = {name: getattr(result, name) for name in ("lyapunov", "invasion", "summary")}
    return choose(is_empty, orbit.finish(Kind.EXTINCT, **kept), orbit)
