"""Writing a result as one NetCDF or CSV file, or as a small Zarr store."""

import csv
import functools
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.attractor.kinds import Kind
from jaxpop.cli.outputs import check_folder

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".nc", ".csv")
_ROWS_AT_ONCE = 2**16
#: A spreadsheet runs a cell that begins with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def is_file_name(text: str) -> bool:
    return Path(text).suffix.lower() in SUFFIXES


def file_path(text: str, overwrite: bool, shard: str | None = None) -> Path:
    """A path where a result can be written, and where it would replace only another."""
    if "://" in text or shard is not None:
        what = "shards" if shard is not None else "URLs"
        raise ValueError(f"{what} need a Zarr store, not {text}; end the name in .zarr")
    path = Path(text).expanduser()
    check_folder(path)
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return path
    if not _is_result(path):
        raise ValueError(
            f"{path} exists and is not a jaxpop result, so it was left untouched; "
            "choose another name"
        )
    if not overwrite:
        raise ValueError(f"{path} exists; choose another name, or replace it with --overwrite")
    return path


def write_table(columns: Mapping[str, np.ndarray], path: Path) -> None:
    """Columns of numbers or of text, as a CSV file."""
    _whole(path, functools.partial(_write_rows, columns))


def write(ds: "xr.Dataset", path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_table(dict(columns_of(ds)), path)
    elif path.suffix.lower() == ".zarr":
        _whole(path, functools.partial(_write_zarr, ds))
    else:
        _whole(path, functools.partial(_write_netcdf, ds))


def _whole(path: Path, writer: Callable[[Path], None]) -> None:
    """The file appears whole or not at all."""
    path = path.resolve() if path.is_symlink() else path
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    earlier = draft.with_suffix(".earlier")
    try:
        writer(draft)
        if draft.is_dir() and path.exists():  # A folder cannot take another's place in one step.
            path.replace(earlier)
        draft.replace(path)
        _remove(earlier)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _write_zarr(ds: "xr.Dataset", path: Path) -> None:
    """For a small result that is whole already. A scan streams to its store."""
    texts = {name: v.astype(object) for name, v in ds.data_vars.items() if v.dtype.kind == "U"}
    ds.assign(texts).to_zarr(path, zarr_format=3, consolidated=False)


def _is_result(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".csv":
            with path.open("rb") as file:
                return b",kind,period,rotation,lyapunov,bands,steps," in file.readline(2**16)
        import h5netcdf

        with h5netcdf.File(path, "r") as file:
            return "jaxpop_format" in file.attrs
    except (OSError, ValueError):
        return False


def _write_netcdf(ds: "xr.Dataset", path: Path) -> None:
    ds = ds.drop_encoding()
    # CF wants flags in the type of their variable.
    flags = np.array(ds["kind"].attrs["flag_values"], ds["kind"].dtype)
    ds["kind"] = ds["kind"].assign_attrs(flag_values=flags)
    for name, coordinate in ds.coords.items():
        if coordinate.dtype.kind == "T":
            ds = ds.assign_coords({name: coordinate.astype(object)})
    numbers = [name for name, variable in ds.data_vars.items() if variable.dtype.kind != "U"]
    packed = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in numbers}
    ds.to_netcdf(path, engine="h5netcdf", encoding=packed)


def _write_rows(columns: Mapping[str, np.ndarray], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        for first in range(0, columns["kind"].size, _ROWS_AT_ONCE):
            blocks = (values.flat[first : first + _ROWS_AT_ONCE] for values in columns.values())
            writer.writerows(zip(*map(_cells, blocks)))


def columns_of(ds: "xr.Dataset", kinds: type[IntEnum] = Kind) -> Iterator[tuple[str, np.ndarray]]:
    """A row for each point. What has fewer dimensions than `kind` is repeated."""
    sizes = dict(ds["kind"].sizes)
    names = np.array([kind.name.lower() for kind in kinds], object)
    for name in dict.fromkeys([*sizes, *ds.coords, *ds.data_vars]):
        variable = ds[name].variable
        further = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        if name in further:
            continue
        values = variable.compute().set_dims(sizes | further).values
        for index in np.ndindex(*further.values()):
            part = values[(..., *index)]
            label = f"{name}{list(index) or ''}"
            yield label, names[part] if name == "kind" else part


def _cells(values: np.ndarray) -> list[Any]:
    if values.dtype.kind in "OTU":
        return [_as_text(str(value)) for value in values]
    if values.dtype.kind != "f":
        return values.tolist()
    # As R spells it. Python's own text for the rest reads back to the same float.
    return np.where(np.isnan(values), np.array("NaN", object), values.astype(object)).tolist()


def _as_text(text: str) -> str:
    is_formula = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_formula and not _SIGNED_NUMBER.fullmatch(text) else text
