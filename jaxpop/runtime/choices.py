"""What a user may choose about the engine. This imports no JAX, so the command line can read it."""

from dataclasses import dataclass

from jaxpop.inputs.names import unknown_name

ALLOWED = {
    "device": ("auto", "cpu", "gpu"),
    "precision": ("float64", "float32"),
    "kernel": ("auto", "llvm", "xla", "cuda", "opencl", "pallas"),
}


@dataclass(frozen=True)
class Choices:
    device: str = "auto"
    precision: str = "float64"
    kernel: str = "auto"

    def __post_init__(self) -> None:
        for name, allowed in ALLOWED.items():
            if not isinstance(given := getattr(self, name), str):
                raise TypeError(f"{name} must be one of the strings {allowed}, not {given!r}")
            if given not in allowed:
                raise ValueError(unknown_name(name, given, allowed, "jaxpop"))
