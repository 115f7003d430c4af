"""Orbits packed as rows of one table, so that survivors are gathered by a single index."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.analyses.attractor.record import Orbit, Result, Stage, blank_orbit
from jaxpop.dynamics.flat import FlatSystem

_BLOCK = 512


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
        self._ranges = jax.tree.unflatten(self._structure, map(range, edges, edges[1:]))

    def columns(self, name: str) -> range:
        """Those of a field of an orbit, or of its result."""
        owner = self._ranges.result if name in Result._fields else self._ranges
        parts = jax.tree.leaves(getattr(owner, name))
        return range(parts[0].start, parts[-1].stop)

    def result(self, values: np.ndarray) -> Result[np.ndarray]:
        """Views of the columns of the field `result`."""
        left = self.columns("result").start
        return jax.tree.map(
            lambda place, own: (
                values[:, own.start - left : own.stop - left]
                if isinstance(place, slice)
                else values[:, own.start - left]
            ),
            self._places.result,
            self._ranges.result,
        )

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

    def filled(self, given: Mapping[str, np.ndarray], precision: str) -> np.ndarray:
        """Rows with these fields, each as (rows, columns), and zeros elsewhere."""
        rows = np.zeros((len(given["state"]), self.width), precision)
        for name, values in given.items():
            columns = self.columns(name)
            rows[:, columns.start : columns.stop] = values
        return rows

    def extracted(self, rows: np.ndarray, wanted: Sequence[str]) -> list[np.ndarray]:
        """Copies of these fields, each with its columns contiguous."""
        parts = [rows[:, own.start : own.stop] for own in map(self.columns, wanted)]
        copies = [np.empty(part.shape, rows.dtype, "F") for part in parts]
        for part, copy in zip(parts, copies):
            # In blocks, so that each row is fetched from memory once.
            for first in range(0, len(rows), _BLOCK):
                copy[first : first + _BLOCK] = part[first : first + _BLOCK]
        return copies
