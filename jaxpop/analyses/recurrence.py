"""How near an orbit passes to a given state, and to its own start.

Sweeps and the grouping of attractors use this to tell whether two orbits are on one attractor.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.repeating import Followed
from jaxpop.analyses.stepping import kind_of_start
from jaxpop.analyses.yearly import YearlyAnalysis
from jaxpop.state.summary import Numbers


class StartAndTarget(NamedTuple, Generic[Numbers]):
    start: Numbers
    theta: Numbers
    #: The entry that marks a flow's loops.
    section_entry: Numbers
    target: Numbers
    #: For each entry, the unit of distance.
    units: Numbers


class _Passing(NamedTuple):
    orbit: Followed
    to_target: Array
    to_start: Array


class Distances(NamedTuple, Generic[Numbers]):
    #: Where the orbit ends.
    state: Numbers
    is_lost: Numbers
    #: The least distance in any year, by the greatest entry.
    to_target: Numbers
    to_start: Numbers


class NearestPass(YearlyAnalysis[StartAndTarget, _Passing, Distances]):
    def init(self, given: StartAndTarget[Array]) -> _Passing:
        far = jnp.full((), jnp.inf)
        start = self.system.space.wrapped(given.start)
        return _Passing(Followed.starting(self.system, start), far, far)

    def step(
        self, given: StartAndTarget[Array], state: _Passing, year: Array, years: Array
    ) -> _Passing:
        start = self.system.space.wrapped(given.start)
        orbit = state.orbit.next(self.year_map(start, given.theta, given.section_entry), years)

        def distance(other: Array) -> Array:
            return jnp.max(
                jnp.abs(self.system.space.difference(orbit.at.state, other)) * (1 / given.units)
            )

        return _Passing(
            orbit,
            jnp.minimum(state.to_target, distance(given.target)),
            jnp.minimum(state.to_start, distance(start)),
        )

    def result(self, given: StartAndTarget[Array], state: _Passing) -> Distances[Array]:
        start = self.system.space.wrapped(given.start)
        is_lost = kind_of_start(self.system.space, start, given.theta) != Kind.PENDING
        is_lost |= ~self.year_map(start, given.theta).is_good(state.orbit.at)
        return Distances(state.orbit.at.state, is_lost, state.to_target, state.to_start)
