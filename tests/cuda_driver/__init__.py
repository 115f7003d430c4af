"""A stand-in for NVIDIA's driver alone. cuda.core, its bindings and NVRTC are the real ones.

A kernel runs as its CUDA text, through the host's C++ compiler. As on a card, work waits in its
stream, new memory holds rubbish, and a call needs the right context. A breach of those rules is an
error, and is listed in `breaches`. A process can install it once, before it first looks for CUDA.
"""

import ctypes
import functools
import inspect
import itertools
import re
import subprocess
import threading
from collections import Counter
from ctypes import c_int, c_size_t, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cuda.bindings.driver import CUdevice_attribute, CUresult

from jaxpop.runtime.device import cuda

HERE = Path(__file__).parent
_ERRORS = {code: ctypes.create_string_buffer(code.name.encode()) for code in CUresult}


class Card(NamedTuple):
    name: str
    architecture: int
    memory: int


class Kernel(NamedTuple):
    run: object
    is_pointer: list[bool]
    architecture: str


class Refusal(Exception):
    """The driver's answer to a call that is proper, but cannot be served."""


def _put(address, value, kind=c_void_p):
    kind.from_address(address).value = value


class Driver:
    """Each method `cu...` takes whole numbers and addresses. Card k has the context k + 1."""

    def __init__(self, folder, *cards):
        self.cards, self.breaches, self.launches = cards, [], Counter()
        #: Each allocation's card and bytes, by its address.
        self.held = {}
        self._folder, self._texts, self._libraries, self._kernels = folder, {}, {}, {}
        self._streams, self._waiting, self._handles = {}, {}, itertools.count(2**10)
        self._thread, self._lock = threading.local(), threading.RLock()

    def install(self):
        path = self._folder / "libcuda.so.1"
        flags = ["-x", "c", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
        subprocess.run(["c++", *flags, HERE / "library.c", "-o", path], check=True)
        self._look_up = ctypes.CFUNCTYPE(c_void_p, ctypes.c_char_p)(
            lambda name: ctypes.cast(self._function(name.decode()), c_void_p).value
        )
        hook = c_void_p.in_dll(ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL), "look_up")
        hook.value = ctypes.cast(self._look_up, c_void_p).value
        cubin = cuda.cubin

        def noted(text, architecture):
            self._texts[binary := cubin(text, architecture)] = text, architecture
            return binary

        cuda.cubin = noted
        return self

    @functools.cache  # noqa: B019
    def _function(self, name):
        method = getattr(self, name, None)
        parameters = inspect.signature(method).parameters.values() if method else ()

        def call(*arguments):
            try:
                assert method, "the stand-in lacks it"
                with self._lock:
                    method(*arguments)
            except Refusal as refusal:
                return refusal.args[0]
            except Exception as error:
                self.breaches.append(f"{name}: {error!r}")
                return CUresult.CUDA_ERROR_INVALID_VALUE
            return CUresult.CUDA_SUCCESS

        kinds = (c_int if each.annotation is int else c_size_t for each in parameters)
        return ctypes.CFUNCTYPE(c_int, *kinds)(call)

    @property
    def context(self):
        return getattr(self._thread, "context", 0)

    def _card(self, stream=None):
        assert self.context, "no context is current"
        assert stream is None or self._streams[stream] == self.context, "another card's stream"
        return self.context - 1

    def cuInit(self, flags: int):
        if not self.cards:
            raise Refusal(CUresult.CUDA_ERROR_NO_DEVICE)

    def cuDriverGetVersion(self, version):
        _put(version, 12090, c_int)

    def cuGetErrorName(self, code: int, name):
        _put(name, ctypes.addressof(_ERRORS[code]))

    cuGetErrorString = cuGetErrorName

    def cuDeviceGetCount(self, count):
        _put(count, len(self.cards), c_int)

    def cuDeviceGet(self, device, ordinal: int):
        _put(device, range(len(self.cards))[ordinal], c_int)

    def cuDeviceGetName(self, name, room: int, device: int):
        ctypes.memmove(name, text := self.cards[device].name.encode() + b"\0", len(text))

    def cuDeviceGetAttribute(self, value, attribute: int, device: int):
        major, minor = divmod(self.cards[device].architecture, 10)
        values = {"COMPUTE_CAPABILITY_MAJOR": major, "COMPUTE_CAPABILITY_MINOR": minor}
        values |= {"INTEGRATED": 0, "MULTIPROCESSOR_COUNT": 1, "MEMORY_POOLS_SUPPORTED": 0}
        name = CUdevice_attribute(attribute).name.removeprefix("CU_DEVICE_ATTRIBUTE_")
        _put(value, values[name], c_int)

    def cuDevicePrimaryCtxRetain(self, context, device: int):
        if not self.cards[device].memory:
            raise Refusal(CUresult.CUDA_ERROR_OUT_OF_MEMORY)
        _put(context, device + 1)

    def cuDevicePrimaryCtxRelease(self, device: int):
        pass

    def cuCtxGetCurrent(self, context):
        _put(context, self.context)

    def cuCtxSetCurrent(self, context):
        self._thread.context = context

    def cuCtxGetDevice(self, device):
        _put(device, self._card(), c_int)

    def cuCtxGetStreamPriorityRange(self, least, greatest):
        _put(least, 0, c_int)
        _put(greatest, -5, c_int)

    def cuStreamCreateWithPriority(self, stream, flags: int, priority: int):
        _put(stream, handle := next(self._handles))
        self._streams[handle], self._waiting[handle] = self._card() + 1, []

    def cuStreamDestroy(self, stream):
        self.cuStreamSynchronize(stream)
        del self._streams[stream]

    def cuStreamGetCtx(self, stream, context):
        _put(context, self._streams[stream])

    def cuStreamSynchronize(self, stream):
        while self._waiting[stream]:
            self._waiting[stream].pop(0)()

    def _free_bytes(self):
        card = self._card()
        return self.cards[card].memory - sum(len(b) for k, b in self.held.values() if k == card)

    def cuMemGetInfo(self, free, total):
        _put(free, self._free_bytes(), c_size_t)
        _put(total, self.cards[self._card()].memory, c_size_t)

    def cuMemAlloc(self, address, size):
        if size > self._free_bytes():
            raise Refusal(CUresult.CUDA_ERROR_OUT_OF_MEMORY)
        memory = np.full(2 * size, 0x7B, np.uint8)[:size]
        self.held[memory.ctypes.data] = self._card(), memory
        _put(address, memory.ctypes.data)

    def cuMemFree(self, address):
        for stream in self._streams:
            self.cuStreamSynchronize(stream)
        memory = self.held.pop(address)[1]
        assert np.all(memory.base[len(memory) :] == 0x7B), "a kernel wrote beyond its memory"

    def _check_held(self, address, card, size=0):
        assert self.held[address][0] == card, "another card's memory"
        assert size <= len(self.held[address][1]), "beyond the allocation"

    def cuMemcpyAsync(self, to, source, size, stream):
        self._check_held(to if to in self.held else source, self._card(stream), size)
        self._waiting[stream].append(lambda: ctypes.memmove(to, source, size))

    def cuLibraryLoadData(self, library, image):
        (binary,) = (b for b in self._texts if _starts_with(image, b))
        _put(library, handle := next(self._handles))
        self._libraries[handle] = self._texts[binary]

    def cuLibraryUnload(self, library):
        self._kernels = {k: v for k, v in self._kernels.items() if k[0] != library}

    def cuLibraryGetKernel(self, kernel, library, name):
        (text, architecture), name = self._libraries[library], ctypes.string_at(name).decode()
        parameters = re.search(rf"KERNEL void {name}\((.*?)\)", text, re.DOTALL)[1].split(",")
        run = getattr(self._built(text), f"run_{name}")
        _put(kernel, handle := next(self._handles))
        self._kernels[library, handle] = Kernel(run, ["*" in p for p in parameters], architecture)

    @functools.cache  # noqa: B019
    def _built(self, text):
        path = self._folder / f"{next(self._handles)}.so"
        text += "".join(f"RUNNABLE({n})\n" for n in re.findall(r"KERNEL void (\w+)", text))
        # The C library has an `advance` of its own, so names are bound within the file.
        flags = "-x c++ -std=c++17 -O1 -ffp-contract=off -w -shared -fPIC -Wl,-Bsymbolic"
        command = ["c++", *flags.split(), "-include", HERE / "threads.h", "-", "-o", path]
        subprocess.run(command, input=text, text=True, check=True)
        return ctypes.CDLL(str(path))

    def cuLaunchKernelEx(self, settings, handle, arguments, extra):
        launch = _Launch.from_address(settings)
        (kernel,) = (kernel for key, kernel in self._kernels.items() if key[1] == handle)
        card = self._card(launch.stream)
        assert kernel.architecture == f"sm_{self.cards[card].architecture}", "another card's binary"
        (blocks, *grid), (block, *rest) = launch.grid, launch.block
        assert blocks > 0 and 0 < block <= 1024 and grid == rest == [1, 1], "the launch's shape"
        # A driver copies the arguments at once.
        places = (c_void_p * len(kernel.is_pointer)).from_address(arguments)
        kinds = [c_void_p if is_pointer else c_int for is_pointer in kernel.is_pointer]
        values = [kind(kind.from_address(place).value) for kind, place in zip(kinds, places)]

        def run():
            for value in itertools.compress(values, kernel.is_pointer):
                self._check_held(value.value, card)
            kernel.run(blocks, block, (c_void_p * len(values))(*map(ctypes.addressof, values)))

        self._waiting[launch.stream].append(run)
        self.launches[card] += 1


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint * 3) for name in ("grid", "block")),
        ("shared_bytes", ctypes.c_uint),
        ("stream", c_void_p),
    )


def _starts_with(address, binary):
    """In steps, so that little is read beyond a shorter image."""
    steps = range(0, len(binary), 64)
    return all(ctypes.string_at(address + k, len(p := binary[k : k + 64])) == p for k in steps)
