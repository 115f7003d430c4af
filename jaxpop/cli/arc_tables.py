"""Writing results that lie along `arc`: the curves of an atlas, and branches."""

import functools
import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.cli import export, outputs

if TYPE_CHECKING:
    import xarray as xr

#: How a table of each result begins.
_CSV_HEADERS = {
    "boundaries": b"curve,arc,kind,period,tongue,ended,",
    "branches": b"branch,arc,period,parent,ended,",
}


def output_path(text: str | None, result: str, overwrite: bool) -> Path | None:
    """Return the path for a result, after checking that it would replace only another like it."""
    if text is None:
        return None
    if "://" in text or Path(text).suffix.lower() not in (".zarr", *export.SUFFIXES):
        what = "curves" if result == "boundaries" else result
        raise ValueError(f"cannot write {what} to {text}: give a local .zarr, .nc or .csv")
    is_own = functools.partial(_holds, result)
    return outputs.replaceable(Path(text).expanduser(), is_own, f"holds no {result}", overwrite)


def write(ds: "xr.Dataset", path: Path) -> None:
    """A table has a row for each point, and no padding."""
    if path.suffix.lower() != ".csv":
        export.write(ds, path)
        return
    first = json.loads(ds.attrs.get("axes") or ds.attrs["parameters"])[0]
    is_point = np.isfinite(ds[first].values)
    columns = export.columns_of(ds, Bifurcation, rows="event")
    export.write_table({name: values[is_point] for name, values in columns}, path)


def _holds(result: str, path: Path) -> bool:
    """Return whether `path` holds such a result, and nothing else."""
    from jaxpop.scans.store.results import open_result

    try:
        if path.suffix.lower() == ".csv":
            with path.open("rb") as file:
                return file.read(len(_CSV_HEADERS[result])) == _CSV_HEADERS[result]
        ds = open_result(path)
    except (OSError, ValueError):
        return False
    own = {"zarr.json", ".DS_Store", "Thumbs.db", *ds.variables}
    has_more = path.is_dir() and any(each.name not in own for each in path.iterdir())
    return ds.attrs.get("result") == result and not has_more
