"""Continuation by multiple shooting, of a cycle that is too unstable or too slow for one shot.

It also recognises the two ends that no single shot can reach: an infinite period, and a fold in a
canard. At both the branch is upright, which gives the sensitivities.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.continuation import (
    BranchHistory,
    BranchRun,
    continue_branch,
    most_attempts,
    narrowed,
)
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.numerics.batches import extended, largest, norm, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import solve_bordered
from jaxpop.bifurcation.numerics.multiple_shooting import (
    MultipleShooting,
    Nodes,
    node_count,
    respaced,
)
from jaxpop.bifurcation.numerics.nearest_equilibrium import nearest_equilibrium

#: A period is infinite if it has grown by this factor while the parameter moved by this share,
_LONGER, _STILL = 1.25, 1e-6
#: and the least speed fell to this share, at a node this near to a saddle or a saddle-node.
_SLOWER, _NEAR = 0.85, 0.05
#: A cycle is given nodes once a multiplier is beyond the first, until all are within the second,
VERY_UNSTABLE, _MILD = 20.0, 4.0
#: and no error grows by more than this on the way.
_MOST_GROWTH = 30.0
#: The last span as a share of the others. It must hold no other crossing of the section, and not
#: be so short that the solver's first step passes that.
_LAST_SPANS = np.array([1, 1 / 2, 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32])
#: Loops that add up to the period within this share are the whole cycle.
_SAME_TIME, _MOST_LOOPS = 0.01, 256


class LongCycle(NamedTuple):
    """One point of a branch, as a batch of one."""

    shooting: MultipleShooting
    point: CyclePoint
    #: The size of each entry of a single state.
    scale: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return self.shooting.nodes(self.point.position[0, :-1])

    @property
    def value(self) -> np.ndarray:
        return self.point.position[:, -1]

    def at_first_node(self, point: CyclePoint | None = None) -> CyclePoint:
        """Return this point, or another with the same spans, as a single shot would have it."""
        position, scale, tangent, multipliers = point or self.point
        kept = np.append(np.arange(len(self.scale)), -1)
        own = extended(self.scale[None], scale[:, -1])
        tangent = (tangent * scale)[:, kept] / own
        return CyclePoint(position[:, kept], own, tangent / norm(tangent)[:, None], multipliers)


class LongRun(NamedTuple):
    #: The points after the start, and before whatever ended the run.
    cycles: list[LongCycle]
    last: LongCycle
    #: In the unknowns of the last.
    run: BranchRun

    def as_single_shot(self, path: ParameterPath) -> tuple[ParameterPath, BranchRun]:
        """Return the run in one state. A flow's cycle may have gained or lost some loops."""
        before, point = map(self.last.at_first_node, self.run[:2])
        if self.run.outcome[0] != Outcome.INFINITE_PERIOD:
            path = path._replace(period=np.full(1, _period(self.last, path)))
        family, is_halving = self.last.shooting.family, self.run.is_halving
        if family.can_shrink:
            is_halving = family.check_orbit(path.base_point(*point[:2])).is_halving
        return path, self.run._replace(before=before, point=point, is_halving=is_halving)


def can_have_nodes(family: Family, path: ParameterPath) -> bool:
    return node_count(family, int(path.period[0])) > 1


def last_easy_point(family: Family, history: BranchHistory) -> int:
    """Return the last point of a failed run at which the parameter still moved.

    Beyond it the orbit is too sensitive for its nodes to be found from one state.
    """
    points = history.point
    moves = np.abs(np.diff(points.position[:, -1])) / points.scale[1:, -1]
    is_easy = (moves > family.bracket / 30) & ~history.is_beyond[1:]
    return int(np.flatnonzero(np.append(True, is_easy))[-1])


def with_nodes(family: Family, path: ParameterPath, point: CyclePoint) -> LongCycle:
    x, values = point.position[:, :-1], path.at(point.position[:, -1])
    whole = period = int(path.period[0])
    if family.can_shrink:
        whole = family.year_statistics(family.orbit(x, values, path.period)[0], values)[-1].sum()
    count, slope = node_count(family, period), point.tangent * point.scale
    shooting = MultipleShooting(family, np.full(count, whole / count))
    first = Nodes(x, slope[:, :-1], np.full(1, whole))
    return _evenly_spaced(shooting, path, first, point, point.scale[0, :-1])


