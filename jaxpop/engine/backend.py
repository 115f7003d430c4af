"""The engine's back-end choices: which devices, and how large a tile."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpop.engine.lanes.values import MOST_CELLS
from jaxpop.engine.vector_math import REPLACEMENTS
from jaxpop.systems.flat import FlatSystem

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
}


@dataclass(frozen=True)
class Backend:
    #: One entry for each thread that dispatches work.
    devices: tuple[Any, ...]
    #: Lanes that step together. It depends on the model alone, so that a point's arithmetic is
    #: the same in every run.
    tile: int
    #: Rows sent to a device at once.
    capacity: int

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def replacements(self) -> Mapping[str, Callable[..., Any]]:
        return REPLACEMENTS if self.is_cpu else {}

    @property
    def compiler_options(self) -> dict[str, Any]:
        return _accepted_cpu_options(self.devices[0]) if self.is_cpu else {}

    def describe(self) -> str:
        if self.is_cpu:
            return f"cpu, {len(self.devices)} thread{'s' * (len(self.devices) > 1)}"
        return f"{len(set(self.devices))} × {self.devices[0].device_kind}"


def choose_backend(system: FlatSystem) -> Backend:
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        tile = _power_of_two(2**17 // system.size)
        # A second thread gathers the next rows while the device is busy.
        return Backend(tuple(devices) * 2, tile, tile)
    # Below 64 lanes LLVM unrolls instead of vectorising. A large state is its own vector.
    tile = 64 if system.size <= MOST_CELLS else min(64, _power_of_two(2048 // system.size))
    threads = max(usable_cores(), len(devices))
    return Backend(tuple(devices[k % len(devices)] for k in range(threads)), tile, 32 * tile)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _power_of_two(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)


@functools.cache
def _accepted_cpu_options(device: Any) -> dict[str, Any]:
    """Compiler options come and go between releases of JAX, so each is tried."""
    probe = jax.jit(lambda x: x).lower(jax.device_put(np.float32(0), device))
    accepted = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted
