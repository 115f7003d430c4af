"""The devices of this machine, and which of them a user's choices ask for."""

import ctypes
import functools
import importlib
import os
from typing import NamedTuple

from jaxpop.runtime.choices import Choices
from jaxpop.runtime.device.protocol import Device, DeviceError, NoDriver, driver_errors

HOSTS = ("cuda", "opencl")


class Found(NamedTuple):
    devices: tuple[Device, ...] = ()
    #: Why there are none, with the remedy.
    absence: str | None = None
    #: A line for a driver, or for each card, that is there and cannot be opened.
    faults: tuple[str, ...] = ()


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
            openers = importlib.import_module(f"{__package__}.{host}").openers()
    except NoDriver as error:
        return Found(absence=str(error))
    except DeviceError as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            return Found(absence=f"install jaxpop with its extra [{host}]")
        return Found((), str(error), (f"the {host} driver cannot be used: {error}",))
    devices, faults = [], []
    for number, opened in enumerate(openers):
        try:
            with driver_errors():
                devices.append(opened())
        except DeviceError as error:
            faults.append(f"{host} device {number} cannot be used: {error}")
    absence = None if devices else "; ".join(faults) or "the driver lists no device"
    return Found(tuple(devices), absence, tuple(faults))


def wanted_devices(choices: Choices) -> list[Device]:
    """Each GPU once. A CPU's driver serves only where OpenCL is asked for by name."""
    hosts = _hosts(choices)
    if choices.device != "cpu" and (gpus := _gpus([d for h in hosts for d in found_by(h).devices])):
        return gpus
    if choices.kernel == "opencl" and choices.device != "gpu":
        return [device for device in found_by("opencl").devices if not device.facts.is_gpu][:1]
    return []


def absences(choices: Choices) -> str:
    """Return why `wanted_devices` has none."""
    hosts = _hosts(choices)
    kind = "CPU driver, such as PoCL" if choices.device == "cpu" else "GPU"
    return "; ".join(f"{host}: {found_by(host).absence or f'it has no {kind}'}" for host in hosts)


def unopened(choices: Choices) -> str:
    """Return what might have served, had it opened."""
    return "; ".join(fault for host in _hosts(choices) for fault in found_by(host).faults)


def _hosts(choices: Choices) -> tuple[str, ...]:
    return (choices.kernel,) if choices.kernel in HOSTS else HOSTS


def _gpus(devices: list[Device]) -> list[Device]:
    gpus = [device for device in devices if device.facts.is_gpu]
    # A card may show through several drivers. Each maker's first with float64 serves.
    drivers: dict[int, str] = {}
    for device in sorted(gpus, key=lambda device: not device.facts.has_float64):
        drivers.setdefault(device.facts.vendor, device.facts.driver)
    gpus = [device for device in gpus if drivers[device.facts.vendor] == device.facts.driver]
    # Shares are equal, so a processor's small built-in GPU would hold a card back.
    return [device for device in gpus if not device.facts.is_integrated] or gpus
