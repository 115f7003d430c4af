"""Writing a result as one NetCDF or CSV file, or as a small Zarr store."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.analyses.kinds import Kind
from jaxpop.cli.outputs import replaceable
from jaxpop.files import output_file, write_folder

if TYPE_CHECKING:
    import xarray as xr
    from zarr.abc.buffer import Buffer

SUFFIXES = (".nc", ".csv")
_ROWS_AT_ONCE = 2**16
_MAX_HEADER_LENGTH = 2**26  # bytes
#: One of these stands in the header of every table of points.
_TITLES = b",kind,period,rotation,lyapunov,bands,steps,", b"probability,error_probability,"
#: A spreadsheet runs a cell that begins with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[-+](\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")


def is_file_name(text: str) -> bool:
    """Return whether `text` names a single file, rather than a Zarr store."""
    return Path(text).suffix.lower() in SUFFIXES


def file_path(text: str, overwrite: bool, shard: str | None = None) -> Path:
    """Return the path for a result, after checking that it would replace only another result."""
    if "://" in text or shard is not None:
        what = "shards" if shard is not None else "URLs"
        raise ValueError(f"{what} need a Zarr store, not {text}; end the name in .zarr")
    return replaceable(Path(text).expanduser(), _is_result, "is not a jaxpop result", overwrite)


def write_table(columns: Mapping[str, np.ndarray], path: Path) -> None:
    """Write columns of numbers or of text as a CSV file."""
    with output_file(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        writer.writerow(map(_escape_formula, columns))
        for first in range(0, next(iter(columns.values())).size, _ROWS_AT_ONCE):
            blocks = (values.flat[first : first + _ROWS_AT_ONCE] for values in columns.values())
            writer.writerows(zip(*map(_cells, blocks)))


def write(ds: "xr.Dataset", path: Path) -> None:
    """Write `ds` in the format that the suffix of `path` names."""
    if path.suffix.lower() == ".csv":
        write_table(dict(columns_of(ds)), path)
    elif path.suffix.lower() == ".zarr":
        write_folder(path, _as_zarr(ds))
    else:
        content = _as_netcdf(ds)
        with output_file(path) as file:
            file.write(content)


def _as_zarr(ds: "xr.Dataset") -> dict[str, bytes]:
    """Return the files of a Zarr store, for a small result. A scan streams to its store instead."""
    from zarr.storage import MemoryStore

    files: dict[str, Buffer] = {}
    texts = {name: v.astype(object) for name, v in ds.data_vars.items() if v.dtype.kind == "U"}
    ds.assign(texts).to_zarr(MemoryStore(files), zarr_format=3, consolidated=False)
    return {key: content.to_bytes() for key, content in files.items()}


def _is_result(path: Path) -> bool:
    """Return whether the .csv or .nc file at `path` was written by jaxpop."""
    try:
        if path.suffix.lower() == ".csv":
            with path.open("rb") as file:
                header = file.readline(_MAX_HEADER_LENGTH)
            return any(titles in header for titles in _TITLES)
        import h5netcdf

        with h5netcdf.File(path, "r") as file:
            return "jaxpop_format" in file.attrs
    except (OSError, ValueError):
        return False


def _as_netcdf(ds: "xr.Dataset") -> memoryview:
    """Return a NetCDF-4 file, built in memory because HDF5 crashes after a failed write."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    ds = ds.drop_encoding()
    # The CF conventions want flags in the type of their variable.
    if "kind" in ds:
        flags = np.array(ds["kind"].attrs["flag_values"], ds["kind"].dtype)
        ds["kind"] = ds["kind"].assign_attrs(flag_values=flags)
    for name, coordinate in ds.coords.items():
        if coordinate.dtype.kind == "T":
            ds = ds.assign_coords({name: coordinate.astype(object)})
    numbers = [name for name, variable in ds.data_vars.items() if variable.dtype.kind != "U"]
    packed = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in numbers}
    content = io.BytesIO()
    # Before xarray 2025.8, `to_netcdf` hands any file object to SciPy, which writes NetCDF-3.
    with h5netcdf.File(content, "w") as file:
        ds.dump_to_store(H5NetCDFStore(file, mode="w"), encoding=packed)
    return content.getbuffer()


def columns_of(
    ds: "xr.Dataset", kinds: type[IntEnum] = Kind, rows: str = "kind"
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the title and values of each column of a table that has a row for each point.

    A variable with fewer dimensions than `rows` is repeated. One with extra dimensions gives a
    column for each entry.
    """
    sizes = dict(ds[rows].sizes)
    names = np.array([kind.name.lower() for kind in kinds], object)
    if ds.attrs.get("result") == "risk":
        names = np.array(ds["kind"].attrs["flag_meanings"].split(), object)
    for name in dict.fromkeys([*sizes, *ds.coords, *ds.data_vars]):
        variable = ds[name].variable
        extra_sizes = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        if name in extra_sizes:
            continue
        values = variable.compute().set_dims(sizes | extra_sizes).values
        for index in np.ndindex(*extra_sizes.values()):
            part = values[(..., *index)]
            places = [
                str(ds[dim].values[k] if dim == "parameter" else k)
                for dim, k in zip(extra_sizes, index)
            ]
            label = f"{name}[{', '.join(places)}]" if places else str(name)
            yield label, names[part] if name == "kind" else part


def _cells(values: np.ndarray) -> list[str | float]:
    if values.dtype.kind in "OTU":
        return [_escape_formula(str(value)) for value in values]
    if values.dtype.kind != "f":
        return values.tolist()
    # NaN is spelt as R spells it. Python's text for any other float reads back exactly.
    return np.where(np.isnan(values), np.array("NaN", object), values.astype(object)).tolist()


def _escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_formula and not _SIGNED_NUMBER.fullmatch(text) else text
