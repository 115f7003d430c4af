"""A computation on a device: a kernel for each stage, and a thread for each row."""

import numpy as np

from jaxpop.compiler.c.source import Source, threadwise
from jaxpop.compiler.lowering import Unsupported
from jaxpop.compiler.native import host
from jaxpop.runtime.backend import Backend, native_backend
from jaxpop.runtime.computation import Computation
from jaxpop.runtime.coverage import unsuited
from jaxpop.runtime.device.binaries import Advance, loaded_advance
from jaxpop.runtime.device.faults import failure, refusal
from jaxpop.runtime.device.pace import Pace
from jaxpop.runtime.device.protocol import Device, DeviceError
from jaxpop.runtime.device.table import most_rows
from jaxpop.runtime.device_run import DeviceRun
from jaxpop.runtime.kernels import Kernels, RunContext, kernels_for
from jaxpop.runtime.rows import HEADER_LENGTH, LENGTH, Columns, row_count
from jaxpop.runtime.staged import NativeKernels


def stage_source(cpu: NativeKernels, stage: int) -> Source:
    """The text that does on a device just what that kernel does on this CPU."""
    # Threads need not share their length.
    return threadwise(cpu.program(stage), host().fuses, {HEADER_LENGTH: LENGTH})


class DeviceKernels(Kernels[Advance]):
    """The CPU gives the same bits, so it checks the device, and takes over whatever is left."""

    def __init__(self, computation: Computation, backend: Backend) -> None:
        super().__init__(computation, backend)
        on_cpu = native_backend(computation.workload, backend.precision)
        self._cpu = kernels_for(NativeKernels, computation, on_cpu)
        self._paces: dict[Device, Pace] = {}

    @property
    def cpu(self) -> NativeKernels:
        self._cpu.computation = self.computation
        return self._cpu

    def _built(self, stage: int, device: Device) -> Advance:
        def render() -> Source:
            source = stage_source(self.cpu, stage)
            # The device's compiler works without the GIL, so the CPU's kernel is made meanwhile.
            self.cpu.prepare(stage)
            return source

        return loaded_advance(device, self._key(stage), render)

    def finished(self, columns: Columns, context: RunContext) -> np.ndarray:
        device, count = context.device, row_count(columns)
        if count >= self.backend.tile and device not in context.faults:
            row_bytes = self.format.width * np.dtype(self.backend.precision).itemsize
            most = most_rows(device.facts, row_bytes)
            parts = [
                {n: v[k : k + most] for n, v in columns.items()} for k in range(0, count, most)
            ]
            pace = self._paces.setdefault(device, Pace(device.facts))
            run = DeviceRun(self.cpu, self.compiled, pace, self.backend.tile, context)
            try:
                results = list(map(run.finished, parts))
                return results[0] if len(parts) == 1 else np.concatenate(results)
            except Unsupported as error:
                context.faults.add(device, unsuited(self.computation.workload, device.facts, error))
            except DeviceError as error:
                if context.faults.are_errors:
                    raise refusal(failure(device, str(error))) from error
                context.faults.add(device, failure(device, str(error)))
            # Nothing that it computed for this batch is kept.
            context.on_finished(-run.done)
        rows = self.format.filled(columns, self.backend.precision)
        self.cpu.finish_on_every_core(rows, context)
        return self.format.extracted(rows)
