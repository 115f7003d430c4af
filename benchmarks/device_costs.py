"""What the device path costs, in ways that can be measured with no card."""

import io
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jaxpop as jp
from benchmarks.recording import Recording
from jaxpop.analyses.attractor.classifier import Classifier
from jaxpop.analyses.attractor.record import Stage
from jaxpop.runtime.backend import native_backend, usable_cores
from jaxpop.runtime.device.protocol import Device
from jaxpop.runtime.device_kernels import stage_source
from jaxpop.runtime.staged import NativeKernels
from jaxpop.scans.study import Study

_REPLAYS = 15


class Costs(NamedTuple):
    """Seconds of one scan."""

    on_device: float
    on_cpu: float
    #: All the rest: as it was between the kernels, and with a device that answers at once.
    outside: float
    replayed: float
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
    recording = Recording(device)
    first = recording.record(scan)
    replayed = statistics.median(recording.replay(scan).outside for _ in range(_REPLAYS))
    tallies, times = zip(*recording.launches)
    busy = sum(each.operations for each in tallies) / sum(each.occupied for each in tallies)
    return Costs(*first, replayed, len(times), max(times), busy)


def compiled_for(model: jp.Model, architecture: str, precision: str = "float64") -> Built:
    """As in a run, a stage is traced and written while NVRTC compiles the one before."""
    from jaxpop.runtime.device.cuda import cubin

    def compile_it(text: str) -> tuple[float, str]:
        log, began = io.StringIO(), time.perf_counter()
        cubin(text, architecture, log)
        return time.perf_counter() - began, log.getvalue()

    began, system = time.perf_counter(), Study(model, None, None).system
    classifier = Classifier(system, jp.Criteria())
    kernels = NativeKernels(classifier, native_backend(classifier.workload, precision))
    with kernels.backend.arithmetic(), ThreadPoolExecutor(max(usable_cores() - 1, 1)) as threads:
        stages = sorted(set(Stage) - {Stage.RESTART, Stage.DONE})
        running = [threads.submit(compile_it, stage_source(kernels, s).text) for s in stages]
    times, logs = zip(*(each.result() for each in running))
    words = ("registers", "bytes spill stores", "bytes stack frame")
    most = (max(map(int, re.findall(rf"(\d+) {word}", "".join(logs)))) for word in words)
    return Built(time.perf_counter() - began, sum(times), *most)