def continue_long_cycle(
    path: ParameterPath, cycle: LongCycle, limit: np.ndarray, until_easy: bool = False
) -> LongRun:
    """Continue until the run has an outcome, or if asked, until a single shot will do again."""
    running, length = np.full(1, Outcome.RUNNING), np.full(1, 10 * cycle.shooting.bracket)
    run, cycles = BranchRun(cycle.point, cycle.point, length, running, running > 0, limit), []
    for _ in range(most_attempts(path)):
        run, history = continue_branch(cycle.shooting, path, run, 1)
        cycle, has_moved = cycle._replace(point=run.point), len(history.owner) > 1
        if has_moved and not history.is_beyond[-1]:
            cycles.append(cycle)
        if run.outcome[0] != Outcome.RUNNING:
            break
        if not has_moved:
            continue
        if (end := _end_of_infinite_period(path, cycles)) is not None:
            position = extended(cycle.point.position[:, :-1], end)
            cycle = cycle._replace(point=cycle.point._replace(position=position))
            return LongRun(cycles, cycle, run._replace(outcome=np.full(1, Outcome.INFINITE_PERIOD)))
        if until_easy and is_easy(path, cycle):
            break
        cycle = adapted(path, cycle)
        run = run._replace(before=cycle.point, point=cycle.point)
    return LongRun(cycles, cycle, run)


def twice_round(path: ParameterPath, cycle: LongCycle) -> LongCycle:
    """Return the same cycle, as one of twice its period."""
    shooting = MultipleShooting(cycle.shooting.family, np.tile(spans_of(path, cycle), 2))
    position, scale, tangent = (np.hstack([each[:, :-1], each]) for each in cycle.point[:3])
    point = CyclePoint(position, scale, tangent / norm(tangent), cycle.point.multipliers**2)
    return LongCycle(shooting, point, cycle.scale)


def is_easy(path: ParameterPath, cycle: LongCycle) -> bool:
    """Return whether errors grow little, over the whole cycle and over every part of it."""
    if abs(cycle.point.multipliers[0, 0]) > _MILD:
        return False
    factors = cycle.shooting.jet(path.base_point(*cycle.point[:2])).factors
    assert factors is not None
    product = same = np.eye(len(cycle.scale))
    for factor in factors[0]:
        if (growth := np.abs(product := product @ factor).max()) > _MOST_GROWTH:
            return False
        product = product if growth > 1 else same
    return True


def with_narrow_bracket(path: ParameterPath, ended: LongRun) -> LongRun:
    run = narrowed(ended.last.shooting, path, ended.run, lambda run: np.ones(1, bool))
    return LongRun(ended.cycles, ended.last._replace(point=run.point), run)


def upright_slopes(path: ParameterPath, cycle: LongCycle) -> np.ndarray:
    """Return the parameter's derivative by each free one, where it does not move along its branch.

    It then makes no difference which of the nearby cycles is held.
    """
    shooting, (position, scale, tangent, _) = cycle.shooting, cycle.point
    base, count, size = path.base_point(position, scale), len(shooting.names), shooting.size
    base = base._replace(axes=np.concatenate([base.axes, np.eye(count)[None]], axis=1))
    held = np.eye(count, size + 1 + count, size + 1)[None]
    constraints = np.concatenate([np.pad(tangent, ((0, 0), (0, count)))[:, None], held], axis=1)
    moves = solve_bordered(shooting.jet(base), np.ones(1), constraints, held)
    return moves[..., size] * scale[:, -1:]


def spans_of(path: ParameterPath, cycle: LongCycle) -> np.ndarray:
    """Return the span from each node to the next. A flow's last moves with the cycle."""
    shooting = cycle.shooting
    if not shooting.family.can_shrink:
        return shooting.spans
    last = shooting.time_to_section(cycle.point.position[:, :-1], path.at(cycle.value))
    return np.append(shooting.spans[:-1], last)


def retried(
    family: Family, path: ParameterPath, run: BranchRun, history: BranchHistory, row: int
) -> LongRun | None:
    """Take up one of these runs before it failed, if its cycle can have nodes."""
    if not can_have_nodes(family, path := take(path, [row])):
        return None
    steps = take(history, history.owner == row)
    cycle = with_nodes(family, path, take(steps.point, [last_easy_point(family, steps)]))
    return continue_long_cycle(path, cycle, run.limit[[row]])


