"""Classified orbits that can be picked from, mended and run further."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.recurrence import StartAndTarget
from jaxpop.scans.engine import Engine


class Outcomes(NamedTuple):
    """Each array leads with the orbits."""

    result: Result[np.ndarray]
    theta: np.ndarray

    @staticmethod
    def of(
        engine: Engine,
        starts: np.ndarray,
        thetas: np.ndarray,
        on_finished: Callable[[int], object] = lambda count: None,
    ) -> "Outcomes":
        return Outcomes(engine.classified(starts, thetas, on_finished), thetas)

    def sought_from(self, starts: np.ndarray, units: np.ndarray) -> StartAndTarget[np.ndarray]:
        """Return orbits from these starts, whose targets are these final states."""
        result = self.result
        return StartAndTarget(starts, self.theta, result.section_entry, result.state, units)

    def at(self, places: np.ndarray | int) -> "Outcomes":
        return jax.tree.map(lambda values: values[places], self)

    def put(self, places: np.ndarray, others: "Outcomes") -> None:
        for values, new in zip(jax.tree.leaves(self), jax.tree.leaves(others)):
            values[places] = new
