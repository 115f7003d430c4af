"""One batch of orbits on one thread: rounds of stages, with finished orbits left out."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.record import Result, Stage
from jaxpop.engine.kernels import Kernels

#: Operations in one dispatch: a fraction of a second, so that a run can be interrupted.
_WORK = 2e9


class Stopped(Exception):
    """The run was cancelled."""


class Passage(NamedTuple):
    """What a plain run shows of each orbit."""

    state: np.ndarray
    is_lost: np.ndarray
    #: The least distances from the target, and from the orbit's own start.
    approach: np.ndarray
    recurrence: np.ndarray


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
        active, queues = np.arange(len(rows)), np.full(len(rows), Stage.BEGIN)
        with jax.enable_x64(True):
            while len(active):
                # The earliest queue goes first, so that later ones are as full as they can be.
                queue = queues.min()
                length, stage = divmod(int(queue), len(Stage))
                places = np.flatnonzero(queues == queue)
                if stage == Stage.POLISH:
                    # A tile takes as long as its longest cycle.
                    places = places[np.argsort(orbits.candidate[active[places]], kind="stable")]
                queues[places] = self._run(Stage(stage), length, rows, active[places])
                going = queues % len(Stage) != Stage.DONE
                active, queues = active[going], queues[going]
        return jax.tree.map(np.ascontiguousarray, orbits.result)

    def follow(
        self, years: int, starts: np.ndarray, thetas: np.ndarray, targets: Any, units: Any
    ) -> Passage:
        rows = self.kernels.format.started(starts, thetas)
        orbits: Any = self.kernels.format.unpack(rows)
        orbits.tangent[:], orbits.peak[:] = targets, units
        with jax.enable_x64(True):
            self._run(Stage.PASSAGE, years, rows, np.arange(len(rows)))
        return Passage(orbits.x, orbits.result.kind > 0, *orbits.gaps.T)

    def _run(self, stage: Stage, length: int, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Put the chosen rows through a stage, and return the queue that each joins next."""
        kernel, backend = self.kernels.compiled(stage, self.device), self.kernels.backend
        tiles = _WORK / (backend.tile * max(length, 1) * self.kernels.system.cost)
        most = int(np.clip(backend.tile * int(tiles), backend.tile, backend.capacity))
        message, buffer = self.kernels.message(length, self.criteria)
        following = np.empty(len(chosen), np.int64)
        for first in range(0, len(chosen), most):
            if self.stop.is_set():
                raise Stopped
            part = chosen[first : first + most]
            message[0] = count = len(part)
            np.take(rows, part, axis=0, out=buffer[:count], mode="clip")
            # Spare lanes repeat the last row, which makes no loop longer.
            buffer[count : count + -count % backend.tile] = buffer[count - 1]
            rows[part] = done = np.asarray(kernel(message))[:count]
            following[first : first + count] = queues = self.kernels.format.queues(done)
            self.on_finished(int(np.count_nonzero(queues % len(Stage) == Stage.DONE)))
        return following
