"""A model's stages on a device: a kernel for each, and a thread for each orbit."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxpop.analyses.attractor.record import Stage
from jaxpop.compiler.c.source import Source, threadwise
from jaxpop.compiler.lowering import Unsupported
from jaxpop.compiler.native import host
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.backend import Backend, native_backend
from jaxpop.runtime.coverage import unsuited
from jaxpop.runtime.device.binaries import Advance, loaded_advance
from jaxpop.runtime.device.faults import failure, refusal
from jaxpop.runtime.device.pace import Pace
from jaxpop.runtime.device.protocol import Device, DeviceError
from jaxpop.runtime.device.table import most_rows
from jaxpop.runtime.device_run import DeviceRun
from jaxpop.runtime.kernels import HEADER_LENGTH, Kernels, RunContext, kernels_for
from jaxpop.runtime.staged import NativeKernels


def stage_source(cpu: NativeKernels, stage: Stage) -> Source:
    """The text that does on a device just what that kernel does on this CPU."""
    # Threads need not share the length of their round.
    own = {HEADER_LENGTH: cpu.format.columns("length").start}
    return threadwise(cpu.program(stage), host().fuses, own)


class DeviceKernels(Kernels[Advance]):
    """The CPU gives the same bits, so it checks the device, and takes over whatever is left."""

    def __init__(self, system: FlatSystem, backend: Backend) -> None:
        super().__init__(system, backend)
        self._cpu = kernels_for(NativeKernels, system, native_backend(system, backend.precision))
        self._paces: dict[Device, Pace] = {}

    @property
    def cpu(self) -> NativeKernels:
        self._cpu.system = self.system
        return self._cpu

    def _built(self, stage: Stage, device: Device) -> Advance:
        def render() -> Source:
            source = stage_source(self.cpu, stage)
            # The device's compiler works without the GIL, so the CPU's kernel is made meanwhile.
            self.cpu.prepare(stage)
            return source

        return loaded_advance(device, self._key(stage), render)

    def finished(
        self, given: Mapping[str, np.ndarray], wanted: Sequence[str], context: RunContext
    ) -> list[np.ndarray]:
        device, count = context.device, len(given["state"])
        if count >= self.backend.tile and device not in context.faults:
            row_bytes = self.format.width * np.dtype(self.backend.precision).itemsize
            most = most_rows(device.facts, row_bytes)
            parts = [{n: v[k : k + most] for n, v in given.items()} for k in range(0, count, most)]
            pace = self._paces.setdefault(device, Pace(device.facts))
            run = DeviceRun(self.cpu, self.compiled, pace, self.backend.tile, context, wanted)
            try:
                results = list(map(run.finished, parts))
                return results[0] if len(parts) == 1 else list(map(np.concatenate, zip(*results)))
            except Unsupported as error:
                context.faults.add(device, unsuited(self.system, device.facts, error))
            except DeviceError as error:
                if context.faults.are_errors:
                    raise refusal(failure(device, str(error))) from error
                context.faults.add(device, failure(device, str(error)))
            # Nothing that it computed for this batch is kept.
            context.on_finished(-run.done)
        rows = self.format.filled(given, self.backend.precision)
        self.cpu.finish_on_every_core(rows, context)
        return self.format.extracted(rows, wanted)
