"""Which parameter moves a threshold most."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxpop.plot.canvas import SMALL_TEXT, axes_or_new, literal
from jaxpop.systems.entries import by_entry_name

if TYPE_CHECKING:
    from jaxpop.bifurcation.result import Threshold

_RAISES, _LOWERS = "#D55E00", "#0072B2"
_MOST_BARS = 30


def elasticities(threshold: "Threshold", ax: Axes | None = None) -> Axes:
    """Draw a threshold's elasticities as bars, the greatest in size at the top."""
    if not hasattr(threshold, "elasticity"):
        raise TypeError(f"expected a result of jp.threshold, not a {type(threshold).__name__}")
    if np.ndim(threshold.value) or not np.isfinite(threshold.value):
        raise ValueError("expected one threshold that was found, not a batch or NaN")
    if not threshold.elasticity:
        raise ValueError(f"the model has no free parameter but {threshold.name!r} to rank")
    each = by_entry_name(threshold.elasticity, skipping=threshold.name)
    ranked = sorted(each, key=lambda name: -np.nan_to_num(abs(each[name])))
    names, values = ranked[:_MOST_BARS], np.array([each[name] for name in ranked[:_MOST_BARS]])
    widths = np.where(np.isfinite(values), values, 0)

    ax = axes_or_new(ax)
    colours = [_RAISES if width > 0 else _LOWERS for width in widths]
    bars = ax.barh(list(map(literal, names)), widths, color=colours, height=0.7)
    texts = [f"{round(v, 6) + 0.0:.3g}" if np.isfinite(v) else "undefined" for v in values]
    ax.bar_label(bars, texts, padding=3, fontsize=SMALL_TEXT)
    ax.axvline(0, color="black", linewidth=0.6)
    reach = np.abs(widths).max() or 1.0
    ax.set_xlim(widths.min(initial=0) - 0.2 * reach, widths.max(initial=0) + 0.2 * reach)
    ax.set_ylim(len(names) - 0.4, -0.6)
    if len(ranked) > len(names):
        ax.set_ylabel(f"the greatest {len(names)} of {len(ranked):,}")
    name = literal(threshold.name)
    ax.set_xlabel(f"elasticity: % change in the threshold of {name} per % change in the parameter")
    ax.set_title(literal(threshold), fontsize="medium")
    return ax
