"""The classifier as a computation for the runtime: `init`, `step` and `result` of one orbit."""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.machine import STAGES
from jaxpop.analyses.attractor.orbits import orbit_at
from jaxpop.analyses.attractor.record import Orbit, Result, Stage, Task, blank_orbit
from jaxpop.analyses.attractor.schedule import is_cheap
from jaxpop.analyses.criteria import Criteria
from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.computation import NextStage, StagePlan
from jaxpop.state.summary import Numbers

_SURE_NEXT = {
    Stage.BEGIN: Stage.SETTLE,
    Stage.SETTLE: Stage.SEARCH,
    Stage.SEARCH: Stage.POLISH,
    Stage.GROWTH: Stage.CLOUD,
}
_LIKELY_NEXT = _SURE_NEXT | {Stage.POLISH: Stage.WINDOW, Stage.WINDOW: Stage.CURVE}


class InitialValues(NamedTuple, Generic[Numbers]):
    start: Numbers
    theta: Numbers


class Classifier:
    key = "attractor"

    def __init__(self, system: FlatSystem, criteria: Criteria) -> None:
        self._system, self.workload = system, workload_of(system)
        self.settings = list(vars(criteria).values())
        # Three stages are long and seldom run, so more lanes would only take longer to compile.
        widths = dict.fromkeys((Stage.BEGIN, Stage.RESTART, Stage.POLISH), 0.5)
        widths[Stage.SETTLE] = 2 if is_cheap(system) else 1
        self.stages = [
            StagePlan(
                stage.name,
                widths.get(stage, 1),
                _SURE_NEXT.get(stage),
                _LIKELY_NEXT.get(stage),
                is_ordered_by_effort=stage == Stage.POLISH,
                is_crowded=stage in (Stage.SETTLE, Stage.SEARCH, Stage.WINDOW),
            )
            for stage in sorted(STAGES[system.clock])
        ]

    def blank(self) -> tuple[InitialValues, Orbit]:
        given = InitialValues(np.zeros(self._system.size), np.zeros(self._system.parameter_count))
        return given, _stored(blank_orbit(self._system))

    def init(self, given: InitialValues) -> Orbit:
        return orbit_at(self._system, given.start)

    def step(
        self,
        stage: int,
        settings: Sequence[Array],
        length: Array,
        given: InitialValues,
        state: Orbit,
    ) -> tuple[Orbit, NextStage]:
        orbit = self.init(given) if stage == Stage.BEGIN else state
        orbit = orbit._replace(stage=jnp.full((), stage, float), length=length.astype(float))
        system = self._system.linearised().on_section(orbit.result.section_entry)
        task = Task(system, given.theta, Criteria._unchecked(settings), length)
        orbit = STAGES[system.clock][Stage(stage)](task, orbit)
        # Newton's method takes as long as the longest cycle in a tile.
        effort = jnp.where(orbit.stage == Stage.POLISH, orbit.search.period, 0)
        return _stored(orbit), NextStage(orbit.stage, orbit.length, effort)

    def result(self, state: Orbit) -> Result[np.ndarray]:
        return state.result  # type: ignore[return-value]


def _stored(orbit: Orbit) -> Orbit:
    """Return the orbit without the fields that the runtime keeps."""
    return orbit._replace(stage=None, length=None)  # type: ignore[arg-type]
