"""One batch of orbits on one thread: rounds of stages, with finished orbits left out."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.record import Result, Round, Stage
from jaxpop.attractor.rounds import rounds
from jaxpop.attractor.stages import STAGES
from jaxpop.engine.kernels import Kernels

#: Operations in one dispatch: a fraction of a second, so that a run can be interrupted.
_WORK = 2e9


class Stopped(Exception):
    """The run was cancelled."""


@dataclasses.dataclass(frozen=True)
class Worker:
    kernels: Kernels
    criteria: Criteria
    device: Any
    stop: threading.Event
    on_finished: Callable[[int], object]

    def classify(self, starts: np.ndarray, thetas: np.ndarray) -> Result:
        rows = self.kernels.format.started(starts, thetas)
        orbits: Any = self.kernels.format.unpack(rows)
        active, stages = np.arange(len(rows)), np.full(len(rows), Stage.BEGIN)
        with jax.enable_x64(True):
            for budget in rounds(self.criteria):
                for stage in STAGES:
                    places = np.flatnonzero(stages == stage)
                    if stage is Stage.POLISH:
                        # A tile takes as long as its longest cycle.
                        periods = orbits.candidate[active[places]].astype(np.int32)
                        places = places[np.argsort(periods, kind="stable")]
                    stages[places] = self._run(stage, budget, rows, active[places])
                active, stages = active[stages != Stage.DONE], stages[stages != Stage.DONE]
                if not len(active):
                    break
        return jax.tree.map(np.ascontiguousarray, orbits.result)

    def _run(self, stage: Stage, budget: Round, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Put the chosen rows through a stage, and return the stage that each needs next."""
        following = np.empty(len(chosen), int)
        if not len(chosen):
            return following
        kernel, backend = self.kernels.compiled(stage, self.device), self.kernels.backend
        tiles = _WORK / (backend.tile * budget.length * self.kernels.system.cost)
        most = int(np.clip(backend.tile * int(tiles), backend.tile, backend.capacity))
        message, buffer = self.kernels.message(budget, self.criteria)
        for first in range(0, len(chosen), most):
            if self.stop.is_set():
                raise Stopped
            part = chosen[first : first + most]
            message[0] = count = len(part)
            np.take(rows, part, axis=0, out=buffer[:count], mode="clip")
            # Spare lanes repeat the last row, which makes no loop longer.
            buffer[count : count + -count % backend.tile] = buffer[count - 1]
            done = np.asarray(kernel(message))[:count]
            rows[part] = done
            following[first : first + count] = stages = self.kernels.format.stages(done)
            self.on_finished(int(np.count_nonzero(stages == Stage.DONE)))
        return following
