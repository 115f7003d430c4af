"""Calling a Zarr store's coroutines from plain code."""

import asyncio
import contextlib
import functools
import os
from collections.abc import Coroutine
from typing import TypeVar

import zarr
from zarr.abc.buffer import BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.storage import MemoryStore

Result = TypeVar("Result")


def awaited(work: Coroutine[object, object, Result]) -> Result:
    """Run on Zarr's own event loop, which xarray uses: a store's connections belong to one."""
    return asyncio.run_coroutine_threadsafe(work, _loop(os.getpid())).result()


class _Probe(MemoryStore):
    """Notes the loop on which Zarr reads it. Zarr has no public name for that."""

    loop: asyncio.AbstractEventLoop

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> None:
        self.loop = asyncio.get_running_loop()


@functools.cache
def _loop(process: int) -> asyncio.AbstractEventLoop:
    """Return Zarr's loop. It is cached by `process`, since a forked one has its own."""
    probe = _Probe(read_only=True)
    with contextlib.suppress(FileNotFoundError):
        zarr.open_group(probe, mode="r")
    return probe.loop
