"""The share of its years that an orbit begins below a level."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.stepping import Position
from jaxpop.analyses.yearly import YearlyAnalysis
from jaxpop.state.summary import Numbers


class Levels(NamedTuple, Generic[Numbers]):
    start: Numbers
    theta: Numbers
    #: One for each entry of the state.
    level: Numbers


class _Counting(NamedTuple):
    at: Position
    share: Array


class TimeBelow(YearlyAnalysis[Levels, _Counting, Array]):
    """It gives a share for each entry of the state, or NaN if the orbit is lost."""

    def init(self, given: Levels[Array]) -> _Counting:
        return _Counting(Position.at(given.start), jnp.zeros(self.system.size))

    def step(self, given: Levels[Array], state: _Counting, year: Array, years: Array) -> _Counting:
        share = state.share + (state.at.state < given.level) / years
        return _Counting(self.year_map(given.start, given.theta).next(state.at), share)

    def result(self, given: Levels[Array], state: _Counting) -> Array:
        is_good = self.year_map(given.start, given.theta).is_good(state.at)
        return jnp.where(is_good, state.share, jnp.nan)
