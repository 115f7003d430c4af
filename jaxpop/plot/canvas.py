"""What all figures share: their size, and text that is shown as it was written."""

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.plot.saving import AtomicFigure
from jaxpop.scans.drawn import drawn_names, origin_names

FIGURE_SIZE = (7.2, 5.0)  # inches: the text width of a two-column journal page
SMALL_TEXT = 8.0  # points
#: A figure's attribute for its height without a key below, if it may grow to hold one.
PANELS_HEIGHT = "_jaxpop_panels_height"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot makes the figure appear in notebooks, but it also picks a back end: import it late.
    from matplotlib import pyplot

    return pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained", FigureClass=AtomicFigure)[1]


def literal(text: object) -> str:
    """Escape mathtext. Turning it off instead would also disable a label that the user sets."""
    return str(text).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(text)


def name_axes(ax: Axes, ds: xr.Dataset, x: object, y: object) -> None:
    """Label both axes, and put the model and any selected coordinates in the title."""
    parts = [ds.attrs["model"]] if "model" in ds.attrs else []
    # A draw's number stands for its values, which may be many.
    unsaid = {*drawn_names(ds), *origin_names(ds)}
    for name, coordinate in ds.coords.items():
        if coordinate.ndim == 0 and name not in unsaid:
            value = coordinate.item()
            parts.append(
                f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
            )
    ax.set_title(literal(", ".join(parts)), fontsize=ax.xaxis.label.get_fontsize())
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
