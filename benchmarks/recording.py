"""A scan's exchanges with a device, and the same scan again with kernels that take no time.

A replay shows the host's own time, which no card can beat. It makes every call to the driver and
moves every byte, but each kernel is given no rows, and the device's answers come from the record.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np

from jaxpop.runtime import backend, selection
from jaxpop.runtime.device import pace as pace_module
from jaxpop.runtime.device.pace import LaunchCounts, Pace
from jaxpop.runtime.device.protocol import Device, Kernel, Memory
from jaxpop.runtime.staged import NativeKernels

#: On a CPU's driver the launches are those of a card that is this many times faster.
SPEED_UP = 100
Patch = tuple[object, str, object]


class Seconds(NamedTuple):
    on_device: float
    on_cpu: float
    outside: float


class Recording:
    def __init__(self, device: Device) -> None:
        self._device, self._launch, self._read = device, device.launch, device.read
        self._spent, self._running = Counter[str](), set[str]()
        self._reads, self._sizes = list[np.ndarray](), list[int]()
        #: Each launch of a stage, with its seconds.
        self.launches: list[tuple[LaunchCounts, float]] = []

    def record(self, scan: Callable[[], object]) -> Seconds:
        device, rows, record = self._device, Pace.rows, Pace.record
        word = device.allocated(4)

        def launch(*arguments: object) -> None:
            worked = time.thread_time()
            with self._timed("device"):
                self._launch(*arguments)
                # Handing a kernel to the driver is the host's work.
                self._spent["device"] -= time.thread_time() - worked
                self._read(word, np.zeros(1, np.int32))

        def read(memory: Memory, array: np.ndarray) -> None:
            self._read(memory, array)
            with self._timed("recording"):
                self._reads.append(array.copy("K"))

        def noted_rows(pace: Pace, operations: float) -> int:
            self._sizes.append(rows(pace, operations))
            return self._sizes[-1]

        def noted_launch(pace: Pace, tally: LaunchCounts, seconds: float) -> None:
            self.launches.append((tally, seconds))
            record(pace, tally, seconds)

        pacing = [(Pace, "rows", noted_rows), (Pace, "record", noted_launch)]
        if not device.facts.is_gpu:
            pacing.append((pace_module, "_ON_A_CPU", SPEED_UP * pace_module._ON_A_GPU))
        return self._run(scan, (device, "launch", launch), (device, "read", read), *pacing)

    def replay(self, scan: Callable[[], object]) -> Seconds:
        device, reads, sizes = self._device, iter(self._reads), iter(self._sizes)

        def launch(kernel: Kernel, blocks: int, *arguments: Memory | np.int32) -> None:
            self._launch(kernel, 1, *(a * 0 if isinstance(a, np.int32) else a for a in arguments))

        def read(memory: Memory, array: np.ndarray) -> None:
            self._read(memory, array)
            with self._timed("recording"):
                array[...] = next(reads)

        pacing = (Pace, "rows", lambda *_: next(sizes)), (Pace, "record", lambda *_: None)
        return self._run(scan, (device, "launch", launch), (device, "read", read), *pacing)

    def _run(self, scan: Callable[[], object], *patches: Patch) -> Seconds:
        on_cpu = ("run", "finish_on_every_core")
        self._spent.clear()
        with ExitStack() as stack:
            for owner, name, stand_in in (
                (selection, "wanted_devices", lambda choices: [self._device]),
                (backend, "THREADS_PER_GPU", 1),
                *(
                    (NativeKernels, n, self._timed("cpu")(getattr(NativeKernels, n)))
                    for n in on_cpu
                ),
                *patches,
            ):
                stack.enter_context(mock.patch.object(owner, name, stand_in))
            with self._timed("all"):
                result = scan()
        del result
        spent = self._spent
        elsewhere = spent["device"] + spent["cpu"] + spent["recording"]
        return Seconds(spent["device"], spent["cpu"], spent["all"] - elsewhere)

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        """Time within another span of the same name is counted once."""
        if name in self._running:
            yield
            return
        self._running.add(name)
        began = time.perf_counter()
        try:
            yield
        finally:
            self._spent[name] += time.perf_counter() - began
            self._running.remove(name)
