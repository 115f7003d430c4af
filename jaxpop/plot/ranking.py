"""Which parameter moves a threshold most."""

import json
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.inputs.entries import by_entry_name, entry_names
from jaxpop.plot.canvas import SMALL_TEXT, axes_or_new, literal

if TYPE_CHECKING:
    from jaxpop.bifurcation.result import Threshold

_RAISES, _LOWERS = "#D55E00", "#0072B2"
_MOST_BARS = 30


def elasticities(threshold: "Threshold | xr.Dataset", ax: Axes | None = None) -> Axes:
    """Draw the elasticities of a threshold as bars, the greatest in size at the top.

    Of a result of `jp.thresholds`, a bar is the median over the grid, and its whisker the range
    that holds nine tenths of the points.

    Examples:
        >>> onset = jp.threshold(jp.models.consumer_resource(), "theta", (10, 30))
        >>> ax = jp.plot.elasticities(onset)
    """
    if isinstance(threshold, xr.Dataset) and threshold.attrs.get("result") == "thresholds":
        name, title, samples = _grid_elasticities(threshold)
    elif isinstance(threshold, xr.Dataset) or not hasattr(threshold, "elasticity"):
        raise TypeError(
            f"expected a result of jp.threshold or jp.thresholds, not a {type(threshold).__name__}"
        )
    elif np.ndim(threshold.value) or not np.isfinite(threshold.value):
        raise ValueError("expected one threshold that was found, not a batch or NaN")
    else:
        name, title = threshold.name, str(threshold)
        samples = {n: np.array(v) for n, v in by_entry_name(threshold.elasticity, name).items()}
    if not samples:
        raise ValueError(f"the model has no free parameter but {name!r} to rank")
    spreads = {other: _quantiles(np.ravel(values)) for other, values in samples.items()}
    each = {other: middle for other, (_, middle, _) in spreads.items()}
    ranked = sorted(each, key=lambda name: -np.nan_to_num(abs(each[name])))
    names, values = ranked[:_MOST_BARS], np.array([each[name] for name in ranked[:_MOST_BARS]])
    widths = np.where(np.isfinite(values), values, 0)

    ax = axes_or_new(ax)
    colours = [_RAISES if width > 0 else _LOWERS for width in widths]
    ax.barh(list(map(literal, names)), widths, color=colours, height=0.7)
    texts = [f"{round(v, 6) + 0.0:.3g}" if np.isfinite(v) else "undefined" for v in values]
    low, _, high = np.nan_to_num([spreads[other] for other in names]).T
    if np.any(low < high):
        ax.hlines(np.arange(len(names)), low, high, color="black", linewidth=1)
    for place, (text, width) in enumerate(zip(texts, widths)):
        end, side = (high[place], 1) if width >= 0 else (low[place], -1)
        label = ax.annotate(text, (end, place), (3 * side, 0), textcoords="offset points")
        label.set(ha="left" if side > 0 else "right", va="center", fontsize=SMALL_TEXT)
    ax.axvline(0, color="black", linewidth=0.6)
    reach = np.abs([low, high]).max() or 1.0
    ax.set_xlim(low.min(initial=0) - 0.2 * reach, high.max(initial=0) + 0.2 * reach)
    ax.set_ylim(len(names) - 0.4, -0.6)
    if len(ranked) > len(names):
        ax.set_ylabel(f"the greatest {len(names)} of {len(ranked):,}")
    name = literal(name)
    ax.set_xlabel(f"elasticity: % change in the threshold of {name} per % change in the parameter")
    ax.set_title(literal(title), fontsize="medium")
    return ax


def _grid_elasticities(ds: xr.Dataset) -> tuple[str, str, dict[str, np.ndarray]]:
    """Return the varied parameter, a title, and the others' elasticities at the points."""
    name, is_found = json.loads(ds.attrs["threshold"])["name"], np.isfinite(ds["value"].values)
    if not is_found.any():
        raise ValueError("no threshold was found on this grid; its `outcome` says why")
    samples: dict[str, np.ndarray] = {}
    for title in map(str, ds.data_vars):
        if (other := title.removeprefix("elasticity_")) != title:
            values = ds[title].transpose(*ds["value"].dims, ...).values[is_found]
            samples |= zip(entry_names(other, values.shape[1:]), values.reshape(len(values), -1).T)
    samples.pop(name.replace(" ", ""), None)
    words = f"median of {is_found.sum():,} thresholds, and the middle 90%"
    return name, f"{ds.attrs['model']}: {words}", samples


def _quantiles(values: np.ndarray) -> np.ndarray:
    values = values[np.isfinite(values)]
    return np.quantile(values, [0.05, 0.5, 0.95]) if len(values) else np.full(3, np.nan)
