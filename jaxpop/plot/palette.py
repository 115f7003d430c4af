"""The colour of each period and kind. They are the same in every figure."""

from collections.abc import Collection, Mapping, Sequence
from enum import Enum
from typing import NamedTuple, TypedDict

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, is_color_like, to_hex, to_rgba
from matplotlib.typing import ColorType
from numpy.typing import NDArray

from jaxpop.analyses.kinds import Kind

Colors = Mapping[int | str, ColorType] | None
"""A period, or a kind by its name or its member of an enum → a colour."""

# From the colour-blind-safe sets of Okabe and Ito and of Tol, ordered so that a period differs
# most from its double and its neighbours. The steady state is pale because it fills most maps.
_SHORT_PERIODS = (
    "#A9C8E8",
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#3FA9E6",
    "#5B3FB5",
    "#A3195B",
    "#999933",
    "#33C9C0",
    "#EEDD22",
    "#EE6677",
    "#116633",
    "#8C510A",
    "#FF9966",
)
# Irrational, so that no hue recurs, and such that periods 1 to 5, 8 or 12 apart differ clearly.
_HUE_STEP = 1 - 0.5**0.5

# Pale and dark neutrals leave all saturated colours to the tongues.
ROTATION_SHADES = LinearSegmentedColormap.from_list("rotation", ["#FDF8E4", "#DDC592"])
LYAPUNOV_SHADES = LinearSegmentedColormap.from_list("lyapunov", ["#6B6B73", "#000000"])
#: White at zero, so that an exponent that is zero but for rounding shows no sign.
SIGNED_SHADES = LinearSegmentedColormap.from_list(
    "signed", ["#12406F", "#4F9BD5", "#FFFFFF", "#F09A3E", "#8F3500"], N=511
)
NO_VALUE = "#C9C9C9"
#: What stands for the kind of a point that `ds.where` has left out.
MASKED, MASKED_COLOUR = len(Kind), "#F2F2F2"
#: Okabe and Ito's.
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

KIND_COLOURS = {
    Kind.PENDING: "#FFFFFF00",  # transparent, to show the hatching behind
    Kind.EXTINCT: "#FFFFFF",
    Kind.QUASIPERIODIC: "#E3E8CF",  # where there is no rotation number to shade by
    Kind.CHAOTIC: "#36363A",
    Kind.DIVERGENT: "#B0B0B0",
    Kind.INFEASIBLE: "#DCDCDC",
    Kind.FAILED: "#FF0000",
    Kind.UNRESOLVED: "#F56BFF",
    Kind.EQUILIBRIUM: "#B5E0C4",
    Kind.FLUCTUATING: "#77BB66",
}
# Dots on white paper need darker colours than areas do.
DOT_COLOURS = KIND_COLOURS | {
    Kind.EXTINCT: "#8A8A8A",
    Kind.QUASIPERIODIC: "#C2A25A",
    Kind.EQUILIBRIUM: "#5E9E73",
}


class Hatching(TypedDict):
    facecolor: str
    edgecolor: str
    hatch: str
    linewidth: float


HYSTERESIS_STYLE = Hatching(facecolor="none", edgecolor="black", hatch="xxxx", linewidth=0)
PENDING_STYLE = Hatching(facecolor="white", edgecolor="#9A9A9A", hatch="////", linewidth=0)


def period_colour(period: int) -> str:
    if 1 <= period <= len(_SHORT_PERIODS):
        return _SHORT_PERIODS[period - 1]
    # The hues stop short of magenta, which marks unresolved points.
    hue = 0.8 * (period * _HUE_STEP % 1) - 0.06
    lightness = (0.33, 0.49, 0.65, 0.41, 0.57)[period % 5]
    red, green, blue = lightness + 0.29 * np.cos(2 * np.pi * (hue - np.arange(3) / 3))
    return to_hex((red, green, blue)).upper()


class Palette(NamedTuple):
    kinds: Mapping[Kind, str] = KIND_COLOURS
    #: Those that a user has chosen.
    periods: Mapping[int, str] = {}

    @staticmethod
    def of(colors: Colors, kinds: Mapping[Kind, str] = KIND_COLOURS) -> "Palette":
        names = {kind.name.lower(): kind for kind in Kind if kind != Kind.PERIODIC}
        chosen = chosen_colours(colors, names, "a period, or a kind of attractor")
        # A `Kind` equals the period of its number, so the two are kept apart by name.
        own: dict[Kind, str] = {
            names[name]: colour for name, colour in chosen.items() if isinstance(name, str)
        }
        return Palette({**kinds, **own}, {p: c for p, c in chosen.items() if isinstance(p, int)})

    def period(self, period: int) -> str:
        return self.periods.get(period) or period_colour(period)

    def line(self, period: int) -> str:
        """Return the colour for a line or a dot, for which a steady state's is too pale."""
        return self.periods.get(period, "#000000") if period <= 1 else self.period(period)

    def classes(self, kind: NDArray, period: NDArray) -> NDArray[np.uint8]:
        """Return RGBA bytes for each point: by period on a cycle, and by kind elsewhere."""
        colours = as_bytes([*(self.kinds.get(each, "none") for each in Kind), MASKED_COLOUR])[kind]
        cycles = kind == Kind.PERIODIC
        periods, which = np.unique(period[cycles], return_inverse=True)
        colours[cycles] = as_bytes([self.period(int(each)) for each in periods])[which]
        return colours


def chosen_colours(colors: Colors, names: Collection[str], what: str) -> dict[int | str, str]:
    """Check a user's colours. Their keys become periods, or these lower-case names."""
    if not isinstance(colors, Mapping | None):
        raise TypeError(f"colors is a dict from {what} to a colour, not a {type(colors).__name__}")
    spellings = {_letters(name): name for name in names}
    chosen: dict[int | str, str] = {}
    for given, colour in (colors or {}).items():
        name = given.name if isinstance(given, Enum) else given
        is_period = isinstance(name, int | np.integer) and "period" in what
        if not (is_period or _letters(str(name)) in spellings):
            raise ValueError(f"a key of colors is {what} ({', '.join(names)}), not {given!r}")
        if not is_color_like(colour):
            raise ValueError(f"{colour!r} is no colour; give a name, '#RRGGBB' or (r, g, b)")
        chosen[int(name) if is_period else spellings[_letters(str(name))]] = to_hex(colour, True)
    return chosen


def _letters(name: str) -> str:
    return "".join(filter(str.isalpha, name.lower()))


def text_colour(background: str) -> str:
    """Return black or white, whichever reads better on `background`."""
    red, green, blue, _ = to_rgba(background)
    return "black" if 0.299 * red + 0.587 * green + 0.114 * blue > 0.55 else "white"


def as_bytes(colours: Sequence[str]) -> NDArray[np.uint8]:
    rgba = np.array([to_rgba(colour) for colour in colours]).reshape(-1, 4)
    return np.round(255 * rgba).astype(np.uint8)
