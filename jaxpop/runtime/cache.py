"""Compiled kernels kept on disk, so that a second run neither traces nor compiles them."""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import llvmlite

from jaxpop.compiler.native import host
from jaxpop.files import drafted

Made = TypeVar("Made")
_MOST_BYTES = 512 * 2**20
_SUFFIX = ".kernel"
#: A change to these parts of jaxpop changes no kernel.
_NOT_IN_KERNELS = ("cli", "models", "plot", "scans", "xpp")


def cached(
    key: object,
    make: Callable[[], Made],
    pack: Callable[[Made], Any] = lambda made: made,
    unpack: Callable[[Any], Made] = lambda packed: packed,
) -> Made:
    """Return what `make` gives, from the folder `JAXPOP_CACHE` if it has been there before.

    The repr of `key` must name all that it depends on, apart from jaxpop and the machine. A key
    of None says that nothing does.
    """
    if key is None or (folder := _folder()) is None:
        return make()
    path = folder / (hashlib.sha256(repr((key, _setting())).encode()).hexdigest()[:40] + _SUFFIX)
    # A cache is only a help. Whatever goes wrong with it, the kernel is compiled as usual.
    with contextlib.suppress(Exception):
        os.utime(path)
        # Decompression checks the file's length and checksum.
        return unpack(pickle.loads(zlib.decompress(path.read_bytes())))
    made = make()
    with contextlib.suppress(Exception):
        content = zlib.compress(pickle.dumps(pack(made)), 1)
        with drafted(path) as file:
            file.write(content)
        _trim(folder)
    return made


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
    package = Path(__file__).parent.parent
    for source in sorted(package.rglob("*")):
        is_compiled = source.relative_to(package).parts[0] not in _NOT_IN_KERNELS
        if is_compiled and source.suffix in (".py", ".c", ".h"):
            code.update(source.read_bytes())
    versions = (sys.version, jax.__version__, jaxlib.__version__, llvmlite.__version__)
    return (code.hexdigest(), *versions, *host(), os.environ.get("XLA_FLAGS", ""))
