"""Compiling for the CPU with loop unrolling turned off.

LLVM otherwise writes every loop over a tile out in full, which doubles the time to compile and
gains nothing. The switch is an entry in a map of XLA's options, which `jax.jit` cannot set for one
program, so the program is handed to the backend directly.
"""

from typing import Any, Self

import jax
from jax.extend.backend import get_compile_options

#: Field numbers from CompileOptionsProto down to the map: executable_build_options,
#: debug_options, xla_backend_extra_options, and an entry's key.
_PATH = (3, 3, 500, 1)
_SWITCH = b"xla_cpu_disable_loop_unrolling"


class DirectKernel:
    """A compiled function of one array."""

    def __init__(self, executable: Any, device: Any) -> None:
        self._executable, self._device = executable, device

    def __call__(self, argument: Any) -> jax.Array:
        return self._executable.execute([jax.device_put(argument, self._device)])[0]

    def as_text(self) -> str:
        return self._executable.hlo_modules()[0].to_string()

    def serialize(self) -> bytes:
        return self._device.client.serialize_executable(self._executable)

    @classmethod
    def deserialize(cls, code: bytes, device: Any) -> Self:
        return cls(
            device.client.deserialize_executable(code, [device], _options(device, {})), device
        )


def compile_directly(lowered: Any, device: Any, overrides: dict[str, Any]) -> DirectKernel | None:
    """None if the program needs JAX's help to run, or this JAX has no such way in."""
    text = lowered.as_text()
    signature = text[text.index("@main(") :].partition("\n")[0]
    if "custom_call" in text or "%arg1" in signature:
        return None
    try:
        options = _options(device, overrides)
        return DirectKernel(device.client.compile_and_load(text, [device], options), device)
    except (AttributeError, TypeError, RuntimeError):
        return None


def _options(device: Any, overrides: dict[str, Any]) -> Any:
    options = get_compile_options(1, 1, [[device.id]], env_options_overrides=overrides)
    addition = _SWITCH
    for number in reversed(_PATH):
        addition = _varint(number << 3 | 2) + _varint(len(addition)) + addition
    # Protocol buffers that follow each other are merged.
    return type(options).ParseFromString(options.SerializeAsString() + addition)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
