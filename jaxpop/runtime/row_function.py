"""A JAX function of a few vectors, compiled once and run on any number of NumPy rows.

It is a computation of one stage, and is compiled and cached like any other. But a caller such as
Newton's method runs it thousands of times on a few rows, so its rows join no queue.
"""

import dataclasses
import math
import threading
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from jaxpop.compiler.lowering import Unsupported
from jaxpop.placement import MISSING, local_devices
from jaxpop.runtime.backend import native_backend, xla_backend
from jaxpop.runtime.computation import DONE, NextStage, StagePlan, Workload
from jaxpop.runtime.kernels import kernels_for
from jaxpop.runtime.staged import WORK, NativeKernels, RowKernel, XlaKernels, on_every_core
from jaxpop.runtime.threads import interruptible

Vectors = Sequence[Array]

#: Numbers in the table of one call: 32 MB.
_MOST_NUMBERS = 2**22
#: A call of fewer operations gains less from threads than they take to start.
_WORTH_THREADS = 1e8
#: Rows in one call of XLA, on a CPU and on a GPU.
_CPU_TILE, _GPU_TILE = 4, 4096
#: Functions may share a traced program, whose rules for derivatives JAX works out lazily and
#: unguarded.
tracing = threading.Lock()


class RowFunction:
    """`function` takes vectors of the widths `inputs`, and returns vectors of the widths `outputs`.

    It works in float64. Functions with the same name and workload share their code.
    """

    settings: Sequence[float] = ()

    def __init__(
        self,
        name: str,
        function: Callable[..., Vectors],
        inputs: Sequence[int],
        outputs: Sequence[int],
        workload: Workload,
        is_gpu: bool = False,
    ) -> None:
        self._function, self._widths = function, (inputs, outputs)
        self.key, self.workload = (name, *inputs, *outputs), workload._replace(lock=tracing)
        # Most calls have too few rows to fill more lanes.
        self.stages = [StagePlan(name, width=1 / 2, is_queued=False)]
        self._kernels: XlaKernels | _CpuKernels
        if is_gpu:
            if not (gpus := local_devices("gpu")):
                raise ValueError(MISSING["gpu"])
            backend = dataclasses.replace(xla_backend(workload, "float64", gpus), tile=_GPU_TILE)
            self._kernels, self._device = kernels_for(XlaKernels, self, backend), gpus[0]
        else:
            backend = native_backend(workload, "float64")
            self._kernels, self._device = kernels_for(_CpuKernels, self, backend), None
        # A callback into Python keeps float64 only on the caller's thread.
        self._is_alone = is_gpu or workload.calls_python
        self._inputs, self._outputs = self._kernels.format.slices()

    def __call__(self, *inputs: np.ndarray, length: int = 0) -> list[np.ndarray]:
        """Return the outputs. The inputs' leading axes broadcast.

        `length` is about how often the function calls the workload for one row.
        """
        shape = np.broadcast_shapes(*[each.shape[:-1] for each in inputs])
        count, width = math.prod(shape), self._kernels.format.width
        if count > 1 and count * width > _MOST_NUMBERS:
            axis = int(np.argmax(shape))
            whole = (np.broadcast_to(each, (*shape, each.shape[-1])) for each in inputs)
            halves = zip(*(np.array_split(each, 2, axis) for each in whole))
            parts = [list(map(np.array, self(*half, length=length))) for half in halves]
            return [np.concatenate(pair, axis) for pair in zip(*parts)]
        table = np.zeros((*shape, width))
        for columns, each in zip(self._inputs, inputs):
            table[..., columns] = each
        if count:
            self._fill(table.reshape(count, width), length)
        return [table[..., columns] for columns in self._outputs]

    def prepare(self) -> None:
        """Begin to compile it, in another thread."""
        self._kernels.prepare(0, self._device)

    def compile(self) -> None:
        """Compile it now, unless that has been done."""
        self._kernels.compiled(0, self._device)

    def _fill(self, rows: np.ndarray, length: int) -> None:
        kernel, count = self._kernels.compiled(0, self._device), len(rows)
        work = float(length) * count * self.workload.cost
        if work < _WORTH_THREADS or self._is_alone or count <= (tile := self._kernels.tile_of(0)):
            may_hang = self.workload.has_open_loop or work > WORK
            interruptible(kernel, may_hang)(rows, np.arange(count), (length,))
        else:
            on_every_core(lambda chosen: kernel(rows, chosen, (length,)), count, tile)

    # The rest of `Computation`.

    def blank(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        inputs, outputs = self._widths
        return list(map(np.zeros, inputs)), list(map(np.zeros, outputs))

    def step(
        self, stage: int, settings: Vectors, length: Array, given: Vectors, state: Vectors
    ) -> tuple[Vectors, NextStage]:
        return self._function(*given), NextStage(DONE)

    def result(self, state: Vectors) -> Vectors:
        return state


class _CpuKernels(NativeKernels):
    """A derivative may need a primitive that its workload does not, so XLA is chosen only here."""

    def _built(self, stage: int, device: object) -> RowKernel:
        try:
            return super()._built(stage, device)
        except Unsupported:
            backend = xla_backend(self.computation.workload, "float64")
            tile = 1 if self.computation.workload.calls_python else _CPU_TILE
            kernels = XlaKernels(self.computation, dataclasses.replace(backend, tile=tile))
            return kernels.compiled(stage, backend.devices[0])
