"""One thread's batch on its device: queue after queue, with a sample checked on the CPU."""

import functools
from collections.abc import Callable
from contextlib import closing

import numpy as np

from jaxpop.runtime.computation import DONE
from jaxpop.runtime.device.binaries import Advance
from jaxpop.runtime.device.check import differing_rows
from jaxpop.runtime.device.pace import Pace
from jaxpop.runtime.device.protocol import Device, DeviceError
from jaxpop.runtime.device.queues import Queue, Queues
from jaxpop.runtime.device.table import Table
from jaxpop.runtime.kernels import RunContext
from jaxpop.runtime.pages import map_pages
from jaxpop.runtime.rows import LENGTH, STAGE, Columns, row_count
from jaxpop.runtime.staged import NativeKernels

#: Rows of each batch that go through each stage on the CPU too.
_SAMPLE = 16
#: Rows that are read back before the first stage, which costs far less.
_READ_BACK = 256


class DeviceRun:
    """The device runs queues of at least `least` rows, and the CPU finishes the rest."""

    def __init__(
        self,
        cpu: NativeKernels,
        compiled: Callable[[int, Device], Advance],
        pace: Pace,
        least: int,
        context: RunContext,
    ) -> None:
        self._cpu, self._compiled, self._pace, self._least = cpu, compiled, pace, least
        self._context, self._wanted = context, cpu.format.wanted
        self._checked: set[int] = set()
        #: Rows that have been reported as finished.
        self.done = 0

    def finished(self, given: Columns) -> np.ndarray:
        """As `Kernels.finished`, for rows that fit on the device."""
        context, real = self._context, np.dtype(self._cpu.backend.precision)
        with closing(
            Table(context.device, row_count(given), self._cpu.format.width, real)
        ) as table:
            table.open([0, 0, *context.settings])
            self._fill(table, given)
            results = table.room_for(self._wanted)
            wait_for_pages, queues = map_pages([results]), Queues(table)
            while queue := queues.choose_next(self._least):
                self._run(table, queues, queue)
            wait_for_pages()
            table.take(self._wanted.start, results)
            if queues.done == table.count:
                return results
            numbers = queues.choose_unfinished()
            rest = table.taken(range(table.width), len(numbers))
        self._cpu.finish_on_every_core(rest, context)
        self.done += len(rest)
        results[numbers] = rest[:, self._wanted]
        return results

    def _fill(self, table: Table, given: Columns) -> None:
        """The stages are checked from the device's own rows, so those must be the given ones."""
        form, step = self._cpu.format, -(-table.count // _READ_BACK)
        for columns, values in given.items():
            table.put(columns.start, values)
        sample = {columns: values[::step] for columns, values in given.items()}
        expected = form.filled(sample, self._cpu.backend.precision)
        if wrong := differing_rows(table.taken(range(table.width), len(expected), step), expected):
            raise DeviceError(f"{wrong} of {len(expected)} orbits reached it with other values")

    def _run(self, table: Table, queues: Queues, queue: Queue) -> None:
        self._context.check()
        advance, pace = self._compiled(queue.stage, table.device), self._pace
        kind, part = (queue.stage, queue.length_bits), range(0)
        while part.stop < queue.size:
            mean = pace.means.get(kind, 2**queue.length_bits * self._cpu.computation.workload.cost)
            size = min(max(pace.rows(mean), self._least), table.most_under_way(advance))
            part, done = range(part.stop, min(part.stop + size, queue.size)), queues.done
            if queue.stage in self._checked:
                goes_on = functools.partial(self._goes_on, min(self._least, len(part)))
                operations = table.advance(advance, part, pace, goes_on)
            else:
                operations = self._advance_beside_the_cpu(table, advance, queue.stage, part)
            pace.means[kind] = max(operations / len(part), 1)
            self.done += queues.done - done
            self._context.on_finished(queues.done - done)
            self._context.check()

    def _goes_on(self, least: int, paused: int) -> bool:
        """A few slow rows would keep the whole device waiting, so they return to their queue."""
        self._context.check()
        return paused >= least

    def _advance_beside_the_cpu(
        self, table: Table, advance: Advance, stage: int, part: range
    ) -> int:
        count, name = min(_SAMPLE, len(part)), self._cpu.computation.stages[stage].name
        sample = functools.partial(table.taken, range(table.width), count, len(part) // count)
        expected = np.ascontiguousarray(sample())
        lengths = expected[:, LENGTH].copy()
        if np.any(expected[:, STAGE] != stage):
            raise DeviceError(f"it has put rows in the wrong queue for {name}")
        operations = table.advance(advance, part, self._pace, functools.partial(self._goes_on, 0))
        quiet = self._context._replace(device=None, on_finished=lambda _: None)
        for length in np.unique(lengths):
            self._cpu.run(stage, int(length), expected, np.flatnonzero(lengths == length), quiet)
        # What else a finished row holds is never read, and may come from the bits of a NaN.
        is_read = np.tile(expected[:, [STAGE]] != DONE, table.width)
        is_read[:, [STAGE, *self._wanted]] = True
        if wrong := differing_rows(*(np.where(is_read, rows, 0) for rows in (sample(), expected))):
            raise DeviceError(f"{wrong} of {count} orbits differ from the CPU's in {name}")
        self._checked.add(stage)
        return operations
