"""The two panels that show the orbit of a clicked point."""

import json
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.plot import series
from jaxpop.plot.canvas import SMALL_TEXT, literal
from jaxpop.plot.explorer.sources import Probe

_LEAST_YEARS, _LEAST_SEASONAL_YEARS = 48, 12
_MOST_CURVES = 4
_LARGEST = 1e100  # matplotlib's ticks overflow near the end of float64


class Panels:
    def __init__(self, portrait: Axes, timeline: Axes) -> None:
        self.portrait, self.timeline = portrait, timeline

    def say(self, title: str, text: str) -> None:
        """Show words in place of an orbit."""
        for ax in (self.portrait, self.timeline):
            ax.clear()
            ax.set_axis_off()
        self._title(title)
        words, ax = literal(textwrap.fill(text, 44)), self.portrait
        ax.text(0.5, 0.3, words, color="#555555", ha="center", transform=ax.transAxes)

    def show(self, title: str, probe: Probe) -> None:
        self.portrait.clear()
        self.timeline.clear()
        # A model's observables come after its state, and the first few say the most.
        names = [str(name) for name in probe.yearly.data_vars][:_MOST_CURVES]
        state = json.loads(probe.yearly.attrs["variables"])
        self._draw_portrait(_drawable(probe.portrait), state)

        least = _LEAST_YEARS if probe.seasonal is None else _LEAST_SEASONAL_YEARS
        path = probe.yearly if probe.seasonal is None else probe.seasonal
        years = path["year"].values
        shown = years - years[0] <= max(least, 2 * int(probe.point["period"]))
        path = _drawable(path.isel({path["year"].dims[0]: shown}))
        with held_in_place(self.timeline):
            series.orbit(path, names, ax=self.timeline)
        self.timeline.set_title("")
        where = "on the attractor" if probe.is_settled else "from the start"
        self.timeline.set_xlabel(f"{self.timeline.get_xlabel()}, {where}")
        self._title(title)

    def _draw_portrait(self, yearly: xr.Dataset, state: list[str]) -> None:
        x, y = state[0], state[1] if state[1:] else f"{state[0]} a year later"
        if y not in yearly:
            yearly = yearly.assign({y: yearly[x].shift(year=-1)})
        series.orbit(yearly, y, against=x, ax=self.portrait)
        dots = self.portrait.lines[0]
        places = np.asarray(dots.get_xydata())
        places = places[np.isfinite(places).all(axis=1)]
        if not places.size:
            return
        # A short cycle is a few dots, and a steady state must not be magnified to its rounding.
        size = np.abs(places).max(axis=0)
        reach = np.maximum(np.ptp(places, axis=0), 1e-5 * size + 1e-200)
        if len(np.unique(np.round((places - places.min(axis=0)) / reach, 2), axis=0)) <= 64:
            dots.set(marker="o", markersize=6)
        for limits, centre, extent, scale in zip(("xlim", "ylim"), places[0], reach, size):
            if extent <= 2e-5 * scale:
                self.portrait.set(**{limits: (centre - 0.1 * scale, centre + 0.1 * scale)})

    def _title(self, title: str) -> None:
        self.portrait.set_title(literal(title), fontsize=SMALL_TEXT + 1)


@contextmanager
def held_in_place(ax: Axes) -> Iterator[None]:
    """Keep a key from taking its width from the Axes, since here it has room of its own."""
    position = ax.get_position()
    yield
    if ax.figure.figure.get_layout_engine() is None:
        ax.set_position(position)


def _drawable(orbit: xr.Dataset) -> xr.Dataset:
    return orbit.where(abs(orbit) < _LARGEST)
