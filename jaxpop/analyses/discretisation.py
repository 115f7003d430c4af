"""The error of a model's discretisation along an orbit, by comparison with one twice as fine.

A state at rest shows no error, though its stability may be wrong. So a nearby orbit is followed
too, and the two models must agree on how far it moves away.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.precision import population_floor, precision
from jaxpop.analyses.stepping import negative_slack
from jaxpop.analyses.yearly import YearlyAnalysis
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace, infinitesimal
from jaxpop.state.summary import Numbers

#: The relative error of that distance counts as this much of the state's. It decides a multiplier.
_DISTANCE_WEIGHT = 1e-2
#: Of the first distance. The error of one that has shrunk further is measured by this.
_LEAST_DISTANCE = 0.1
#: Once the orbits are this far apart, for their size, the models' own errors have grown as much.
_FAR_APART = 0.03
#: Of the largest variable: the least size of one that may be zero but for rounding.
_NEGLIGIBLE = 1e-6


class Stretch(NamedTuple, Generic[Numbers]):
    start: Numbers
    theta: Numbers
    #: The least time that counts as a flow's year. Sections would not do, since one model may
    #: cross one that the other just misses.
    loop_time: Numbers
    #: The start is the user's own, so the finer model may take it from there.
    is_first: Numbers


class Compared(NamedTuple, Generic[Numbers]):
    #: The greatest relative error in any year; infinite if either model gave NaN.
    error: Numbers
    end: Numbers
    is_lost: Numbers
    #: In the model's own unit.
    time: Numbers
    #: For so many years an error may stay in the state, before it has any effect.
    years_remembered: Numbers


class _Year(NamedTuple):
    """Each leads with the two orbits."""

    states: Array
    present: Array
    #: Of each variable.
    mean: Array
    low: Array
    high: Array
    time: Array


class _Comparing(NamedTuple):
    coarse: Array
    fine: Array
    error: Array
    time: Array
    #: Later years can tell no more.
    is_over: Array
    is_lost: Array


@dataclass(frozen=True)
class DiscretisationError(YearlyAnalysis[Stretch, _Comparing, Compared]):
    def init(self, given: Stretch[Array]) -> _Comparing:
        system, finer, zero = self.system, self.system.finer, jnp.zeros(())
        s, p = system._named(given.start, given.theta)
        starts = (
            finer.model._with_history(system.space.layout.present(s), p),
            system.model._on_finer(s),
        )
        own, held = map(finer.space.layout.flatten, starts)
        fine = jnp.where(given.is_first, own, held)
        pairs = _with_neighbour(system, given.start), _with_neighbour(finer, fine)
        return _Comparing(*pairs, zero, zero, zero > 0, zero > 0)

    def step(
        self, given: Stretch[Array], state: _Comparing, year: Array, years: Array
    ) -> _Comparing:
        system, finer = self.system, self.system.finer
        # An orbit that is over gives up at once.
        starts = (jnp.where(state.is_over, jnp.nan, each) for each in (state.coarse, state.fine))
        coarse, fine = (
            _followed(own.in_stretches(given.loop_time), pair, given.theta)
            for own, pair in zip((system, finer), starts)
        )
        error, distance = _error(system, finer, coarse, fine)
        is_far = ~(distance < _FAR_APART)
        error = jnp.where(jnp.isnan(error), jnp.inf, jnp.where(is_far & (year > 0), 0, error))
        is_lost = ~(jnp.max(jnp.abs(coarse.states[0])) < self.escape)
        is_lost |= _below_zero(system, coarse.states[0])[system.space.layout.present_entries].any()
        following = _Comparing(
            coarse.states,
            fine.states,
            jnp.maximum(state.error, error),
            state.time + coarse.time[0] * system.year_length(given.theta),
            is_far | is_lost,
            is_lost,
        )
        return jax.tree.map(lambda old, new: jnp.where(state.is_over, old, new), state, following)

    def result(self, given: Stretch[Array], state: _Comparing) -> Compared[Array]:
        years = self.system.model._years_remembered(self.system._named(given.start, given.theta)[1])
        return Compared(
            state.error, state.coarse[0], state.is_lost, state.time, jnp.zeros(()) + years
        )


def _first_distance() -> float:
    return 1e-4 if precision().bits == 64 else 1e-2


def _with_neighbour(system: FlatSystem, x: Array) -> Array:
    """Return the state and one beside it, in which every population is present."""
    space, layout = system.space, system.space.layout
    shares = _first_distance() * (1 + 0.5 * np.cos(2.4 * layout.declared_entries))
    usual = np.abs(np.concatenate(system.model._typical_state, None))
    of_others = jnp.maximum(jnp.abs(x[layout.present_entries][layout.declared_entries]), usual)
    is_absent = space.by_variable(jnp.abs(x)) == 0
    of_populations = jnp.where(is_absent, infinitesimal() * usual, x)
    return jnp.stack([x, x + shares * jnp.where(space.is_population, of_populations, of_others)])


def _followed(system: FlatSystem, pair: Array, theta: Array) -> _Year:
    layout = system.space.layout
    count = len(layout.names)

    def year(x: Array) -> _Year:
        following, summary = system.survey(x, theta)
        time = jnp.zeros(()) + summary.year_time
        statistics = summary.mean[:count] / time, summary.low[:count], summary.high[:count]
        return _Year(following, following[layout.present_entries], *statistics, time)

    return jax.lax.map(year, pair)


def _error(
    system: FlatSystem, finer: FlatSystem, coarse: _Year, fine: _Year
) -> tuple[Array, Array]:
    """Return the year's error, and how far apart the two orbits are."""
    space, present, first = system.space, system.space.layout.present_entries, _first_distance()
    peaks = _peaks(space, fine)
    apart = finer.space.difference(fine.states[1], fine.states[0])
    sizes = finer.space.by_entry(peaks)
    distance = _relative(jnp.where(sizes > 0, apart, 0), sizes)
    rough, right = ((each.present[1] - each.present[0]) for each in (coarse, fine))
    least = space.by_entry(peaks)[present] * jnp.maximum(distance, _LEAST_DISTANCE * first)
    of_distance = _relative(
        (rough - right) * ~space.accumulates[present], jnp.maximum(jnp.abs(right), least)
    )
    # An error that was made earlier has grown like the distance.
    of_state = _error_of_state(space, coarse, fine, peaks) / jnp.maximum(distance / first, 1)
    # A node below zero would be taken for the orbit's own.
    is_negative = _below_zero(system, coarse.states[0])
    is_spurious = is_negative.any() & ~is_negative[present].any()
    return jnp.where(
        is_spurious, 1, jnp.maximum(of_state, _DISTANCE_WEIGHT * of_distance)
    ), distance


