"""The whole bifurcation diagram in one parameter."""

import warnings
from collections import Counter, deque
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets
from jaxpop.bifurcation.branches import switching, table
from jaxpop.bifurcation.branches.branch import check_is_plain, first_cycle, no_start
from jaxpop.bifurcation.branches.events import Bifurcations, with_events
from jaxpop.bifurcation.branches.scanned import ScannedCycles, passes_through, statistics_of
from jaxpop.bifurcation.branches.switching import Departures, Flows
from jaxpop.bifurcation.branches.tracing import Sample, Trace, Visit, sample_at, trace
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.long_cycles import twice_round
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import Problem, host_float64, pose
from jaxpop.bifurcation.resolution import finer_than, warn_of_error
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Values
from jaxpop.model.base import Model
from jaxpop.scans.store.manifest import FORMAT
from jaxpop.scans.study import versions

_OF_A_BRANCH = ("period", "parent", "ended")
#: A symmetric model can have no end of them.
_MOST_BRANCHES = 256
_BRANCH_POINTS = (Bifurcation.TRANSCRITICAL, Bifurcation.PITCHFORK)
_UNFINISHED = ("lost", "too long")


class _Branch(NamedTuple):
    samples: list[Sample]
    #: Why it stops at its first point, and at its last.
    ends: tuple[str, str]
    family: Family
    #: In the family's years. A flow's is doubled at each flip, however many maxima it gains.
    period: int
    #: The number of the branch from which it was reached, or −1.
    parent: int


