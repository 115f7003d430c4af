"""Giving each orbit the resolution that it needs, for a model that has one to choose.

An orbit's resolution depends on nothing but its own errors, so a point still stands alone.
"""

import functools
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analyses.attractor.record import Result, Spread, blank_orbit
from jaxpop.analyses.discretisation import Compared, DiscretisationError, Stretch
from jaxpop.analyses.kinds import Kind
from jaxpop.model.base import Model
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engine import Batch, Engine, rows_of
from jaxpop.scans.study import Study

#: Gives the error of each orbit.
Errors = Callable[[Engine, Batch], np.ndarray]

#: The years of a comparison. An error is made in one, and has its effect in the next.
_LEAST_YEARS = 3
#: The years for an attractor that does not repeat, and the most for any.
_IRREGULAR_YEARS, _MOST_YEARS = 12, 48
#: A single orbit is compared for up to so many stretches of the former.
_MOST_STRETCHES = 16
#: It takes less time to run than to compile, so it passes over every other resolution.
_DOUBLINGS = 2


def compared(
    engine: Engine,
    batch: Batch,
    years: ArrayLike = _LEAST_YEARS,
    loop_time: ArrayLike = 0.0,
    is_first: bool = False,
) -> Compared[np.ndarray]:
    """Compare each orbit with a finer model's, for at least so many years."""
    count, analysis = len(batch[0]), DiscretisationError(engine.system, engine.criteria.escape)
    times = np.broadcast_to(np.nan_to_num(loop_time), count)
    given = Stretch(*batch, times, np.full(count, is_first))
    found = engine.run(analysis, 0, given)
    wanted = np.minimum(years, _MOST_YEARS) + np.nan_to_num(found.years_remembered).astype(int)
    # A few lengths keep the tiles full.
    lengths = _LEAST_YEARS * 2 ** np.ceil(np.log2(np.maximum(wanted / _LEAST_YEARS, 1)))
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        for whole, part in zip(found, engine.run(analysis, int(length), rows_of(given, rows))):
            whole[rows] = part
    return found


def error_on_attractors(
    engine: Engine, batch: Batch, period: np.ndarray, loop_time: ArrayLike = 0.0
) -> np.ndarray:
    """The period is 0 for an attractor that has none."""
    irregular = _MOST_YEARS if engine.system.model._is_random else _IRREGULAR_YEARS
    return compared(engine, batch, np.where(period > 0, period + 2, irregular), loop_time).error


def error_after_start(engine: Engine, batch: Batch) -> np.ndarray:
    """Return the error once the kinks of the first history have gone."""
    first = compared(engine, batch)
    later = compared(engine, (first.end, batch[1])).error
    return np.where(first.is_lost, first.error, later)


def error_of_orbits(engine: Engine, batch: Batch, years: float, time: float) -> np.ndarray:
    """Return the greatest error from the start, until both so many years and this time."""
    (starts, thetas), errors = batch, np.zeros(len(batch[0]))
    rows, elapsed = np.arange(len(starts)), np.zeros(len(starts))
    for count in range(_MOST_STRETCHES):
        found = compared(engine, (starts, thetas[rows]), _LEAST_YEARS, is_first=count == 0)
        errors[rows], elapsed = np.maximum(errors[rows], found.error), elapsed + found.time
        goes_on = ((elapsed < time) | (_LEAST_YEARS * (count + 1) < years)) & ~found.is_lost
        rows, starts, elapsed = rows[goes_on], found.end[goes_on], elapsed[goes_on]
        if not len(rows):
            break
    return errors


def state_at_rest(engine: Engine, batch: Batch) -> np.ndarray | None:
    """Return where one orbit of a flow stops, after a nudge; None if it does not soon."""
    (x, thetas), space = batch, engine.system.space
    x = x * (1 + engine.criteria.nudge * np.cos(1 + space.layout.declared_entries))
    greatest = space.by_mesh(np.abs(x), np)
    for _ in range(_MOST_STRETCHES):
        before, x = x, compared(engine, (x, thetas), _MOST_YEARS).end
        greatest = np.fmax(greatest, space.by_mesh(np.abs(x), np))
        # A population may yet climb out of a trough.
        sizes = np.where(space.is_population, x, greatest)
        if (np.abs(x - before) <= engine.criteria.cycle_tolerance * sizes).all():
            return x
    return None


def is_too_coarse(engine: Engine, errors: np.ndarray) -> np.ndarray:
    resolution = engine.system.model._resolution
    assert resolution
    return errors > resolution.allowed_error


def is_too_coarse_for(engine: Engine, batch: Batch, years: float) -> np.ndarray:
    """Return which orbits need a finer model from their very start. Most models have none."""
    if engine.system.model._resolution is None:
        return np.zeros(len(batch[0]), bool)
    return is_too_coarse(engine, error_of_orbits(engine, batch, years, 0))


