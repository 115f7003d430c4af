"""What the engine asks of CUDA and of OpenCL."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

#: Threads in a block. Small blocks pack well when each thread takes many registers.
BLOCK = 64
#: A second thread prepares and finishes a batch while the device is busy with another.
THREADS_PER_GPU = 2
#: A host's own handles, which the engine only passes back to it.
Memory: TypeAlias = object
Kernel: TypeAlias = object
Module: TypeAlias = object


class DeviceError(Exception):
    """A driver is missing or has failed, or its results are wrong. The message is one line."""


class NoDriver(DeviceError):
    """There is nothing to use, which is no fault."""


class Facts(NamedTuple):
    #: The value of `kernel=` that asks for its host.
    host: str
    name: str
    #: The maker's PCI number.
    vendor: int
    driver: str
    #: The compiler and the architecture: all that a binary depends on.
    target: str
    is_gpu: bool
    #: It shares the CPU's memory.
    is_integrated: bool
    has_float64: bool
    #: Bytes: in all, in one allocation, and in a kernel's constant tables.
    memory: int
    largest_allocation: int
    table_bytes: int
    #: About how many threads keep it busy.
    threads: int


class Device(Protocol):
    """Operations run in order. Each raises `DeviceError`, and all but `compiled` need the lock."""

    facts: Facts
    lock: threading.Lock

    def __hash__(self) -> int: ...
    def compiled(self, text: str) -> bytes: ...
    def loaded(self, binary: bytes) -> Module: ...
    def kernel(self, module: Module, name: str) -> Kernel: ...
    def allocated(self, size: int) -> Memory: ...

    def free(self, memory: Memory) -> None:
        """Kernels that were launched before may still use it."""

    def write(self, memory: Memory, array: np.ndarray) -> None:
        """Copy a contiguous array to the start of the memory, and wait."""

    def read(self, memory: Memory, array: np.ndarray) -> None:
        """Fill a contiguous array from the start of the memory, and wait."""

    def launch(self, kernel: Kernel, blocks: int, *arguments: Memory | np.int32) -> None:
        """Start a kernel, without waiting."""


@contextmanager
def driver_errors() -> Iterator[None]:
    """Drivers and their bindings raise errors of many types, often with a compiler's whole log."""
    try:
        yield
    except DeviceError:
        raise
    except Exception as error:
        text = " ".join(str(error).split())
        raise DeviceError(text[:200] or type(error).__name__) from error
