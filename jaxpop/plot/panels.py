"""Figures at the sizes that journals print."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.plot.canvas import FIGURE_SIZE, PANELS_HEIGHT, SMALL_TEXT
from jaxpop.plot.saving import AtomicFigure

#: In inches.
_WIDTHS = {"column": 3.4, "page": FIGURE_SIZE[0]}
#: A panel's height over its width, and the most that it may be in inches.
_ASPECT, _TALLEST = 0.85, 4.5


def subplots(
    nrows: int = 1,
    ncols: int = 1,
    *,
    width: str | float = "page",
    height: float | None = None,
    **keywords: Any,
) -> tuple[Figure, Any]:
    """Return a figure and its Axes as `pyplot.subplots` does, sized for print.

    Its text has 8 points, and stays text in a PDF or an SVG.

    Args:
        nrows: The rows of panels.
        ncols: Their columns.
        width: "column" (3.4 inches), "page" (7.2), or inches.
        height: In inches. By default it suits the panels, and grows to hold a key below them.
        keywords: Those of `pyplot.subplots`, such as `sharex`.

    Examples:
        >>> figure, (left, right) = jp.plot.subplots(1, 2, sharey=True)
        >>> float(figure.get_figwidth())
        7.2
    """
    if isinstance(width, str) and width not in _WIDTHS:
        raise ValueError(f"width is 'column', 'page' or a number of inches, not {width!r}")
    inches = _WIDTHS[width] if isinstance(width, str) else finite_number("width", width)
    each = min(_ASPECT * inches / whole_number("ncols", ncols), _TALLEST)
    usual = each * whole_number("nrows", nrows)
    size = inches, usual if height is None else finite_number("height", height)
    if min(size) <= 0:
        raise ValueError(f"the width and the height must be positive, not {size}")
    from matplotlib import pyplot

    own: dict[str, Any] = {"figsize": size, "layout": "constrained", "FigureClass": AtomicFigure}
    figure, axes = pyplot.subplots(nrows, ncols, **own | keywords)
    if height is None and "figsize" not in keywords:
        setattr(figure, PANELS_HEIGHT, usual)
    for ax in np.ravel(axes):
        ax.tick_params(labelsize=SMALL_TEXT, length=2.5, width=0.6)
        ax.spines[:].set_linewidth(0.6)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(SMALL_TEXT)
            axis.get_offset_text().set_fontsize(SMALL_TEXT)
    return figure, axes
