"""Classified orbits that can be picked from, mended and run further."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.attractor.record import Result
from jaxpop.engine.pool import Engine
from jaxpop.scans.coexistence.likeness import Looks
from jaxpop.systems.flat import FlatSystem


class Outcomes(NamedTuple):
    """Each array leads with the orbits."""

    result: Result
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
        if engine.kernels.system.watches:
            thetas = np.column_stack([thetas[:, :-1], result.watched])
        return Outcomes(result, thetas)

    def at(self, places: Any) -> "Outcomes":
        return jax.tree.map(lambda values: values[places], self)

    def put(self, places: np.ndarray, others: "Outcomes") -> None:
        for values, new in zip(jax.tree.leaves(self), jax.tree.leaves(others)):
            values[places] = new

    def looks(self, system: FlatSystem) -> Looks:
        """With the statistics of the variables alone, since observables follow from those."""
        count = len(system.layout.names)
        counts = ~system.neutral.accumulates[system.layout.firsts]
        statistics: Any = (values[:, :count] * counts for values in self.result.summary[:3])
        return Looks(self.result.kind, self.result.period, *statistics)


def variable_sizes(system: FlatSystem, states: np.ndarray) -> np.ndarray:
    """The largest entry of each variable, for each row."""
    return np.maximum.reduceat(np.abs(states), system.layout.firsts, axis=-1)


def by_entry(system: FlatSystem, values: np.ndarray) -> np.ndarray:
    """One value for each variable, repeated for each of its entries."""
    return np.repeat(values, np.diff(system.layout.firsts, append=system.size), axis=-1)