def adapted(path: ParameterPath, cycle: LongCycle) -> LongCycle:
    """Return the same cycle, with nodes and sizes that suit it as it now is."""
    shooting, point = cycle.shooting, cycle.point
    slopes = shooting.nodes((point.tangent * point.scale)[0, :-1])
    old = Nodes(cycle.nodes, slopes, spans_of(path, cycle))
    return _evenly_spaced(shooting, path, old, point, cycle.scale)


def _evenly_spaced(
    shooting: MultipleShooting,
    path: ParameterPath,
    old: Nodes,
    point: CyclePoint,
    least_sizes: np.ndarray,
) -> LongCycle:
    """Space the nodes evenly. `point` gives the parameter, and the multipliers."""
    family, count, whole = shooting.family, len(shooting.spans), old.spans.sum()
    value, unit = point.position[:, -1], point.scale[:, -1]
    values, speed = path.at(value), point.tangent[:, -1] * unit
    for last in whole / (count + _LAST_SPANS - 1) * _LAST_SPANS:
        spans = np.append(np.full(count - 1, (whole - last) / (count - 1)), last)
        new = respaced(family, old, values, speed * path.axis, spans)
        x = new.states.reshape(1, -1)
        if not family.can_shrink or abs(shooting.time_to_section(x, values)[0] / last - 1) < 0.1:
            break
    least_sizes = np.maximum(least_sizes, family.sizes(new.states).max(axis=0))
    scale = extended(shooting.scale_of(new.states, least_sizes)[None], unit)
    tangent = extended(new.slopes.reshape(1, -1), speed) / scale
    point = CyclePoint(extended(x, value), scale, tangent / norm(tangent), point.multipliers)
    return LongCycle(shooting.with_spans(spans), point, least_sizes)


def _period(cycle: LongCycle, path: ParameterPath) -> int:
    """Return the cycle's years; or for a flow, how often it crosses its section."""
    family, spans = cycle.shooting.family, spans_of(path, cycle)
    if not family.can_shrink:
        return int(path.period[0])
    x, values, times = cycle.nodes[:1], path.at(cycle.value), [0.0]
    while times[-1] < (1 - _SAME_TIME) * spans.sum() and len(times) < _MOST_LOOPS:
        x, *_, time = family.year_statistics(x, values)
        times.append(times[-1] + time.item())
    is_back = abs(times[-1] / spans.sum() - 1) < _SAME_TIME
    # If one shot cannot go round, nor could it solve for a bifurcation.
    return len(times) - 1 if is_back else int(path.period[0])


def _end_of_infinite_period(path: ParameterPath, cycles: list[LongCycle]) -> np.ndarray | None:
    """Return the parameter at which the period is infinite, once these cycles show that it is."""
    now, family = cycles[-1], cycles[-1].shooting.family
    time, allowed = (
        now.shooting.spans.sum(),
        max(_STILL, 10 * family.noise) * now.point.scale[0, -1],
    )
    still = itertools.takewhile(lambda each: abs(each.value - now.value) < allowed, cycles[::-1])
    then = next((each for each in still if _LONGER * each.shooting.spans.sum() < time), None)
    if then is None:
        return None

    def least_speed(cycle: LongCycle) -> float:
        rates = cycle.shooting.velocities(cycle.nodes[None], path.at(cycle.value), now.scale)
        return largest(np.abs(rates)).min()

    values, scale = (np.tile(each, (len(now.nodes), 1)) for each in (path.at(now.value), now.scale))
    distance, eigenvalues = nearest_equilibrium(family, now.nodes, values, scale)
    rates = eigenvalues[distance < _NEAR]
    rates = rates[np.abs(rates) * time > 1e-3]  # Neutral directions have none.
    is_saddle = rates.real.min(initial=0) < 0 < rates.real.max(initial=0)
    if not (is_saddle and least_speed(now) < _SLOWER * least_speed(then)):
        return None
    if np.abs(rates).min() * time > 2 * np.pi:
        return now.value
    # At a saddle-node the distance falls only as the period's inverse square.
    ratio = spans_of(path, now).sum() / spans_of(path, then).sum()
    return now.value + (now.value - then.value) / (ratio**2 - 1)
