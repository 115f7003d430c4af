"""The host for any maker's GPU, and for CPU drivers such as PoCL."""

import functools
import mmap
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyopencl as cl

from jaxpop.runtime.device.protocol import BLOCK, Facts, NoDriver, driver_errors

_THREADS_PER_UNIT = 512


def openers() -> list[Callable[[], "OpenCLDevice"]]:
    # PoCL's vectoriser makes code on which LLVM 15 crashes for AVX-512. It has no build option to
    # turn that off, and other drivers ignore this variable.
    os.environ.setdefault("POCL_WORK_GROUP_METHOD", "loops")
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        raise NoDriver("no OpenCL driver is installed; install the card's, or PoCL") from None
    found = []
    for platform in platforms:
        # A driver may be installed with no card for it.
        try:
            found += platform.get_devices()
        except cl.Error:
            continue
    return [functools.partial(OpenCLDevice, device) for device in found if device.available]


@dataclass
class _TypedKernel:
    function: cl.Kernel
    #: Until it is told their types, pyopencl takes 50 µs a launch to guess those of the arguments.
    is_typed: bool = False


class OpenCLDevice:
    def __init__(self, device: cl.Device) -> None:
        self._device, self.lock = device, threading.Lock()
        is_gpu = not device.type & cl.device_type.CPU
        self.facts = Facts(
            host="opencl",
            name=device.name.strip(),
            vendor=device.vendor_id,
            driver=device.platform.name,
            target=f"{device.platform.version}; {device.driver_version}; {device.name}",
            is_gpu=is_gpu,
            is_integrated=bool(device.host_unified_memory),
            has_float64="cl_khr_fp64" in device.extensions.split(),
            memory=device.global_mem_size,
            largest_allocation=device.max_mem_alloc_size,
            table_bytes=device.max_constant_buffer_size,
            threads=device.max_compute_units * (_THREADS_PER_UNIT if is_gpu else 1),
        )
        self._options = ["-w"]
        if device.single_fp_config & cl.device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT:
            self._options.append("-cl-fp32-correctly-rounded-divide-sqrt")

    @functools.cached_property
    def _queue(self) -> cl.CommandQueue:
        return cl.CommandQueue(cl.Context([self._device]))

    @driver_errors()
    def compiled(self, text: str) -> bytes:
        with self.lock:
            context = self._queue.context
        return bytes(self._built(cl.Program(context, text)).binaries[0])

    @driver_errors()
    def loaded(self, binary: bytes) -> cl.Program:
        return self._built(cl.Program(self._queue.context, [self._device], [binary]))

    def _built(self, program: cl.Program) -> cl.Program:
        # pyopencl would keep a second cache.
        return program.build(self._options, cache_dir=False)  # type: ignore[arg-type]

    @driver_errors()
    def kernel(self, module: cl.Program, name: str) -> _TypedKernel:
        return _TypedKernel(cl.Kernel(module, name))

    @driver_errors()
    def allocated(self, size: int) -> cl.Buffer:
        if self.facts.is_gpu:
            return cl.Buffer(self._queue.context, cl.mem_flags.READ_WRITE, size)
        # NumPy asks for huge pages, which are far quicker to map and to free than a CPU driver's.
        room = np.empty(size + mmap.PAGESIZE, np.uint8)
        aligned = room[-room.ctypes.data % mmap.PAGESIZE :][:size]
        return cl.Buffer(self._queue.context, cl.mem_flags.USE_HOST_PTR, hostbuf=aligned)

    @driver_errors()
    def free(self, memory: cl.Buffer) -> None:
        # The driver keeps its own memory for the kernels that are queued, but not NumPy's.
        self._queue.finish()
        memory.release()

    @driver_errors()
    def write(self, memory: cl.Buffer, array: np.ndarray) -> None:
        cl.enqueue_copy(self._queue, memory, array)

    @driver_errors()
    def read(self, memory: cl.Buffer, array: np.ndarray) -> None:
        cl.enqueue_copy(self._queue, array, memory)

    @driver_errors()
    def launch(self, kernel: _TypedKernel, blocks: int, *arguments: cl.Buffer | np.int32) -> None:
        if not kernel.is_typed:
            types = [each.dtype if isinstance(each, np.int32) else None for each in arguments]
            kernel.function.set_scalar_arg_dtypes(types)
            kernel.is_typed = True
        kernel.function(self._queue, (blocks * BLOCK,), (BLOCK,), *arguments)
