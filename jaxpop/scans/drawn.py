"""The dimension `draw` of a result: its names, and what readers of a result ask about it."""

import json
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

DRAW = "draw"
#: A table's name for where a row came from → the name of that coordinate in a result.
ORIGINS = {"chain": "chain", "draw": "draw_in_chain"}


def drawn_names(ds: "xr.Dataset") -> list[str]:
    """Return the coordinates that hold drawn values; none if the result was made without draws."""
    return list(json.loads(ds.attrs.get("draws", "[]")))


def has_draws(ds: "xr.Dataset") -> bool:
    """Return whether a result lies along its draws. Without draws, an axis may have that name."""
    return DRAW in ds.dims and "draws" in ds.attrs


def origin_names(ds: "xr.Dataset") -> list[str]:
    """Return the coordinates that say where each draw came from."""
    taken = {*drawn_names(ds), *json.loads(ds.attrs.get("axes", "[]"))}
    return [name for name in ORIGINS.values() if "draws" in ds.attrs and name not in taken]


def check_one_draw(ds: "xr.Dataset") -> None:
    """Refuse a result of several draws, whose order means nothing, where axes are expected."""
    if has_draws(ds) and ds.sizes[DRAW] > 1:
        together = "take a statistic, as in ds.median('draw')"
        if "result" not in ds.attrs:
            together = "show the share of an outcome with jp.plot.probability (--kind, --period)"
        raise ValueError(
            f"this result has {ds.sizes[DRAW]:,} draws; choose one, as in ds.isel(draw=0) "
            f"(draw=0 in a command), or {together}"
        )
