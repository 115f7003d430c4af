"""Filling and marking the cells of a map over two axes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import QuadMesh
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from jaxpop.plot import palette
from jaxpop.plot.canvas import axes_or_new, name_axes
from jaxpop.plot.raster import Side


class Shaded(NamedTuple):
    """Cells that take their colours from a scale, and follow any change of its range."""

    where: NDArray
    #: One for each of those cells.
    values: NDArray
    shading: ScalarMappable

    def colours(self) -> NDArray:
        return self.shading.to_rgba(np.clip(self.values, *self.shading.get_clim()), bytes=True)


def paint(
    ax: Axes | None,
    ds: xr.Dataset,
    x: Side,
    y: Side,
    colours: NDArray,
    shaded: Sequence[Shaded] = (),
) -> Axes:
    """Fill each cell with its one colour, from (x, y, RGBA). Clear cells show as pending."""
    ax = axes_or_new(ax)
    for each in shaded:
        colours[each.where] = each.colours()
    rows, is_even = colours.transpose(1, 0, 2), x.even and y.even
    ax.set_xscale(x.scale)
    ax.set_yscale(y.scale)
    cells: AxesImage | QuadMesh
    if is_even:
        # An image is far faster than a mesh, and PDF and SVG keep it cell for cell.
        extent = (x.edges[0], x.edges[-1], y.edges[0], y.edges[-1])
        cells = ax.imshow(rows, extent=extent, origin="lower", aspect="auto", interpolation="none")
    else:
        cells = ax.pcolormesh(
            x.edges, y.edges, rows / np.float32(255), antialiased=False, rasterized=True
        )

    def shade_again(part: Shaded, _: object) -> None:
        colours[part.where] = part.colours()
        cells.set_array(rows if is_even else rows / np.float32(255))

    for each in shaded:
        each.shading.callbacks.connect("changed", functools.partial(shade_again, each))
    if not colours[..., 3].all():
        behind = Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=-1, **palette.PENDING_STYLE)
        ax.add_artist(behind)
    ax.set_xlim(x.edges[0], x.edges[-1])
    ax.set_ylim(y.edges[0], y.edges[-1])
    ax.grid(False)
    name_axes(ax, ds, x.name, y.name)
    return ax


def hatch(ax: Axes, x: Side, y: Side, marked: NDArray) -> Patch:
    """Cross out the marked cells, in black and white so that it shows on any colour."""
    # With the outer cells repeated at the frame, contours run along the cells' own edges.
    across, up = (np.concatenate([s.edges[:1], s.values, s.edges[-1:]]) for s in (x, y))
    field = np.pad(marked.T, 1, mode="edge").astype(float)
    for pattern, colour in (("\\" * 3, "white"), ("/" * 3, "black")):
        area = ax.contourf(across, up, field, [0.5, 1.5], colors="none", hatches=[pattern])
        area.set(edgecolor=colour, linewidth=0)
    return Patch(**palette.HYSTERESIS_STYLE)
