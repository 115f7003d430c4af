"""Orbits packed as rows of one table, so that survivors are gathered by a single index."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.attractor.record import Orbit, Stage, blank_orbit
from jaxpop.systems.flat import FlatSystem


class RowFormat:
    def __init__(self, system: FlatSystem) -> None:
        fields, self._structure = jax.tree.flatten(blank_orbit(system))
        edges = [0, *itertools.accumulate(field.size for field in fields)]
        self.width = edges[-1]
        self._columns = [
            slice(left, right) if field.ndim else left
            for field, (left, right) in zip(fields, itertools.pairwise(edges))
        ]
        self._places = jax.tree.unflatten(self._structure, self._columns)

    def unpack(self, rows: np.ndarray | jax.Array) -> Orbit:
        """All the rows as one orbit with a leading axis. For NumPy rows these are views."""
        return jax.tree.unflatten(self._structure, [rows[:, column] for column in self._columns])

    def queues(self, rows: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """For each row, a number that names its round's length and its stage, in that order."""
        places = self._places
        length, stage = (rows[chosen, k].astype(np.int64) for k in (places.length, places.stage))
        return length * len(Stage) + stage

    def pack(self, orbits: Orbit) -> jax.Array:
        return jnp.column_stack(jax.tree.leaves(orbits))

    def started(self, starts: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(starts), self.width), starts.dtype)
        orbits: Any = self.unpack(rows)
        orbits.x[:], orbits.theta[:] = starts, thetas
        return rows
