"""Opening a stored result, or a copy of one."""

import warnings
from contextlib import suppress

import numpy as np
import xarray as xr

from jaxpop.scans.checked import Checked
from jaxpop.scans.location import Location, StoreLike
from jaxpop.scans.manifest import LAYOUT, manifest_in, read_root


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
        ds = xr.open_zarr(Checked(location, manifest, done), chunks=None, consolidated=True)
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
