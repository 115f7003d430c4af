"""Results on disk: plain Zarr 3, written chunk by chunk."""

import os
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from jaxpop.scans.memory import Blueprint

FORMAT = 1


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a stored result. Values are read when they are first used."""
    path = Path(path).expanduser()
    if not path.exists():
        raise ValueError(f"{path} does not exist; give the path of a stored result")
    stored = _format_of(path)
    if stored is None:
        raise ValueError(f"{path} is not a jaxpop result; give the .zarr folder that a scan wrote")
    if stored > FORMAT:
        raise ValueError(
            f"{path} has format {stored}, and this jaxpop reads up to {FORMAT}; upgrade jaxpop"
        )
    return xr.open_zarr(path, chunks=None, consolidated=False)


class OnDisk:
    def __init__(
        self, path: Any, blueprint: Blueprint, chunk: tuple[int, ...], overwrite: bool
    ) -> None:
        self._path = Path(path).expanduser()
        self._make_room(overwrite)
        group = zarr.create_group(self._path, zarr_format=3, attributes=dict(blueprint.attrs))
        for name, values in blueprint.coords.items():
            group.create_array(name, data=values, dimension_names=[name], fill_value=np.nan)
        self._arrays = {
            name: group.create_array(
                name,
                shape=tuple(blueprint.dimensions(name).values()),
                chunks=(*chunk, *variable.extra.values()),
                dtype=variable.dtype,
                fill_value=variable.fill,
                dimension_names=list(blueprint.dimensions(name)),
                attributes=variable.attrs,
                compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
                config={"write_empty_chunks": True},
            )
            for name, variable in blueprint.variables.items()
        }
        with warnings.catch_warnings():
            # xarray looks for consolidated metadata first, though Zarr 3 has not specified it.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(self._path)

    def write(self, region: Any, values: Mapping[str, np.ndarray]) -> None:
        # `kind` goes last, so that a chunk reads as pending until all of it is there.
        for name in sorted(values, key=lambda name: name == "kind"):
            self._arrays[name][region] = values[name]

    def dataset(self) -> xr.Dataset:
        return load(self._path)

    def _make_room(self, overwrite: bool) -> None:
        path = self._path
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return
        if _format_of(path) is None:
            raise ValueError(
                f"{path} holds something that is not a jaxpop result; choose another path"
            )
        if not overwrite:
            raise ValueError(
                f"{path} already holds a result; choose another path, or replace it with "
                "overwrite=True (--overwrite)"
            )
        shutil.rmtree(path)


def _format_of(path: Path) -> int | None:
    try:
        stored = zarr.open_group(path, mode="r").attrs.get("jaxpop_format")
    except (OSError, ValueError):
        return None
    return stored if isinstance(stored, int) else None
