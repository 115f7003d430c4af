"""Following one branch, from each bifurcation to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.branches.switching import Departures, Flows, hopf_point
from jaxpop.bifurcation.continuation import BranchRun, most_attempts, start_run, unstable_count
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.found import FoundThresholds
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.locating import Located, is_unexplained, locate, locate_on_long_cycle
from jaxpop.bifurcation.long_cycles import (
    VERY_UNSTABLE,
    LongCycle,
    adapted,
    can_have_nodes,
    continue_long_cycle,
    is_easy,
    last_easy_point,
    with_nodes,
)
from jaxpop.bifurcation.numerics.batches import extended, joined, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.refinement import continue_and_refine
from jaxpop.bifurcation.search import has_shrunk
from jaxpop.bifurcation.verification import is_leading_confirmed

#: The most stretches between bifurcations, or between changes of method.
_MOST_LEGS = 400
#: In brackets: a stretch of a branch that is more than the error of a bifurcation.
_LONG = 100
_ENDS = {
    Outcome.LEFT_RANGE: "range",
    Outcome.INFEASIBLE: "negative",
    Outcome.UNBOUNDED: "unbounded",
    Outcome.LOST: "lost",
}
UNSOLVED = "unsolved"


class Sample(NamedTuple):
    """One point of a branch."""

    family: Family
    #: In the family's years. A limit cycle may gain or lose loops along its branch.
    period: int
    #: As a batch of one. At a bifurcation, the tangent and the multipliers are from beside it.
    point: CyclePoint
    stable: bool
    event: str = ""
    #: At a bifurcation, a batch of one.
    found: FoundThresholds | None = None
    #: From multiple shooting.
    cycle: LongCycle | None = None

    @property
    def x(self) -> np.ndarray:
        return self.point.position[0, :-1]

    @property
    def value(self) -> float:
        return float(self.point.position[0, -1])


#: Returns "" for the branch to go on, "closed" at its first bifurcation, or "lost" at a later one.
Visit = Callable[[Sample], str]


class Trace(NamedTuple):
    samples: list[Sample]
    end: str


class _Leg(NamedTuple):
    """A stretch up to a bifurcation, an end, or a change of method."""

    #: After its first point, and before its last.
    samples: list[Sample]
    last: Sample
    #: These two are of a single shot.
    path: ParameterPath
    run: BranchRun
    located: Located
    #: Where to go on from with multiple shooting.
    cycle: LongCycle | None = None


def sample_at(
    family: Family, path: ParameterPath, point: CyclePoint, cycle: LongCycle | None = None
) -> Sample:
    stable = bool(abs(point.multipliers[0, 0]) < 1)
    return Sample(family, int(path.period[0]), point, stable, cycle=cycle)


def trace(flows: Flows, start: Departures, visit: Visit) -> Trace:
    """Continue one cycle along its tangent. `visit` is called at each bifurcation."""
    family, path, first, _, cycle = start
    run = start_run(family, first, np.ones(1, bool))
    samples = [sample_at(family, path, first, cycle)]
    for _ in range(_MOST_LEGS):
        if cycle and not is_easy(path, cycle):
            leg = _by_multiple_shooting(path, adapted(path, cycle), run.limit, True)
        else:
            leg = _by_single_shots(family, path, run)
        cycle = leg.cycle
        path, run, found, last = leg.path, leg.run, leg.located.found, leg.last
        samples += leg.samples
        outcome = Outcome(found.outcome[0])
        has_moved = not np.array_equal(last.point.position, samples[-1].point.position)
        if outcome == Outcome.SHRUNK:
            samples += [last] * has_moved
            return Trace(_with_hopf_point(flows, path, samples, visit), "Hopf")
        is_same = unstable_count(run.before)[0] == unstable_count(run.point)[0]
        if outcome == Outcome.LOST and run.outcome[0] == Outcome.CROSSED and is_same and has_moved:
            # An upright branch turns to and fro by the solver's error, but may go on.
            outcome = Outcome.UNSOLVED
        if outcome in (Outcome.CROSSED, Outcome.UNSOLVED):
            samples.append(special := _bifurcation(leg))
            if special.found and (end := visit(special)):
                is_loop = end == "closed" and _has_gone_far(samples)
                return Trace(samples, end) if is_loop else Trace(samples[:-1], "lost")
            if _merges_at_border(special, path):
                return Trace(samples, special.event)
            if leg.located.goes_on[0]:
                run, cycle = run._replace(point=leg.located.beyond), None
                last = sample_at(family, path, run.point)
            elif end := _end_at(special, leg, has_moved):
                return Trace(samples, end)
            run = run._replace(outcome=np.full(1, Outcome.RUNNING))
        if has_moved and outcome != Outcome.INFEASIBLE:
            samples.append(last)
        if outcome == Outcome.LOST and family.needs_verification:
            return Trace(_confirmed(path, samples), "lost")
        if outcome in _ENDS:
            return Trace(samples, _ENDS[outcome])
        if len(samples) > most_attempts(path):
            break
    return Trace(samples, "too long")


def _by_single_shots(family: Family, path: ParameterPath, start: BranchRun) -> _Leg:
    has_nodes = can_have_nodes(family, path)
    greatest = VERY_UNSTABLE if has_nodes else np.inf
    run, history, _ = continue_and_refine(family, path, start, True, greatest)
    kept = np.flatnonzero(~history.is_beyond)[1:]
    samples = [sample_at(family, path, take(history.point, [k])) for k in kept]
    fastest = take(history.point, [_fastest(family, path, history.point)])
    if has_shrunk(family, path, fastest, run)[0]:
        run = run._replace(outcome=np.full(1, Outcome.SHRUNK))
    located = locate(family, path, run, must_be_stable=False)
    leg = _Leg(samples, sample_at(family, path, run.point), path, run, located)
    if has_nodes and run.outcome[0] == Outcome.RUNNING:
        return leg._replace(cycle=with_nodes(family, path, run.point))
    easy = last_easy_point(family, history)
    tail = np.abs(run.point.position - history.point.position[easy]) / run.point.scale
    # A single shot may reach a fold in a canard, but cannot go on from it.
    is_upright = run.outcome[0] == Outcome.CROSSED and tail.max() > _LONG * family.bracket
    if has_nodes and (is_unexplained(located.found)[0] or is_upright):
        cycle = with_nodes(family, path, take(history.point, [easy]))
        other = _by_multiple_shooting(path, cycle, run.limit, False)
        if other.located.found.outcome[0] != Outcome.LOST:
            return other._replace(samples=samples[:easy] + other.samples)
    return leg


def _fastest(family: Family, path: ParameterPath, points: CyclePoint) -> int:
    if not family.can_shrink:
        return 0
    x, scale = points.position[:, :-1], points.scale[-1:, :-1]
    return int(np.argmax(family.speed(x, path.at(points.position[:, -1]), scale)))


def _by_multiple_shooting(
    path: ParameterPath, cycle: LongCycle, limit: np.ndarray, until_easy: bool
) -> _Leg:
    family, ended = cycle.shooting.family, continue_long_cycle(path, cycle, limit, until_easy)

    def sample(cycle: LongCycle) -> Sample:
        return sample_at(family, path, cycle.at_first_node(), cycle)

    located = locate_on_long_cycle(family, path, ended, must_be_stable=False)
    samples, (own, run) = list(map(sample, ended.cycles)), ended.as_single_shot(path)
    is_endless = ended.run.outcome[0] == Outcome.INFINITE_PERIOD
    last = samples.pop() if is_endless else sample(ended.last)
    return _Leg(samples, last, own, run, located, ended.last)


def _bifurcation(leg: _Leg) -> Sample:
    found, last = leg.located.found, leg.last
    if found.outcome[0] != Outcome.CROSSED:
        return last._replace(event=UNSOLVED)
    x = last.family.without_roundoff(leg.located.x, last.point.scale[:, :-1])
    # On the edge of a stable stretch, the point counts as part of it.
    return last._replace(
        period=int(leg.path.period[0]),
        point=last.point._replace(position=extended(x, found.numbers.value)),
        stable=bool(found.is_stable[0]),
        event=Bifurcation(found.kind[0]).label,
        found=found,
    )


def _has_gone_far(samples: list[Sample]) -> bool:
    """Return whether a branch has left its bifurcation, to which Newton's method may fall back."""
    points = joined([each.point for each in samples])
    extent = np.ptp(points.position, axis=0) / points.scale.max(axis=0)
    return bool(extent.max() > _LONG * samples[0].family.bracket)


