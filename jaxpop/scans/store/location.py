"""Where a result is kept: a folder, an fsspec URL or a Zarr store, seen as keys and bytes."""

import asyncio
import contextlib
import copy
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from pathlib import Path

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from jaxpop.files import DRAFTS, PARTIAL, drafted, is_full, rename, retried
from jaxpop.scans.store.urls import without_file_scheme
from jaxpop.scans.store.waiting import awaited

StoreLike = str | os.PathLike[str] | Store

#: What a file browser leaves in any folder that it shows.
_LITTER = re.compile(r"\.DS_Store|\._.*|\.directory|thumbs\.db|desktop\.ini", re.IGNORECASE)
#: Layers of a URL that would serve a file as it was before it was replaced.
_CACHES = re.compile(r"(?:^|(?<=::))(?:simplecache|filecache|blockcache|cached)(?:://)?::")


class Location:
    """Nothing is created or changed until something is written."""

    def __init__(self, given: StoreLike) -> None:
        self.store = _store_for(given)
        self.name = os.fspath(given) if isinstance(given, str | os.PathLike) else str(given)
        self.folder = self.store.root if isinstance(self.store, Folder) else None
        #: What comes before each key in the store.
        self.prefix = ""

    def __str__(self) -> str:
        return self.name

    @property
    def is_shared(self) -> bool:
        """Whether other processes can write here too."""
        if isinstance(self.store, FsspecStore):
            return getattr(self.store.fs, "sync_fs", self.store.fs).protocol != "memory"
        return not isinstance(self.store, MemoryStore | ZipStore)

    def inside(self, name: str) -> "Location":
        """Return the place of a further store, within this one."""
        inner = copy.copy(self)
        inner.name, inner.prefix = self.path_of(name), f"{self.prefix}{name}/"
        inner.folder = self.folder and self.folder / name
        return inner

    def path_of(self, key: str) -> str:
        return f"{self.name.rstrip('/')}/{key}"

    def read(self, key: str) -> bytes | None:
        return self.read_all([key])[0]

    def read_all(self, keys: Sequence[str]) -> list[bytes | None]:
        async def gathered() -> list[Buffer | None]:
            prototype = default_buffer_prototype()
            reads = (self.store.get(self.prefix + key, prototype) for key in keys)
            return await asyncio.gather(*reads)

        return [None if found is None else found.to_bytes() for found in awaited(gathered())]

    def has(self, key: str) -> bool:
        return awaited(self.store.exists(self.prefix + key))

    def keys(self, prefix: str) -> list[str]:
        found = _listed(self.store.list_prefix(self.prefix + prefix))
        return [key.removeprefix(self.prefix) for key in found if _is_whole(key)]

    def is_empty(self) -> bool:
        if self.folder is not None and self.folder.is_file():
            return False
        names = _listed(self.store.list_dir(self.prefix.rstrip("/")))
        return not any(_is_whole(name) and not _LITTER.fullmatch(name) for name in names)

    def write(self, key: str, content: bytes) -> None:
        self.write_all({key: content})

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """Write side by side, so that waits for the disk overlap. All have ended on return."""

        async def gathered() -> list[BaseException | None]:
            writes = (self._put(self.store.set, *file) for file in files.items())
            return await asyncio.gather(*writes, return_exceptions=True)

        for error in filter(None, awaited(gathered())):
            raise error

    def write_if_absent(self, key: str, content: bytes) -> None:
        awaited(self._put(self.store.set_if_not_exists, key, content))

    async def _put(self, setter: Callable[..., Awaitable[None]], key: str, content: bytes) -> None:
        key = self.prefix + key
        if not isinstance(self.store, FsspecStore):
            await setter(key, _buffer(content))
            return
        path = f"{self.store.path.rstrip('/')}/{key}"
        try:
            try:
                await setter(key, _buffer(content))
            except FileNotFoundError:
                # Zarr takes a URL for an object store, but SFTP and its like have real folders.
                await self.store.fs._makedirs(path.rpartition("/")[0], exist_ok=True)
                await setter(key, _buffer(content))
        except OSError as error:
            if is_full(error):  # They also write in place, and keep the part that fitted.
                with contextlib.suppress(OSError):
                    await self.store.fs._rm_file(path)
            raise

    def delete(self, key: str) -> None:
        key = self.prefix + key
        if not isinstance(self.store, FsspecStore):
            retried(lambda: awaited(self.store.delete(key)))
            return
        # Zarr's own call takes a URL with [, * or ? for a pattern, which other stores may match.
        with contextlib.suppress(FileNotFoundError):
            awaited(self.store.fs._rm_file(f"{self.store.path.rstrip('/')}/{key}"))

    def delete_all(self, name: str) -> None:
        if not isinstance(self.store, FsspecStore):
            retried(lambda: awaited(self.store.delete_dir(self.prefix + name)))
            return
        for key in _listed(self.store.list_prefix(f"{self.prefix}{name}/")):
            self.delete(key.removeprefix(self.prefix))

    def move(self, name: str, target: "Location") -> None:
        """Move a file, or all that lies under a name in the order of its keys, if it is there."""
        if self.folder and target.folder and not (target.folder / name).is_dir():
            if (self.folder / name).exists():
                rename(self.folder / name, target.folder / name)
            return
        for key in sorted(self.keys(f"{name}/")) or [name]:
            if self.has(key) and (content := self.read(key)) is not None:
                target.write(key, content)
                self.delete(key)

    def remove_drafts(self) -> None:
        """Clear away what killed writers left. Call it only once every file is in place."""
        with contextlib.suppress(OSError):
            for draft in self.folder.rglob(DRAFTS) if self.folder else ():
                draft.unlink(missing_ok=True)


