"""A table of draws in any of the forms that users have, as named columns."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.scans.drawn import DRAW, ORIGINS


class HasPosterior(Protocol):
    """Such as ArviZ's `InferenceData`."""

    @property
    def posterior(self) -> xr.Dataset | xr.DataTree: ...


DrawsLike = pd.DataFrame | Mapping[str, ArrayLike] | xr.Dataset | xr.DataTree | HasPosterior | None


class Column(NamedTuple):
    name: str
    #: Of one draw's value.
    shape: tuple[int, ...]
    #: Returns the values, draws first. A posterior may hold large arrays that are never needed.
    read: Callable[[], Any]


def columns_of(table: object) -> list[Column]:
    """Return a table's columns, with `chain` and `draw` among them if it has those."""
    group = table.get("posterior") if isinstance(table, dict) else getattr(table, "posterior", None)
    if isinstance(group, xr.Dataset | xr.DataTree):
        table = group
    if isinstance(table, xr.DataTree):
        table = table.to_dataset()
    if isinstance(table, xr.Dataset):
        return _of_dataset(table)
    if isinstance(table, pd.DataFrame):
        levels = [name for name in ORIGINS if name in table.index.names and name not in table]
        pairs = [*table.items(), *((name, table.index.get_level_values(name)) for name in levels)]
        return [_column(name, values) for name, values in pairs]
    if isinstance(table, Mapping):
        return [_column(name, values) for name, values in table.items()]
    raise TypeError(
        "draws must be a pandas DataFrame, a dict of arrays, an xarray Dataset with `chain` and "
        f"`draw`, or an object with such a `posterior`; not a {type(table).__name__}"
    )


def _column(name: Hashable, values: Any) -> Column:
    if isinstance(values, pd.Series | pd.Index):
        if values.dtype.kind in "biuf":
            # pandas' own missing value is no float.
            return Column(str(name), (), lambda: values.to_numpy(float, na_value=np.nan))
        values = values.tolist()  # Its cells may be arrays.
    try:
        shape = np.shape(values)[1:]
    except ValueError:
        shape = ()  # The rows are ragged, which is refused if the column is read.
    return Column(str(name), shape, lambda: values)


def _of_dataset(ds: xr.Dataset) -> list[Column]:
    """Return the variables with one chain after another. They may be stacked already."""
    origins = [name for name in ORIGINS if name in ds.dims or name in ds.coords]
    sizes = {dim: size for name in origins for dim, size in ds[name].sizes.items()}
    if DRAW not in origins or not ds[DRAW].ndim:
        raise ValueError(
            f"draws must have a dimension `draw`, and may have `chain`, but these have "
            f"{', '.join(map(str, ds.dims)) or 'none'}; rename one, or give the group `posterior`"
        )

    def stacked(variable: xr.Variable, own: dict[Hashable, int]) -> np.ndarray:
        values = variable.compute().to_base_variable().set_dims(sizes | own).values
        return values.reshape(math.prod(sizes.values()), *own.values())

    columns = []
    for name in dict.fromkeys([*ds.data_vars, *origins]):
        variable = ds[name].variable
        own = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        read = functools.partial(stacked, variable, own)
        columns.append(Column(str(name), tuple(own.values()), read))
    return columns
