"""From a user's choices to a backend, with a notice of whatever differs from what they asked."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

from jaxpop.placement import MISSING, local_devices
from jaxpop.runtime.backend import Backend, device_backend, native_backend, xla_backend
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.computation import Computation, Workload
from jaxpop.runtime.coverage import obstacle
from jaxpop.runtime.device.check import fault_of
from jaxpop.runtime.device.faults import failure, refusal
from jaxpop.runtime.device.finding import HOSTS, absences, unopened, wanted_devices
from jaxpop.runtime.device.protocol import Device

_GOES_ON = "the run goes on with the CPU"
_NO_PALLAS = 'there is no Pallas kernel any more, so kernel="pallas" means "auto"'


def choose_backend(computation: Computation, choices: Choices) -> Backend:
    """Every GPU of this machine if it has one, and else every core."""
    workload = computation.workload
    if (choices.device, choices.kernel) in (("gpu", "llvm"), ("cpu", "cuda")):
        kind = "CPUs" if choices.kernel == "llvm" else "GPUs"
        raise ValueError(
            f'the kernel "{choices.kernel}" is for {kind}; leave out the kernel or the device'
        )
    if choices.kernel == "pallas":
        backend = choose_backend(computation, dataclasses.replace(choices, kernel="auto"))
        return _saying(backend, f'{_NO_PALLAS}: here, "{backend.kernel}"')
    if choices.kernel == "llvm" or (choices.device == "cpu" and choices.kernel != "opencl"):
        return _on_the_cpu(workload, choices)
    if choices.kernel == "xla":
        if not (gpus := local_devices("gpu")) and choices.device == "gpu":
            raise ValueError(MISSING["gpu"])
        return xla_backend(workload, choices.precision, gpus)
    if devices := wanted_devices(choices):
        return _saying(_on_devices(computation, choices, devices), unopened(choices))

    if choices.kernel not in HOSTS and (gpus := local_devices("gpu")):
        notice = f"the GPU runs through XLA, and not jaxpop's own kernel ({absences(choices)})"
        return _saying(xla_backend(workload, choices.precision, gpus), notice)
    if choices.kernel in HOSTS or choices.device == "gpu":
        asked = "a GPU" if choices.device == "gpu" else f'the kernel "{choices.kernel}"'
        raise ValueError(
            f"{asked} was asked for, but jaxpop finds no device ({absences(choices)}); "
            "see `jaxpop devices`, or leave out the device and the kernel to run on the CPU"
        )
    faults = unopened(choices)
    return _saying(_on_the_cpu(workload, choices), faults and f"{faults}; {_GOES_ON}")


def _on_devices(computation: Computation, choices: Choices, devices: list[Device]) -> Backend:
    workload = computation.workload
    if reason := next(filter(None, (obstacle(workload, each.facts) for each in devices)), None):
        if choices.device != "cpu" and (gpus := local_devices("gpu")):
            return _saying(xla_backend(workload, choices.precision, gpus), f"{reason}; XLA runs it")
        return _saying(_on_the_cpu(workload, choices), f"{reason}; it runs on the CPU")

    with ThreadPoolExecutor(len(devices), thread_name_prefix="jaxpop") as threads:
        faults = list(threads.map(lambda device: fault_of(device, choices.precision), devices))
    sound = [device for device, fault in zip(devices, faults) if fault is None]
    notice = "; ".join(failure(device, fault) for device, fault in zip(devices, faults) if fault)
    if sound:
        return _saying(device_backend(computation, choices.precision, sound), notice)
    if choices.device == "gpu":
        raise refusal(notice)
    return _saying(_on_the_cpu(workload, choices), f"{notice}; {_GOES_ON}")


def _on_the_cpu(workload: Workload, choices: Choices) -> Backend:
    if choices.kernel == "xla":
        return xla_backend(workload, choices.precision)
    if (reason := obstacle(workload)) is None:
        return native_backend(workload, choices.precision)
    if choices.kernel == "llvm":
        raise ValueError(f"{reason}; rewrite that, or leave the kernel out to run on XLA")
    notice = f"{reason}, so it runs on XLA, which is many times slower"
    notice += '; rewrite that, or give kernel="xla" to accept it'
    return _saying(xla_backend(workload, choices.precision), notice)


def _saying(backend: Backend, notice: str) -> Backend:
    whole = ". ".join(filter(None, (notice, backend.notice)))
    return dataclasses.replace(backend, notice=whole or None)