class Folder(LocalStore):
    """A local store whose files reach the disk before they get their names."""

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        # Zarr would create the folder, even to look into it.
        if not self.root.is_dir():
            return None
        try:
            return await super().get(key, prototype, byte_range)
        except PermissionError:  # Windows will not open a file while it is being replaced.
            await asyncio.to_thread(retried, lambda: (self.root / key).open("rb").close())
            return await super().get(key, prototype, byte_range)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._put, key, value, replace=True)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._put, key, value, replace=False)

    def _put(self, key: str, value: Buffer, replace: bool) -> None:
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with drafted(path, replace) as file:
                file.write(value.as_buffer_like())
        except FileNotFoundError:
            if not path.exists():  # Otherwise another process finished the store, and tidied it.
                raise


def _store_for(given: object) -> Store:
    if type(given) is LocalStore and not given.read_only:
        return Folder(given.root.absolute())
    if isinstance(given, Store):
        awaited(StorePath.open(given, ""))
        return given
    if not isinstance(given, str | os.PathLike):
        raise TypeError(
            f"a store is a path, a URL or a Zarr store, not a {type(given).__name__}; "
            "try 'result.zarr'"
        )
    text = without_file_scheme(_CACHES.sub("", os.fspath(given)))
    if not text:
        raise ValueError("the name of the store is empty; give one such as 'result.zarr'")
    if "://" not in text:
        # Absolute, because workers and later reads may have another working directory.
        return Folder(Path(text).expanduser().absolute())
    try:
        return FsspecStore.from_url(text)
    except (ImportError, ValueError) as error:
        raise ValueError(
            f"cannot open {text}: {error}. A URL needs fsspec and the package for its protocol, "
            "such as s3fs"
        ) from None


def _is_whole(key: str) -> bool:
    return not key.endswith(PARTIAL)


def _buffer(content: bytes) -> Buffer:
    return default_buffer_prototype().buffer.from_bytes(content)


def _listed(keys: AsyncIterator[str]) -> list[str]:
    async def collected() -> list[str]:
        return [key async for key in keys]

    return awaited(collected())
