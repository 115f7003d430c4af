"""The exact edges of case B's main tongues, where their cycles end or lose stability."""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from common import Experiment
from matplotlib.axes import Axes

import jaxpop as jp
from daphnia_parts import CAPACITY, final_state
from daphnia_parts.tips import AMPLITUDE, locked_near

#: The period of each tongue, and the θ of its tip.
TONGUES = [(1, 1.0), (1, 2.0), (1, 3.0), (2, 0.5), (2, 1.5)]
#: Towards a tip the solver's errors hide a fold. Above these amplitudes the cycles have doubled.
AMPLITUDES = (0.03, 0.5)
#: In days: more than any tongue is wide.
REACH = 14
COLOURS = {jp.Bifurcation.FOLD.label: "crimson", jp.Bifurcation.NEIMARK_SACKER.label: "navy"}


class Tongue(NamedTuple):
    period: int
    #: Results of `jp.follow`, on the side of the shorter and of the longer T_f.
    left: list[xr.Dataset]
    right: list[xr.Dataset]


def main_tongues(experiment: Experiment, model: jp.Model) -> list[Tongue]:
    return [
        Tongue(period, *(list(edge(experiment, model, period, theta, side)) for side in (-1, 1)))
        for period, theta in experiment.size(TONGUES, TONGUES[:1])
    ]


def edge(
    experiment: Experiment, model: jp.Model, period: int, theta: float, side: int
) -> Iterator[xr.Dataset]:
    """The curve that bounds a tongue at `AMPLITUDE`; and if that is no fold, the fold below it."""
    name = f"edge-B-{theta:g}-{'left' if side < 0 else 'right'}"
    span = experiment.size(AMPLITUDES, (0.23, AMPLITUDE))
    upper = stored(experiment, name, lambda: curve(model, period, theta, side, AMPLITUDE, span))
    yield upper
    lowest = float(upper.a_f.min())
    if upper.kind != jp.Bifurcation.FOLD.label and lowest > 1.01 * span[0]:
        span, a_f = (span[0], lowest), (span[0] + lowest) / 2
        yield stored(
            experiment, f"{name}-tip", lambda: curve(model, period, theta, side, a_f, span)
        )


def stored(experiment: Experiment, name: str, compute: Callable[[], xr.Dataset]) -> xr.Dataset:
    """A curve takes minutes, so a second run reads it from the first's folder."""
    path = experiment.store(name)
    if not path.exists():
        draft = path.with_suffix(".partial")
        compute()[["T_f", "a_f", "stable"]].to_zarr(draft, mode="w", consolidated=False)
        draft.rename(path)
    found = xr.load_dataset(path, engine="zarr", consolidated=False)
    return found.assign(event=xr.full_like(found.stable, "", str))


def curve(
    model: jp.Model, period: int, theta: float, side: int, a_f: float, span: tuple[float, float]
) -> xr.Dataset:
    """Follow a cycle from inside its tongue to where it ends, and continue that in a_f."""
    locked = locked_near(theta, period, model, a_f)[0]
    inside = locked.isel(T_f=0 if side < 0 else -1)
    periods = float(inside.T_f), max(float(inside.T_f) + side * REACH, 5)
    params, start = {"K": CAPACITY["B"], "a_f": a_f}, final_state(inside)
    end = jp.threshold(model, "T_f", periods, params=params, initial=start, period=period)
    return jp.follow(end, "a_f", span, within=(5, 100), steps=4)


def curves_of(tongues: list[Tongue]) -> list[xr.Dataset]:
    return [each for tongue in tongues for each in (*tongue.left, *tongue.right)]


def draw_edges(ax: Axes, tongues: list[Tongue]) -> None:
    named = set()
    for each in curves_of(tongues):
        colour, label = COLOURS.get(each.kind, "black"), each.kind
        jp.plot.curve(each, ax, color=colour, lw=1.2, label=None if label in named else label)
        named.add(label)


def check_against_scan(experiment: Experiment, tongues: list[Tongue], ds: xr.Dataset) -> None:
    """The scan and the continuation share nothing but the model."""
    agreeing, step = [], float(ds.T_f[1] - ds.T_f[0])
    for tongue in tongues:
        for a_f in ds.a_f.values[ds.a_f.values <= AMPLITUDE]:
            left = min(crossings(tongue.left, a_f), default=np.nan)
            right = max(crossings(tongue.right, a_f), default=np.nan)
            row = ds.period.sel(a_f=a_f)
            near = row[(row.T_f > left - step) & (row.T_f < right + step)]
            is_inside = (near.T_f > left) & (near.T_f < right)
            agreeing += list(((near == tongue.period) == is_inside).values)
    if agreeing:
        experiment.check(
            f"Up to a_f = {AMPLITUDE}, the map has a tongue's period between its edges and not "
            "just outside them, at 95% of those points",
            f"at {sum(agreeing):,} of {len(agreeing):,}",
            np.mean(agreeing) >= 0.95,
        )
    ends = [end for each in curves_of(tongues) for end in json.loads(each.attrs["ends"])]
    if lost := ends.count("lost"):
        experiment.note(f"Of the edges' {len(ends)} ends, {lost} are where Newton's method failed.")


def crossings(curves: list[xr.Dataset], a_f: float) -> Iterator[float]:
    """Each T_f at which a stable stretch of these curves crosses this amplitude."""
    for each in curves:
        T_f, above, is_stable = each.T_f.values, each.a_f.values - a_f, each.stable.values
        (k,) = np.nonzero((above[:-1] * above[1:] <= 0) & (is_stable[:-1] | is_stable[1:]))
        yield from T_f[k] - above[k] * np.diff(T_f)[k] / np.diff(above)[k]
