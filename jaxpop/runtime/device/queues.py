"""The rows of a device's table, queued by length and stage. The host sees only their counts."""

from typing import NamedTuple

import numpy as np

from jaxpop.runtime.computation import DONE
from jaxpop.runtime.device.protocol import DeviceError
from jaxpop.runtime.device.table import CLASSES, DONE_KEY, Table


class Queue(NamedTuple):
    #: Its lengths are below 2 to this power, and at least half that.
    length_bits: int
    stage: int
    size: int


class Queues:
    def __init__(self, table: Table) -> None:
        self._table, self._counts = table, table.counts
        table.requeue()

    @property
    def done(self) -> int:
        return int(self._counts[DONE_KEY])

    def choose_next(self, least: int) -> Queue | None:
        """Choose the earliest queue of at least that size, so that later ones are fuller."""
        if self._counts.sum() != self._table.count:
            raise DeviceError("it has lost count of its rows")
        sizes = self._counts[:DONE_KEY].reshape(-1, CLASSES).sum(axis=1)
        if sizes[number := int(np.argmax(sizes >= least))] < least:
            return None
        self._table.choose(range(number * CLASSES, (number + 1) * CLASSES))
        length_bits, stage = divmod(number, DONE + 1)
        return Queue(length_bits, stage, int(sizes[number]))

    def choose_unfinished(self) -> np.ndarray:
        """Choose all the rows that are not done, and return their numbers."""
        numbers = np.empty(self._table.count - self.done, np.int32)
        self._table.choose(range(DONE_KEY))
        return self._table.received(self._table.chosen, numbers)
