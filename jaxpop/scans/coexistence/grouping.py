"""From the orbits of many starts to the distinct attractors at each point."""

import numpy as np

from jaxpop.analyses.kinds import ATTRACTORS, EXACT
from jaxpop.scans.coexistence.outcomes import Outcomes
from jaxpop.scans.coexistence.sameness import Statistics, alike, same_attractor
from jaxpop.scans.engine import Engine


def leaders(engine: Engine, outcomes: Outcomes, typical: np.ndarray) -> np.ndarray:
    """For each orbit, the orbit that stands for its group.

    The orbits of a point follow each other, and `typical` has a row for each point. Those with no
    attractor are grouped by their kind.
    """
    statistics, count = Statistics.of(engine.system.space, outcomes), len(outcomes.theta)
    starts = count // len(typical)
    point = np.arange(count) // starts
    leader, rank = np.full(count, -1), np.zeros(count, int)

    def same(these: np.ndarray, those: np.ndarray) -> np.ndarray:
        return same_attractor(engine, outcomes.at(these), outcomes.at(those), typical[point[these]])

    # Each round opens one more group at every point. Only orbits that look like it are followed.
    rounds = 0
    while len(waiting := np.flatnonzero(leader < 0)):
        _, firsts, which = np.unique(point[waiting], return_index=True, return_inverse=True)
        chosen = waiting[firsts][which]
        joins = (statistics.kind[waiting] == statistics.kind[chosen]) & (
            statistics.period[waiting] == statistics.period[chosen]
        )
        doubtful = joins & np.isin(statistics.kind[waiting], ATTRACTORS) & (waiting != chosen)
        joins &= ~doubtful
        doubtful &= np.isin(statistics.kind[waiting], EXACT) | alike(
            statistics.at(waiting), statistics.at(chosen), typical[point[waiting]]
        )
        joins[doubtful] = same(waiting[doubtful], chosen[doubtful])
        leader[waiting[joins]], rank[waiting[joins]] = chosen[joins], rounds
        rounds += 1

    # Two samples of one set can look unlike, so groups are tried against all earlier ones.
    heads = np.full((len(typical), rounds), -1)
    heads[point, rank] = leader
    is_cycle = np.isin(statistics.kind, EXACT)
    for later in range(1, rounds):
        rows, earlier = np.nonzero((heads[:, :later] >= 0) & (heads[:, later, None] >= 0))
        these, those = heads[rows, later], heads[rows, earlier]
        merges = ~(is_cycle[these] & is_cycle[those])
        merges[merges] = same(these[merges], those[merges])
        # With the first match alone, chaos that passes two cycles does not make them one.
        rows, firsts = np.unique(rows[merges], return_index=True)
        these, those, earlier = (values[merges][firsts] for values in (these, those, earlier))
        renamed = np.arange(count)
        renamed[these] = renamed[those] = np.where(is_cycle[these], these, those)
        leader, heads[rows, earlier], heads[rows, later] = renamed[leader], renamed[those], -1
    return leader
