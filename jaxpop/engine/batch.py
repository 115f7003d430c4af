"""One batch of orbits on one thread: from starts to rows, and from finished rows to results."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.attractor.record import Result, Stage
from jaxpop.engine.kernels import Kernels, Shift


class Passage(NamedTuple):
    """What a plain run shows of each orbit."""

    state: np.ndarray
    is_lost: np.ndarray
    #: The least distances from the target, and from the orbit's own start.
    approach: np.ndarray
    recurrence: np.ndarray


class Worker(NamedTuple):
    """Whatever the working precision, what it returns is float64."""

    kernels: Kernels
    shift: Shift

    def classify(self, starts: np.ndarray, thetas: np.ndarray) -> Result:
        rows = self._started(starts, thetas)
        return jax.tree.map(_widened, self._finished(rows).result)

    def follow(
        self, years: int, starts: np.ndarray, thetas: np.ndarray, targets: Any, units: Any
    ) -> Passage:
        rows = self._started(starts, thetas)
        orbits: Any = self.kernels.format.unpack(rows)
        orbits.stage[:], orbits.length[:] = Stage.PASSAGE, years
        orbits.tangent[:], orbits.peak[:] = targets, units
        orbits = self._finished(rows)
        return Passage(_widened(orbits.x), orbits.result.kind > 0, *_widened(orbits.gaps).T)

    def _started(self, starts: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        precision = self.kernels.backend.precision
        # A start that rounded to zero would count as an absent population.
        starts = np.where(starts > 0, np.maximum(starts, np.finfo(precision).tiny), starts)
        with np.errstate(over="ignore"):
            return self.kernels.format.started(starts.astype(precision), thetas)

    def _finished(self, rows: np.ndarray) -> Any:
        with self.kernels.backend.arithmetic():
            self.kernels.finish(rows, self.shift)
        return self.kernels.format.unpack(rows)


def _widened(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64)
