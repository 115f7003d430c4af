"""Every case over the coupling and the prey's fecundity."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from common import Experiment
from matplotlib.axes import Axes

import jaxpop as jp
from prey_predator_parts.tools import BETA, CASES, plain_ticks, stable_range


class Window(NamedTuple):
    betas: tuple[float, float]
    fecundity: str
    fecundities: tuple[float, float]


WINDOWS = {
    1: Window((0.1, 5), "F1", (1, 7.5)),
    2: Window((0.02, 8), "F", (5, 40)),
    3: Window((0.02, 8), "F", (5, 40)),
    4: Window((0.05, 3), "F2", (8, 45)),
    5: Window((0.05, 3), "F2", (8, 45)),
    6: Window((0.1, 3), "F2", (2, 40)),
    7: Window((0.2, 15), "F2", (2, 40)),
}
LABELS = {"F1": "fecundity F₁ (F₂ = 5)", "F": "fecundity F", "F2": "fecundity F₂"}
DASHES = "The right curve is dashed where another pair of multipliers has crossed first."
CAPTIONS = {
    1: "The stable range of β closes as the prey grows more fertile.",
    2: "The 3-cycle reaches across the left curve, so it coexists with the steady state.",
    3: "It differs little from case 2.",
    4: f"The prey's 4-cycle bends towards higher F₂ once the predator invades. {DASHES}",
    5: f"At high F₂ a 3-cycle and an invariant curve interrupt the stable range. {DASHES}",
    6: "Divergent means that a population passes 10⁵⁰. The pale strip is the stable steady state.",
    7: "Divergent means that a population passes 10⁵⁰. No steady state is stable.",
}
OTHER_PERIODS = (
    "The paper saw a few cycles, at parameters that it does not give. Over the whole map, other "
    "periods take more room."
)


def scan(experiment: Experiment, case: int) -> xr.Dataset:
    window, count = WINDOWS[case], experiment.size(300, 40)
    axes = {
        "beta": np.geomspace(*window.betas, count),
        window.fecundity: np.linspace(*window.fecundities, count * 4 // 5),
    }
    return jp.scan(CASES[case], axes, store=experiment.store(f"map-{case}")).compute()


def draw(ax: Axes, case: int, ds: xr.Dataset) -> None:
    window = WINDOWS[case]
    jp.plot.tongues(ds, ax, labels=6)
    limits: dict[str, Any] = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if case <= 5:
        for end in stable_range(case):
            curve = jp.follow(end, window.fecundity, window.fecundities, within=window.betas)
            jp.plot.curve(curve, ax, events=False, label="Neimark–Sacker")
    absent = (ds.present_x1 & ~ds.present_y1).T
    if absent.any():
        levels = [0.5, 1.5]
        area = ax.contourf(
            ds.beta, ds[window.fecundity], absent, levels, colors="none", hatches="/"
        )
        area.set(edgecolor="white", linewidth=0.6)
        ax.fill([], [], facecolor="grey", edgecolor="white", hatch="///", label="predator dies out")
    plain_ticks(ax)
    ax.set(xlabel=BETA, ylabel=LABELS[window.fecundity], title=f"Case {case}", **limits)
    jp.plot.legend(ax)


def check_cycles(experiment: Experiment, case: int, ds: xr.Dataset) -> None:
    """The paper finds that the cycles which a strong predator drives are few, and long."""
    beyond = ds.beta > ds.beta.where(ds.period == 1).max("beta")
    periods = ds.period.values[beyond.transpose(*ds.period.dims).values]
    share = np.mean(periods > 0)
    what, ours = f"Case {case}: cycles beyond β_H", f"{share:.0%} of that part of the map"
    experiment.statement(what, "the exception", ours, share < 0.5)
    if case == 4:
        commonest = np.argsort(-np.bincount(periods[periods > 0]))[:3]
        ours, agrees = ", ".join(map(str, commonest)), commonest[0] in (12, 14)
        experiment.statement("Their commonest periods", "12 or 14", ours, agrees, OTHER_PERIODS)


def maps(experiment: Experiment) -> None:
    """A map of each case."""
    for case in CASES:
        ds = scan(experiment, case)
        if case <= 5:
            check_cycles(experiment, case, ds)
        caption = f"Case {case}, from one start. {CAPTIONS[case]}"
        with experiment.figure(
            f"map-{case}", caption, panel=(8, 5.6), gallery=case in (2, 4)
        ) as ax:
            draw(ax, case, ds)
