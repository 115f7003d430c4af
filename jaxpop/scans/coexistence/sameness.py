"""Whether two orbits lie on one attractor: by their statistics, and by passing each other's state.

This imports no JAX, since a plot of a stored result compares statistics too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpop.analyses.kinds import ATTRACTORS, EXACT, Kind

if TYPE_CHECKING:
    from jaxpop.dynamics.flat import FlatSystem
    from jaxpop.dynamics.space import StateSpace
    from jaxpop.scans.coexistence.outcomes import Outcomes
    from jaxpop.scans.engine import Engine

#: A cycle's statistics are exact but for the solver's error; this is relative to its size.
_CYCLE_TOLERANCE = 1e-3
#: Other statistics come from a finite sample; these are relative to the attractor's extent.
_MEAN_TOLERANCE, _EXTREME_TOLERANCE = 0.1, 0.25
#: Over the attractor's extent: how near will do if the statistics agree, and if they do not.
_NEAR, _TOUCHING = 1e-2, 1e-3
#: In many dimensions no orbit comes that near. It is then enough to pass the other within this
#: multiple of its own closest return.
_RETURNS = 3.0
#: The least extent, as a share of the size.
_THINNEST = 1e-3
#: The way round a curve, in extents; and the most budgets that a slow slip round one may take.
_SLIP, _MOST_SLIPPING = 4.0, 128
#: In first rounds. Together they cost less than classifying a slow orbit.
_JOINING_ROUNDS = (1 / 4, 1, 4, 8)


class Statistics(NamedTuple):
    """Results along a leading axis. The statistics have a last axis of quantities."""

    kind: np.ndarray
    period: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(space: StateSpace, outcomes: Outcomes) -> Statistics:
        """Those of the variables alone, since observables follow from them."""
        result, count = outcomes.result, len(space.layout.names)
        counts = ~space.accumulates[space.layout.firsts]
        mean, low, high = (values[:, :count] * counts for values in result.summary[:3])
        return Statistics(result.kind, result.period, mean, low, high)

    def at(self, places: object) -> Statistics:
        return Statistics(*(field[places] for field in self))  # type: ignore[call-overload]


def alike(
    a: Statistics, b: Statistics, typical: np.ndarray, tolerance: float = _CYCLE_TOLERANCE
) -> np.ndarray:
    """Return whether both are attractors of one kind and period, with statistics that agree.

    `typical` is the size of each quantity's start, beside which a far smaller one counts as zero.
    `tolerance` is the difference allowed relative to the quantity's size.
    """
    size = np.maximum(np.maximum(a.high, -a.low), np.maximum(b.high, -b.low))
    slack = tolerance * size + 1e-6 * typical
    extent = np.maximum(a.high - a.low, b.high - b.low) * ~np.isin(a.kind, EXACT)[..., None]
    extremes = np.maximum(np.abs(a.low - b.low), np.abs(a.high - b.high))
    # An observable may have no value, such as a share of nothing; that is no difference.
    differ = np.abs(a.mean - b.mean) > _MEAN_TOLERANCE * extent + slack
    differ |= extremes > _EXTREME_TOLERANCE * extent + slack
    agree = (a.kind == Kind.EXTINCT) | ~differ.any(axis=-1)
    return agree & (a.kind == b.kind) & (a.period == b.period) & np.isin(a.kind, ATTRACTORS)


def overlap(a: Statistics, b: Statistics) -> np.ndarray:
    """Return whether all ranges meet, as they must if one orbit passes by the other."""
    slack = _MEAN_TOLERANCE * np.maximum(a.high - a.low, b.high - b.low)
    slack += _CYCLE_TOLERANCE * np.maximum(np.abs(a.high), np.abs(b.high))
    return ~(np.maximum(a.low - b.high, b.low - a.high) > slack).any(axis=-1)


def same_attractor(engine: Engine, a: Outcomes, b: Outcomes, typical: np.ndarray) -> np.ndarray:
    """Return whether each pair of orbits at one point shares an attractor.

    `typical` holds the size of each variable's start.
    """
    space = engine.system.space
    first, second = Statistics.of(space, a), Statistics.of(space, b)
    same = (first.kind == Kind.EXTINCT) & (second.kind == Kind.EXTINCT)
    same |= np.all(a.result.state == b.result.state, axis=1) & np.isin(first.kind, ATTRACTORS)
    living = [np.isin(statistics.kind, ATTRACTORS[1:]) for statistics in (first, second)]
    possible = living[0] & living[1] & overlap(first, second)
    cycles = np.isin(first.kind, EXACT) & np.isin(second.kind, EXACT)
    is_comparable = (first.period == second.period) | (
        a.result.section_entry != b.result.section_entry
    )
    # A steady state at zero is there only to rounding, and has no range to meet.
    for compare, chosen in (
        (_same_cycle, cycles & (first.kind == second.kind) & is_comparable),
        (_same_set, possible & ~cycles),
    ):
        if (chosen := chosen & ~same).any():
            same[chosen] = compare(engine, a.at(chosen), b.at(chosen), typical[chosen])
    return same


def years_to_join(
    engine: Engine, starts: np.ndarray, known: Outcomes, typical: np.ndarray
) -> np.ndarray:
    """Return the years in which each start's orbit passes by a known attractor; 0 if not soon."""
    system, criteria, kind = engine.system, engine.criteria, known.result.kind
    is_set = np.isin(kind, (Kind.QUASIPERIODIC, Kind.CHAOTIC))
    units = _units(system, known, known, typical, by_extent=is_set[:, None])
    tolerance = np.where(is_set, _NEAR, _TOUCHING)
    joined, undecided = np.zeros(len(starts)), np.flatnonzero(np.isin(kind, ATTRACTORS))
    states, spent = starts[undecided], 0
    for years in np.ceil(criteria.first_round * np.array(_JOINING_ROUNDS)).astype(int):
        if not len(undecided) or (spent := spent + years) > criteria.max_steps:
            break
        orbits = known.at(undecided).sought_from(states, units[undecided])
        distances = engine.nearest_pass(years, orbits)
        has_joined = (distances.to_target <= tolerance[undecided]) & ~distances.is_lost
        joined[undecided[has_joined]] = spent
        going = ~has_joined & ~distances.is_lost
        undecided, states = undecided[going], distances.state[going]
    return joined