def precise(study: Study) -> Study:
    """Return the study for a few orbits or thresholds, which are wanted to more digits."""
    resolution = study.system.model._resolution
    return study if resolution is None else study.at(resolution.precise())


class Group(NamedTuple):
    """The orbits that one resolution serves."""

    study: Study
    rows: np.ndarray
    batch: Batch
    #: There is none finer, and some of them would need it.
    is_too_coarse: bool


def by_resolution(
    study: Study, batch: Batch, errors: Errors, doublings: int = 1
) -> Iterator[Group]:
    """Yield each orbit with the first resolution at which its error is small enough."""
    rows = np.arange(len(batch[0]))
    if study.system.model._resolution is None:
        yield Group(study, rows, batch, False)
        return
    while len(rows):
        engine = Engine(study.system, study.criteria, Choices(device="cpu"), study.seed)
        is_coarse = is_too_coarse(engine, errors(engine, batch))
        if (finer := study.finer(doublings) if is_coarse.any() else None) is None:
            yield Group(study, rows, batch, bool(is_coarse.any()))
            return
        if len(own := np.flatnonzero(~is_coarse)):
            yield Group(study, rows[own], rows_of(batch, own), False)
        rows, batch = rows[is_coarse], rows_of(batch, np.flatnonzero(is_coarse))
        study, batch = finer, (finer.restarted(study, *batch), batch[1])


def orbit_groups(study: Study, batch: Batch, years: float = 0, time: float = 0) -> list[Group]:
    """Return the same for orbits that are followed so far, and warn of any that none serves."""
    errors = functools.partial(error_of_orbits, years=years, time=time)
    groups = list(by_resolution(study, batch, errors, _DOUBLINGS))
    if groups[-1].is_too_coarse:
        _warn_of_orbit(groups[-1].study.system.model)
    return groups


class TracedCheck:
    """Under a transformation the resolution is chosen once, and can later only be checked."""

    def __init__(self, study: Study, time: float) -> None:
        """`study` has the values that are known now, and orbits are followed for this time."""
        errors = functools.partial(error_of_orbits, years=0, time=time)
        (group,) = by_resolution(precise(study), study.points({}, 1), errors, _DOUBLINGS)
        system = group.study.system
        assert system.model._resolution
        self.resolution = system.model._resolution
        self._engine = Engine(system, study.criteria, Choices(device="cpu"), study.seed)

    def __call__(self, batch: Batch, time: float) -> None:
        if (error_of_orbits(self._engine, batch, 0, time) > self.resolution.most_error).any():
            _warn_of_orbit(self._engine.system.model._with_resolution(self.resolution.final()))


def _warn_of_orbit(model: Model) -> None:
    reason = model._explain_failure()
    warnings.warn(f"an orbit may be inexact: {reason}", RuntimeWarning, stacklevel=5)


class CheckedEngine(Engine):
    """An orbit that its model's resolution cannot follow is `FAILED`."""

    def classify(
        self,
        batches: Iterable[Batch],
        count: int,
        on_finished: Callable[[int], object] = lambda finished: None,
    ) -> Generator[Result[np.ndarray], None, None]:
        resolution = self.system.model._resolution
        assert resolution
        for batch in batches:
            # A finer model will take these, so they are spared a whole classification.
            errors = error_after_start(self, batch)
            is_hopeless = np.isinf(errors) if resolution.is_finest else is_too_coarse(self, errors)
            result = self._failures(batch[0])
            on_finished(int(is_hopeless.sum()))
            if len(rows := np.flatnonzero(~is_hopeless)):
                with closing(super().classify([rows_of(batch, rows)], 1, on_finished)) as results:
                    found = next(results)
                is_at_rest = np.all(found.summary.low == found.summary.high, axis=1)
                period, ends = np.where(is_at_rest, 1, found.period), (found.state, batch[1][rows])
                loop_time = np.where(is_at_rest, 0, found.summary.year_time)
                errors = error_on_attractors(self, ends, period, loop_time)
                is_right = ~is_too_coarse(self, errors)
                for whole, part in zip(*map(jax.tree.leaves, (result, found))):
                    whole[rows[is_right]] = part[is_right]
            yield result

    def _failures(self, starts: np.ndarray) -> Result[np.ndarray]:
        count, quantities = len(starts), len(self.system.quantities)
        blank: Result[np.ndarray] = jax.tree.map(np.asarray, blank_orbit(self.system).result)
        if self.system.model._is_random:
            one, each = np.zeros(()), np.zeros(quantities)
            blank = blank._replace(spread=Spread(one, one, each, each, each))
        unknown = jax.tree.map(lambda each: np.full((count, *each.shape), np.nan), blank)
        counts = {name: np.zeros(count) for name in ("period", "bands", "steps", "section_entry")}
        return unknown._replace(kind=np.full(count, Kind.FAILED), state=starts.copy(), **counts)
