"""The exact edges of case B's main tongues, where their cycles end or lose stability.

Each is a row of thresholds in T_f, joined by their sensitivities. `jp.follow` crawls here: upwind
fluxes leave noise in a multiplier, which hides the phase of a fold in a narrow tongue.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr
from common import Experiment
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy.interpolate import CubicHermiteSpline

import jaxpop as jp
from daphnia_parts import CAPACITY, final_state
from daphnia_parts.tips import AMPLITUDE, locked_near

#: The period of each tongue, and the θ of its tip.
TONGUES = [(2, 0.5), (1, 1.0), (1, 2.0), (1, 3.0)]
#: Above these amplitudes most of the cycles have doubled.
AMPLITUDES = np.arange(1, 11) / 20
#: In days: how far inside the predicted edge a search starts, and how far it may go.
MARGINS, REACH = (0.6, 2.0), 8
#: In days: a tongue is left where it is narrower than the map's cells.
NARROWEST = 0.4
SIDES = (-1, 1)
STYLES = {
    jp.Bifurcation.FOLD: ("crimson", "fold"),
    jp.Bifurcation.FLIP: ("limegreen", "flip"),
    jp.Bifurcation.NEIMARK_SACKER: ("navy", "Neimark–Sacker"),
}
#: For each side, the latest threshold, while that edge lasts.
Row = dict[int, jp.Threshold]


class Piece(NamedTuple):
    """An edge between two neighbouring thresholds of one kind."""

    kind: jp.Bifurcation
    T_f: CubicHermiteSpline


def main_tongues(experiment: Experiment, model: jp.Model) -> list[xr.Dataset]:
    """For each tongue, the `T_f`, `slope` and `kind` of its edges, along `a_f` and `side`."""
    tongues, amplitudes = [], experiment.size(AMPLITUDES, np.array([0.2, AMPLITUDE]))
    for period, theta in experiment.size(TONGUES, TONGUES[1:2]):
        # A tongue takes minutes, so a second run reads it from the first's folder.
        if not (path := experiment.store(f"edges-B-{theta:g}")).exists():
            draft = path.with_suffix(".partial")
            edges(model, period, theta, amplitudes).to_zarr(draft, mode="w", consolidated=False)
            draft.rename(path)
        tongues.append(xr.load_dataset(path, engine="zarr", consolidated=False))
    return tongues


def edges(model: jp.Model, period: int, theta: float, amplitudes: np.ndarray) -> xr.Dataset:
    locked, middle = locked_near(theta, period, model)[0], Row()
    for side, inside in zip(SIDES, (locked.isel(T_f=0), locked.isel(T_f=-1))):
        start = float(inside.T_f), final_state(inside)
        middle[side] = end_of_cycle(model, period, AMPLITUDE, side, *start)
    rows = {AMPLITUDE: middle}
    for onward in (amplitudes[amplitudes > AMPLITUDE], amplitudes[amplitudes < AMPLITUDE][::-1]):
        row = middle
        for a_f in onward:
            rows[a_f] = row = next_row(model, period, a_f, row)
    found = np.full((3, len(amplitudes), len(SIDES)), np.nan)
    for k, a_f in enumerate(amplitudes):
        for side, end in rows[a_f].items():
            found[:, k, SIDES.index(side)] = end.value, end.sensitivity["a_f"], end.kind
    variables = {name: (("a_f", "side"), v) for name, v in zip(("T_f", "slope", "kind"), found)}
    return xr.Dataset(variables, {"a_f": amplitudes, "side": list(SIDES)}, {"period": period})


def next_row(model: jp.Model, period: int, a_f: float, last: Row) -> Row:
    """Seek each edge from just inside its tangent. It ends where the cycle is not stable there."""
    guesses = {
        side: float(end.value + end.sensitivity["a_f"] * (a_f - end.params["a_f"]))
        for side, end in last.items()
    }
    width, row = guesses.get(1, np.inf) - guesses.get(-1, -np.inf), Row()
    for side, guess in guesses.items() if width > NARROWEST else ():
        for margin in np.unique(np.minimum(MARGINS, width / 2)):
            with suppress(ValueError):
                start = guess - side * margin, last[side].state
                row[side] = end_of_cycle(model, period, a_f, side, *start)
                break
    return row


def end_of_cycle(
    model: jp.Model, period: int, a_f: float, side: int, T_f: float, state: dict[str, np.ndarray]
) -> jp.Threshold:
    span, params = (T_f, max(T_f + side * REACH, 5)), {"K": CAPACITY["B"], "a_f": a_f}
    return jp.threshold(model, "T_f", span, params=params, initial=state, period=period)


def pieces(edge: xr.Dataset) -> Iterator[Piece]:
    for pair in itertools.pairwise(range(edge.a_f.size)):
        ends = edge.isel(a_f=list(pair))
        if ends.kind[0] == ends.kind[1]:
            spline = CubicHermiteSpline(ends.a_f, ends.T_f, ends.slope)
            yield Piece(jp.Bifurcation(int(ends.kind[0])), spline)


def draw_edges(ax: Axes, tongues: list[xr.Dataset]) -> None:
    every = [tongue.sel(side=side) for tongue in tongues for side in SIDES]
    plain = {"scalex": False, "scaley": False}
    outlined = {"path_effects": [withStroke(linewidth=2.4, foreground="white")], **plain}
    for piece in itertools.chain(*map(pieces, every)):
        a_f = np.linspace(*piece.T_f.x, 16)
        ax.plot(piece.T_f(a_f), a_f, color=STYLES[piece.kind][0], lw=1.2, **outlined)
    points = xr.concat(every, "edge")
    for kind, (colour, label) in STYLES.items():
        edge, row = np.nonzero(points.kind.values == kind)
        if len(row):
            where = points.T_f.values[edge, row], points.a_f.values[row]
            ax.plot(*where, "o", color=colour, ms=3.5, mec="white", mew=0.4, label=label, **plain)


def check_against_scan(
    experiment: Experiment, model: jp.Model, tongues: list[xr.Dataset], ds: xr.Dataset
) -> None:
    """The scan and the thresholds share nothing but the model."""
    agreeing, restarted = [], 0
    for tongue, side in itertools.product(tongues, SIDES):
        for piece in pieces(tongue.sel(side=side)):
            # Under stronger forcing the tongues overlap.
            low, high = piece.T_f.x[0], min(piece.T_f.x[1], AMPLITUDE)
            for a_f in ds.a_f.values[(ds.a_f.values > low) & (ds.a_f.values <= high)]:
                outer = np.searchsorted(ds.T_f.values, piece.T_f(a_f)) - (side < 0)
                inward = ds.period.sel(a_f=a_f).isel(T_f=slice(outer, None, -side))
                is_outside, is_inside = inward[0] != tongue.period, inward[1] == tongue.period
                if not is_inside:
                    is_inside, restarted = coexists(model, inward, tongue.period), restarted + 1
                agreeing.append(bool(is_outside & is_inside))
    if agreeing:
        experiment.check(
            f"Up to a_f = {AMPLITUDE}, a tongue's cycle attracts at the map's last point inside an "
            "edge and not at the first outside it, at 95% of those pairs",
            f"at {sum(agreeing):,} of {len(agreeing):,}",
            np.mean(agreeing) >= 0.95,
        )
        experiment.note(
            f"At {restarted} of those inner points the map shows another attractor, and the check "
            "starts from the cycle farther inside."
        )


def coexists(model: jp.Model, inward: xr.DataArray, period: int) -> bool:
    """Sweep from the nearest point with this period, in a row of the map, to the second of all."""
    nearest = 1 + int(np.argmax(inward.values[1:] == period))
    axes = {"T_f": np.linspace(*inward.T_f.values[[nearest, 1]], 4 * nearest)}
    params = {"K": CAPACITY["B"], "a_f": float(inward.a_f)}
    swept = jp.sweep(model, axes, "T_f", params=params)
    return bool(swept.period.sel(direction="forward")[-1] == period)