def _same_cycle(engine: Engine, a: Outcomes, b: Outcomes, typical: np.ndarray) -> np.ndarray:
    system, period = engine.system, np.maximum(a.result.period, 1)
    units = _units(system, a, b, typical, by_extent=False)
    # Newton's method finds a cycle only as well as its contraction stands out from the noise.
    noise = 100 * system.noise + 1e3 * np.finfo(engine.backend.precision).eps
    time = a.result.summary.year_time
    contraction = np.clip(np.abs(a.result.lyapunov) * period * time, 1e-12, 1)
    tolerance = 1e4 * engine.criteria.cycle_tolerance + np.fmin(noise / contraction, _TOUCHING)
    distance = np.max(np.abs(a.result.state - b.result.state) / units, axis=1)
    rounded = 2 ** np.ceil(np.log2(np.maximum(period, b.result.period)))
    # The same limit cycle may have been cut at the maxima of another variable.
    rounded *= 1 + (a.result.section_entry != b.result.section_entry)
    undecided = ~(distance <= tolerance) & (a.result.kind == Kind.PERIODIC)
    for years in np.unique(rounded[undecided]):
        now = undecided & (rounded == years)
        orbits = b.at(now).sought_from(a.result.state[now], units[now])
        distance[now] = engine.nearest_pass(int(years), orbits).to_target
    return distance <= tolerance


