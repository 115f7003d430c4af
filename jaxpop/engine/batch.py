"""One batch of orbits on one thread: from starts to rows, and from finished rows to results."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.attractor.record import Result, Stage
from jaxpop.engine.kernels import Kernels, RunContext
from jaxpop.systems.flat import FlatSystem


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
    context: RunContext

    def classify(self, starts: np.ndarray, thetas: np.ndarray) -> Result[np.ndarray]:
        rows = self._started(starts, thetas)
        result = jax.tree.map(_widened, self._finished(rows).result)
        return (
            _per_unit_time(self.kernels.system, result) if self.kernels.system.is_flow else result
        )

    def exponents(
        self,
        years: int,
        starts: np.ndarray,
        thetas: np.ndarray,
        free: np.ndarray,
        times: np.ndarray,
        dither: np.ndarray | bool,
    ) -> np.ndarray:
        rows = self._started(starts, thetas)
        orbits: Any = self.kernels.format.unpack(rows)
        orbits.stage[:], orbits.length[:] = Stage.SPECTRUM, years
        orbits.tangent[:], orbits.times[:, 0] = free, times
        orbits.dither[:] = 4 * np.finfo(rows.dtype).eps * dither
        return _widened(self._finished(rows).tangent[:, : self.kernels.system.exponent_count])

    def follow(
        self,
        years: int,
        starts: np.ndarray,
        thetas: np.ndarray,
        targets: np.ndarray,
        units: np.ndarray,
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
        with self.kernels.backend.arithmetic(), jax.default_device(self.context.device):
            self.kernels.finish(rows, self.context)
        return self.kernels.format.unpack(rows)


def _per_unit_time(system: FlatSystem, result: Result[np.ndarray]) -> Result[np.ndarray]:
    """The stages count a flow's loops as years. Only the loop's own time stays as it is."""
    time = result.summary.mean[:, system.loop_time_place]
    with np.errstate(all="ignore"):
        mean, variation = jax.tree.map(lambda sums: sums / time[:, None], result.summary[::3])
        lyapunov, invasion = result.lyapunov / time, result.invasion / time
    mean[:, system.loop_time_place] = time
    summary = result.summary._replace(mean=mean, variation=variation)
    return result._replace(lyapunov=lyapunov, invasion=invasion, summary=summary)


def _widened(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64)
