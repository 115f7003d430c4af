"""The devices of this machine, and which of them a user's choices ask for."""

import ctypes
import functools
import importlib
import os
from typing import NamedTuple

from jaxpop.engine.choices import Choices
from jaxpop.engine.device.protocol import Device, DeviceError, driver_errors

HOSTS = ("cuda", "opencl")


class Found(NamedTuple):
    devices: tuple[Device, ...] = ()
    #: Why there are none, with the remedy.
    absence: str | None = None


@functools.cache
def found_by(host: str) -> Found:
    try:
        # Importing CUDA's bindings takes a while, which a machine without the driver is spared.
        if host == "cuda":
            ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return Found(absence="NVIDIA's driver is not installed")
    try:
        with driver_errors():
            devices = importlib.import_module(f"{__package__}.{host}").devices()
    except DeviceError as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            return Found(absence=f"install jaxpop with its extra [{host}]")
        return Found(absence=str(error))
    return Found(tuple(devices), None if devices else "the driver lists no device")


def wanted_devices(choices: Choices) -> list[Device]:
    """Each GPU once. A CPU's driver serves only where OpenCL is asked for by name."""
    hosts = [choices.kernel] if choices.kernel in HOSTS else HOSTS
    if choices.device != "cpu" and (gpus := _gpus([d for h in hosts for d in found_by(h).devices])):
        return gpus
    if choices.kernel == "opencl" and choices.device != "gpu":
        return [device for device in found_by("opencl").devices if not device.facts.is_gpu][:1]
    return []


def absences(choices: Choices) -> str:
    """Why `wanted_devices` has none."""
    hosts = [choices.kernel] if choices.kernel in HOSTS else HOSTS
    kind = "CPU driver, such as PoCL" if choices.device == "cpu" else "GPU"
    return "; ".join(f"{host}: {found_by(host).absence or f'it has no {kind}'}" for host in hosts)


def _gpus(devices: list[Device]) -> list[Device]:
    gpus = [device for device in devices if device.facts.is_gpu]
    # A card may show through several drivers. Each maker's first with float64 serves.
    drivers: dict[int, str] = {}
    for device in sorted(gpus, key=lambda device: not device.facts.has_float64):
        drivers.setdefault(device.facts.vendor, device.facts.driver)
    gpus = [device for device in gpus if drivers[device.facts.vendor] == device.facts.driver]
    # Shares are equal, so a processor's small built-in GPU would hold a card back.
    return [device for device in gpus if not device.facts.is_integrated] or gpus
