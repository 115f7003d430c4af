"""What is known about one driven orbit between the stages of its analysis."""

from enum import IntEnum
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.criteria import Criteria, fixed
from jaxpop.analyses.response.averages import Averages, Estimate
from jaxpop.analyses.stepping import positive
from jaxpop.dynamics.environment import Environment, Memory, blank_memory, drivers_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace
from jaxpop.runtime import computation
from jaxpop.state.summary import Numbers, Summary


class Stage(IntEnum):
    BEGIN = 0
    RARITY = 1
    MEASURE = 2
    AUTOCOVARIANCE = 3
    DONE = computation.DONE


class Traits(NamedTuple):
    """What the equations show of a driven model."""

    is_random: bool
    #: A year has a derivative by the state. One that counts whole individuals has none.
    is_smooth: bool
    #: A year is an affine function of the state, so that its exponent is the same on every orbit.
    is_affine: bool


class Response(NamedTuple, Generic[Numbers]):
    """What is reported. What is unknown is NaN."""

    kind: Numbers
    steps: Numbers
    lyapunov: Estimate[Numbers]
    invasion: Estimate[Numbers]
    state: Numbers
    summary: Summary[Numbers]
    #: These have an entry for each quantity.
    mean_error: Numbers
    variance: Numbers
    #: By lag and quantity, summed over `lagged_years`.
    autocovariance: Numbers
    lagged_years: Numbers


class Track(NamedTuple):
    """An orbit with a tangent, at the end of a round."""

    x: Array
    memory: Memory
    tangent: Array
    #: The tangent's growth in a year, and then the mean of each quantity that is measured.
    averages: Averages


class Presence(NamedTuple):
    """Each has a value for every entry of the state."""

    greatest: Array
    #: Just above zero; or zero, for a population that has never been there.
    floor: Array
    #: It has been rare at some time, and so is in every test of growth when rare.
    was_rare: Array
    #: It is set to zero in the test under way.
    is_tested: Array
    #: It cannot grow when rare.
    has_died: Array


class Orbit(NamedTuple):
    response: Response[Array]
    own: Track
    #: The same orbit without the populations under test.
    residents: Track
    presence: Presence
    #: The years of its own next round; zero once its statistics are complete.
    next_round: Array

    @property
    def units(self) -> Array:
        return positive(self.presence.greatest)

    def reporting(self, **fields: Any) -> "Orbit":
        return self._replace(response=self.response._replace(**fields))


class Move(NamedTuple):
    orbit: Orbit
    stage: ArrayLike
    length: ArrayLike = 0


class Task(NamedTuple):
    system: FlatSystem
    traits: Traits
    environment: Environment
    criteria: Criteria
    #: The years of this round, which all orbits in a tile share.
    length: Array

    @property
    def space(self) -> StateSpace:
        return self.system.space

    @property
    def first_length(self) -> Array:
        usual = fixed.FIRST_DRIVEN_ROUND * self.criteria.first_round
        wanted = jnp.minimum(usual, self.criteria.max_steps / fixed.LEAST_ROUNDS)
        return (jnp.ceil(wanted / fixed.BATCHES) * fixed.BATCHES).astype(int)

    @property
    def first_year(self) -> Array:
        """Rounds double, so a round's length says when it begins, and a tile shares its draws."""
        return self.length - self.first_length

    @property
    def is_first(self) -> Array:
        return self.length == self.first_length


def blank_orbit(system: FlatSystem) -> Orbit:
    """Return an orbit of NumPy's zeros, which shows the shape and type of every field."""

    def zeros(*shape: int, dtype: type = float) -> Array:
        return np.zeros(shape, dtype)  # type: ignore[return-value]

    def track(count: int) -> Track:
        memory = {n: zeros(*v.shape) for n, v in blank_memory(drivers_of(system.model)).items()}
        return Track(vector, memory, vector, Averages(zeros(count), zeros(count), zero))

    zero, vector, flags = zeros(), zeros(system.size), zeros(system.size, dtype=bool)
    count, unknown = len(system.quantities), Estimate(zero, zero)
    summary = jax.tree.map(lambda field: zeros(*field.shape), system.blank_summary())
    spread = zeros(count), zeros(count), zeros(fixed.LAGS + 1, count), zero
    return Orbit(
        response=Response(zero, zero, unknown, unknown, vector, summary, *spread),
        own=track(1 + count),
        residents=track(1),
        presence=Presence(vector, vector, flags, flags, flags),
        next_round=zero,
    )
