"""The ways to run a computation: on which devices, by what code, and in how large a batch."""

import enum
import functools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpop.compiler.arrays import MOST_UNROLLED
from jaxpop.compiler.native import host
from jaxpop.placement import MISSING, local_devices, on_host
from jaxpop.runtime.computation import Computation, Workload
from jaxpop.runtime.coverage import MOST_IN_LANES
from jaxpop.runtime.device.protocol import THREADS_PER_GPU, Device
from jaxpop.runtime.device.table import most_rows
from jaxpop.runtime.rows import RowFormat

GPU_OPTIONS: dict[str, str | int] = {
    # Outside a CUDA graph, XLA copies a loop's condition to the host at every turn.
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}

#: Independent vectors in flight. One alone would wait for each operation's result.
VECTORS = 4
#: Along the entries of a middling state, a map's year waits for its own sums. A few orbits side by
#: side do not, and up to this size they fit in the first cache.
NARROW_TILE, MOST_IN_NARROW_TILE = 8, 48
_MOST_ROWS = 2**14
#: XLA's lanes on a GPU. A wider tile would only be emptier.
_WIDEST_TILE = 2**15
#: A batch fills a GPU this many times, so that the few orbits in late rounds still fill it once.
_TILES = 8
#: For a device that does not say what it has.
_GPU_MEMORY = 2**32
#: A smaller queue would be a small part of a device's work, and most of its time.
_LEAST_ON_A_GPU, _LEAST_ON_A_CPU = 128, 32
#: A device's batch: the most rows, and the operations in a year of them all.
_MOST_ON_A_DEVICE, _BATCH_OPERATIONS = 2**20, 2**27


class Scheme(enum.Enum):
    #: The host chooses the rows for each stage, which runs as machine code of our own.
    NATIVE = "native"
    #: The same, with `jax.vmap` of each stage compiled by XLA.
    XLA = "xla"
    #: Rows stay on a device, where each stage is a kernel with a thread for each row.
    DEVICE = "device"


@dataclass(frozen=True)
class Backend:
    #: One entry for each thread that dispatches work.
    devices: tuple["jax.Device | Device", ...]
    #: Lanes that step together; on a device, the least queue that it runs. It does not depend on
    #: the points, so that a point's arithmetic is the same in every run.
    tile: int
    #: Rows on a device at once.
    capacity: int
    #: Where JAX itself works.
    platform: str
    scheme: Scheme
    precision: str
    #: What to tell the user, if this is not the scheme that they would expect.
    notice: str | None = None

    @property
    def is_cpu(self) -> bool:
        """Whether each thread does its own work, and waits for no device."""
        return self.platform == "cpu" and self.scheme is not Scheme.DEVICE

    @property
    def processors(self) -> int:
        """Cores or devices: the shares in which a batch finishes soonest."""
        return len(self.devices) if self.is_cpu else len(set(self.devices))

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
        if self.scheme is Scheme.DEVICE:
            return self.devices[0].facts.host
        return "llvm" if self.scheme is Scheme.NATIVE else "xla"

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
            if self.platform == "cpu":
                stack.enter_context(on_host())
            yield

    def describe(self) -> str:
        count, threads = len(set(self.devices)), len(self.devices)
        if self.scheme is Scheme.DEVICE:
            names = Counter(device.facts.name for device in dict.fromkeys(self.devices))
            parts = [f"{number} × {name}" for name, number in names.items()]
        elif self.is_cpu:
            parts = ["cpu" if count == 1 else f"{count} × cpu"]
            parts.append(f"{threads} thread{'s' * (threads > 1)}")
        else:
            gpu: jax.Device = self.devices[0]
            parts = [f"{count} × {gpu.device_kind}"]
        if self.scheme is not Scheme.NATIVE:
            parts.append({"cuda": "CUDA", "opencl": "OpenCL", "xla": "XLA"}[self.kernel])
        return ", ".join(parts + [self.precision] * (self.precision != "float64"))


def native_backend(workload: Workload, precision: str) -> Backend:
    tile = 1 if workload.size > MOST_IN_LANES else VECTORS * host().doubles
    return Backend(_cores(), tile, _MOST_ROWS, "cpu", Scheme.NATIVE, precision)


def xla_backend(workload: Workload, precision: str, gpus: Sequence[jax.Device] = ()) -> Backend:
    if not gpus:
        # XLA would hand a wide tile to its own threads, where a callback loses float64.
        tile = 1 if workload.calls_python else min(64, power_of_two(512 // workload.size))
        return Backend(_cores(), tile, tile, "cpu", Scheme.XLA, precision)
    memory = min((gpu.memory_stats() or {}).get("bytes_limit", _GPU_MEMORY) for gpu in gpus)
    # A lane may hold a Jacobian or a Krylov basis, through every stage of an ODE solver.
    lane = (
        64 * (min(workload.size, MOST_IN_LANES) + 4) * workload.size * np.dtype(precision).itemsize
    )
    # The entries of a large state are threads too.
    widest = _WIDEST_TILE // max(1, workload.size // MOST_UNROLLED)
    tile = power_of_two(min(memory // (2 * THREADS_PER_GPU * lane), widest))
    return Backend(tuple(gpus) * THREADS_PER_GPU, tile, _TILES * tile, "gpu", Scheme.XLA, precision)


def device_backend(computation: Computation, precision: str, devices: Sequence[Device]) -> Backend:
    facts = [device.facts for device in devices]
    row_bytes = RowFormat(computation).width * np.dtype(precision).itemsize
    busy = _TILES * max(each.threads for each in facts)
    useful = min(
        max(_BATCH_OPERATIONS // computation.workload.cost, busy, _LEAST_ON_A_GPU),
        _MOST_ON_A_DEVICE,
    )
    capacity = min(useful, *(most_rows(each, row_bytes) for each in facts))
    least = _LEAST_ON_A_GPU if facts[0].is_gpu else _LEAST_ON_A_CPU
    threads = tuple(devices) * THREADS_PER_GPU
    return Backend(threads, least, capacity, "cpu", Scheme.DEVICE, precision)


def _cores() -> tuple[jax.Device, ...]:
    if not (cpus := local_devices("cpu")):
        raise ValueError(MISSING["cpu"])
    return tuple(cpus[k % len(cpus)] for k in range(max(usable_cores(), len(cpus))))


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
