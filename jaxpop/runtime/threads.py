"""Threads that one Ctrl-C ends, even within a loop that never would.

Python hears Ctrl-C only in its main thread, and only between calls. So long calls run in other
threads, and the main thread tells those to stop.
"""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")
#: Seconds between two looks at whether to stop waiting.
_INTERVAL = 0.05
_own = threading.local()
_lock = threading.RLock()


class Stopped(Exception):
    """The run was cancelled."""


class Stop(threading.Event):
    """A request to stop. It is also made when the thread that created it is asked to stop."""

    def __init__(self) -> None:
        super().__init__()
        #: The same as one byte, which our machine code reads in its loops.
        self.flag = np.zeros(1, np.uint8)
        self._inner: weakref.WeakSet[Stop] = weakref.WeakSet()
        with _lock:
            if (outer := current_stop()) is not None:
                outer._inner.add(self)
                if outer.is_set():
                    self.set()

    def set(self) -> None:
        with _lock:
            super().set()
            self.flag[0] = 1
            for inner in self._inner:
                inner.set()


class Threads(ThreadPoolExecutor):
    """A pool that stops its work when it is closed."""

    def __init__(self, count: int) -> None:
        self.stop = Stop()
        super().__init__(count, "jaxpop", initializer=_obey, initargs=(self.stop,))

    def close(self) -> None:
        self.stop.set()
        # A thread that is compiling cannot be stopped, and Ctrl-C must not wait for it.
        self.shutdown(wait=False, cancel_futures=True)

    def __exit__(self, *_: object) -> None:
        self.close()


def current_stop() -> Stop | None:
    """Return the request that this thread obeys, if it is one of ours."""
    return getattr(_own, "stop", None)


def check_stop() -> None:
    if (stop := current_stop()) is not None and stop.is_set():
        raise Stopped


def stoppable(kernel: Callable[..., None]) -> Callable[..., None]:
    """Make one of our kernels return, and raise `Stopped`, once its thread is asked to stop."""

    def run(*arguments: Any) -> None:
        stop = current_stop()
        kernel(*arguments, stop=None if stop is None else stop.flag)
        check_stop()

    return run


def interruptible(function: Callable[..., Result], may_hang: bool = True) -> Callable[..., Result]:
    """Make a compiled function run in a thread of its own, which its caller can leave behind.

    Nothing stops XLA within a call. The thread is a daemon, so the process can still exit.
    """

    def run(*arguments: Any) -> Result:
        stop, outcome = Stop(), Future[Result]()
        is_double, device = jax.enable_x64.value, jax.default_device.value

        def work() -> None:
            _obey(stop)
            try:
                with jax.enable_x64(is_double), jax.default_device(device):
                    # `block_until_ready` would take the GIL now and then, and so abort an exit.
                    outcome.set_result(jax.tree.map(np.asarray, function(*arguments)))
            except BaseException as error:
                outcome.set_exception(error)

        try:
            threading.Thread(target=work, name="jaxpop", daemon=True).start()
            while wait([outcome], _INTERVAL).not_done:
                check_stop()
            return outcome.result()
        finally:
            stop.set()

    return run if may_hang else function


def _obey(stop: Stop) -> None:
    _own.stop = stop
