"""The analysis of a driven orbit as a computation for the runtime."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.classifier import InitialValues
from jaxpop.analyses.criteria import Criteria, fixed
from jaxpop.analyses.response import machine
from jaxpop.analyses.response.record import Orbit, Response, Stage, Task, Traits, blank_orbit
from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.environment import Environment
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.linearity import has_derivative, is_affine
from jaxpop.runtime.computation import NextStage, StagePlan

_AFTER_THE_START = {
    Stage.MEASURE: machine.measure,
    Stage.RARITY: machine.rarity,
    Stage.AUTOCOVARIANCE: machine.autocovariance,
}


class DrivenResponse:
    def __init__(self, system: FlatSystem, criteria: Criteria, seed: int) -> None:
        self._system, self.workload = system, workload_of(system)
        self._traits = Traits(system.model._is_random, has_derivative(system), is_affine(system))
        self.key = "response"
        self.settings = [*vars(criteria).values(), *seed_parts(seed)]
        after = Stage.AUTOCOVARIANCE if self._traits.is_random else None
        self.stages = [
            StagePlan(Stage.BEGIN.name, 0.5, Stage.MEASURE, Stage.MEASURE),
            StagePlan(Stage.RARITY.name),
            StagePlan(Stage.MEASURE.name, 1, after, after),
            StagePlan(Stage.AUTOCOVARIANCE.name),
        ]

    def blank(self) -> tuple[InitialValues, Orbit]:
        system = self._system
        given = InitialValues(np.zeros(system.size), np.zeros(system.parameter_count))
        return given, blank_orbit(system)

    def step(
        self,
        stage: int,
        settings: Sequence[Array],
        length: Array,
        given: InitialValues,
        state: Orbit,
    ) -> tuple[Orbit, NextStage]:
        system, count = self._system.linearised(), len(vars(Criteria()))
        if self._traits.is_random:  # The solver's errors are then far below the noise.
            system = system.loosened(jnp.asarray(fixed.ORDER_RTOL))
        environment = Environment(system.model, given.theta, settings[count:])
        task = Task(system, self._traits, environment, Criteria._unchecked(settings), length)
        if stage == Stage.BEGIN:
            move = machine.begin(task, jax.tree.map(jnp.zeros_like, state), *given)
        else:
            move = _AFTER_THE_START[Stage(stage)](task, state)
        return move.orbit, NextStage(move.stage, move.length)

    def result(self, state: Orbit) -> Response[np.ndarray]:
        return state.response  # type: ignore[return-value]
