"""How many replicates of a driven orbit fall below a level, and by which years."""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.stepping import Position, YearMap
from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.environment import Environment, Memory
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.computation import DONE, NextStage, StagePlan
from jaxpop.state.summary import Numbers

#: The years by which falls are counted in one pass. More would make a row's memory grow.
MARKS = 128


class Replicates(NamedTuple, Generic[Numbers]):
    start: Numbers
    theta: Numbers
    #: The number of the first replicate, and of the one after the last.
    first: Numbers
    stop: Numbers
    #: The first year by which falls are counted, and the years from each such mark to the next.
    first_mark: Numbers
    spacing: Numbers


class Falls(NamedTuple, Generic[Numbers]):
    """Counts of replicates."""

    #: Those that have been below a level by each mark.
    by_mark: Numbers
    #: Those that gave NaN before they fell.
    failed: Numbers


class _Falling(NamedTuple):
    year: Array
    at: Position
    memory: Memory
    #: The year by whose end it was first below a level; infinite until then.
    time: Array


class FirstPassage:
    """A computation of one stage. `levels` maps the place of a quantity to its level.

    If rows `share_draws`, each has all the replicates, and a tile draws its numbers only once.
    """

    def __init__(
        self,
        system: FlatSystem,
        levels: dict[int, float],
        years: int,
        escape: float,
        seed: int,
        share_draws: bool,
    ) -> None:
        self._system, self.workload = system, workload_of(system)
        self._places, self._share_draws = tuple(levels), share_draws
        self.key = "first passage", self._places, share_draws
        self.settings = [years, escape, *levels.values(), *seed_parts(seed)]
        self.stages = [StagePlan("FirstPassage")]

    def blank(self) -> tuple[Replicates, Falls]:
        system, zero = self._system, np.zeros(())
        given = Replicates(np.zeros(system.size), np.zeros(system.parameter_count), *[zero] * 4)
        return given, Falls(np.zeros(MARKS), zero)

    def step(
        self, stage: int, settings: Sequence[Array], length: Array, given: Replicates, state: Falls
    ) -> tuple[Falls, NextStage]:
        """`length` is the years of all of a row's replicates."""
        system, years, escape = self._system.linearised(), settings[0].astype(int), settings[1]
        levels, seed = settings[2 : 2 + len(self._places)], settings[2 + len(self._places) :]
        start = system.space.wrapped(given.start)
        year_map = YearMap.for_start(system, given.theta, escape, start)._replace(floor=0 * start)
        marks = given.first_mark + given.spacing * np.arange(MARKS)

        def is_below(values: Array) -> Array:
            return jnp.any(jnp.stack([values[k] < v for k, v in zip(self._places, levels)]))

        def replicate(k: Array, falls: Falls) -> Falls:
            number = k if self._share_draws else given.first + k
            environment = Environment(system.model, given.theta, seed, number)

            def year(now: _Falling) -> _Falling:
                theta, memory = environment.year(now.year, now.memory)
                at, summary = year_map.advance(now.at, lambda x: system.survey(x, theta))
                has_fallen = is_below(summary.low) | is_below(system.measure(at.proposed, theta))
                # An orbit that has escaped never falls.
                lost = jnp.where(year_map.kind_of_loss(at) == Kind.FAILED, jnp.nan, years + 1.0)
                time = jnp.where(year_map.is_good(at), jnp.inf, lost)
                return _Falling(
                    now.year + 1, at, memory, jnp.where(has_fallen, now.year + 1.0, time)
                )

            first, memory = jnp.zeros((), int), environment.first_memory()
            has_fallen = is_below(system.measure(start, environment.year(first, memory).theta))
            begun = _Falling(first, Position.at(start), memory, jnp.where(has_fallen, 0, jnp.inf))
            time = jax.lax.while_loop(
                lambda now: (now.year < years) & (now.time == jnp.inf), year, begun
            ).time
            counts = number < given.stop
            by_mark = falls.by_mark + (counts & (time <= years) & (time <= marks))
            return Falls(by_mark, falls.failed + (counts & jnp.isnan(time)))

        none = Falls(jnp.zeros(MARKS), jnp.zeros(()))
        return jax.lax.fori_loop(0, length // years, replicate, none), NextStage(DONE)

    def result(self, state: Falls) -> Falls:
        return state
