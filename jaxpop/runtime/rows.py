"""A computation's rows, packed into one table of floats so that a single index gathers them."""

import itertools
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.runtime.computation import DONE, Computation, Given, NextStage, State

Found = TypeVar("Found")
#: For some runs of columns, their values as (rows, columns).
Columns = Mapping[range, np.ndarray]

STAGE, LENGTH, EFFORT = range(len(NextStage._fields))
#: A kernel's header holds the count of rows and their length, and then the settings.
HEADER_LENGTH, HEADER_SETTINGS = 1, 2
_BLOCK = 512


class _Place:
    """Where one array lies in a row."""

    def __init__(self, first: int, blank: np.ndarray) -> None:
        self.columns = range(first, first + blank.size)
        self.shape, self.is_flag = blank.shape, blank.dtype == bool

    def of(self, table: np.ndarray | Array, left: int = 0) -> np.ndarray | Array:
        """Return the array for every row, from a table that begins at the column `left`."""
        part = table[:, self.columns.start - left : self.columns.stop - left]
        return part.reshape(len(table), *self.shape)


class _Row(NamedTuple, Generic[Given, State]):
    next_stage: NextStage | None
    given: Given
    state: State


class RowFormat(Generic[Given, State, Found]):
    def __init__(self, computation: Computation[Given, State, Found]) -> None:
        first = NextStage(0) if computation.stages[0].is_queued else None
        blanks, self._structure = jax.tree.flatten(_Row(first, *computation.blank()))
        blanks = list(map(np.asarray, blanks))
        firsts = list(itertools.accumulate((blank.size for blank in blanks), initial=0))
        self.width, self.header_size = firsts[-1], HEADER_SETTINGS + len(computation.settings)
        self._places = list(map(_Place, firsts, blanks))
        row = jax.tree.unflatten(self._structure, self._places)
        self._given, self._found = jax.tree.leaves(row.given), computation.result(row.state)
        found = [place.columns for place in jax.tree.leaves(self._found)]
        #: The columns that are read back.
        self.wanted = range(min(c.start for c in found), max(c.stop for c in found))

    @property
    def blank_fields(self) -> list[np.ndarray]:
        return [np.zeros(place.shape) for place in self._places]

    def stepped(
        self,
        computation: Computation[Given, State, Found],
        stage: int,
        header: Array,
        *fields: Array,
    ) -> list[Array]:
        """Return one row's fields after a stage. Flags are floats only in the table."""
        before = [x != 0 if place.is_flag else x for x, place in zip(fields, self._places)]
        queued, given, state = jax.tree.unflatten(self._structure, before)
        length, settings = header[HEADER_LENGTH].astype(int), list(header[HEADER_SETTINGS:])
        state, next_stage = computation.step(stage, settings, length, given, state)
        after = jax.tree.leaves(_Row(None if queued is None else next_stage, given, state))
        return [
            field if new is old else jnp.asarray(new, field.dtype)
            for field, old, new in zip(fields, before, after, strict=True)
        ]

    def slices(self) -> tuple[list[slice], list[slice]]:
        """Return the columns of each array that is given, and of each that is read back."""
        given, found = (
            [slice(place.columns.start, place.columns.stop) for place in places]
            for places in (self._given, jax.tree.leaves(self._found))
        )
        return given, found

    def split(self, table: Array) -> list[np.ndarray | Array]:
        return [place.of(table) for place in self._places]

    def joined(self, fields: list[Array]) -> Array:
        return jnp.hstack([field.reshape(len(field), -1) for field in fields])

    def starting(self, given: Given, length: int, precision: str) -> Columns:
        """Return the columns of new rows that are not zero. What was broadcast is not copied."""
        arrays = jax.tree.leaves(given)
        count = len(arrays[0])
        columns = {range(LENGTH, LENGTH + 1): np.full((1, 1), length)} if length else {}
        for place, array in zip(self._given, arrays, strict=True):
            distinct = array if array.strides[0] else array[:1]
            columns[place.columns] = distinct.reshape(len(distinct), len(place.columns))
        with np.errstate(over="ignore"):
            return {
                own: np.broadcast_to(np.asarray(values, precision), (count, len(own)))
                for own, values in columns.items()
                if own
            }

    def filled(self, columns: Columns, precision: str) -> np.ndarray:
        """Return rows with these columns, and zeros elsewhere."""
        rows = np.zeros((row_count(columns), self.width), precision)
        for own, values in columns.items():
            rows[:, own.start : own.stop] = values
        return rows

    def extracted(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of the wanted columns, with each column contiguous."""
        part = rows[:, self.wanted.start : self.wanted.stop]
        copy = np.empty(part.shape, rows.dtype, "F")
        # In blocks, so that each row is fetched from memory once.
        for first in range(0, len(rows), _BLOCK):
            copy[first : first + _BLOCK] = part[first : first + _BLOCK]
        return copy

    def found(self, wanted: np.ndarray) -> Found:
        """Return the results in the wanted columns, in float64 and with the rows leading."""
        wanted = np.asarray(wanted, np.float64, order="F")

        def read(place: _Place) -> np.ndarray | Array:
            values = place.of(wanted, self.wanted.start)
            return values != 0 if place.is_flag else values

        return jax.tree.map(read, self._found)


def row_count(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def queues_of(rows: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return a number for each row's queue, which orders queues by length and then by stage."""
    length, stage = (rows[chosen, column].astype(np.int64) for column in (LENGTH, STAGE))
    return length * (DONE + 1) + stage


def is_done(queues: np.ndarray) -> np.ndarray:
    return queues % (DONE + 1) == DONE
