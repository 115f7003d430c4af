"""Batches of orbits over every core and device."""

import math
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.record import Result
from jaxpop.engine.backend import choose_backend
from jaxpop.engine.batch import Worker
from jaxpop.engine.kernels import kernels_for
from jaxpop.systems.flat import FlatSystem

Points = tuple[np.ndarray, np.ndarray]


class Engine:
    """Classifies orbits of one model."""

    def __init__(self, system: FlatSystem, criteria: Criteria) -> None:
        self.criteria = criteria
        self.backend = choose_backend(system)
        self.kernels = kernels_for(system, self.backend)

    def classify(
        self,
        batches: Iterable[Points],
        count: int,
        on_finished: Callable[[int], object] = lambda finished: None,
    ) -> Generator[Result, None, None]:
        """The result of each of `count` batches of (starts, parameters), in order.

        Batches are drawn only a little ahead of the results. Close the iterator to stop the work.
        """
        devices, stop = self.backend.devices, threading.Event()
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for device in devices:
            idle.put(Worker(self.kernels, self.criteria, device, stop, on_finished))

        def work(starts: np.ndarray, thetas: np.ndarray) -> Result:
            worker = idle.get()
            try:
                return worker.classify(starts, thetas)
            finally:
                idle.put(worker)

        running: deque[list[Future[Result]]] = deque()
        with ThreadPoolExecutor(len(devices), thread_name_prefix="jaxpop") as threads:
            try:
                for done, (starts, thetas) in enumerate(batches):
                    # The last batches are dealt out to all threads, so that they end together.
                    shares = math.ceil(len(devices) / (count - done))
                    shares = min(shares, math.ceil(len(starts) / self.backend.tile))
                    dealt = ((starts[k::shares], thetas[k::shares]) for k in range(shares))
                    running.append([threads.submit(work, *share) for share in dealt])
                    if len(running) > 2 * len(devices):
                        yield _collected(running.popleft())
                while running:
                    yield _collected(running.popleft())
            finally:
                stop.set()
                threads.shutdown(cancel_futures=True)


def _collected(shares: list[Future[Result]]) -> Result:
    def interleaved(*parts: np.ndarray) -> Any:
        whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
        for k, part in enumerate(parts):
            whole[k :: len(parts)] = part
        return whole

    results = [share.result() for share in shares]
    return results[0] if len(results) == 1 else jax.tree.map(interleaved, *results)
