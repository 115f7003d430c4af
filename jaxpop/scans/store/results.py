"""A result in a store: opening it, and writing it chunk by chunk from any number of processes.

There are no locks. Files appear whole, a chunk's `kind` is written after its other variables,
and two processes that compute the same chunk write the same values.
"""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np
import xarray as xr

from jaxpop.files import diagnosis, explained
from jaxpop.scans.grid import Region, Regions
from jaxpop.scans.memory import Blueprint
from jaxpop.scans.store.checked import Checked
from jaxpop.scans.store.differences import differences
from jaxpop.scans.store.location import Location, StoreLike
from jaxpop.scans.store.manifest import (
    FORMAT,
    LAYOUT,
    MARKER,
    ROOT,
    Manifest,
    encoded,
    fault_in,
    manifest_in,
    read_root,
    skeleton,
)
from jaxpop.scans.store.replacement import Replacement

_MOST_LISTED = 6


def load(path: StoreLike) -> xr.Dataset:
    """Open a stored result: a path, an fsspec URL, a Zarr store or an .nc file.

    Values are read when they are first used, and a damaged file is then a ValueError that names
    it. An unfinished result comes with a warning and the attribute `pending_points`; it shows
    the chunks that were done when it was opened.

    Examples:
        >>> ds = jp.scan(jp.models.logistic(), {"r": [2.8, 3.2, 3.5]}, store="logistic.zarr")
        >>> jp.load("logistic.zarr").period.values.tolist()
        [1, 2, 4]
    """
    ds = open_result(path)
    if pending := ds.attrs.get("pending_points"):
        warnings.warn(
            f"{path} is not finished: {pending:,} points are pending; run its scan again to go on",
            stacklevel=2,
        )
    return ds


def open_result(place: StoreLike | Location) -> xr.Dataset:
    """Open a result like `load`, for callers that say themselves what is pending."""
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
        ds = _opened(location, manifest, done)
        if not done.all():
            ds.attrs["pending_points"] = manifest.regions.only(np.flatnonzero(~done)).points
    ds.attrs.pop(LAYOUT, None)
    return ds


def _exported(location: Location) -> xr.Dataset:
    """Read the whole of a NetCDF file from `-o`, which was in memory when it was written too."""
    with (
        suppress(OSError, ValueError),
        xr.open_dataset(str(location.folder), engine="h5netcdf") as ds,
    ):
        if "jaxpop_format" in ds.attrs:
            return ds.load()
    raise ValueError(f"{location} is not a jaxpop result, or is damaged; give a file that -o wrote")