def _same_set(engine: Engine, a: Outcomes, b: Outcomes, typical: np.ndarray) -> np.ndarray:
    """At least one of each pair is not a cycle. Chaos that passes by a cycle will end on it."""
    space, criteria = engine.system.space, engine.criteria
    units = _units(engine.system, a, b, typical, by_extent=True)
    similar = alike(Statistics.of(space, a), Statistics.of(space, b), typical)
    tolerance = np.where(similar, _NEAR, _TOUCHING)
    on_cycle = np.isin(a.result.kind, EXACT)[:, None]
    runners = np.where(on_cycle, b.result.state, a.result.state)
    targets = np.where(on_cycle, a.result.state, b.result.state)
    sections = np.where(on_cycle[:, 0], a.result.section_entry, b.result.section_entry)
    known = b._replace(result=b.result._replace(state=targets, section_entry=sections))
    takes_turns = ~on_cycle[:, 0] & ~np.isin(b.result.kind, EXACT)
    takes_turns &= a.result.section_entry == b.result.section_entry

    same, undecided = np.zeros(len(units), bool), np.arange(len(units))
    usual = max(criteria.max_steps // 16, 1)
    years = min(2 * criteria.first_round, usual)
    # Likeness is seldom chance, so such a pair gets, in all, as long as it took to classify.
    longest = np.maximum(usual, similar * np.maximum(a.result.steps, b.result.steps) // 2)
    rotations = np.stack([a.result.rotation, b.result.rotation], axis=1)
    rotations[(a.result.kind != Kind.QUASIPERIODIC) | (b.result.kind != a.result.kind)] = np.nan
    is_curve = (a.result.kind == Kind.QUASIPERIODIC) & (b.result.kind == a.result.kind)
    pieces = is_curve * np.maximum(a.result.bands, b.result.bands)
    first_return = np.full(len(units), np.nan)
    while len(undecided):
        orbits = known.at(undecided).sought_from(runners[undecided], units[undecided])
        distances = engine.nearest_pass(years, orbits)
        enough = tolerance[undecided]
        first_return[undecided] = np.fmax(first_return[undecided], distances.to_start)
        if years >= usual:
            # Near a resonance a curve is seen as arcs. It slips round so slowly that its first
            # return stays its nearest, and must be given the time to go all the way.
            slips = (pieces[undecided] > 1) & (distances.to_start > first_return[undecided] / 4)
            needed = _SLIP * pieces[undecided] / np.maximum(distances.to_start, np.finfo(float).eps)
            is_worth = slips & (needed <= _MOST_SLIPPING * criteria.max_steps)
            longest[undecided] = np.maximum(longest[undecided], np.where(is_worth, needed, 0))
        is_last = years >= longest[undecided]
        if 4 * years >= usual:
            returns = _RETURNS * similar[undecided]
            returns[is_last] *= _unevenness(rotations[undecided[is_last]], years)
            enough = np.maximum(enough, returns * distances.to_start)
        same[undecided] = distances.to_target <= enough
        # A target may be a state that is seldom visited, so the two change places.
        swaps = takes_turns[undecided, None]
        runners[undecided], targets[undecided] = (
            np.where(swaps, targets[undecided], distances.state),
            np.where(swaps, distances.state, targets[undecided]),
        )
        undecided = undecided[~same[undecided] & ~distances.is_lost & ~is_last]
        years *= 2
    return same


def _unevenness(rotations: np.ndarray, years: int) -> np.ndarray:
    """Return the widest gap that these years leave on a curve, over the narrowest.

    Near a resonance an orbit returns closely long before it has been everywhere. Each row holds a
    pair's rotation numbers; if they differ, or either has none, the answer is 1.
    """
    ratios = np.ones(len(rotations))
    for k in np.flatnonzero(np.isfinite(rotations).all(axis=1)):
        first, second = rotations[k]
        gaps = np.diff(np.sort(first * np.arange(years + 1) % 1), append=1)
        if abs(first - second) * years <= gaps.max() and gaps.min() > 0:
            ratios[k] = gaps.max() / gaps.min()
    return ratios


def _units(
    system: FlatSystem, a: Outcomes, b: Outcomes, typical: np.ndarray, by_extent: np.ndarray | bool
) -> np.ndarray:
    """Return what a distance in each entry is measured by: the variable's size, or its extent."""
    both = Statistics(
        *map(np.stack, zip(Statistics.of(system.space, a), Statistics.of(system.space, b)))
    )
    total = np.max(np.abs([both.low, both.high]), axis=(0, 1))
    is_vector = np.array([bool(shape) for shape in system.space.layout.shapes.values()])
    # Statistics are of a vector's total, so its entries are taken to vary in proportion.
    entries = np.maximum(
        *(system.space.layout.variable_sizes(each.result.state) for each in (a, b))
    )
    units = np.maximum(np.where(is_vector, entries, total), _THINNEST * typical)
    extent = np.max(both.high - both.low, axis=0) / np.where(total > 0, total, 1)
    units *= np.where(by_extent, np.maximum(extent, _THINNEST), 1)
    largest = units.max(axis=1, keepdims=True)
    units = np.where(units > 0, units, np.where(largest > 0, largest, 1))
    units = system.space.layout.by_entry(units) * _shares(system, a.result.state, b.result.state)
    return np.where(system.space.is_angle, system.space.circumference, units)


def _shares(system: FlatSystem, *states: np.ndarray) -> np.ndarray:
    """Of its variable's unit: less for an entry that is tiny at the start and in each state."""
    layout, usual = system.space.layout, np.concatenate(system.model._typical_state, None)
    shares = np.zeros(states[0].shape)
    for x in (usual, *states):
        greatest = layout.by_entry(layout.variable_sizes(x))
        shares = np.maximum(shares, np.abs(x) / np.where(greatest > 0, greatest, np.inf))
    # One state says little of an entry's range, so the unit stays well above its size.
    return np.where(system.space.is_apart, np.minimum(shares / _THINNEST, 1), 1)
