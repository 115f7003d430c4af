"""Batches of orbits over every core and device."""

import math
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from typing import TypeVar

import jax
import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.criteria import Criteria
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.backend import Backend, Scheme
from jaxpop.runtime.batch import Passage, Worker
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.device.faults import Faults
from jaxpop.runtime.device_kernels import DeviceKernels
from jaxpop.runtime.kernels import Kernels, RunContext, kernels_for
from jaxpop.runtime.precision import criteria_in
from jaxpop.runtime.relaxation import mend_underflow
from jaxpop.runtime.selection import choose_backend
from jaxpop.runtime.staged import WORK, NativeKernels, XlaKernels
from jaxpop.runtime.threads import Threads

Rows = TypeVar("Rows")
Points = tuple[np.ndarray, np.ndarray]
#: Fewer operations than this are done before a thread has started.
_WORTH_THREADS = 1e7
_KERNELS: dict[Scheme, type[Kernels]] = {
    Scheme.NATIVE: NativeKernels,
    Scheme.XLA: XlaKernels,
    Scheme.DEVICE: DeviceKernels,
}


class Engine:
    """Classifies orbits of one model. Its `criteria` are those given, fitted to its precision."""

    def __init__(
        self, system: FlatSystem, criteria: Criteria, how: Choices | Backend | None = None
    ) -> None:
        self.backend = how if isinstance(how, Backend) else choose_backend(system, how or Choices())
        self.criteria = criteria_in(self.backend.precision, criteria)
        # Points of an ODE differ in cost by a hundred times, and few of them fill its one vector.
        is_uneven = system.is_continuous and self.backend.is_cpu
        self._full_batch = 16 * self.backend.tile if is_uneven else self.backend.full_batch
        if self.backend.precision != "float64":
            with self.backend.arithmetic():
                system.recording.record_in_this_precision()
        self.kernels = kernels_for(_KERNELS[self.backend.scheme], system, self.backend)
        self.faults = Faults(are_errors=isinstance(how, Choices) and how.device == "gpu")

    def classify(
        self,
        batches: Iterable[Points],
        count: int,
        on_finished: Callable[[int], object] = lambda finished: None,
    ) -> Generator[Result[np.ndarray], None, None]:
        """The result of each of `count` batches of (starts, parameters), in order.

        Batches are drawn only a little ahead of the results. Close the iterator to stop the work.
        """
        devices, processors = self.backend.devices, self.backend.processors
        threads = Threads(len(devices))
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for device in devices:
            context = RunContext(self.criteria, device, threads.stop, on_finished, self.faults)
            idle.put(Worker(self.kernels, context))

        def work(starts: np.ndarray, thetas: np.ndarray) -> Result[np.ndarray]:
            worker = idle.get()
            try:
                result = worker.classify(starts, thetas)
                if (system := self.kernels.system).is_flow:
                    quiet = worker.context._replace(on_finished=lambda _: None)

                    def measuring(count: int) -> Worker:
                        return Worker(self._measuring(count).kernels, quiet)

                    mend_underflow(
                        system, measuring, result, starts, thetas, self.backend.precision
                    )
                return result
            finally:
                idle.put(worker)

        running: deque[list[Future[Result[np.ndarray]]]] = deque()
        with threads:
            for done, (starts, thetas) in enumerate(batches):
                # Large batches, and the last ones, are dealt out so that threads end together.
                shares = math.ceil(processors / (count - done))
                shares = max(shares, min(processors, len(starts) // self._full_batch))
                shares = min(shares, math.ceil(len(starts) / self.backend.tile))
                dealt = ((starts[k::shares], thetas[k::shares]) for k in range(shares))
                running.append([threads.submit(work, *share) for share in dealt])
                if len(running) > 2 * processors:
                    yield _collected(running.popleft())
            while running:
                yield _collected(running.popleft())

    def follow(
        self,
        years: int,
        starts: np.ndarray,
        thetas: np.ndarray,
        targets: np.ndarray | None = None,
        units: np.ndarray | None = None,
    ) -> Passage:
        """Run orbits for some years, and see how near they pass to `targets`, in `units`."""
        targets = starts if targets is None else targets
        units = np.ones_like(starts) if units is None else units
        return self._dealt(Worker.follow, years, starts, thetas, targets, units)

    def exponents(self, count: int, years: int, *columns: np.ndarray) -> np.ndarray:
        """The largest exponents over some years, for the arguments of `Worker.exponents`."""
        return self._measuring(count)._dealt(Worker.exponents, years, *columns)

    def _measuring(self, count: int) -> "Engine":
        engine = Engine(self.kernels.system.with_exponents(count), self.criteria, self.backend)
        engine.faults = self.faults
        return engine

    def _dealt(self, method: Callable[..., Rows], years: int, *columns: np.ndarray) -> Rows:
        devices, system, count = self.backend.devices, self.kernels.system, len(columns[0])
        operations = years * count * system.cost
        most = 1 if operations < _WORTH_THREADS else self.backend.processors
        shares = min(most, math.ceil(count / self.backend.tile)) or 1

        def work(k: int, stop: threading.Event) -> Rows:
            context = RunContext(self.criteria, devices[k], stop, lambda _: None, self.faults)
            worker = Worker(self.kernels, context)
            return method(worker, years, *(column[k::shares] for column in columns))

        if shares == 1 and operations < WORK and not system.recording.has_open_loop:
            return work(0, threading.Event())
        with Threads(shares) as threads:
            return _collected([threads.submit(work, k, threads.stop) for k in range(shares)])


def _collected(shares: list[Future[Rows]]) -> Rows:
    def interleaved(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype, "F")
        for k, part in enumerate(parts):
            whole[k :: len(parts)] = part
        return whole

    results = [share.result() for share in shares]
    return results[0] if len(results) == 1 else jax.tree.map(interleaved, *results)
