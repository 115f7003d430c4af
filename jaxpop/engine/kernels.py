"""Each stage of the classifier, compiled once for a model and a device."""

import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.record import Orbit, Stage, Task
from jaxpop.attractor.stages import STAGES
from jaxpop.engine.backend import Backend
from jaxpop.engine.cache import cached
from jaxpop.engine.lanes import Lanes
from jaxpop.engine.lanes.sharing import marked_call
from jaxpop.engine.rows import RowFormat
from jaxpop.systems.flat import FlatSystem

_HEADER = 2 + len(dataclasses.fields(Criteria))
_MOST_MODELS = 32
_recent: OrderedDict[Any, "Kernels"] = OrderedDict()
_recent_lock = threading.Lock()


class Kernels:
    """Shapes are fixed, and the count of rows and every budget are arguments."""

    def __init__(self, system: FlatSystem, backend: Backend) -> None:
        self.system, self.backend = system, backend
        self.format = RowFormat(system)
        self._length = _HEADER + backend.capacity * self.format.width
        self._compiled: dict[tuple[Stage, Any], Callable[..., Any]] = {}
        self._locks = {stage: threading.Lock() for stage in STAGES}

    def message(self, length: int, criteria: Criteria) -> tuple[np.ndarray, np.ndarray]:
        """A kernel's one argument, and a view of its rows. Entry 0 is the count of rows in use."""
        message = np.empty(self._length)
        message[1:_HEADER] = (length, *vars(criteria).values())
        return message, self.rows_of(message)

    def rows_of(self, message: Any) -> Any:
        return message[_HEADER:].reshape(self.backend.capacity, self.format.width)

    def compiled(self, stage: Stage, device: Any) -> Callable[..., Any]:
        """A function from a message to its rows after the stage."""
        with self._locks[stage]:
            if (stage, device) not in self._compiled:
                self._compiled[stage, device] = cached(
                    lambda: (stage, *_identity(self.system, self.backend)),
                    device,
                    lambda: self._compile(stage, device),
                )
        return self._compiled[stage, device]

    def _compile(self, stage: Stage, device: Any) -> Any:
        return self.traced(stage, device).lower().compile(self.backend.compiler_options)

    def traced(self, stage: Stage, device: Any) -> Any:
        lanes = Lanes(self.backend.tile, self.backend.replacements, fuse=self.backend.is_cpu)

        def kernel(message: jax.Array) -> jax.Array:
            call = jax.make_jaxpr(jax.jit(lambda m: self._all_tiles(stage, lanes, m)))(message)
            # XLA then emits the whole stage as one function, with no runtime between the
            # operations of a year. That doubles the speed, but the function may call no library
            # and have no unused argument, which is why all inputs travel in one array.
            marks = {"xla_cpu_small_call": "true", "inlineable": "false"} if lanes.is_plain else {}
            return marked_call(call, message, **marks)

        place = jax.sharding.SingleDeviceSharding(device)
        return jax.jit(kernel).trace(jax.ShapeDtypeStruct((self._length,), float, sharding=place))

    def _all_tiles(self, stage: Stage, lanes: Lanes, message: jax.Array) -> jax.Array:
        size, header = self.backend.tile, message[:_HEADER]

        def one_orbit(orbit: Orbit, shared: Any) -> Orbit:
            task = Task(self.system, Criteria._unchecked(shared[1:]), shared[0].astype(int))
            return STAGES[stage](task, orbit)

        def one_tile(k: Any, rows: jax.Array) -> jax.Array:
            orbits = self.format.unpack(lax.dynamic_slice_in_dim(rows, k * size, size))
            tile = self.format.pack(lanes.map(one_orbit, orbits, list(header[1:])))
            return lax.dynamic_update_slice_in_dim(rows, tile, k * size, 0)

        tiles = (header[0].astype(int) + size - 1) // size
        return lax.fori_loop(0, tiles, one_tile, self.rows_of(message))


def kernels_for(system: FlatSystem, backend: Backend) -> Kernels:
    """Models that compute the same thing share their kernels."""
    key = _identity(system, backend)
    with _recent_lock:
        kernels = _recent.pop(key, None) or Kernels(system, backend)
        # A function may read globals that have changed since; this one is known to match the key.
        kernels.system = system
        _recent[key] = kernels
        if len(_recent) > _MOST_MODELS:
            _recent.popitem(last=False)
    return kernels


def _identity(system: FlatSystem, backend: Backend) -> tuple[Any, ...]:
    """All that a model's kernels depend on."""
    return system.fingerprint, backend.devices[0].platform, backend.tile, backend.capacity
