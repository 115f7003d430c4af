"""The engine for a model with drivers. Each point goes to the analysis that its drivers call for.

Drivers that repeat after n years make an ordinary model, whose step is those years, and the
classifier takes that. All others go to the analysis of a driven response.
"""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from itertools import chain
from operator import itemgetter

import jax
import numpy as np

from jaxpop.analyses.attractor.classifier import InitialValues
from jaxpop.analyses.attractor.numerics.turning import first_angle
from jaxpop.analyses.attractor.record import Result, Spread, blank_orbit
from jaxpop.analyses.criteria import criteria_over
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.recurrence import Distances, StartAndTarget
from jaxpop.analyses.response.computation import DrivenResponse
from jaxpop.analyses.response.record import Response
from jaxpop.analyses.response.resonance import peak_periods
from jaxpop.dynamics.differenced import system_to_scan
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.model.driven import DrivenModel
from jaxpop.model.drivers import Rhythm
from jaxpop.model.repeating import RepeatingModel, years_to_repeat
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.device.faults import Faults
from jaxpop.scans.engine import Batch, Engine, merged
from jaxpop.scans.study import Study

#: Of the e-folds that floats span: a tangent that changes by more in one step may have left them.
_SAFE_SHARE = 0.8


class DrivenEngine(Engine):
    def __init__(self, study: Study, choices: Choices, faults: Faults | None = None) -> None:
        model = study.system.model
        assert isinstance(model, DrivenModel)
        self._model, self._given_criteria = model, study.criteria
        self._are_points_alike = model._is_random or model._timing.isdisjoint(study.setting.varying)
        self._has_rhythm = any(isinstance(each, Rhythm) for each in model.inputs.values())
        self._repeating: dict[int, Engine] = {}
        self._systems: dict[int | None, FlatSystem] = {}
        super().__init__(study.system, study.criteria, choices, study.seed, faults)

    def _first_computation(self) -> DrivenResponse:
        return DrivenResponse(self.system, self.criteria, self.seed)

    def classify(
        self,
        batches: Iterable[Batch],
        count: int,
        on_finished: Callable[[int], object] = lambda finished: None,
    ) -> Generator[Result[np.ndarray], None, None]:
        rest = iter(batches)
        for first in rest:
            groups = self._groups(first[1])
            if self._are_points_alike:
                yield from self._alike(next(iter(groups)), chain([first], rest), count, on_finished)
                return
            parts = [
                self._one(years, (first[0][rows], first[1][rows]), on_finished)
                for years, rows in groups.items()
            ]
            yield merged(groups.values(), parts)

    def nearest_pass(self, years: int, orbits: StartAndTarget[np.ndarray]) -> Distances[np.ndarray]:
        parts, groups = [], self._groups(orbits.theta)
        for step, rows in groups.items():
            own: StartAndTarget[np.ndarray] = jax.tree.map(itemgetter(rows), orbits)
            if step:
                own = own._replace(theta=self._parameters(step, own.theta))
                parts.append(self._engine(step).nearest_pass(-(-years // step), own))
            else:
                parts.append(super().nearest_pass(years, own))
        return merged(groups.values(), parts)

    def _groups(self, thetas: np.ndarray) -> dict[int, np.ndarray]:
        """Return the rows for each number of years after which drivers repeat; 0 is for never."""
        distinct = thetas[:1] if self._are_points_alike else thetas
        years = years_to_repeat(self._model, distinct, self.criteria.max_period)
        years = np.broadcast_to(years, len(thetas))
        return {int(each): np.flatnonzero(years == each) for each in np.unique(years)}

    def _one(
        self, years: int, batch: Batch, on_finished: Callable[[int], object] = lambda _: None
    ) -> Result[np.ndarray]:
        with closing(self._alike(years, [batch], 1, on_finished)) as results:
            return next(results)

    def _alike(
        self, years: int, batches: Iterable[Batch], count: int, on_finished: Callable[[int], object]
    ) -> Generator[Result[np.ndarray], None, None]:
        if not years:
            points = (InitialValues(self._above_underflow(x), thetas) for x, thetas in batches)
            stream = self.runner.stream(self.classifier, points, count, on_finished)
            with closing(stream) as responses:
                yield from (self._as_result(response) for _, response in responses)
            return
        under_way: list[np.ndarray] = []

        def repeating(batch: Batch) -> Batch:
            under_way.append(batch[1])
            return batch[0], self._parameters(years, batch[1])

        engine = self._engine(years)
        with closing(engine.classify(map(repeating, batches), count, on_finished)) as results:
            for result in results:
                yield self._per_year(years, result, under_way.pop(0))

    def _engine(self, years: int) -> Engine:
        """Return the engine of the model whose step is so many years."""
        if years not in self._repeating:
            # Points may differ in their rhythm's years, and should not each need their own code.
            count = None if self._has_rhythm else years
            if count not in self._systems:
                plain = system_to_scan(RepeatingModel(self._model, count), self.system.recording)
                self._systems[count] = plain.without(self.system.space.neutral)
            criteria = criteria_over(years, self._given_criteria)
            self._repeating[years] = Engine(
                self._systems[count], criteria, self.choices, faults=self.faults
            )
        return self._repeating[years]

    def _parameters(self, years: int, thetas: np.ndarray) -> np.ndarray:
        """Return those of the repeating model. Each input is one number, and they come last."""
        own = thetas[:, : -len(self._model.inputs)]
        return np.column_stack([own, np.full(len(own), years)]) if self._has_rhythm else own

    def _per_year(
        self, years: int, result: Result[np.ndarray], thetas: np.ndarray
    ) -> Result[np.ndarray]:
        summary = result.summary
        summary = summary._replace(gains=None if summary.gains is None else summary.gains / years)
        has_rotation = ~np.isnan(result.rotation)
        yearly = result._replace(
            period=result.period * years,
            bands=result.bands * years,
            steps=result.steps * years,
            lyapunov=result.lyapunov / years,
            invasion=result.invasion / years,
            damped_period=result.damped_period * years,
            # Seen once in several years, a turn round a curve cannot be told from its aliases.
            rotation=np.where(has_rotation, self._turns(summary.gains), np.nan)
            if years > 1
            else result.rotation,
            summary=summary,
        )
        safe = _SAFE_SHARE * -np.log(np.finfo(self.backend.precision).tiny)
        is_known = np.isin(result.kind, (Kind.PERIODIC, Kind.CHAOTIC, Kind.UNRESOLVED))
        rows = np.flatnonzero(is_known & ~(np.abs(result.lyapunov) < safe) & (years > 1))
        if len(rows):
            again = self._one(0, (result.state[rows], thetas[rows]))
            is_chaotic = (again.kind == Kind.CHAOTIC) & (result.kind[rows] != Kind.PERIODIC)
            for old, new in zip(*map(jax.tree.leaves, (yearly, again))):
                old[rows[is_chaotic]] = new[is_chaotic]
            yearly.lyapunov[rows] = again.lyapunov
        return yearly

    def _as_result(self, found: Response[np.ndarray]) -> Result[np.ndarray]:
        def filled(value: float) -> np.ndarray:
            return np.full(len(found.kind), value, float)

        blank = jax.tree.map(lambda _: filled(np.nan), blank_orbit(self.system).result)
        has_populations = self.system.space.is_population.any()
        invasion = (
            found.invasion
            if has_populations
            else jax.tree.map(lambda v: v * np.nan, found.invasion)
        )
        spread = None
        if self._model._is_random:
            errors = found.lyapunov.error, invasion.error, found.mean_error
            periods = peak_periods(found.autocovariance, found.lagged_years)
            spread = Spread(*errors, np.sqrt(found.variance), periods)
        return blank._replace(
            **{name: filled(0) for name in ("period", "bands", "section_entry")},
            kind=found.kind,
            steps=found.steps,
            rotation=filled(0) + self._turns(found.summary.gains),
            lyapunov=found.lyapunov.value,
            invasion=invasion.value,
            state=found.state,
            summary=found.summary,
            spread=spread,
        )

    def _turns(self, gains: np.ndarray | None) -> np.ndarray | float:
        """Return the first angle's rotation number."""
        space = self.system.space
        return (
            gains[:, first_angle(space)] % 1
            if space.is_angle.any() and gains is not None
            else np.nan
        )
