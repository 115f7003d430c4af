"""A model's compiled code: made once for each device, and shared by all who run that model."""

import dataclasses
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.record import Task
from jaxpop.engine.backend import Backend
from jaxpop.engine.cache import cached
from jaxpop.engine.rows import RowFormat
from jaxpop.systems.flat import FlatSystem

#: A kernel is told a count of rows, the round's length, and the criteria.
HEADER = 2 + len(dataclasses.fields(Criteria))
_MOST_MODELS = 32
_recent: OrderedDict[Any, "Kernels"] = OrderedDict()
_recent_lock = threading.Lock()


class Stopped(Exception):
    """The run was cancelled."""


class Shift(NamedTuple):
    """One thread's part in a run."""

    criteria: Criteria
    device: Any
    stop: threading.Event
    on_finished: Callable[[int], object]

    def check(self) -> None:
        if self.stop.is_set():
            raise Stopped


class Kernels(ABC):
    """Shapes are fixed, and the count of rows and every budget are arguments."""

    def __init__(self, system: FlatSystem, backend: Backend) -> None:
        self.system, self.backend = system, backend
        self.format = RowFormat(system)
        self._compiled: dict[tuple[Any, Any], Callable[..., Any]] = {}
        self._locks: dict[Any, threading.Lock] = {}

    @abstractmethod
    def finish(self, rows: np.ndarray, shift: Shift) -> None:
        """Run the rows, in place, until each is done. They all start at one stage."""

    @abstractmethod
    def traced(self, part: Any, device: Any) -> Any:
        """The kernel of some part of the classifier, as `jax.jit` traces it."""

    def compiled(self, part: Any, device: Any) -> Callable[..., Any]:
        def compile_it() -> Any:
            return self._compile(self.traced(part, device).lower(), device)

        with self._locks.setdefault((part, device), threading.Lock()):
            if (part, device) not in self._compiled:
                key = _identity(self.system, self.backend)
                kernel = compile_it() if key is None else cached((part, *key), device, compile_it)
                self._compiled[part, device] = kernel
        return self._compiled[part, device]

    def _compile(self, lowered: Any, device: Any) -> Any:
        return lowered.compile(self.backend.compiler_options)

    def task(self, shared: Any) -> Task:
        """What a stage needs, from the entries of a header after the first."""
        return Task(self.system, Criteria._unchecked(shared[1:]), shared[0].astype(int))

    def rows_within(self, work: float, length: int) -> int:
        """How many rows to run at once, in whole tiles, for about `work` operations."""
        tile = self.backend.tile
        tiles = work / (tile * max(length, 1) * self.system.cost)
        return int(np.clip(tile * int(tiles), tile, self.backend.capacity))


def kernels_for(kind: type[Kernels], system: FlatSystem, backend: Backend) -> Kernels:
    """Models that compute the same thing share their kernels."""
    if (key := _identity(system, backend)) is None:
        return kind(system, backend)
    with _recent_lock:
        kernels = _recent.pop(key, None) or kind(system, backend)
        # A function may read globals that have changed since; this one is known to match the key.
        kernels.system = system
        _recent[key] = kernels
        if len(_recent) > _MOST_MODELS:
            _recent.popitem(last=False)
    return kernels


def _identity(system: FlatSystem, backend: Backend) -> tuple[Any, ...] | None:
    """All that a model's kernels depend on; None if its fingerprint does not say all."""
    if system.calls_python:
        return None
    return system.fingerprint, *(v for name, v in vars(backend).items() if name != "devices")