def branches(
    model: Model,
    name: str,
    span: tuple[float, float],
    max_period: int = 8,
    *,
    params: Values = None,
    initial: Values = None,
    period: int | None = None,
    settle: bool = True,
    through: xr.Dataset | None = None,
    steps: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    """Follow a branch, and every branch that meets it, or meets one of those.

    It switches at flips, transcritical points, pitchforks and Hopf points, and follows each branch
    once, stable or not. The other arguments are those of `jp.branch`.

    Args:
        max_period: The longest cycle to switch to, in years or loops.
        through: A scan, a sweep or a result of `jp.attractors` along the same parameter. The
            branch of each of its cycles is followed too, which finds those that meet no other.

    Returns:
        A Dataset along `branch` and `arc`, padded with NaN, with the variables of `jp.branch`.
        Along `branch` are `period`; `parent`, the branch from which it was reached, or −1; and
        `ended`, why it stops at its first end and, if that differs, at its last.

    Examples:
        >>> tree = jp.branches(jp.models.logistic(), "r", (2.5, 3.56), max_period=4)
        >>> tree.period.values.tolist(), tree.parent.values.tolist()
        ([1, 2, 4], [-1, 0, 1])
    """
    check_is_plain(span, params, initial, settle)
    longest = whole_number("max_period", max_period)
    with host_float64():
        while True:
            problem = pose(model, name, span, params, initial, period, steps, device, settle)
            names = (*table.NAMES, "branch", "kind", *_OF_A_BRANCH, "growth", "frequency")
            is_flow = problem.family.system.clock.is_uneven
            datasets.check_names(problem.family, [name], names if is_flow else names[:-2])
            scanned = None if through is None else ScannedCycles(problem, through, longest)
            tree = _Tree(problem, longest)
            path, settled = first_cycle(problem, period, settle)
            if settled.is_stable[0]:
                tree.grow_from(problem.family, path, settled.point)
            while scanned and (start := scanned.next_start(tree.flows, tree.tables)):
                tree.grow_from(*start, is_inside=True)
            if not tree.branches:
                raise ValueError(no_start(problem, path, settled, settle))
            if not any(table.is_too_coarse(path, each.samples) for each in tree.branches):
                break
            if not (finer := finer_than(problem.family)):
                warn_of_error(problem.family)
                break
            model = model._with_resolution(finer)
        ds = tree.dataset()
    if lost := sum(any(end in _UNFINISHED for end in each.ends) for each in tree.branches):
        warnings.warn(f"{lost} of the branches stop short; `ended` says which", stacklevel=2)
    if scanned and scanned.missed:
        places = ", ".join(f"{value:.6g}" for value in scanned.missed[:4])
        message = f"{len(scanned.missed)} of the scan's cycles were not found again, as at {name}"
        warnings.warn(f"{message} = {places}; scan with the same `params`", stacklevel=2)
    return ds


class _Tree:
    def __init__(self, problem: Problem, longest: int) -> None:
        self._problem, self._longest = problem, longest
        self._path = problem.rows(*problem.given)[0]
        self.flows, self._known = Flows(problem.family), Bifurcations(self._path)
        self.branches: list[_Branch] = []
        self.tables: list[datasets.Variables] = []
        #: For each bifurcation, how many branches have come to it. Two meet at most.
        self._visits = Counter[int]()

    def grow_from(
        self, family: Family, path: ParameterPath, point: CyclePoint, is_inside: bool = False
    ) -> None:
        """Add a cycle's branch, both ways if it `is_inside` the range, and all that it meets."""
        first = sample_at(family, path, point)
        if is_inside:
            own = table.branch_variables(self._problem.name, path, [first], 1)
            at = statistics_of(own, family)
            if any(passes_through(each, self._problem, first.value, at)[0] for each in self.tables):
                return
        visit = self._visitor()
        start = Departures(family, path, point, np.ones(1, bool))
        samples, end = trace(self.flows, start, visit)
        ends = "range", end
        if is_inside and end != "closed":
            turned = start._replace(point=point._replace(tangent=-point.tangent))
            back = trace(self.flows, turned, visit)
            samples, ends = back.samples[:0:-1] + samples, (back.end, end)
        elif end == "closed":
            samples, ends = _one_turn(samples, self._known), (end, end)
        due = deque([self._add(_Branch(samples, ends, family, first.period, -1))])
        while due:
            for sample in self.branches[parent := due.popleft()].samples:
                if sample.found and (born := self._born_at(sample, parent)):
                    due.append(self._add(born))

    def dataset(self) -> xr.Dataset:
        problem, family = self._problem, self._problem.family
        ds = table.padded(self.tables)
        ds = ds.squeeze("year") if ds.sizes["year"] == 1 else ds
        periods = [each.family.reported_period(each.period) for each in self.branches]
        ended = [", ".join(dict.fromkeys(each.ends)) for each in self.branches]
        columns = periods, [each.parent for each in self.branches], ended
        ds = ds.assign({title: ("branch", each) for title, each in zip(_OF_A_BRANCH, columns)})
        ds = ds[list(dict.fromkeys([*_OF_A_BRANCH, *ds.data_vars]))]
        ds.attrs = dict(
            datasets.attributes(
                family,
                (problem.name,),
                self._path.at(self._path.start)[0],
                jaxpop_format=FORMAT,
                result="branches",
                versions=versions(),
                max_period=self._longest,
                steps=problem.steps,
                angles=family.model.angles,
            )
        )
        return with_events(ds, problem, self._known, (each.samples for each in self.branches))

    def _add(self, branch: _Branch) -> int:
        self.branches.append(branch)
        name = self._problem.name
        self.tables.append(table.branch_variables(name, self._path, branch.samples, branch.period))
        return len(self.branches) - 1

    def _visitor(self, origin: int | None = None) -> Visit:
        """Return a function that counts the visits of one branch."""
        own = [] if origin is None else [origin]

        def visit(sample: Sample) -> str:
            assert sample.found
            number = self._known.number_of(sample)
            # A branch may cross itself, but passes any other point only once.
            may_cross = sample.found.kind[0] in _BRANCH_POINTS and self._visits[number] < 2
            if number in own and not may_cross:
                return "closed" if number == own[0] else "lost"
            own.append(number)
            self._visits[number] += 1
            return ""

        return visit

    def _born_at(self, sample: Sample, parent: int) -> _Branch | None:
        """Follow the other branch through a bifurcation, unless it has none or that is known."""
        number = self._known.number_of(sample)
        if self._visits[number] > 1 or not (ways := self._departures(sample, parent)):
            return None
        self._visits[number] += 1
        family, loops = ways[0].family, int(ways[0].path.period[0])
        origin = sample._replace(period=loops) if family is sample.family else sample
        if sample.cycle and loops != sample.period:
            is_longer = loops > sample.period
            origin = origin._replace(
                cycle=twice_round(self._path, sample.cycle) if is_longer else None
            )
        period = max(1, self.branches[parent].period * loops // sample.period)
        visit, halves = self._visitor(number), list[Trace]()
        for way in ways:
            halves.append(self._half(way, visit))
            if halves[-1].end == "closed":
                return _Branch(
                    [origin, *halves[-1].samples], ("closed",) * 2, family, period, parent
                )
        if not any(half.samples or half.end in _UNFINISHED for half in halves):
            return None
        # The two sides of a flip or of a Hopf point are one cycle.
        ahead, behind, *_ = *halves, Trace([], "halved" if origin.family is family else "Hopf")
        samples = [*behind.samples[::-1], origin, *ahead.samples]
        return _Branch(samples, (behind.end, ahead.end), family, period, parent)

    def _half(self, way: Departures, visit: Visit) -> Trace:
        family, path, point, found, cycle = way
        if not found[0]:
            return Trace([], "lost")
        if (point.position[0, -1] - path.start[0]) * (point.position[0, -1] - path.stop[0]) > 0:
            return Trace([], "range")
        family, point = (cycle.shooting, cycle.point) if cycle else (family, point)
        if family.check_orbit(path.base_point(*point[:2])).is_negative[0]:
            return Trace([], "negative")
        if len(self.branches) >= _MOST_BRANCHES:
            return Trace([], "too long")
        return trace(self.flows, way, visit)

    def _departures(self, sample: Sample, parent: int) -> list[Departures]:
        assert sample.found
        family, kind, seed = sample.family, sample.found.kind[0], sample.found.seed
        given = self._path._replace(period=seed.period), seed.critical, seed.scale
        is_doubled = kind == Bifurcation.FLIP and seed.period[0] == sample.period
        if is_doubled and 2 * family.reported_period(self.branches[parent].period) > self._longest:
            return []
        if is_doubled:
            twice = self._path._replace(period=2 * seed.period)
            if sample.cycle:
                return [switching.from_long_cycle(twice, twice_round(twice, sample.cycle), 1)]
            return [switching.along_eigenvector(family, twice, *given[1:])]
        if sample.cycle and kind in _BRANCH_POINTS:
            return [switching.from_long_cycle(given[0], sample.cycle, side) for side in (1, -1)]
        if kind == Bifurcation.HOPF and not self.branches[parent].family.can_shrink:
            return [switching.oscillating(self.flows, family, *given)]
        if kind in (Bifurcation.FLIP, Bifurcation.HOPF):
            ahead = switching.parent_branch(family, *given)
        elif kind in _BRANCH_POINTS:
            known = sample.point.tangent * sample.point.scale / seed.scale
            ahead = switching.crossing_branch(family, *given, known)
        else:
            return []
        return [ahead, switching.turned_round(ahead, seed.critical)]


def _one_turn(samples: list[Sample], known: Bifurcations) -> list[Sample]:
    """Drop the points of a closed branch that it passes again, before its first bifurcation."""
    last = known.number_of(samples[-1])
    places = (k for k, each in enumerate(samples) if each.found and known.number_of(each) == last)
    return samples[next(places) :]
