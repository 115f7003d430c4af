"""Which devices run a model, in what way, and in how large a tile."""

import enum
import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpop.attractor.numerics.monodromy import DENSE_LIMIT
from jaxpop.compiler.arrays import MOST_CELLS
from jaxpop.compiler.native import host
from jaxpop.engine.choices import Choices
from jaxpop.engine.coverage import obstacle
from jaxpop.engine.rows import RowFormat
from jaxpop.systems.devices import MISSING, local_devices, on_host
from jaxpop.systems.flat import FlatSystem

GPU_OPTIONS: dict[str, str | int] = {
    # Outside a CUDA graph, XLA copies a loop's condition to the host at every turn.
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}

#: Independent vectors in flight. One alone would wait for each operation's result.
VECTORS = 4
#: A larger state is its own vector: a tile of them would not fit in the processor's cache.
MOST_IN_LANES = 32
_MOST_ROWS = 2**14
#: Orbits in one Pallas program, one to a thread.
BLOCK = 128
#: About the threads that a large card holds at once. A wider tile would only be emptier.
_WIDEST_TILE = 2**17
#: Tiles in a device's table. An eighth of the orbits can then still fill one.
_TILES = 8
#: A second thread prepares the next batch while the device is busy.
_THREADS_PER_GPU = 2
#: For a device that does not say what it has, and for the Pallas interpreter.
_GPU_MEMORY, _INTERPRETER_MEMORY = 2**32, 2**24


class Scheme(enum.Enum):
    #: The host chooses the rows for each stage, which runs as machine code of our own.
    NATIVE = "native"
    #: The same, with `jax.vmap` of each stage compiled by XLA.
    STAGED = "staged"
    #: Rows stay on the device, and a whole round is one call.
    RESIDENT = "resident"
    #: The same, with a whole round in one Pallas kernel.
    PALLAS = "pallas"


@dataclass(frozen=True)
class Backend:
    #: One entry for each thread that dispatches work.
    devices: tuple[jax.Device, ...]
    #: Lanes that step together. It does not depend on the points, so that a point's arithmetic
    #: is the same in every run.
    tile: int
    #: Rows on a device at once.
    capacity: int
    platform: str
    scheme: Scheme
    precision: str
    #: The most steps in one turn of a loop, in the resident scheme.
    steps: int = 8
    #: What to tell the user, if this is not the scheme that they would expect.
    notice: str | None = None

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def least_batch(self) -> int:
        """The points that a batch needs, if it is to keep a device busy."""
        return self.tile if self.is_cpu else self.capacity

    @property
    def full_batch(self) -> int:
        """The points that fill tiles even in the last rounds, which few of them reach."""
        return 1024 * self.tile if self.is_cpu else self.capacity

    @property
    def kernel(self) -> str:
        """The value of `kernel=` that asks for this scheme."""
        return {Scheme.NATIVE: "llvm", Scheme.PALLAS: "pallas"}.get(self.scheme, "xla")

    @property
    def compiler_options(self) -> dict[str, str | int]:
        return {} if self.is_cpu else _accepted(self.devices[0], *GPU_OPTIONS.items())

    @contextmanager
    def arithmetic(self) -> Iterator[None]:
        """A context in which this thread's JAX works in the backend's precision and platform."""
        with jax.enable_x64(self.precision == "float64"), ExitStack() as stack:
            if self.precision == "float32":
                # A GPU would multiply matrices in TF32, which has three digits.
                stack.enter_context(jax.default_matmul_precision("highest"))
            if self.is_cpu:
                stack.enter_context(on_host())
            yield

    def describe(self) -> str:
        count, threads = len(set(self.devices)), len(self.devices)
        if self.is_cpu:
            parts = ["cpu" if count == 1 else f"{count} × cpu"]
            parts.append(f"{threads} thread{'s' * (threads > 1)}")
        else:
            parts = [f"{count} × {self.devices[0].device_kind}"]
        if self.is_cpu and self.kernel == "xla":
            parts.append("XLA")
        if self.scheme is Scheme.PALLAS:
            parts.append("Pallas interpreter" if self.is_cpu else "Pallas")
        return ", ".join(parts + [self.precision] * (self.precision != "float64"))


