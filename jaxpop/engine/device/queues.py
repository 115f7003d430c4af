"""The rows of a device's table, queued by round and stage. The host sees only their counts."""

from typing import NamedTuple

import numpy as np

from jaxpop.attractor.record import Stage
from jaxpop.engine.device.protocol import DeviceError
from jaxpop.engine.device.table import CLASSES, DONE_KEY, WARP, Table


class Queue(NamedTuple):
    #: Its rounds are shorter than 2 to this power, and at least half as long.
    length_bits: int
    stage: Stage
    size: int


class Queues:
    def __init__(self, table: Table) -> None:
        self._table, self._counts = table, np.zeros(DONE_KEY + 1, np.int32)
        self._keys = table.memory("keys", 4 * table.count)
        self._counters = table.sent("counts", self._counts)
        self.update(range(table.count), are_new=True)

    @property
    def done(self) -> int:
        return int(self._counts[DONE_KEY])

    def update(self, part: range, are_new: bool = False) -> None:
        """Queue anew a part of the chosen rows."""
        table = self._table
        rows = (table.rows, table.width, table.chosen, part.start, len(part))
        table.launch("requeue", len(part), *rows, are_new, self._keys, self._counters)
        if table.received(self._counters, self._counts).sum() != table.count:
            raise DeviceError("it has lost count of its rows")

    def choose_next(self, least: int) -> Queue | None:
        """Choose the earliest queue of at least that size, so that later ones are fuller."""
        sizes = self._counts[:DONE_KEY].reshape(-1, CLASSES).sum(axis=1)
        if sizes[number := int(np.argmax(sizes >= least))] < least:
            return None
        self._choose(number * CLASSES, (number + 1) * CLASSES)
        length_bits, stage = divmod(number, len(Stage))
        return Queue(length_bits, Stage(stage), int(sizes[number]))

    def choose_unfinished(self) -> np.ndarray:
        """Choose all the rows that are not done, and return their numbers."""
        numbers = np.empty(self._table.count - self.done, np.int32)
        self._choose(0, DONE_KEY)
        return self._table.received(self._table.chosen, numbers)

    def _choose(self, low: int, high: int) -> None:
        table, counts = self._table, self._counts[low:high]
        places = table.sent("places", np.cumsum(counts, dtype=np.int32) - counts)
        arguments = (self._keys, table.count, low, high, places, table.chosen)
        table.launch("choose", -(-table.count // WARP), *arguments)
