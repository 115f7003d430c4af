"""A view of a store in which no damaged or unfinished chunk is taken for data."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import NoReturn, Self

import numpy as np
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from jaxpop.scans.store.location import Location
from jaxpop.scans.store.manifest import ROOT, Manifest, fault_in


class Checked(Store):
    """The store as it was when `done` was taken, with each file checked as it is read.

    It is no `WrapperStore`, which passes Zarr's newer ways of reading straight through.
    """

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, location: Location, manifest: Manifest, done: np.ndarray) -> None:
        super().__init__(read_only=True)
        self._location, self._manifest, self._done = location, manifest, done

    def __eq__(self, other: object) -> bool:
        return self is other

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        location, manifest = self._location, self._manifest
        number = manifest.number(key)
        if number is not None and not self._done[number]:
            return None
        content = await location.store.get(location.prefix + key, prototype, byte_range)
        if number is None and not manifest.holds_coordinates(key):
            return content
        if not manifest.is_in(_bytes(await location.store.get(location.prefix + ROOT, prototype))):
            raise ValueError(
                f"{location} was removed or replaced after it was opened; load it again"
            )
        if fault := fault_in(_bytes(content)):
            raise ValueError(
                f"{location.path_of(key)} {fault}; run the same scan again to restore it"
            )
        return content

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self._location.store.exists(self._location.prefix + key)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self._location.store.list_prefix(self._location.prefix + prefix):
            yield key.removeprefix(self._location.prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._location.store.list_dir(self._location.prefix + prefix)

    async def set(self, *change: object, **more: object) -> NoReturn:
        raise ValueError(f"{self._location} was opened for reading; save a copy elsewhere")

    delete = set_partial_values = set


def _bytes(content: Buffer | None) -> bytes | None:
    return None if content is None else content.to_bytes()
