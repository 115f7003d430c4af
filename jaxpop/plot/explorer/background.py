"""Work in the background, of which only the latest matters."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import Generic, TypeVar

from jaxpop.runtime.threads import Threads

Result = TypeVar("Result")


class BackgroundWork(Generic[Result]):
    """Results wait here for the window's thread, the only one that may draw."""

    def __init__(self) -> None:
        self._thread = Threads(1)
        self._stop = threading.Event()
        self._results: queue.SimpleQueue[Result] = queue.SimpleQueue()
        self._running: Future[None] | None = None

    def start(self, work: Callable[[threading.Event], Iterable[Result]]) -> None:
        """Drop whatever went before. `work` should end soon after its event is set."""
        self.cancel()
        stop, results = self._stop, self._results

        def run() -> None:
            for result in work(stop):
                results.put(result)
                if stop.is_set():
                    raise CancelledError

        self._running = self._thread.submit(run)

    def cancel(self) -> None:
        self._stop.set()
        if self._running is not None:
            self._running.cancel()
        self._stop, self._results, self._running = threading.Event(), queue.SimpleQueue(), None

    @property
    def is_busy(self) -> bool:
        """True until `collect` has seen the end of the work."""
        return self._running is not None

    def collect(self) -> Iterator[Result]:
        """Yield what has arrived since the last call; then raise the work's error, if any."""
        ended = self._running if self._running is not None and self._running.done() else None
        while not self._results.empty():
            yield self._results.get()
        if ended is not None:
            self._running = None
            ended.result()

    def wait(self, seconds: float) -> None:
        if self._running is not None:
            wait([self._running], seconds)

    def close(self) -> None:
        self.cancel()
        self._thread.close()
