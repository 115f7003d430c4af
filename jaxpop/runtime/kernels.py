"""A model's compiled code: made once for each device, and shared by all who run that model."""

import dataclasses
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpop.analyses.attractor.record import Stage
from jaxpop.analyses.criteria import Criteria
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.backend import Backend
from jaxpop.runtime.device.faults import Faults
from jaxpop.runtime.device.protocol import Device
from jaxpop.runtime.rows import RowFormat
from jaxpop.runtime.threads import Stopped

#: A kernel is told a count of rows, the round's length, and the criteria.
HEADER, HEADER_LENGTH = 2 + len(dataclasses.fields(Criteria)), 1
Kernel = TypeVar("Kernel")
Kind = TypeVar("Kind", bound="Kernels")
_MOST_MODELS = 32
_recent: OrderedDict[Hashable, "Kernels"] = OrderedDict()
_recent_lock = threading.RLock()


class RunContext(NamedTuple):
    """One thread's part in a run."""

    criteria: Criteria
    device: "jax.Device | Device"
    stop: threading.Event
    on_finished: Callable[[int], object]
    faults: Faults

    def check(self) -> None:
        if self.stop.is_set():
            raise Stopped


class Kernels(ABC, Generic[Kernel]):
    """Shapes are fixed, and the count of rows and every budget are arguments."""

    def __init__(self, system: FlatSystem, backend: Backend) -> None:
        self.system, self.backend = system, backend
        self.format = RowFormat(system)
        self._compiled: dict[Hashable, Kernel] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    @abstractmethod
    def finished(
        self, given: Mapping[str, np.ndarray], wanted: Sequence[str], context: RunContext
    ) -> list[np.ndarray]:
        """Run orbits that start with the given fields until each is done, and return the wanted.

        Each field is an array of (orbits, columns).
        """

    @abstractmethod
    def _built(self, stage: Stage, device: "jax.Device | Device") -> Kernel: ...

    def compiled(self, stage: Stage, device: "jax.Device | Device") -> Kernel:
        with self._locks.setdefault((stage, device), threading.Lock()):
            if (stage, device) not in self._compiled:
                self._compiled[stage, device] = self._built(stage, device)
        return self._compiled[stage, device]

    def _key(self, *part: Hashable) -> Hashable:
        identity = _identity(self.system, self.backend)
        return identity and (*part, *identity)


def kernels_for(kind: type[Kind], system: FlatSystem, backend: Backend) -> Kind:
    """Models that compute the same thing share their kernels."""
    if (identity := _identity(system, backend)) is None:
        return kind(system, backend)
    with _recent_lock:
        kernels = _recent.pop(identity, None)
        kernels = kernels if isinstance(kernels, kind) else kind(system, backend)
        # An older recording may lack a trace, which its functions would no longer give.
        kernels.system = system
        _recent[identity] = kernels
        if len(_recent) > _MOST_MODELS:
            _recent.popitem(last=False)
    return kernels


def _identity(system: FlatSystem, backend: Backend) -> tuple[Hashable, ...] | None:
    """All that a model's kernels depend on; None if its `code_key` does not say all."""
    if system.is_opaque:
        return None
    return system.code_key, backend.scheme, backend.platform, backend.tile, backend.precision
