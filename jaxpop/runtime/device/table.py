"""A table of rows that stays in a device's memory."""

import functools
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.resources import files

import numpy as np

from jaxpop.compiler.c.source import prelude
from jaxpop.runtime.computation import DONE
from jaxpop.runtime.device.binaries import Advance, loaded_module
from jaxpop.runtime.device.pace import LaunchCounts, Pace
from jaxpop.runtime.device.protocol import (
    BLOCK,
    THREADS_PER_GPU,
    Device,
    DeviceError,
    Facts,
    Kernel,
    Memory,
)
from jaxpop.runtime.rows import EFFORT, LENGTH, STAGE

WARP = 32
#: A queue for each octave of length and each stage, and classes within it; see `table.c`.
ROUNDS, CLASSES = 32, 18
DONE_KEY = ROUNDS * (DONE + 1) * CLASSES
_UNIT_BITS = 10
#: Where the parts of a table's counters begin.
_CHOSEN, _COUNTS = len(LaunchCounts._fields), len(LaunchCounts._fields) + CLASSES
#: A row has a place in five lists of int32.
_LIST_BYTES = 20
_TRANSFER_BYTES = 2**23
_KERNELS = ("clear", "put", "take", "tally", "requeue", "choose")
_loading = threading.Lock()


def most_rows(facts: Facts, row_bytes: int) -> int:
    """Return how many rows a table may have on that device."""
    return max(_most_bytes(facts) // (row_bytes + _LIST_BYTES), 1)


def _most_bytes(facts: Facts) -> int:
    """For a table's rows, and again for their saved progress: half of the memory in all."""
    return min(facts.largest_allocation, facts.memory // (4 * THREADS_PER_GPU))


@functools.cache
def _kernels(device: Device, real: np.dtype) -> dict[str, Kernel]:
    columns = {"STAGE_COLUMN": STAGE, "LENGTH_COLUMN": LENGTH, "EFFORT_COLUMN": EFFORT}
    stages = {"STAGES": DONE + 1, "DONE": DONE}
    keys = {"ROUNDS": ROUNDS, "CLASSES": CLASSES, "DONE_KEY": DONE_KEY}
    keys |= {"CHOSEN": _CHOSEN, "COUNTS": _COUNTS}
    text = prelude(real, UNIT_BITS=_UNIT_BITS, **columns, **stages, **keys)
    module = loaded_module(device, text + files(__package__).joinpath("table.c").read_text("utf-8"))
    with device.lock:
        return {name: device.kernel(module, name) for name in _KERNELS}


class Table:
    """It starts as zeros with every row chosen, in order. Close it to free its memory."""

    def __init__(self, device: Device, count: int, width: int, real: np.dtype) -> None:
        self.device, self.count, self.width, self._real = device, count, width, real
        with _loading:
            self._kernels = _kernels(device, real)
        self._held: dict[str, tuple[Memory, int]] = {}
        self._numbers = np.zeros(_COUNTS + DONE_KEY + 1, np.int32)
        #: The rows with each key, as of the last launch of a stage.
        self.counts = self._numbers[_COUNTS:]
        self.counts[0] = count

    def open(self, header: Sequence[float]) -> None:
        self.rows = self.memory("rows", self.count * self.width * self._real.itemsize)
        self.chosen, self._keys = (self.memory(name, 4 * self.count) for name in ("chosen", "keys"))
        self._counters = self.sent("counters", self._numbers)
        self._header = self.sent("header", np.array(header, self._real))
        self.launch("clear", self.count, self.rows, self.width, self.count, self.chosen, self._keys)

    def requeue(self) -> None:
        """Count every row under the key that its columns now give."""
        where = (self.rows, self.width, self.count)
        self.launch("requeue", self.count, *where, self._keys, self._counters)
        self.received(self._counters, self._numbers)

    def choose(self, keys: range) -> None:
        """The rows with these keys. A stage must be launched before the next choice."""
        arguments = (self._keys, self.count, keys.start, keys.stop, self._counters, self.chosen)
        self.launch("choose", -(-self.count // WARP), *arguments)

    def close(self) -> None:
        # After a fault the driver may refuse this too, and the fault is what matters.
        with self.device.lock, suppress(DeviceError):
            while self._held:
                self.device.free(self._held.popitem()[1][0])

    def put(self, left: int, values: np.ndarray) -> None:
        """Set columns of every row. Values that were broadcast are sent once."""
        step = int(values.strides[0] != 0)
        values = values if step else values[:1]
        for piece in self._pieces(values):
            part = np.asarray(values[:, piece], self._real, "F")
            where = (self.rows, self.width, self.count, left + piece.start, part.shape[1])
            self.launch("put", self.count, *where, self.sent("transfer", part), step)

    def taken(self, columns: range, count: int | None = None, step: int = 1) -> np.ndarray:
        """Columns of every `step`-th chosen row, `count` times; or of all the rows, in order."""
        values = self.room_for(columns, count)
        self.take(columns.start, values, 0 if count is None else step)
        return values

    def room_for(self, columns: range, count: int | None = None) -> np.ndarray:
        return np.empty((self.count if count is None else count, len(columns)), self._real, "F")

    def take(self, left: int, values: np.ndarray, step: int = 0) -> None:
        for piece in self._pieces(values):
            part = values[:, piece]
            transfer = self.memory("transfer", part.nbytes)
            where = (self.rows, self.width, len(part), left + piece.start, part.shape[1])
            self.launch("take", len(part), *where, transfer, self.chosen, step)
            self.received(transfer, part)

    def _pieces(self, values: np.ndarray) -> list[slice]:
        """Runs of columns, which pass in turn through one small buffer."""
        most = max(_TRANSFER_BYTES // (len(values) * self._real.itemsize), 1)
        return [slice(left, left + most) for left in range(0, values.shape[1], most)]

    def most_under_way(self, advance: Advance) -> int:
        """The rows whose progress there is room to save."""
        return max(_most_bytes(self.device.facts) // (8 * advance.saved_words * BLOCK), 1) * BLOCK

    def advance(
        self, advance: Advance, part: range, pace: Pace, goes_on: Callable[[int], bool]
    ) -> int:
        """Run and requeue a part of the chosen rows, and return the operations that it took.

        After each launch `goes_on` is told how many rows have paused. If it says no, they are left
        as they were.
        """
        count, operations, is_fresh = len(part), 0, True
        saved = self.memory("saved", 8 * advance.saved_words * WARP * -(-count // WARP))
        spent, slots, paused = (self.memory(n, 4 * self.count) for n in ("spent", "odd", "even"))
        while is_fresh or (count and goes_on(count)):
            rows = (self.chosen, part.start, count, is_fresh, slots)
            running = (self.rows, self._header, *rows, saved, pace.budget(count), spent)
            tallying = (self.rows, self.width, *rows, spent, paused, self._keys)
            # The device is held throughout, so that the time is this launch's alone.
            with self.device.lock:
                began = time.perf_counter()
                self._start(advance.kernel, count, *running, self._counters)
                self._start(self._kernels["tally"], count, *tallying, self._counters)
                self.device.read(self._counters, self._numbers)
                pauses, longest, *sums = self._numbers[:_CHOSEN].tolist()
                tally = LaunchCounts(pauses, longest, *(each << _UNIT_BITS for each in sums))
                pace.record(tally, time.perf_counter() - began)
            operations += tally.operations
            count, is_fresh, slots, paused = tally.paused, False, paused, slots
        return operations

    def memory(self, name: str, size: int) -> Memory:
        """At least that many bytes. It keeps its contents unless it has to grow."""
        if name not in self._held or self._held[name][1] < size:
            with self.device.lock:
                if name in self._held:
                    self.device.free(self._held.pop(name)[0])
                self._held[name] = self.device.allocated(size), size
        return self._held[name][0]

    def sent(self, name: str, array: np.ndarray) -> Memory:
        memory = self.memory(name, array.nbytes)
        with self.device.lock:
            self.device.write(memory, array)
        return memory

    def received(self, memory: Memory, array: np.ndarray) -> np.ndarray:
        with self.device.lock:
            self.device.read(memory, array)
        return array

    def launch(self, name: str, threads: int, *arguments: Memory | int) -> None:
        """A kernel of `table.c`."""
        with self.device.lock:
            self._start(self._kernels[name], threads, *arguments)

    def _start(self, kernel: Kernel, threads: int, *arguments: Memory | int) -> None:
        given = (np.int32(each) if isinstance(each, int) else each for each in arguments)
        self.device.launch(kernel, -(-threads // BLOCK), *given)
