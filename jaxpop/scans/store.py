"""Reading a stored result, so that no damaged or unfinished chunk is taken for data."""

import warnings
from contextlib import suppress
from typing import Self

import numpy as np
import xarray as xr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from jaxpop.scans.location import Location, StoreLike
from jaxpop.scans.manifest import LAYOUT, ROOT, Manifest, fault_in, manifest_in, read_root


def load(path: StoreLike) -> xr.Dataset:
    """Open a stored result: a path, an fsspec URL, a Zarr store or an .nc file.

    Values are read when they are first used, and a damaged file is then a ValueError that names
    it. An unfinished result comes with a warning and the attribute `pending_points`; it shows
    the chunks that were done when it was opened.
    """
    ds = open_result(path)
    if pending := ds.attrs.get("pending_points"):
        warnings.warn(
            f"{path} is not finished: {pending:,} points are pending; run its scan again to go on",
            stacklevel=2,
        )
    return ds


def open_result(place: StoreLike | Location) -> xr.Dataset:
    """`load` for callers that say themselves what is pending."""
    location = place if isinstance(place, Location) else Location(place)
    if location.folder and location.folder.is_file() and location.folder.suffix.lower() == ".nc":
        return _exported(location)
    document = read_root(location)
    if document is None:
        if location.is_empty() and not (location.folder and location.folder.exists()):
            raise ValueError(f"{location} does not exist; give the path of a stored result")
        raise ValueError(
            f"{location} is not a jaxpop result; give the .zarr folder that a scan wrote"
        )
    manifest = manifest_in(document)
    if manifest is None:
        ds = xr.open_zarr(location.store, chunks=None, consolidated=False)
    else:
        done = manifest.marked(location)
        ds = xr.open_zarr(_Checked(location, manifest, done), chunks=None, consolidated=True)
        if not done.all():
            ds.attrs["pending_points"] = manifest.regions.only(np.flatnonzero(~done)).points
    ds.attrs.pop(LAYOUT, None)
    return ds


def _exported(location: Location) -> xr.Dataset:
    """A NetCDF file from `-o`, which was held in memory when it was written too."""
    with (
        suppress(OSError, ValueError),
        xr.open_dataset(str(location.folder), engine="h5netcdf") as ds,
    ):
        if "jaxpop_format" in ds.attrs:
            return ds.load()
    raise ValueError(f"{location} is not a jaxpop result, or is damaged; give a file that -o wrote")


class _Checked(WrapperStore[Store]):
    """A store as it was when `done` was taken, with each file checked as it is read."""

    def __init__(self, location: Location, manifest: Manifest, done: np.ndarray) -> None:
        super().__init__(location.store)
        self._location, self._manifest, self._done = location, manifest, done

    @property
    def read_only(self) -> bool:
        return True

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    def close(self) -> None:
        """The store belongs to whoever gave it."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        manifest, name = self._manifest, key.partition("/c/")[0]
        number = manifest.number(key)
        if number is not None and not self._done[number]:
            return None
        content = await self._store.get(key, prototype, byte_range)
        if number is None and name not in manifest.coords:
            return content
        if not manifest.is_in(_bytes(await self._store.get(ROOT, prototype))):
            raise ValueError(
                f"{self._location} was removed or replaced after it was opened; load it again"
            )
        if fault := fault_in(_bytes(content)):
            raise ValueError(
                f"{self._location.path_of(key)} {fault}; run the same scan again to restore it"
            )
        return content


def _bytes(content: Buffer | None) -> bytes | None:
    return None if content is None else content.to_bytes()
