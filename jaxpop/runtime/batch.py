"""One batch of orbits on one thread: from starts to rows, and from finished rows to results."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analyses.attractor.record import Result, Stage
from jaxpop.analyses.attractor.stepping import dither
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.kernels import Kernels, RunContext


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
        (columns,) = self._finished(starts, thetas, ["result"])
        result, system = self.kernels.format.result(columns), self.kernels.system
        return _per_unit_time(system, result) if system.is_flow else result

    def exponents(
        self,
        years: int,
        starts: np.ndarray,
        thetas: np.ndarray,
        free: np.ndarray,
        times: np.ndarray,
        is_dithered: np.ndarray | bool,
    ) -> np.ndarray:
        (exponents,) = self._finished(
            starts,
            thetas,
            ["tangent"],
            stage=Stage.SPECTRUM,
            length=years,
            tangent=free,
            times=np.column_stack([times, np.zeros_like(times)]),
            dither=dither(np.finfo(self.kernels.backend.precision))
            * np.reshape(is_dithered, (-1, 1)),
        )
        return exponents[:, : self.kernels.system.exponent_count]

    def follow(
        self,
        years: int,
        starts: np.ndarray,
        thetas: np.ndarray,
        targets: np.ndarray,
        units: np.ndarray,
    ) -> Passage:
        wanted = "state", "kind", "gaps"
        state, kind, gaps = self._finished(
            starts, thetas, wanted, stage=Stage.PASSAGE, length=years, tangent=targets, peak=units
        )
        return Passage(state, kind[:, 0] > 0, *gaps.T)

    def _finished(
        self, starts: np.ndarray, thetas: np.ndarray, wanted: Sequence[str], **fields: ArrayLike
    ) -> list[np.ndarray]:
        kernels, tiny = self.kernels, np.finfo(self.kernels.backend.precision).tiny
        # A start that rounded to zero would count as an absent population.
        distinct = starts if starts.strides[0] else starts[:1]
        if (is_tiny := (distinct > 0) & (distinct < tiny)).any():
            starts = np.where(is_tiny, tiny, starts)
        with np.errstate(over="ignore"):
            given = {
                name: np.broadcast_to(
                    np.asarray(values, kernels.backend.precision),
                    (len(starts), len(kernels.format.columns(name))),
                )
                for name, values in {"state": starts, "theta": thetas, **fields}.items()
            }
        with kernels.backend.arithmetic():
            results = kernels.finished(given, wanted, self.context)
        return [np.asarray(values, np.float64, order="F") for values in results]


def _per_unit_time(system: FlatSystem, result: Result[np.ndarray]) -> Result[np.ndarray]:
    """The stages count a flow's loops as years. Only the loop's own time stays as it is."""
    time = result.summary.mean[:, system.loop_time_place]
    with np.errstate(all="ignore"):
        mean, variation = jax.tree.map(lambda sums: sums / time[:, None], result.summary[::3])
        lyapunov, invasion = result.lyapunov / time, result.invasion / time
    mean[:, system.loop_time_place] = time
    summary = result.summary._replace(mean=mean, variation=variation)
    return result._replace(lyapunov=lyapunov, invasion=invasion, summary=summary)
