"""Where JAX works. Each context holds for one thread, and changes no global setting."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax

from jaxpop.inputs.names import check_choice

DEVICES = ("auto", "cpu", "gpu")
MISSING = {
    "cpu": "JAX may not use the CPU; add cpu to JAX_PLATFORMS, or unset that",
    "gpu": "this runs on a GPU through JAX, but JAX finds none; install jaxpop with its extra "
    "[cuda12] or [cuda13] and check `nvidia-smi` and JAX_PLATFORMS, or leave the device out",
}


def local_devices(platform: str) -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        return []


def on_device(device: str) -> AbstractContextManager[object]:
    """For a user's `device=`. With "auto", JAX chooses: a GPU if it has one."""
    check_choice("device", device, DEVICES)
    if device == "auto":
        return nullcontext()
    if not (found := local_devices(device)):
        raise ValueError(MISSING[device])
    return jax.default_device(found[0])


@contextmanager
def on_host() -> Iterator[None]:
    """For checks and bookkeeping, which must not take the memory of a GPU that is not asked for."""
    with on_device("cpu" if local_devices("cpu") else "auto"):
        yield
