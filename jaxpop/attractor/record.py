"""What is known about one orbit between the stages of its classification."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.criteria import Criteria
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.summary import Summary

Tree = TypeVar("Tree")


class Stage(IntEnum):
    """What an orbit needs next. A round goes through the stages in this order."""

    BEGIN = 0
    SETTLE = 1
    GROWTH = 2
    WINDOW = 3
    CURVE = 4
    CLOUD = 5
    SEARCH = 6
    POLISH = 7
    INVASION = 8
    RARITY = 9
    DONE = 10
    #: No part of a round: runs on request.
    PASSAGE = 11
    SPECTRUM = 12


class Task(NamedTuple):
    """All that a stage needs beside the orbit."""

    system: FlatSystem
    criteria: Criteria
    #: The orbit's `length`, as an integer that all orbits in a tile share.
    length: jax.Array

    @property
    def search_length(self) -> jax.Array:
        return search_length(self.criteria, self.length).astype(int)


class Result(NamedTuple):
    """What is reported."""

    kind: Any
    period: Any
    rotation: Any
    lyapunov: Any
    invasion: Any
    bands: Any
    steps: Any
    #: The entry that marks a flow's loops.
    watched: Any
    state: Any
    summary: Summary


class Orbit(NamedTuple):
    """What is carried. Counts and flags are floats too, so that an orbit packs into one row."""

    stage: jax.Array
    #: The years in the present round.
    length: jax.Array
    #: The period that the closest return suggests.
    candidate: jax.Array
    result: Result
    theta: jax.Array
    #: Follows the orbit from window to window; zero when there is none to follow.
    tangent: jax.Array
    #: The least value of each entry: just above zero for a population, zero if it is absent.
    floor: jax.Array
    #: Each variable's greatest size in the last search, and in any search or the start.
    peak: jax.Array
    reach: jax.Array
    #: The distance of the closest return, over `reach`.
    miss: jax.Array
    #: The populations are at the floor and not recovering.
    vanished: jax.Array
    nudged: jax.Array
    #: The exponent in the last window, and the change between its halves.
    exponent: jax.Array
    drift: jax.Array
    #: The times and gaps of that window's nearest returns, if they closed the orbit; else zero.
    times: jax.Array
    gaps: jax.Array
    #: The orbit came back exactly in that window, and contracts.
    repeats: jax.Array
    #: The exponent of the last cycle that Newton's method found, whether stable or not.
    cycle_exponent: jax.Array
    #: The e-folds and years of the chaotic windows that have run without a break.
    growth: jax.Array
    growth_steps: jax.Array
    #: The length of the last chaotic window.
    chaos_length: jax.Array
    #: A chaotic set has been described, and one more chaotic window confirms it.
    described: jax.Array
    #: The share taken off the state each year, once rounding has caught it on an unstable set.
    dither: jax.Array
    #: The model's slope is not a number where a population is zero.
    singular: jax.Array
    #: For each entry, whether its population is suspected of being absent.
    rare: jax.Array
    #: Each variable's greatest size within a flow's last few loops.
    swing: jax.Array

    @property
    def x(self) -> jax.Array:
        return self.result.state

    def update(self, **changes: Any) -> "Orbit":
        """A copy with other values in its own fields, or in those of its result."""
        reported = {name: changes.pop(name) for name in Result._fields if name in changes}
        changed = self._replace(result=self.result._replace(**reported), **changes)
        return jax.tree.map(_like, changed, self)

    def finish(self, kind: Any, **findings: Any) -> "Orbit":
        """The orbit with its verdict. Whatever is not among the findings is unknown."""
        unknown = {
            "period": 0,
            "rotation": jnp.nan,
            "lyapunov": jnp.nan,
            "invasion": jnp.nan,
            "bands": 0,
            "summary": jax.tree.map(lambda _: jnp.nan, self.result.summary),
        }
        return self.update(stage=Stage.DONE, kind=kind, **(unknown | findings))


def _like(new: Any, old: jax.Array) -> jax.Array:
    """What is already right stays the same object, which `choose` and the compiler then skip."""
    if new is old or (isinstance(new, jax.Array) and jax.typeof(new) == jax.typeof(old)):
        return new
    return jnp.full_like(old, new)


def blank_orbit(system: FlatSystem) -> Orbit:
    """An orbit of zeros, which shows the shape of every field."""
    zero: Any = np.zeros(())
    vector: Any = np.zeros(system.size)
    summary: Any = [np.zeros(system.surveyed + len(system.gaining))] * (
        4 if system.is_continuous else 3
    )
    return Orbit(*[zero] * len(Orbit._fields))._replace(
        result=Result(zero, zero, zero, zero, zero, zero, zero, zero, vector, Summary(*summary)),
        theta=zero + np.zeros(system.parameter_count),
        **dict.fromkeys(("tangent", "floor", "peak", "reach", "rare", "swing"), vector),
        **dict.fromkeys(("times", "gaps"), zero + np.zeros(2)),
    )


def search_length(criteria: Criteria, length: jax.Array) -> jax.Array:
    return jnp.minimum(criteria.max_period, jnp.ceil(length / 2))


def choose(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def precision() -> np.finfo:
    return np.finfo(jnp.result_type(float))


def population_floor() -> float:
    """Populations are held above this, so that underflow never kills one."""
    return float(precision().tiny) * 1e8


def trace_level() -> float:
    """A population below this is only what the floor left of it."""
    return population_floor() * float(precision().eps) ** -1
