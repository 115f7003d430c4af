"""A computation's compiled code: made once for each device, and shared by all who run it."""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpop.runtime.backend import Backend
from jaxpop.runtime.computation import Computation
from jaxpop.runtime.device.faults import Faults
from jaxpop.runtime.device.protocol import Device
from jaxpop.runtime.rows import Columns, RowFormat
from jaxpop.runtime.threads import Stopped

Compiled = TypeVar("Compiled")
SomeKernels = TypeVar("SomeKernels", bound="Kernels")
#: Stages whose code stays in memory: those of about fifty classifiers.
_MOST_KEPT = 600
_recent: OrderedDict[Hashable, "Kernels"] = OrderedDict()
_recent_lock = threading.RLock()


class RunContext(NamedTuple):
    """One thread's part in a run."""

    settings: Sequence[float]
    device: "jax.Device | Device"
    stop: threading.Event
    on_finished: Callable[[int], object]
    faults: Faults

    def check(self) -> None:
        if self.stop.is_set():
            raise Stopped


class Kernels(ABC, Generic[Compiled]):
    """A kernel for each stage. The count of rows, their length and the settings are arguments."""

    def __init__(self, computation: Computation, backend: Backend) -> None:
        self.computation, self.backend = computation, backend
        with backend.arithmetic():
            self.format = RowFormat(computation)
        self._compiled: dict[Hashable, Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def results(self, given: object, length: int, context: RunContext) -> Any:
        """Return the computation's result for rows that are given this."""
        columns = self.format.starting(given, length, self.backend.precision)
        with self.backend.arithmetic():
            return self.format.found(self.finished(columns, context))

    @abstractmethod
    def finished(self, columns: Columns, context: RunContext) -> np.ndarray:
        """Run rows that start with these columns until each is done, and return the wanted ones."""

    @abstractmethod
    def _built(self, stage: int, device: "jax.Device | Device") -> Compiled: ...

    def compiled(self, stage: int, device: "jax.Device | Device") -> Compiled:
        with self._locks.setdefault((stage, device), threading.Lock()):
            if (stage, device) not in self._compiled:
                with self.backend.arithmetic():
                    self._compiled[stage, device] = self._built(stage, device)
        return self._compiled[stage, device]

    def prepare(self, stage: int, device: "jax.Device | Device" = None) -> None:
        """Begin to compile it in another thread, unless that has been begun."""

        def compile_it() -> None:
            # A fault is raised again when the stage is needed.
            with contextlib.suppress(Exception):
                self.compiled(stage, device)

        if (stage, device) not in self._locks:
            threading.Thread(target=compile_it).start()

    def _key(self, stage: int, *more: Hashable) -> Hashable:
        identity = _identity(self.computation, self.backend)
        return identity and (int(stage), *more, *identity)


def kernels_for(kind: type[SomeKernels], computation: Computation, backend: Backend) -> SomeKernels:
    """Return the kernels that an equal computation has used, or new ones."""
    if (identity := _identity(computation, backend)) is None:
        return kind(computation, backend)
    with _recent_lock:
        kernels = _recent.pop(identity, None)
        if not isinstance(kernels, kind):
            kernels = kind(computation, backend)
            while sum(len(each.computation.stages) for each in _recent.values()) > _MOST_KEPT:
                _recent.popitem(last=False)
        # The earlier one may no longer be able to trace a stage: its functions may have changed.
        kernels.computation = computation
        _recent[identity] = kernels
    return kernels


def _identity(computation: Computation, backend: Backend) -> tuple[Hashable, ...] | None:
    """Return all that the kernels depend on; None if that cannot be known."""
    if computation.workload.is_opaque:
        return None
    where = backend.scheme, backend.platform, backend.tile, backend.precision
    return computation.key, computation.workload.key, *where