def choose_backend(system: FlatSystem, choices: Choices) -> Backend:
    """Every GPU of this machine if it has one, and else every core."""
    if choices.device == "gpu" and choices.kernel == "llvm":
        raise ValueError('the kernel "llvm" is for CPUs; leave out the kernel or the device')
    if choices.device != "cpu" and choices.kernel != "llvm" and (gpus := local_devices("gpu")):
        memory = min((gpu.memory_stats() or {}).get("bytes_limit", _GPU_MEMORY) for gpu in gpus)
        return resident_backend(system, choices, "gpu", gpus * _THREADS_PER_GPU, memory)
    if choices.device == "gpu":
        raise ValueError(MISSING["gpu"])
    if not (cpus := local_devices("cpu")):
        raise ValueError(MISSING["cpu"])
    devices = tuple(cpus[k % len(cpus)] for k in range(max(usable_cores(), len(cpus))))
    if choices.kernel == "pallas":
        return resident_backend(system, choices, "cpu", devices, _INTERPRETER_MEMORY)
    reason = None if choices.kernel == "xla" else obstacle(system)
    if reason and choices.kernel == "llvm":
        raise ValueError(f"{reason}; rewrite that, or leave the kernel out to run on XLA")
    if reason or choices.kernel == "xla":
        notice = reason and f"{reason}, so it runs on XLA, which is many times slower"
        notice = notice and f'{notice}; rewrite that, or give kernel="xla" to accept it'
        # XLA would hand a wide tile to its own threads, where a callback loses float64.
        tile = 1 if system.calls_python else min(64, power_of_two(512 // system.size))
        return Backend(devices, tile, tile, "cpu", Scheme.STAGED, choices.precision, notice=notice)
    tile = 1 if system.size > MOST_IN_LANES else VECTORS * host().doubles
    return Backend(devices, tile, _MOST_ROWS, "cpu", Scheme.NATIVE, choices.precision)


def resident_backend(
    system: FlatSystem, choices: Choices, platform: str, devices: Sequence[jax.Device], memory: int
) -> Backend:
    """Tiles as wide as is useful, if their work fits into half of `memory` bytes."""
    share = memory // (2 * _THREADS_PER_GPU)
    lanes = share // lane_bytes(system, choices.precision)
    # The entries of a large state are threads too.
    tile = power_of_two(min(lanes, _WIDEST_TILE // max(1, system.size // MOST_CELLS)))
    scheme = Scheme.PALLAS if choices.kernel == "pallas" else Scheme.RESIDENT
    tile = max(tile, BLOCK // _TILES) if scheme is Scheme.PALLAS else tile
    return Backend(tuple(devices), tile, _TILES * tile, platform, scheme, choices.precision)


def lane_bytes(system: FlatSystem, precision: str) -> int:
    """A bound on the memory for one lane of a tile. `make gpu-check` holds XLA's plan to it."""
    table = 4 * _TILES * RowFormat(system).width
    # Newton's method holds a Jacobian or a Krylov basis, through every stage of an ODE solver.
    vectors = min(system.size, DENSE_LIMIT) + 4
    return (table + 64 * vectors * system.size) * np.dtype(precision).itemsize


def form_on(device: jax.Device, shape: tuple[int, ...], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    # JAX 0.12 deprecates the class for a function, which 0.10 lacks.
    place = getattr(jax.sharding, "make_single_device_sharding", None)
    return jax.ShapeDtypeStruct(
        shape, dtype, sharding=(place or jax.sharding.SingleDeviceSharding)(device)
    )


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def power_of_two(number: int) -> int:
    """The greatest that does not exceed `number`, or 1."""
    return 1 << max(number.bit_length() - 1, 0)


@functools.cache
def _accepted(device: jax.Device, *options: tuple[str, str | int]) -> dict[str, str | int]:
    """Compiler options come and go between releases of JAX, so each is tried."""
    probe = jax.jit(lambda x: x).lower(form_on(device, (), np.float32))
    accepted = {}
    for name, value in options:
        try:
            probe.compile({name: value})  # type: ignore[dict-item]
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted
