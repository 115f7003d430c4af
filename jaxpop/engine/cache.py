"""Compiled kernels kept on disk, so that a second run neither traces nor compiles them."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxpop.engine.direct import DirectKernel

_MOST_BYTES = 512 * 2**20
_SUFFIX = ".kernel"


def cached(key: object, device: Any, compile_it: Callable[[], Any]) -> Any:
    """What `compile_it` gives, from the folder `JAXPOP_CACHE` if it has been there before.

    The repr of `key` must name all that the kernel depends on, apart from jaxpop and the machine.
    """
    folder = _folder()
    if folder is None:
        return compile_it()
    described = (key, device.id, device.device_kind, device.client.platform_version, _setting())
    path = folder / (hashlib.sha256(repr(described).encode()).hexdigest()[:40] + _SUFFIX)
    # A cache is only a help. Whatever goes wrong with it, the kernel is compiled as usual.
    with contextlib.suppress(Exception):
        return _read(path, device)
    compiled = compile_it()
    with contextlib.suppress(Exception):
        _write(path, compiled)
        _trim(folder)
    return compiled


def _folder() -> Path | None:
    if not (name := os.environ.get("JAXPOP_CACHE")):
        return None
    try:
        folder = Path(name).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The files are machine code, so a folder that someone else can write to is not used.
    is_private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private else None


def _read(path: Path, device: Any) -> Any:
    # Decompression checks the file's checksum.
    stored = pickle.loads(zlib.decompress(path.read_bytes()))
    path.touch()
    if isinstance(stored, bytes):
        return DirectKernel.deserialize(stored, device)
    # JAX looks up LAPACK's routines only when it lowers a call to one.
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    code, inputs, outputs = stored
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def _write(path: Path, compiled: Any) -> None:
    is_direct = isinstance(compiled, DirectKernel)
    stored = compiled.serialize() if is_direct else serialize_executable.serialize(compiled)
    content = zlib.compress(pickle.dumps(stored), 1)
    handle, name = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(content)
    os.replace(name, path)


def _trim(folder: Path) -> None:
    """Drop the kernels that have gone unused the longest."""
    files = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()


@functools.cache
def _setting() -> tuple[str, ...]:
    """The code and the processor. A home folder may be shared by the unlike nodes of a cluster."""
    code = hashlib.sha256()
    for package in ("systems", "attractor", "engine"):
        for source in sorted((Path(__file__).parent.parent / package).rglob("*.py")):
            code.update(source.read_bytes())
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor = [x for x in lines if x.startswith(("model", "flags", "Features", "CPU part"))]
    versions = (sys.version, jax.__version__, jaxlib.__version__)
    return (code.hexdigest(), *versions, *processor, os.environ.get("XLA_FLAGS", ""))
