"""Chains of orbits there and back, in which each starts where the one before it ended.

Classifying them one after another would leave the tiles nearly empty. So a short plain run at
each link predicts the starts, all links are classified at once, and those that do not visibly
continue their predecessor are run again from its true final state. On the way back, an orbit that
joins the attractor found on the way there takes that result.
"""

from collections.abc import Callable

import numpy as np

from jaxpop.analyses.kinds import ATTRACTORS, ESCAPES, Kind
from jaxpop.analyses.recurrence import StartAndTarget
from jaxpop.scans.coexistence.outcomes import Outcomes
from jaxpop.scans.coexistence.sameness import Statistics, alike, years_to_join
from jaxpop.scans.engine import Engine

#: How much a statistic may change, for its size, along one branch of attractors.
_CONTINUITY = 0.1
#: Beside the user's start, an entry this small has died out.
_FAINT = 1e-30


def carried(
    engine: Engine, fresh: np.ndarray, thetas: np.ndarray, on_finished: Callable[[int], object]
) -> Outcomes:
    """Classify the chains, and return the outcomes link by link.

    `fresh`, the user's starts, and `thetas` are (link, chain, ·), and mirrored in the middle link.
    """
    space, (links, chains) = engine.system.space, fresh.shape[:2]
    starts = _predicted(engine, fresh, thetas)
    starts, fresh, thetas = (a.reshape(links * chains, -1) for a in (starts, fresh, thetas))
    typical = space.layout.variable_sizes(fresh)
    places = np.arange(links * chains).reshape(links, chains)
    twins = np.minimum(places, places[::-1]).ravel()
    there, back = np.split(places.ravel(), [twins.max() + 1])
    outcomes = Outcomes.of(engine, starts[there], thetas[there], on_finished).at(twins)
    years = years_to_join(engine, starts[back], outcomes.at(back), typical[back])
    outcomes.result.steps[back] = years
    on_finished(int(np.count_nonzero(years)))
    if len(apart := back[years == 0]):
        outcomes.put(apart, Outcomes.of(engine, starts[apart], thetas[apart], on_finished))

    def continues(these: Outcomes, places: np.ndarray) -> np.ndarray:
        statistics = Statistics.of(space, outcomes.at(places))
        return alike(Statistics.of(space, these), statistics, typical[places], _CONTINUITY)

    # An unresolved orbit would spend its whole budget again, to no purpose.
    doubtful = chains + np.flatnonzero(outcomes.result.kind[chains:] != Kind.UNRESOLVED)
    while len(doubtful):
        before = outcomes.at(doubtful - chains)
        wanted = _next_starts(engine, before, fresh[doubtful])
        again = ~continues(before, doubtful) & np.any(wanted != starts[doubtful], axis=1)
        if not again.any():
            break
        places = doubtful[again]
        starts[places] = wanted[again]
        redone = Outcomes.of(engine, starts[places], thetas[places])
        kinds = redone.result.kind, outcomes.result.kind[places]
        changed = ~continues(redone, places) & (
            np.not_equal(*kinds) | np.isin(kinds[0], ATTRACTORS)
        )
        outcomes.put(places, redone)
        doubtful = places[changed & (places < len(starts) - chains)] + chains
    return outcomes


def _predicted(engine: Engine, fresh: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """Return where each link's short run ends; or where it began, if it escapes."""
    starts, criteria, state = np.empty_like(fresh), engine.criteria, fresh[0]
    sections, units = np.zeros(len(state)), np.ones_like(state)
    for link, (own, following) in enumerate(zip(fresh, np.roll(fresh, -1, axis=0))):
        orbits = StartAndTarget(state, thetas[link], sections, state, units)
        distances = engine.nearest_pass(criteria.first_round, orbits)
        end, is_lost = distances.state, distances.is_lost[:, None]
        end = np.where(np.abs(end) <= _FAINT * np.abs(own), criteria.nudge * own, end)
        starts[link], state = np.where(is_lost, state, end), np.where(is_lost, following, end)
    return starts


def _next_starts(engine: Engine, before: Outcomes, fresh: np.ndarray) -> np.ndarray:
    """Return the final states with the extinct reintroduced; after an escape, the user's start.

    A population at zero would stay there even where it can grow again.
    """
    space, state = engine.system.space, before.result.state
    statistics, faint = Statistics.of(space, before), _FAINT * np.abs(fresh)
    # The trough of a cycle may be as deep, so the whole attractor must be faint, or the entry nil.
    greatest = space.layout.by_entry(np.maximum(statistics.high, -statistics.low))
    gone = (np.abs(state) <= faint) & (~(greatest > faint) | (np.abs(state) <= _FAINT**8 * faint))
    state = np.where(gone, engine.criteria.nudge * fresh, state)
    return np.where(np.isin(before.result.kind, ESCAPES)[:, None], fresh, state)
