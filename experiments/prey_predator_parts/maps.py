"""Every case over the coupling and the prey's fecundity."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from common import Experiment, Finding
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
MORE_CYCLES = "Most attractors are aperiodic, but the paper reports cycles in case 4 alone."
OTHER_PERIODS = (
    "The paper saw a few cycles, at values of β that it does not give. Among 500 values at its "
    "other parameters, there are shorter ones, and other periods take more room."
)
FINDINGS = {
    (2, "share"): Finding(MORE_CYCLES, "12% of the attractors"),
    (3, "share"): Finding(MORE_CYCLES, "12% of the attractors"),
    (2, "shortest"): Finding(OTHER_PERIODS, "6 years"),
    (3, "shortest"): Finding(OTHER_PERIODS, "6 years"),
    (4, "shortest"): Finding(OTHER_PERIODS, "7 years"),
    (5, "shortest"): Finding(OTHER_PERIODS, "5 years"),
    (4, "commonest"): Finding(OTHER_PERIODS, "10"),
}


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
        area.set(edgecolor="white", linewidth=0)
        ax.fill([], [], facecolor="grey", edgecolor="white", hatch="///", label="predator dies out")
    plain_ticks(ax)
    ax.set(xlabel=BETA, ylabel=LABELS[window.fecundity], title=f"Case {case}", **limits)
    jp.plot.legend(ax)


def check_cycles(experiment: Experiment, case: int) -> None:
    """The paper finds that a strong predator drives few cycles, and none as short as the prey's."""
    betas = np.linspace(1.001 * stable_range(case)[1].value, WINDOWS[case].betas[1], 500)
    line = jp.scan(CASES[case], {"beta": betas})
    attracting = line.kind.isin([jp.Kind.PERIODIC, jp.Kind.QUASIPERIODIC, jp.Kind.CHAOTIC])
    periods = line.period.values[attracting & line.present_y1]
    cycles, name = periods[periods > 0], f"Case {case}, from β_H to {betas[-1]:g}"
    experiment.statement(
        f"{name}: cycles",
        "rare, read as at most 10%",
        f"{cycles.size / periods.size:.0%} of the attractors",
        cycles.size <= 0.1 * periods.size,
        FINDINGS.get((case, "share")),
    )
    experiment.statement(
        f"{name}: the shortest cycle",
        "long, read as 10 years or more",
        f"{cycles.min()} years" if cycles.size else "none",
        (cycles >= 10).all(),
        FINDINGS.get((case, "shortest")),
    )
    if case == 4:
        commonest = np.bincount(cycles).argmax()
        experiment.statement(
            f"{name}: the commonest period",
            "12 or 14",
            str(commonest),
            commonest in (12, 14),
            FINDINGS.get((case, "commonest")),
        )


def maps(experiment: Experiment) -> None:
    """A map of each case."""
    for case in CASES:
        ds = scan(experiment, case)
        if case <= 5:
            check_cycles(experiment, case)
        caption = f"Case {case}, from one start. {CAPTIONS[case]}"
        with experiment.figure(f"map-{case}", caption, panel=(8, 5.6)) as ax:
            draw(ax, case, ds)
