"""Telling coexisting attractors apart along an axis, so that each keeps one colour.

A result of `jp.attractors` orders them by their shares, which change places. Here each is joined to
the likeliest one at the value before. That only chooses colours, and so may be a guess.
"""

import itertools
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.plot.entries import kind_name
from jaxpop.plot.palette import Palette
from jaxpop.plot.raster import Side, read

#: A track may be missing at so many values, where no start found it.
_MOST_MISSED = 6
#: The most that a statistic may change from one value to the next, as a share of its size.
_MOST_CHANGE = 0.25


class Track(NamedTuple):
    #: Along the axis, and then along `attractor`.
    places: NDArray
    layers: NDArray
    title: str
    colour: str


def tracks_of(parts: Sequence[xr.Dataset], x: Side, palette: Palette) -> list[Track]:
    """Return the tracks by rising period. Each has its period's colour, unless that is taken."""
    names = json.loads(parts[0].attrs["variables"])
    kind, period = (np.stack([read(p[name], x) for p in parts], 1) for name in ("kind", "period"))
    titles = [f"{statistic}_{name}" for name in names for statistic in ("min", "mean", "max")]
    statistics = np.stack([np.stack([read(p[t], x) for t in titles], -1) for p in parts], 1)
    members = _linked(kind, period, statistics.reshape(*kind.shape, len(names), 3))
    members.sort(key=lambda member: (period[*member[0]] or np.inf, -len(member)))
    tracks: list[Track] = []
    for member in members:
        own, years = Kind(kind[*member[0]]), int(period[*member[0]])
        title, colour = f"period {years}", palette.line(years)
        if own != Kind.PERIODIC:
            title, colour = kind_name(own), palette.kinds[own]
        # Two of one period, such as mirror images, must differ where both exist.
        alike = (each for each in tracks if each.title == title)
        taken = {each.colour for each in alike if np.isin(member[:, 0], each.places).any()}
        spare = (palette.period(p) for p in itertools.count(2) if p not in period)
        colour = next(each for each in itertools.chain([colour], spare) if each not in taken)
        tracks.append(Track(member[:, 0], member[:, 1], title, colour))
    return tracks


def _linked(kind: NDArray, period: NDArray, statistics: NDArray) -> list[NDArray]:
    members: list[list[tuple[int, int]]] = []
    for place in range(len(kind)):
        here = [(place, int(layer)) for layer in np.flatnonzero(np.isin(kind[place], ATTRACTORS))]
        costs = [
            (_change(statistics[member[-1]], statistics[new]), number, new)
            for number, member in enumerate(members)
            for new in here * (place - member[-1][0] <= _MOST_MISSED)
            if (kind[member[-1]], period[member[-1]]) == (kind[new], period[new])
        ]
        for cost, number, new in sorted(costs):
            if cost < _MOST_CHANGE and new in here and members[number][-1][0] < place:
                members[number].append(new)
                here.remove(new)
        members += [[new] for new in here]
    return list(map(np.array, members))


def _change(old: NDArray, new: NDArray) -> float:
    sizes = np.fmax(np.abs(old), np.abs(new)).max(axis=1, keepdims=True)
    return float(np.nan_to_num(np.abs(new - old) / np.where(sizes > 0, sizes, 1)).max())
