"""Dealing rows out to every core or device, and collecting their results in order."""

import math
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np

from jaxpop.runtime.backend import Backend, Scheme
from jaxpop.runtime.computation import Computation, Given, State
from jaxpop.runtime.device.faults import Faults
from jaxpop.runtime.device_kernels import DeviceKernels
from jaxpop.runtime.kernels import Kernels, RunContext, kernels_for
from jaxpop.runtime.staged import WORK, NativeKernels, XlaKernels
from jaxpop.runtime.threads import Threads

Found = TypeVar("Found")
#: Fewer operations than this are done before a thread has started.
_WORTH_THREADS = 1e7
#: Rows of an uneven workload differ in cost by a hundred times, and so many tiles are a full batch.
_UNEVEN_TILES = 16
_KERNELS: dict[Scheme, type[Kernels]] = {
    Scheme.NATIVE: NativeKernels,
    Scheme.XLA: XlaKernels,
    Scheme.DEVICE: DeviceKernels,
}


class Runner:
    """Runs computations on one backend. What they are given, and return, leads with the rows."""

    def __init__(self, backend: Backend, faults: Faults) -> None:
        self.backend, self.faults = backend, faults

    def kernels(self, computation: Computation[Given, State, Found]) -> Kernels:
        return kernels_for(_KERNELS[self.backend.scheme], computation, self.backend)

    def stream(
        self,
        computation: Computation[Given, State, Found],
        batches: Iterable[Given],
        count: int,
        on_finished: Callable[[int], object] = lambda finished: None,
        length: int = 0,
    ) -> Generator[tuple[Given, Found], None, None]:
        """Yield each of `count` batches with its result, in order. `length` is the first stage's.

        Batches are drawn only a little ahead of the results. Close the iterator to stop the work.
        """
        backend, kernels = self.backend, self.kernels(computation)
        is_uneven = computation.workload.is_uneven and backend.is_cpu
        full_batch = _UNEVEN_TILES * backend.tile if is_uneven else backend.full_batch
        threads, settings = Threads(len(backend.devices)), computation.settings
        idle: queue.SimpleQueue[RunContext] = queue.SimpleQueue()
        for device in backend.devices:
            idle.put(RunContext(settings, device, threads.stop, on_finished, self.faults))

        def work(given: Given) -> Found:
            context = idle.get()
            try:
                return kernels.results(given, length, context)
            finally:
                idle.put(context)

        def oldest() -> tuple[Given, Found]:
            given, shares = running.popleft()
            return given, _collected(shares)

        running: deque[tuple[Given, list[Future[Found]]]] = deque()
        with threads:
            for done, given in enumerate(batches):
                # Large batches, and the last ones, are dealt out so that threads end together.
                rows, shares = _row_count(given), math.ceil(backend.processors / (count - done))
                shares = max(shares, min(backend.processors, rows // full_batch))
                shares = min(shares, math.ceil(rows / backend.tile))
                running.append((given, [threads.submit(work, s) for s in _dealt(given, shares)]))
                if len(running) > 2 * backend.processors:
                    yield oldest()
            while running:
                yield oldest()

    def run(
        self, computation: Computation[Given, State, Found], length: int, given: Given
    ) -> Found:
        """Return the result of one batch, whose first stage has this length."""
        backend, kernels, workload = self.backend, self.kernels(computation), computation.workload
        operations = length * (rows := _row_count(given)) * workload.cost
        most = 1 if operations < _WORTH_THREADS else backend.processors
        shares = min(most, math.ceil(rows / backend.tile)) or 1

        def work(k: int, share: Given, stop: threading.Event) -> Found:
            device = backend.devices[k]
            context = RunContext(computation.settings, device, stop, lambda _: None, self.faults)
            return kernels.results(share, length, context)

        if shares == 1 and operations < WORK and not workload.has_open_loop:
            return work(0, given, threading.Event())
        with Threads(shares) as threads:
            dealt = enumerate(_dealt(given, shares))
            return _collected([threads.submit(work, k, share, threads.stop) for k, share in dealt])


def _row_count(given: object) -> int:
    return len(jax.tree.leaves(given)[0])


def _dealt(given: Given, shares: int) -> list[Given]:
    return [jax.tree.map(itemgetter(slice(k, None, shares)), given) for k in range(shares)]


def _collected(shares: list[Future[Found]]) -> Found:
    def interleaved(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype, "F")
        for k, part in enumerate(parts):
            whole[k :: len(parts)] = part
        return whole

    results = [share.result() for share in shares]
    return results[0] if len(results) == 1 else jax.tree.map(interleaved, *results)
