"""The host for NVIDIA's cards. It needs their driver, and no CUDA toolkit."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

import numpy as np
from cuda import core
from cuda.bindings import driver, nvrtc

from jaxpop.runtime.device.protocol import BLOCK, DeviceError, Facts, driver_errors

NVIDIA = 0x10DE
#: A multiprocessor holds this many threads of 128 registers.
_THREADS_PER_UNIT = 512
#: Tables lie in ordinary memory, so this only keeps the text within what NVRTC compiles soon.
_TABLE_BYTES = 2**22


def openers() -> list[Callable[[], "CudaDevice"]]:
    # The driver counts the cards, since NVML would ignore CUDA_VISIBLE_DEVICES.
    if (status := driver.cuInit(0)[0]) == driver.CUresult.CUDA_ERROR_NO_DEVICE:
        return []
    _check(status)
    status, count = driver.cuDeviceGetCount()
    _check(status)
    return [functools.partial(CudaDevice, ordinal) for ordinal in range(count)]


def _check(status: driver.CUresult) -> None:
    if status != driver.CUresult.CUDA_SUCCESS:
        raise DeviceError(status.name)


def cubin(text: str, architecture: str, log: TextIO | None = None) -> bytes:
    """Machine code for such as "sm_80". The log gets the assembler's count of registers."""
    options = core.ProgramOptions(arch=architecture, std="c++17", fma=False, ptxas_options="-v")
    return bytes(core.Program(text, "c++", options).compile("cubin", logs=log).code)


class CudaDevice:
    def __init__(self, ordinal: int) -> None:
        self._device = device = core.Device(ordinal)
        self.lock = threading.Lock()
        self._architecture = f"sm_{device.arch}"
        with self._current():
            self._stream = device.create_stream()
            status, free, _ = driver.cuMemGetInfo()
        _check(status)
        self.facts = Facts(
            host="cuda",
            name=device.name,
            vendor=NVIDIA,
            driver="CUDA",
            target="{}; NVRTC {}.{}".format(self._architecture, *nvrtc.nvrtcVersion()[1:]),
            is_gpu=True,
            is_integrated=bool(device.properties.integrated),
            has_float64=True,
            memory=free,
            largest_allocation=free,
            table_bytes=_TABLE_BYTES,
            threads=device.properties.multiprocessor_count * _THREADS_PER_UNIT,
        )

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The thread's own context is put back, since other libraries take it for their device."""
        with driver_errors():
            before = driver.cuCtxGetCurrent()[1]
            self._device.set_current()
            try:
                yield
            finally:
                driver.cuCtxSetCurrent(before)

    @driver_errors()
    def compiled(self, text: str) -> bytes:
        return cubin(text, self._architecture)

    @driver_errors()
    def loaded(self, binary: bytes) -> core.ObjectCode:
        return core.ObjectCode.from_cubin(binary)

    def kernel(self, module: core.ObjectCode, name: str) -> core.Kernel:
        with self._current():
            return module.get_kernel(name)

    def allocated(self, size: int) -> core.Buffer:
        with self._current():
            return self._device.allocate(size, stream=self._stream)

    def free(self, memory: core.Buffer) -> None:
        with self._current():
            memory.close(self._stream)

    def write(self, memory: core.Buffer, array: np.ndarray) -> None:
        self._copy(int(memory.handle), array.ctypes.data, array.nbytes)

    def read(self, memory: core.Buffer, array: np.ndarray) -> None:
        self._copy(array.ctypes.data, int(memory.handle), array.nbytes)

    def _copy(self, to: int, source: int, size: int) -> None:
        with self._current():
            target, origin = (core.Buffer.from_handle(address, size) for address in (to, source))
            target.copy_from(origin, stream=self._stream)
            self._stream.sync()

    def launch(self, kernel: core.Kernel, blocks: int, *arguments: core.Buffer | np.int32) -> None:
        with self._current():
            core.launch(self._stream, core.LaunchConfig(blocks, block=BLOCK), kernel, *arguments)
