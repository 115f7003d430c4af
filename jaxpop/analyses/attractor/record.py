"""What is known about one orbit between the stages of its classification."""

from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.criteria import Criteria
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.state.summary import Numbers, Summary

Tree = TypeVar("Tree")

#: In units of the last place: what a year of a few dozen operations may lose.
_ROUNDING = 64
#: The floor lies this far above the least float, so that a year's losses do not underflow.
_ABOVE_UNDERFLOW = 1e8


class Stage(IntEnum):
    """What an orbit needs next. A round goes through them in this order; see `machine`."""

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
    ROUNDING = 10
    DONE = 11
    #: No part of a round: runs on request.
    PASSAGE = 12
    SPECTRUM = 13


class Task(NamedTuple):
    """All that a stage needs beside the orbit."""

    system: FlatSystem
    criteria: Criteria
    #: The orbit's `length`, as an integer that all orbits in a tile share.
    length: Array

    @property
    def search_length(self) -> Array:
        return search_length(self.criteria, self.length).astype(int)


class Result(NamedTuple, Generic[Numbers]):
    """What is reported: JAX's numbers for one orbit, or NumPy's with a row for each of many."""

    kind: Numbers
    period: Numbers
    rotation: Numbers
    lyapunov: Numbers
    invasion: Numbers
    bands: Numbers
    steps: Numbers
    #: The entry that marks a flow's loops.
    watched: Numbers
    state: Numbers
    summary: Summary[Numbers]


class Orbit(NamedTuple):
    """What is carried. Counts and flags are floats too, so that an orbit packs into one row."""

    stage: Array
    #: The years in the present round.
    length: Array
    #: The period that the closest return suggests.
    candidate: Array
    result: Result[Array]
    theta: Array
    #: Follows the orbit from window to window; zero when there is none to follow.
    tangent: Array
    #: The least value of each entry: just above zero for a population, zero if it is absent.
    floor: Array
    #: Each entry's greatest size in the last search, and in any search or the start.
    peak: Array
    reach: Array
    #: The distance of the closest return, over `reach`.
    miss: Array
    #: The populations are at the floor and not recovering.
    vanished: Array
    nudged: Array
    #: The exponent in the last window, and the change between its halves.
    exponent: Array
    drift: Array
    #: The times and gaps of that window's nearest returns, if they closed the orbit; else zero.
    times: Array
    gaps: Array
    #: The orbit came back exactly in that window, and contracts.
    repeats: Array
    #: The exponent of the last cycle that Newton's method found, whether stable or not.
    cycle_exponent: Array
    #: The e-folds and years of the chaotic windows that have run without a break.
    growth: Array
    growth_steps: Array
    #: The length of the last chaotic window.
    chaos_length: Array
    #: A chaotic set has been described, and one more chaotic window confirms it.
    described: Array
    #: The share taken off the state each year, once rounding has caught it on an unstable set.
    dither: Array
    #: The model's slope is not a number where a population is zero.
    singular: Array
    #: For each entry, whether its population is suspected of being absent.
    rare: Array
    #: Each entry's greatest size within a flow's last few loops.
    swing: Array
    #: For each entry, whether it was set to zero because rounding held it. It is still perturbed.
    removed: Array
    #: The start, which is kept only where the solver's tolerance may be loosened.
    start: Array | None
    #: In the last window the tangent grew as on a family of curves, of which none attracts.
    is_sheared: Array
    #: The least that the exponent and its drift have been in a long window that looked regular.
    least_exponent: Array
    #: No year may be taken at a loose tolerance.
    is_exact: Array

    @property
    def x(self) -> Array:
        return self.result.state

    def update(self, **changes: object) -> "Orbit":
        """A copy with other values in its own fields, or in those of its result."""
        reported = (changes.pop(name, old) for name, old in self.result._asdict().items())
        changes["result"] = Result._make(reported)
        changed = self._replace(**changes)  # type: ignore[arg-type]
        return jax.tree.map(_like, changed, self)

    def restarted(self, state: Array) -> "Orbit":
        """At the beginning again, with no evidence. What was learnt of the model is kept."""
        kept = ("theta", "reach", "removed", "is_exact")
        blank = jax.tree.map(jnp.zeros_like, self)._replace(**{n: getattr(self, n) for n in kept})
        return blank.update(stage=Stage.BEGIN, state=state, watched=self.result.watched)

    def finish(self, kind: ArrayLike, **findings: object) -> "Orbit":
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


def _like(new: ArrayLike, old: Array) -> Array:
    """What is already right stays the same object, which `choose` and the compiler then skip."""
    if new is old or (isinstance(new, Array) and jax.typeof(new) == jax.typeof(old)):
        return new
    return jnp.full_like(old, new)


def blank_orbit(system: FlatSystem) -> Orbit:
    """An orbit of zeros, which shows the shape of every field."""
    zero, vector = np.zeros(()), np.zeros(system.size)
    numbers = np.zeros(system.surveyed + len(system.gaining))
    summary = Summary(numbers, numbers, numbers, numbers if system.is_continuous else None)
    fields = {
        "result": Result(zero, zero, zero, zero, zero, zero, zero, zero, vector, summary),
        "theta": np.zeros(system.parameter_count),
        **dict.fromkeys(("tangent", "floor", "peak", "reach", "rare", "swing", "removed"), vector),
        "start": vector if system.may_loosen else None,
        **dict.fromkeys(("times", "gaps"), np.zeros(2)),
    }
    return Orbit._make(fields.get(name, zero) for name in Orbit._fields)


def search_length(criteria: Criteria, length: Array) -> Array:
    return jnp.minimum(criteria.max_period, jnp.ceil(length / 2))


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def precision() -> np.finfo:
    return np.finfo(jnp.result_type(float))


def rounding() -> float:
    return _ROUNDING * float(precision().eps)


def population_floor() -> float:
    """Populations are held above this, so that underflow never kills one."""
    return float(precision().tiny) * _ABOVE_UNDERFLOW


def trace_level() -> float:
    """A population below this is only what the floor left of it."""
    return population_floor() * float(precision().eps) ** -1
