"""Means, extremes and gains over cycles, with the names and the meaning that scans give them."""

import numpy as np

from jaxpop.bifurcation.numerics.family import Family
from jaxpop.scans.variables import index_dimensions, mean_direction

#: Name → the dimensions after `arc`, and the values.
Averages = dict[str, tuple[tuple[str, ...], np.ndarray]]


def averages(
    family: Family, states: np.ndarray, values: np.ndarray, spans: np.ndarray | None = None
) -> Averages:
    """Return the statistics of cycles, from their states in each year. (cycles, years, state)

    A flow's states may instead be nodes that are `spans` apart.
    """
    system, layout = family.system, family.space.layout
    accumulates = family.space.accumulates
    # From zero, a year's end is its gain, with no digits lost.
    starts = np.where(accumulates, 0, states), values[:, None]
    ends, means, lows, highs, times = (
        family.year_statistics(*starts)
        if spans is None
        else family.compiled.year_statistics(*starts, spans)
    )
    mean, gains = (each.sum(axis=1) / times.sum(axis=1) for each in (means, ends))
    statistics = {"mean": mean, "min": lows.min(axis=1), "max": highs.max(axis=1)}
    # A running total has no level on a cycle, and nor has an observable that reads one.
    has_level = np.ones((len(states), len(system.quantities)), bool)
    if accumulates.any():
        has_level = ~np.isnan(family.compiled.measure(family.without_totals(states[:, 0]), values))

    found: Averages = {
        f"{statistic}_{name}": ((), np.where(has_level[:, place], column[:, place], np.nan))
        for place, name in enumerate(system.quantities)
        for statistic, column in statistics.items()
    }
    waves = mean[:, len(system.quantities) :].T
    for (name, whole), cosine, sine in zip(family.model.angles.items(), waves[::2], waves[1::2]):
        found[f"mean_{name}"] = ((), whole * mean_direction(cosine, sine))
    for name, gain in layout.shown(np.where(accumulates, gains, np.nan)).items():
        if accumulates[layout.slices[name]].any():
            found[f"gain_{name}"] = (index_dimensions(name, gain.ndim - 1), gain)
    if family.can_shrink:
        found["duration"] = ((), times.sum(axis=(1, 2)))
    return found
