"""What the device path costs, in ways that can be measured with no card."""

import io
import re
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np

import jaxpop as jp
from jaxpop.attractor.record import Stage
from jaxpop.engine import backend, selection
from jaxpop.engine.backend import native_backend, usable_cores
from jaxpop.engine.device.pace import Pace, Tally
from jaxpop.engine.device.protocol import Device
from jaxpop.engine.device_kernels import stage_source
from jaxpop.engine.staged import NativeKernels
from jaxpop.scans.study import Study


class Costs(NamedTuple):
    """Seconds of one scan. `outside` is all that is in no kernel, with the `transfers`."""

    on_device: float
    on_cpu: float
    outside: float
    transfers: float
    launches: int
    longest: float
    #: Operations that ran, over those that the warps had room for.
    lanes_busy: float


class Built(NamedTuple):
    """From a model to the machine code of every stage, and the most that any of them takes."""

    seconds: float
    in_nvrtc: float
    registers: int
    spilled: int
    stack: int


def profiled(scan: Callable[[], object], device: Device) -> Costs:
    """Batches run one at a time and each launch is waited for, so nothing hides behind a kernel."""
    spent, launches = Counter[str](), list[tuple[Tally, float]]()
    launch, read, record = device.launch, device.read, Pace.record
    word, flag = device.allocated(4), np.zeros(1, np.int32)

    def launch_and_wait(*arguments: object) -> None:
        began, worked = time.perf_counter(), time.thread_time()
        launch(*arguments)
        worked = time.thread_time() - worked
        read(word, flag)
        spent["device"] += time.perf_counter() - began - worked

    def recorded(pace: Pace, tally: Tally, seconds: float) -> None:
        launches.append((tally, seconds))
        record(pace, tally, seconds)

    depth = Counter[str]()

    def timed(name: str, function: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            if depth[name]:
                return function(*arguments)
            depth[name], began = 1, time.perf_counter()
            try:
                return function(*arguments)
            finally:
                depth[name] = 0
                spent[name] += time.perf_counter() - began

        return call

    with ExitStack() as stack:
        for owner, name, stand_in in (
            (selection, "wanted_devices", lambda choices: [device]),
            (backend, "THREADS_PER_GPU", 1),
            (device, "launch", launch_and_wait),
            (Pace, "record", recorded),
            *((device, n, timed("transfers", getattr(device, n))) for n in ("read", "write")),
            *(
                (NativeKernels, n, timed("cpu", getattr(NativeKernels, n)))
                for n in ("run", "finish_on_every_core")
            ),
        ):
            stack.enter_context(mock.patch.object(owner, name, stand_in))
        timed("all", scan)()
    tallies, times = zip(*launches)
    busy = sum(each.operations for each in tallies) / sum(each.occupied for each in tallies)
    outside = spent["all"] - spent["device"] - spent["cpu"]
    return Costs(
        spent["device"], spent["cpu"], outside, spent["transfers"], len(times), max(times), busy
    )


def compiled_for(model: jp.Model, architecture: str, precision: str = "float64") -> Built:
    """As in a run, a stage is traced and written while NVRTC compiles the one before."""
    from jaxpop.engine.device.cuda import cubin

    def compile_it(text: str) -> tuple[float, str]:
        log, began = io.StringIO(), time.perf_counter()
        cubin(text, architecture, log)
        return time.perf_counter() - began, log.getvalue()

    began, system = time.perf_counter(), Study(model, None, None).system
    kernels = NativeKernels(system, native_backend(system, precision))
    with kernels.backend.arithmetic(), ThreadPoolExecutor(max(usable_cores() - 1, 1)) as threads:
        stages = (stage for stage in Stage if stage < Stage.DONE)
        running = [threads.submit(compile_it, stage_source(kernels, s).text) for s in stages]
    times, logs = zip(*(each.result() for each in running))
    words = ("registers", "bytes spill stores", "bytes stack frame")
    most = (max(map(int, re.findall(rf"(\d+) {word}", "".join(logs)))) for word in words)
    return Built(time.perf_counter() - began, sum(times), *most)
