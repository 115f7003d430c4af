"""What is known about one orbit between the stages of its classification."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.criteria import Criteria
from jaxpop.analyses.stepping import YearMap, positive
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace
from jaxpop.runtime import computation
from jaxpop.state.summary import Numbers, Summary

Tree = TypeVar("Tree")
Record = TypeVar("Record", "Orbit", "Result")


class Stage(IntEnum):
    """What an orbit needs next. A round visits some of them, in this order; see `machine`."""

    BEGIN = 0
    RESTART = 1
    SETTLE = 2
    GROWTH = 3
    WINDOW = 4
    CIRCLE = 5
    CURVE = 6
    CLOUD = 7
    SEARCH = 8
    POLISH = 9
    CONTRACTION = 10
    INVASION = 11
    RARITY = 12
    ROUNDING = 13
    DONE = computation.DONE


class Spread(NamedTuple, Generic[Numbers]):
    """What random drivers add to a result. The last three have an entry for each quantity."""

    lyapunov_error: Numbers
    invasion_error: Numbers
    mean_error: Numbers
    sd: Numbers
    peak_period: Numbers


class Result(NamedTuple, Generic[Numbers]):
    """What is reported: JAX's numbers for one orbit, or NumPy's with a row for each of many.

    The fields are those of a scan. What is unknown is NaN, or 0 for a count. A flow's exponents,
    means and gains are sums over a loop until `per_unit_time`, and its period is always in loops.
    """

    kind: Numbers
    period: Numbers
    rotation: Numbers
    lyapunov: Numbers
    invasion: Numbers
    #: In years or loops, until `per_unit_time` gives a flow's in its own time.
    damped_period: Numbers
    #: How many disjoint pieces the orbit visits in turn.
    bands: Numbers
    #: The years of this run so far. A restart begins again at zero.
    steps: Numbers
    #: The entry that marks a flow's loops.
    section_entry: Numbers
    #: Where the orbit is now.
    state: Numbers
    summary: Summary[Numbers]
    spread: Spread[Numbers] | None = None


def per_unit_time(result: Result[np.ndarray]) -> Result[np.ndarray]:
    """Return the result with a flow's sums over a loop divided by the loop's time."""
    summary = result.summary
    if (time := summary.loop_time) is None:
        return result
    with np.errstate(all="ignore"):
        sums = summary.mean, summary.variation, summary.gains
        mean, variation, gains = jax.tree.map(lambda each: each / time[:, None], sums)
        lyapunov, invasion = result.lyapunov / time, result.invasion / time
        result = result._replace(damped_period=result.damped_period * time)
    summary = summary._replace(mean=mean, variation=variation, gains=gains)
    return result._replace(lyapunov=lyapunov, invasion=invasion, summary=summary)


class Sizes(NamedTuple):
    """Each has a number for every entry of the state."""

    #: The greatest size in the last search for a cycle.
    recent: Array
    #: The greatest in any search, or at the start.
    greatest: Array
    #: The greatest size within a flow's last few loops. Other models have none.
    in_loops: Array | None
    #: A population is not let below this: just above zero, or zero if it is absent.
    floor: Array


class LastSearch(NamedTuple):
    """The closest return of the last search for a cycle."""

    period: Array
    #: Summed over the entries, each in its unit.
    distance: Array
    #: All populations are at the floor, and are not recovering.
    has_vanished: Array


class LastWindow(NamedTuple):
    """What the last window of years with a tangent showed."""

    exponent: Array
    #: How much the exponent of its second half exceeds that of its first.
    drift: Array
    #: The years to the nearest return on each side of the start, and their distances along the
    #: curve. All are zero unless they closed a curve.
    return_times: Array
    return_gaps: Array
    #: The orbit came back exactly, and contracts.
    repeats: Array

    def without_exponent(self) -> "LastWindow":
        return self._replace(exponent=jnp.full((), jnp.nan))


class Chaos(NamedTuple):
    """The evidence of chaos so far."""

    #: A tangent's growth, and the years that it took: in the last window, or in the two around
    #: CLOUD. Both are zero unless chaos is suspected.
    e_folds: Array
    years: Array
    #: The length for such windows. It stays when the suspicion ends.
    window_length: Array
    #: CLOUD has taken the set's statistics, and one more chaotic window confirms it.
    has_statistics: Array

    @property
    def was_ever_suspected(self) -> Array:
        return self.window_length > 0

    @property
    def is_suspected(self) -> Array:
        return self.e_folds > 0

    def without_statistics(self) -> "Chaos":
        return self._replace(has_statistics=jnp.bool_(False))

    def unsuspected(self) -> "Chaos":
        return self.without_statistics()._replace(e_folds=jnp.zeros(()), years=jnp.zeros(()))


class Absence(NamedTuple):
    """What is known of populations that may be absent."""

    #: For each entry, whether it is suspected of that.
    is_suspect: Array
    #: For each entry, whether it was set to zero because rounding held it. Tangents and nudges
    #: still reach it, so it can invade.
    was_zeroed: Array
    #: The Jacobian is NaN where a population is zero.
    is_singular: Array


class LooseYears(NamedTuple):
    """What decides whether a run with a loosened tolerance must be repeated without one."""

    #: The state to restart from.
    start: Array
    #: In the last window the tangent grew linearly, as on a twist map's circles.
    is_sheared: Array
    #: The least max(|exponent|, |drift|) of a long window. If it is small and chaos follows, the
    #: solver's errors may have taken the orbit off a torus.
    least_exponent: Array
    #: No year of this run may be loose.
    are_forbidden: Array


class Orbit(NamedTuple):
    """The classifier's record of one orbit. Counts are floats too, as the runtime's rows are."""

    stage: Array
    #: The years in the present round.
    length: Array
    result: Result[Array]
    #: Follows the orbit from window to window; zero when there is none to follow.
    tangent: Array
    sizes: Sizes
    search: LastSearch
    window: LastWindow
    chaos: Chaos
    absence: Absence
    #: None unless a solver's tolerance is ours to loosen.
    loose_years: LooseYears | None
    #: The exponent of the last cycle that Newton's method found, whether stable or not.
    cycle_exponent: Array
    was_nudged: Array
    #: See `YearMap`. It is zero until rounding has caught the orbit on an unstable set.
    dither: Array

    @property
    def x(self) -> Array:
        return self.result.state

    @property
    def units(self) -> Array:
        """A positive size for each entry of the state, by which distances are measured."""
        return positive(self.sizes.greatest)

    def update(self, **changes: object) -> "Orbit":
        """Return a copy with other values in its own fields, or in those of its result.

        A number is broadcast and cast to its field's shape and type.
        """
        reported = {name: changes.pop(name) for name in Result._fields if name in changes}
        return _replaced(self, changes)._replace(result=_replaced(self.result, reported))

    def restarted(self, state: Array) -> "Orbit":
        """Return the orbit at a new start, with a new budget and no evidence."""
        blank, loose = jax.tree.map(jnp.zeros_like, self), self.loose_years
        return blank.update(
            stage=Stage.RESTART,
            state=state,
            section_entry=self.result.section_entry,
            sizes=blank.sizes._replace(greatest=self.sizes.greatest),
            absence=blank.absence._replace(was_zeroed=self.absence.was_zeroed),
            loose_years=loose and blank.loose_years._replace(are_forbidden=loose.are_forbidden),
        )

    def finish(self, kind: ArrayLike, **figures: object) -> "Orbit":
        """Return the orbit with its verdict. Whatever is not among the figures is unknown."""
        unknown = {
            "period": 0,
            "rotation": jnp.nan,
            "lyapunov": jnp.nan,
            "invasion": jnp.nan,
            "damped_period": jnp.nan,
            "bands": 0,
            "summary": jax.tree.map(lambda _: jnp.nan, self.result.summary),
        }
        return self.update(stage=Stage.DONE, kind=kind, **(unknown | figures))


class Task(NamedTuple):
    """All that a stage needs beside the orbit."""

    system: FlatSystem
    theta: Array
    criteria: Criteria
    #: The orbit's `length`, as an integer that all orbits in a tile share.
    length: Array

    @property
    def space(self) -> StateSpace:
        return self.system.space

    @property
    def longest_period_sought(self) -> Array:
        return longest_period_sought(self.criteria, self.length).astype(int)

    def year_map(self, orbit: Orbit) -> YearMap:
        escape, floor = self.criteria.escape, orbit.sizes.floor
        return YearMap(self.system, self.theta, escape, floor, orbit.units, orbit.dither)


def _replaced(record: Record, changes: Mapping[str, object]) -> Record:
    """Return a copy whose new fields have the shapes and types of the old."""
    fields = {
        name: jax.tree.map(_like, new, getattr(record, name)) for name, new in changes.items()
    }
    return record._replace(**fields)


def _like(new: ArrayLike, old: Array) -> Array:
    """What is already right stays the same object, which `choose` and the compiler then skip."""
    if new is old or (isinstance(new, Array) and jax.typeof(new) == jax.typeof(old)):
        return new
    return jnp.full_like(old, new)


def blank_orbit(system: FlatSystem) -> Orbit:
    """Return an orbit of NumPy's zeros, which shows the shape and type of every field."""

    def zeros(*shape: int, dtype: type = float) -> Array:
        return np.zeros(shape, dtype)  # type: ignore[return-value]

    zero, no = zeros(), zeros(dtype=bool)
    vector, flags = zeros(system.size), zeros(system.size, dtype=bool)
    summary = jax.tree.map(lambda field: zeros(*field.shape), system.blank_summary())
    return Orbit(
        stage=zero,
        length=zero,
        result=Result(zero, zero, zero, zero, zero, zero, zero, zero, zero, vector, summary),
        tangent=vector,
        sizes=Sizes(vector, vector, None if summary.loop_time is None else vector, vector),
        search=LastSearch(zero, zero, no),
        window=LastWindow(zero, zero, zeros(2), zeros(2), no),
        chaos=Chaos(zero, zero, zero, no),
        absence=Absence(flags, flags, no),
        loose_years=LooseYears(vector, no, zero, no) if system.may_loosen else None,
        cycle_exponent=zero,
        was_nudged=no,
        dither=zero,
    )


def longest_period_sought(criteria: Criteria, length: Array) -> Array:
    """Return the years of a search. They are few beside the round that went before."""
    return jnp.minimum(criteria.max_period, jnp.ceil(length / 2))


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Return `jnp.where` of each leaf. Both sides are computed."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
