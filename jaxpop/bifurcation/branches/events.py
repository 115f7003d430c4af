"""The bifurcations of a branch, as thresholds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import xarray as xr

from jaxpop.bifurcation.branches.tracing import Sample
from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.long_cycles import spans_of
from jaxpop.bifurcation.numerics.batches import largest, take
from jaxpop.bifurcation.problem import Problem
from jaxpop.bifurcation.result import Threshold, plain_threshold

#: A Dataset's encoding goes with its selections, and is never stored.
_KEY = "jaxpop_events"
#: In tolerances, and in brackets: how far apart the values and states of one bifurcation may be.
_SAME_VALUE, _SAME_STATE = 100, 10
_SAME_TIME = 1e-3


class _Thresholds(dict[tuple[int, int], Threshold]):
    """By branch and arc. Their compiled models can be neither copied nor pickled."""

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


class Bifurcations:
    """Those that have been met, each with a number."""

    def __init__(self, path: ParameterPath) -> None:
        self._path = path
        self.samples: list[Sample] = []

    def number_of(self, sample: Sample) -> int:
        for number, other in enumerate(self.samples):
            if sample is other or self._is_same(sample, other):
                return number
        self.samples.append(sample)
        return len(self.samples) - 1

    def _is_same(self, one: Sample, other: Sample) -> bool:
        assert one.found and other.found
        family, scale = one.family, np.maximum(one.point.scale, other.point.scale)[0]
        period = one.found.seed.period
        if (
            (one.event, type(family), period[0])
            != (other.event, type(other.family), other.found.seed.period[0])
        ) or abs(one.value - other.value) > _SAME_VALUE * family.tolerance * scale[-1]:
            return False
        # Near a saddle, cycles that are alike at the section differ in how long they linger.
        times = [spans_of(self._path, each.cycle).sum() for each in (one, other) if each.cycle]
        if len(times) > 1 and one.period == other.period and np.ptp(times) > _SAME_TIME * times[0]:
            return False
        # The two may have different first years, or sections.
        values = self._path.at(np.full(1, one.value))
        x = family.from_scan(other.x[None], values, period * (family is not other.family))
        apart = family.difference(family.orbit(x, values, period)[0], one.x) / scale[:-1]
        return bool(largest(np.abs(apart)).min() < _SAME_STATE * family.bracket)


def with_events(
    ds: xr.Dataset, problem: Problem, known: Bifurcations, lines: Iterable[Sequence[Sample]]
) -> xr.Dataset:
    """Attach to a Dataset the thresholds of its branches."""
    made: dict[int, Threshold] = {}
    ds.encoding[_KEY] = thresholds = _Thresholds()
    for line, samples in enumerate(lines):
        for arc, sample in enumerate(samples):
            if sample.found:
                if (number := known.number_of(sample)) not in made:
                    own = problem._replace(family=sample.family)
                    made[number] = plain_threshold(own, take(sample.found, 0))
                thresholds[line, arc] = made[number]
    return ds


def events(found: xr.Dataset) -> list[Threshold]:
    """Return a `Threshold` for each bifurcation of a branch, or of branches, once each.

    They stand in the order of the branches, and along each. `jp.follow` takes any of them, stable
    or not. Of a selection, such as `tree.sel(branch=2)`, only its own are returned.

    Args:
        found: A result of `jp.branch` or `jp.branches`, from this process.

    Examples:
        >>> for each in jp.events(jp.branches(jp.models.logistic(), "r", (2.5, 3.5), max_period=2)):
        ...     print(each)
        r = 3: supercritical flip
        r = 3.44948974278: supercritical flip of the 2-cycle
    """
    if not isinstance(found, xr.Dataset) or "event" not in found or "angles" not in found.attrs:
        raise TypeError(
            "expected a result of jp.branch or jp.branches; the special points of a curve are in "
            "its variable `event`"
        )
    thresholds = found.encoding.get(_KEY)
    if not (isinstance(thresholds, Mapping) and "arc" in found.coords):
        raise ValueError(
            "a threshold needs its compiled model, which a stored or altered branch has lost; "
            "compute the branch again, and select from it with `sel` or `isel` alone"
        )
    lines, arcs = (np.ravel(found.coords.get(name, 0)).tolist() for name in ("branch", "arc"))
    chosen = (thresholds.get((line, arc)) for line in lines for arc in arcs)
    return list({id(each): each for each in chosen if each is not None}.values())
