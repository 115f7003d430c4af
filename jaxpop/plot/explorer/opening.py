"""Opening the explorer on a model or on a stored scan."""

import json
import os
import threading
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from numpy.typing import ArrayLike

from jaxpop.inputs.types import Values
from jaxpop.plot.saving import AtomicFigure
from jaxpop.scans.store.results import load
from jaxpop.scans.variables import rename_reserved_axes

if TYPE_CHECKING:
    from jaxpop.model.base import Model
    from jaxpop.scans.study import CriteriaLike

_FIGURE_SIZE = (12.5, 6.4)  # inches: 1250 × 640 pixels, which a laptop can show


def explore(
    source: "Model | xr.Dataset | str | os.PathLike[str]",
    axes: Mapping[str, ArrayLike] | None = None,
    *,
    model: "Model | None" = None,
    params: Values = None,
    initial: Values = None,
    criteria: "CriteriaLike" = None,
    seed: int | None = None,
    boundaries: "bool | xr.Dataset | str | os.PathLike[str]" = False,
    ax: Axes | None = None,
) -> Axes:
    """Open an interactive map: hover to read a point, click for its orbit, zoom to scan again.

    In a script follow it with `plt.show()`; in Jupyter run `%matplotlib widget` first. It returns
    the Axes of the map, whose `explorer` holds the `visible` picture and the clicked `point` and
    `orbit`, and can `wait()` for the work in the background.

    Args:
        source: A model, or a scan over two axes: a Dataset or the path of a store.
        axes: For a model, the two axes, as in `jp.scan`. Every zoom is scanned at their counts.
        model: For a scan, the model that made it. Without it there are no orbits or new scans.
        params: As in `jp.scan`. A scan recalls its numbers, and needs only its functions again.
        initial: Likewise.
        criteria: For a model, as in `jp.scan`.
        seed: Likewise.
        boundaries: A result of `jp.boundaries`, or its path, to draw over every picture; or True
            to find those curves first, which needs the model.
        ax: A subplot whose place the map and its panels take; a new figure by default.

    Examples:
        >>> axes = {"theta": np.linspace(1, 10, 4), "delta": [0.4, 0.5]}
        >>> ax = jp.plot.explore(jp.models.consumer_resource(), axes)  # then plt.show()
        >>> ax.explorer.wait()
        >>> ax.explorer.visible.kind.shape
        (4, 2)
    """
    # These import JAX, which drawing a stored result does not otherwise wait for.
    from jaxpop.plot.explorer.sources import Live, Recorded
    from jaxpop.plot.explorer.view import View
    from jaxpop.plot.explorer.window import Explorer
    from jaxpop.scans.grid import Grid
    from jaxpop.scans.recall import check_is_plain, study_of_scan
    from jaxpop.scans.study import Study

    source = load(source) if isinstance(source, str | os.PathLike) else source
    origin: Live | Recorded
    if isinstance(source, xr.Dataset):
        is_set_anew = any(each is not None for each in (axes, criteria, seed))
        if is_set_anew or (model is None and (params or initial)):
            raise ValueError(
                "a stored scan has its own axes and settings; give only model= and the functions "
                "that it derived values with, or explore the model afresh"
            )
        first = View(source)
        source = source.squeeze([d for d in source["kind"].dims if d not in first.names])
        if model is None:
            origin = Recorded(source, first.names)
        else:
            check_is_plain(source, first.names)
            study = study_of_scan(source, first.names, model, params, initial)
            origin = Live(study, {name: source[name].values for name in first.names})
    else:
        if model is not None:
            raise ValueError("model= goes with a stored scan; give the model once, before the axes")
        if not isinstance(axes, Mapping) or len(axes) != 2:
            raise ValueError("the explorer needs two axes, as in {'a': values, 'b': values}")
        axes, params = rename_reserved_axes(axes, params)
        grid = Grid(axes)
        study = Study(source, params, initial, grid.axes, criteria, seed=seed or 0)
        origin = Live(study, grid.axes)
        first = next(origin.views(origin.window, 0, threading.Event()))
    curves = boundaries if isinstance(boundaries, xr.Dataset) else None
    if isinstance(boundaries, str | os.PathLike):
        curves = load(boundaries).load()
    elif boundaries is True:
        if not isinstance(origin, Live):
            raise ValueError("finding boundaries needs the model; give model= (--model) too")
        curves = origin.boundaries(source if isinstance(source, xr.Dataset) else None)
    if curves is not None and {*json.loads(curves.attrs.get("axes", "[]"))} != {*first.names}:
        raise ValueError(
            f"these are not boundaries in {' and '.join(first.names)}; give boundaries=True "
            "(--boundaries) to find them"
        )
    places = _layout(ax)
    if problem := display_problem(places[0].figure.canvas):
        warnings.warn(problem, stacklevel=2)
    is_final = isinstance(source, xr.Dataset)
    # matplotlib holds callbacks weakly, so the Axes must keep the explorer alive.
    places[0].explorer = Explorer(places, origin, first, is_final, curves)  # type: ignore[attr-defined]
    return places[0]


def display_problem(canvas: FigureCanvasBase) -> str | None:
    """Return why a canvas will get no mouse events; None if it will."""
    in_browser = any(base.__name__ == "FigureCanvasWebAggCore" for base in type(canvas).__mro__)
    if canvas.required_interactive_framework or in_browser:
        return None
    return (
        "the explorer needs an interactive window, and matplotlib has no display for one. Run it "
        "on a desktop or over `ssh -X`, with Tk or Qt (pip install PySide6) and MPLBACKEND unset; "
        "in Jupyter, install ipympl and run `%matplotlib widget`. For a still picture use "
        "`jaxpop scan --plot` or jp.plot.tongues"
    )


def _layout(ax: Axes | None) -> list[Axes]:
    """Return the Axes of the map, the portrait and the time series, with gaps for the keys."""
    if ax is None:
        from matplotlib import pyplot

        # With a layout engine the map would move under the mouse whenever its key changed.
        figure: Any = pyplot.figure(figsize=_FIGURE_SIZE, FigureClass=AtomicFigure)
        figure.set_layout_engine(None if figure.get_layout_engine() is None else "none")
        figure.canvas.manager.set_window_title("jaxpop explorer")
        whole = figure.add_gridspec(left=0.07, right=0.99, bottom=0.17, top=0.92)[0]
    elif (whole := ax.get_subplotspec()) is None:
        raise ValueError("ax must be a subplot, as from plt.subplots, so that it can be divided")
    else:
        figure = ax.figure
    cells = whole.subgridspec(2, 4, width_ratios=[2.9, 1.25, 1.9, 0.5], wspace=0, hspace=0.3)
    if ax is None:
        ax = figure.add_subplot(cells[:, 0])
    else:
        ax.set_subplotspec(cells[:, 0])
    return [ax, figure.add_subplot(cells[0, 2]), figure.add_subplot(cells[1, 2])]
