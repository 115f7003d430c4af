"""Years that need no solver, because a costly orbit already repeats to within the solver's noise.

They are replayed from memory. That is no evidence of a stable cycle: it only shows that solving
them would tell no more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.stepping import Position, YearMap, sizes_of, solver_noise
from jaxpop.dynamics.flat import FlatSystem


class RecentYears(NamedTuple):
    #: The states before the present one, newest first. NaN stands for those before the start.
    states: Array
    #: The period with which they repeat; 0 until they do.
    period: Array


class Followed(NamedTuple):
    at: Position
    #: None where looking for repeats would cost more than it saves.
    recent: RecentYears | None

    @staticmethod
    def starting(system: FlatSystem, start: Array) -> "Followed":
        # Small states share their years with other lanes, and a map's year is as cheap as a look.
        if not system.is_continuous or system.size <= fixed.DENSE_LIMIT:
            return Followed(Position.at(start), None)
        states = jnp.full((fixed.LONGEST_REPLAY - 1, system.size), jnp.nan)
        return Followed(Position.at(start), RecentYears(states, jnp.zeros((), int)))

    def next(self, year_map: YearMap, years: Array) -> "Followed":
        """Take one year, in a run of so many."""
        if (recent := self.recent) is None:
            return Followed(year_map.next(self.at), None)
        earlier, system = jnp.vstack([self.at.state, recent.states]), year_map.system

        def solved() -> tuple[Position, Array]:
            at = year_map.next(self.at)
            # A slow drift passes for a repeat, and would add up over a long run.
            noise = solver_noise(system) * jnp.minimum(fixed.REPLAYED_DRIFT / years, 1)
            allowed = noise * sizes_of(system.space, jnp.abs(at.state))
            is_same = jnp.all(jnp.abs(system.space.difference(earlier, at.state)) <= allowed, 1)
            repeats = is_same.any() & year_map.is_good(at)
            return at, jnp.where(repeats, jnp.argmax(is_same) + 1, 0)

        def replayed() -> tuple[Position, Array]:
            return Position.at(earlier[recent.period - 1]), recent.period

        at, period = jax.lax.cond(recent.period > 0, replayed, solved)
        return Followed(at, RecentYears(earlier[:-1], period))


def waited(year_map: YearMap, start: Array, years: Array) -> Position:
    """Return the position after so many years."""
    first = Followed.starting(year_map.system, start)
    return jax.lax.fori_loop(0, years, lambda _, now: now.next(year_map, years), first).at
