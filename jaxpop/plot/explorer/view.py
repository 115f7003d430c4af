"""One picture of the map, held in memory, and a point of it in words."""

import numpy as np
import xarray as xr

from jaxpop.analyses.kinds import Kind
from jaxpop.plot.entries import kind_name
from jaxpop.plot.plane import VARIABLES
from jaxpop.plot.raster import read, scan_sides, side

Window = tuple[tuple[float, float], ...]
"""The low and high end of each axis."""


class View:
    def __init__(self, ds: xr.Dataset) -> None:
        ds, sides = scan_sides(ds, 2, VARIABLES)
        self.names = tuple(str(each.name) for each in sides)
        variables = {name: (self.names, read(ds[name], *sides)) for name in VARIABLES}
        selected = {name: value for name, value in ds.coords.items() if not value.ndim}
        self.ds = xr.Dataset(variables, {s.name: s.values for s in sides} | selected, ds.attrs)
        self.sides = [side(each.name, each.values) for each in sides]
        self.window: Window = tuple((float(s.edges[0]), float(s.edges[-1])) for s in self.sides)

    def cell(self, x: float, y: float) -> xr.Dataset | None:
        """Return the point whose cell holds (x, y)."""
        places = {}
        for name, each, value in zip(self.names, self.sides, (x, y)):
            if not each.edges[0] <= value <= each.edges[-1]:
                return None
            places[name] = np.searchsorted(each.edges[1:-1], value)
        return self.ds.isel(places)

    def cells_across(self, window: Window) -> int:
        """Return how finely this picture shows `window`; 0 if it leaves some of it blank."""
        counts = []
        for each, (low, high) in zip(self.sides, window):
            counts.append(np.count_nonzero((each.values >= low) & (each.values <= high)))
            if low < each.edges[0] or high > each.edges[-1]:
                return 0
        return int(max(counts))

    def place(self, cell: xr.Dataset) -> str:
        """Write the coordinates of a cell, with the digits that tell it from its neighbours."""
        parts = []
        for name, each in zip(self.names, self.sides):
            value = float(cell[name])
            digits = np.log10(1 + abs(value) / np.diff(each.edges).min()) + 2
            parts.append(f"{name} = {value:.{int(np.clip(digits, 4, 17))}g}")
        return ", ".join(parts)


def verdict(point: xr.Dataset) -> str:
    """Write the kind of a classified point, with its period, rotation number and exponent."""
    kind, period = Kind(int(point["kind"])), int(point["period"])
    rotation, exponent = float(point["rotation"]), float(point["lyapunov"])
    parts = [f"period {period}" if kind == Kind.PERIODIC else kind_name(kind)]
    if np.isfinite(rotation):
        turns = f"{round(rotation * period)}/{period}" if period else f"{rotation:.6f}"
        parts.append(f"rotation {turns}")
    if not np.isnan(exponent):
        parts.append(f"Lyapunov exponent {exponent:.3g}")
    return ", ".join(parts)
