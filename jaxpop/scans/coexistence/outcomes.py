"""Classified orbits that can be picked from, mended and run further."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.analyses.attractor.record import Result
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
        with closing(engine.classify([(starts, thetas)], 1, on_finished)) as results:
            result = next(results)
        if engine.system.needs_section:
            thetas = np.column_stack([thetas[:, :-1], result.section_entry])
        return Outcomes(result, thetas)

    def at(self, places: np.ndarray | int) -> "Outcomes":
        return jax.tree.map(lambda values: values[places], self)

    def put(self, places: np.ndarray, others: "Outcomes") -> None:
        for values, new in zip(jax.tree.leaves(self), jax.tree.leaves(others)):
            values[places] = new
