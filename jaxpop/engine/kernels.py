"""A model's compiled code: made once for each device, and shared by all who run that model."""

import dataclasses
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend import core

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.record import Orbit, Task, blank_orbit
from jaxpop.engine.backend import Backend
from jaxpop.engine.cache import cached
from jaxpop.engine.rows import RowFormat
from jaxpop.systems.flat import FlatSystem

#: A kernel is told a count of rows, the round's length, and the criteria.
HEADER = 2 + len(dataclasses.fields(Criteria))
_MOST_MODELS = 32
_recent: OrderedDict[Hashable, "Kernels"] = OrderedDict()
_recent_lock = threading.Lock()


class Stopped(Exception):
    """The run was cancelled."""


class RunContext(NamedTuple):
    """One thread's part in a run."""

    criteria: Criteria
    device: jax.Device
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
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    @abstractmethod
    def finish(self, rows: np.ndarray, context: RunContext) -> None:
        """Run the rows, in place, until each is done. They all start at one stage."""

    @abstractmethod
    def _built(self, part: Any, device: jax.Device) -> Callable[..., Any]:
        """The kernel of some part of the classifier."""

    def compiled(self, part: Any, device: jax.Device) -> Callable[..., Any]:
        with self._locks.setdefault((part, device), threading.Lock()):
            if (part, device) not in self._compiled:
                self._compiled[part, device] = self._built(part, device)
        return self._compiled[part, device]

    def program(self, one_orbit: Callable[[Task, Orbit], Orbit]) -> core.ClosedJaxpr:
        """The jaxpr of a stage, from a header and an orbit's fields to its next fields."""
        forms = np.zeros(HEADER), blank_orbit(self.system)
        return jax.make_jaxpr(lambda header, orbit: one_orbit(self.task(header), orbit))(*forms)

    def _key(self, *part: Hashable) -> Hashable:
        identity = _identity(self.system, self.backend)
        return identity and (*part, *identity)

    def _by_xla(
        self, part: Any, device: jax.Device, trace: Callable[[], Any]
    ) -> Callable[..., Any]:
        def unpack(packed: Any) -> Any:
            code, inputs, outputs = packed
            # JAX looks up LAPACK's routines only when it lowers a call to one.
            jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            return deserialize_and_load(code, inputs, outputs, device.client, [device])

        key = self._key(part, device.id, device.device_kind, device.client.platform_version)
        options = self.backend.compiler_options
        return cached(key, lambda: trace().lower().compile(options), serialize, unpack)

    def task(self, header: jax.Array) -> Task:
        _, length, *criteria = header
        return Task(self.system.linearised(), Criteria._unchecked(criteria), length.astype(int))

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


def _identity(system: FlatSystem, backend: Backend) -> tuple[Hashable, ...] | None:
    """All that a model's kernels depend on; None if its fingerprint does not say all."""
    if system.is_opaque:
        return None
    return system.fingerprint, *(v for name, v in vars(backend).items() if name != "devices")