class Stored:
    """Opening one creates the store, or checks that the store holds this very result.

    A store whose fingerprint does not identify its model is given to `contradiction`.
    """

    def __init__(
        self,
        location: Location,
        blueprint: Blueprint,
        chunk: tuple[int, ...],
        overwrite: bool,
        contradiction: Callable[[xr.Dataset], str | None],
    ) -> None:
        self.location = location
        self._replacement: Replacement | None = None
        #: Chunks that have been read already, and were whole.
        self._whole: set[int] = set()
        root, files = skeleton(blueprint, chunk)
        wanted, stored = Manifest(json.loads(root)), _found_at(location)

        def conflicts(place: Location, there: Manifest) -> list[str]:
            self._whole.clear()

            def check_values() -> str | None:
                done = there.marked(place)
                done[done] = [not _faults(place, there, int(k)) for k in np.flatnonzero(done)]
                self._whole.update(np.flatnonzero(done).tolist())
                return contradiction(_opened(place, there, done)) if done.any() else None

            return differences(place, there, wanted, blueprint, check_values)

        if stored is not None:
            replacement = Replacement(location)
            with self._writing():
                replacement.recover(stored)
                if overwrite:
                    self._check_deletes()
                    replacement.begin(stored)
            draft, begun = replacement.draft, replacement.manifest()
            # An overwrite that was cut short goes on like any other scan.
            if overwrite or (begun and not conflicts(draft, begun)):
                self._replacement, stored = replacement, begun
                self.location = location = draft
        with self._writing():
            if stored is None:
                # Of processes that start together one wins, and the others compare as usual.
                location.write_if_absent(ROOT, root)
            self._check_case(wanted, is_new=stored is None)
        self._manifest = _found_at(location) or wanted
        if (older := self._manifest.attrs["jaxpop_format"]) < FORMAT:
            raise ValueError(
                f"{location} has format {older}, which lacks variables of this jaxpop's format "
                f"{FORMAT}, and was left untouched. jp.load opens it as it is. To finish it, use "
                "the jaxpop that began it; to compute it afresh, choose another path, or replace "
                "it with overwrite=True (--overwrite)"
            )
        if found := conflicts(location, self._manifest):
            raise ValueError(
                f"{location} holds another result, and was left untouched: {_listed(found)}. "
                "Choose another path, or replace it with overwrite=True (--overwrite)"
            )
        #: The chunks, as the run that began the store cut them.
        self.regions = self._manifest.regions
        adopted = blueprint.for_store_with(self._manifest.variables)
        self._variables = adopted.variables
        if self.regions.chunk != chunk or len(adopted.variables) < len(blueprint.variables):
            _, files = skeleton(adopted, self.regions.chunk)
        # Whoever came first may have been killed before it had written these.
        with self._writing():
            present = dict(zip(files, location.read_all(list(files))))
            location.write_all({k: v for k, v in files.items() if not _is_intact(k, present[k])})

    def missing(self, regions: Regions) -> Regions:
        """Return those still to compute. Every file of the others is checked to be whole."""
        manifest, faults = self._manifest, list[str]()
        done = manifest.marked(self.location)
        for number in regions.numbers[done[regions.numbers]]:
            if number not in self._whole and (damaged := _faults(self.location, manifest, number)):
                faults += damaged
                done[number] = False
                with self._writing():
                    self._check_deletes()
                    self.location.delete(manifest.key(MARKER, number))
        if faults:
            message = f"in {self.location}, {_listed(faults)}; computing those points again"
            warnings.warn(message, stacklevel=4)
        return regions.only(regions.numbers[~done[regions.numbers]])

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        self.check_unchanged()
        manifest, number = self._manifest, self._manifest.regions.number(region)
        if self.location.has(marker := manifest.key(MARKER, number)):
            return  # Another process was quicker.
        files = {}
        for name, variable in self._variables.items():
            shape = (*manifest.regions.chunk, *variable.extra.values())
            files[manifest.key(name, number)] = encoded(values[name], shape, variable)
        last = files.pop(marker)
        with self._writing():
            self.location.write_all(files)
        self.check_unchanged()
        with self._writing():
            self.location.write(marker, last)

    def dataset(self, regions: Regions) -> xr.Dataset:
        """Return the result, which must by now have all of `regions`."""
        self.check_unchanged()
        done = self._manifest.marked(self.location)
        if done.all():
            self.location.remove_drafts()
        if absent := np.count_nonzero(~done[regions.numbers]):
            raise OSError(
                f"{absent} chunks were computed but are not in {self.location}: another process "
                "removed them, or the workers see another store. Run the scan again to go on"
            )
        if self._replacement is None:
            return open_result(self.location)
        target = self._replacement.target
        # Shards may end at the same moment, and each would remove what the other put in place.
        if len(regions) < len(self._manifest.regions):
            message = f"{target} keeps its earlier result until this scan is run without a shard"
            warnings.warn(message, stacklevel=4)
            return open_result(self.location)
        replacement, self._replacement, self.location = self._replacement, None, target
        with self._writing():
            replacement.finish(_found_at(target), self._manifest)
        return open_result(target)

    def check_unchanged(self) -> None:
        if not self._manifest.is_in(self.location.read(ROOT)):
            raise OSError(
                f"{self.location} no longer holds this scan: another process removed or replaced "
                "it, or this machine does not share that file system. Give each scan its own "
                "store, where every worker can reach it"
            )

    def _check_case(self, wanted: Manifest, is_new: bool) -> None:
        """Refuse `final_n` with `final_N` where they are one folder, as on macOS and Windows."""
        spellings: dict[str, str] = {}
        for name in (*wanted.coords, *wanted.variables):
            other = spellings.setdefault(name.casefold(), name)
            if other != name and self.location.has(ROOT.upper()):
                if is_new and wanted.is_in(self.location.read(ROOT)):
                    self.location.delete(ROOT)
                raise ValueError(
                    f"{self.location} cannot tell {other} from {name}, since its file names ignore "
                    "case; rename one of them in the model, or save to one file (-o result.nc)"
                )

    def _check_deletes(self) -> None:
        if not self.location.store.supports_deletes:
            raise ValueError(f"files in {self.location} cannot be replaced; choose another store")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause, remedy = diagnosis(error)
            place, kept = self.location, "Finished chunks are kept"
            if self._replacement is not None:
                place, kept = self._replacement.target, "The earlier result is kept"
                if self._replacement.discard_if_unused():
                    message = f"cannot write to {place}: {cause}. {kept}; {remedy}, and try again"
                    raise explained(error, message) from error
                kept += ", and so are the finished chunks of the new one"
            message = (
                f"cannot write to {place}: {cause}. {kept}; {remedy}, then run the same scan "
                "again (without overwrite) to go on"
            )
            raise explained(error, message) from error


def _opened(location: Location, manifest: Manifest, done: np.ndarray) -> xr.Dataset:
    return xr.open_zarr(Checked(location, manifest, done), chunks=None, consolidated=True)


def _faults(location: Location, manifest: Manifest, number: int) -> list[str]:
    """Return what is wrong with the files of a chunk."""
    keys = [manifest.key(name, number) for name in manifest.variables]
    found = zip(keys, map(fault_in, location.read_all(keys)))
    return [f"{key} {fault}" for key, fault in found if fault]


def _found_at(location: Location) -> Manifest | None:
    """Return what the store holds; None if it is empty. Anything but a jaxpop store is refused."""
    # The root is a store's first file, so it must be looked for after the others.
    if location.is_empty():
        return None
    document = read_root(location)
    manifest = None if document is None else manifest_in(document)
    if manifest is None:
        what = "something that is not a jaxpop result" if document is None else "a saved copy"
        raise ValueError(f"{location} holds {what}, and was left untouched; choose another path")
    return manifest


def _is_intact(key: str, content: bytes | None) -> bool:
    if not key.endswith(ROOT):
        return fault_in(content) is None
    try:
        return bool(json.loads(content or b""))
    except (ValueError, RecursionError):
        return False


def _listed(items: list[str]) -> str:
    rest = len(items) - _MOST_LISTED
    return "; ".join(items[:_MOST_LISTED] + [f"and {rest} more"] * (rest > 0))