def _merges_at_border(special: Sample, path: ParameterPath) -> bool:
    """Return whether a cycle has become one of half its period, which solves its equations too."""
    is_collision = special.event == Bifurcation.BORDER_COLLISION.label
    base = path.base_point(*special.point[:2])
    return bool(is_collision and special.family.check_orbit(base).is_halving[0])


def _end_at(special: Sample, leg: _Leg, has_moved: bool) -> str:
    """Return why the branch goes no further than this bifurcation, or else ""."""
    path, found, last = leg.path, special.found, leg.last
    if found and found.seed.period[0] < path.period[0]:
        return "halved"
    if found and found.kind[0] in (Bifurcation.INFINITE_PERIOD, Bifurcation.BORDER_COLLISION):
        is_past = leg.run.outcome[0] == Outcome.CROSSED and has_moved
        return "" if is_past else special.event
    if not has_moved:
        return "lost"
    if last.value in (path.start[0], path.stop[0]):
        return "range"
    return "negative" * bool(last.family.is_infeasible(last.x, last.point.scale[0, :-1]))


def _with_hopf_point(
    flows: Flows, path: ParameterPath, samples: list[Sample], visit: Visit
) -> list[Sample]:
    """End a limit cycle that has shrunk, at its exact Hopf point if that can be solved for."""
    last, label = samples[-1], Bifurcation.HOPF.label
    if (solved := hopf_point(flows, last.family, path, last.point)) is None:
        return [*samples[:-1], last._replace(event=label, stable=True)]
    family, found = solved
    point = last.point._replace(position=extended(found.numbers.x, found.numbers.value))
    visit(special := Sample(family, 1, point, bool(found.is_stable[0]), label, found))
    return [*samples, special]


def _confirmed(path: ParameterPath, samples: list[Sample]) -> list[Sample]:
    """Drop the last points of a limit cycle, if their multipliers are the solver's error."""
    while len(samples) > 1 and not (last := samples[-1]).found and not last.cycle:
        base = path.base_point(last.point.position, last.point.scale)
        if is_leading_confirmed(last.family, base)[0]:
            break
        samples = samples[:-1]
    return samples