def _peaks(space: StateSpace, year: _Year) -> Array:
    """Return the size of each variable on the first orbit."""
    firsts, peaks = space.layout.firsts, jnp.maximum(year.high[0], -year.low[0])
    peaks = jnp.where(
        space.is_population[firsts], peaks, jnp.maximum(peaks, _NEGLIGIBLE * peaks.max())
    )
    return jnp.where(space.is_angle[firsts], space.circumference[firsts], peaks)


def _error_of_state(space: StateSpace, coarse: _Year, fine: _Year, peaks: Array) -> Array:
    """Return the first orbit's: at the year's end, and in its statistics."""
    layout, low = space.layout, fine.low[0]
    is_positive = space.is_population[layout.firsts] & (low > 0)

    def size_of(values: Array) -> Array:
        """A trough has its own size. The deeper it is, the more e-folds may add to its error."""
        return jnp.where(is_positive, values * (1 + jnp.log(peaks) - jnp.log(values)), peaks)

    totals = jnp.stack(list(map(jnp.sum, layout.declared.unflatten(fine.present[0]))))
    sizes = space.by_entry(size_of(jnp.clip(totals, low, peaks)))[layout.present_entries]
    errors = [_relative(coarse.present[0] - fine.present[0], sizes)]
    for name, own in (("mean", peaks), ("low", size_of(low)), ("high", peaks)):
        gaps = getattr(coarse, name)[0] - getattr(fine, name)[0]
        # An angle's statistics jump where it wraps.
        errors.append(_relative(gaps * ~space.is_angle[layout.firsts], own))
    return jnp.max(jnp.stack(errors))


def _relative(gaps: Array, sizes: Array) -> Array:
    return jnp.max(jnp.abs(gaps) / (sizes + population_floor()))


def _below_zero(system: FlatSystem, x: Array) -> Array:
    least = -negative_slack(system) * system.space.by_variable(jnp.abs(x))
    return (x < least) & system.space.is_population
