"""The year map (4.7): a fast logistic resource, and death in winter."""

import numpy as np
from common import Experiment
from matplotlib.lines import Line2D

import jaxpop as jp
from consumer_resource_parts.diagrams import (
    BLUE,
    LABELS,
    RED,
    branch_key,
    claim_extinction,
    claim_onset,
    claim_portraits,
    draw_branches,
    draw_plane,
)

MODEL = jp.models.consumer_resource()
DELTA, RHO, Q, MU = 0.5, 40.0, 0.01, 0.5
#: At this j + a, the resource just pays for maintenance.
CAPACITY = RHO * (1 - Q / DELTA)


def extinction_theta(survival: float, sign: int = -1) -> float:
    """Where a condition of (4.10) fails: the second, or with `sign` = 1 the first."""
    growth = DELTA - Q
    return (1 + sign * survival) / (survival**2 * growth * np.exp(growth))


def steady_states(experiment: Experiment) -> None:
    """Steady states of the year map."""
    lower = jp.threshold(MODEL, "theta", (10, 1))
    claim_extinction(experiment, "The population dies out as θ falls", lower)
    experiment.number("That θ, by (4.10)", extinction_theta(MU), lower.value)
    zero = jp.branch(MODEL, "theta", (1, 20))
    flip = zero.theta[zero.event == "flip"].item()
    experiment.number("The other condition of (4.10) fails at θ", extinction_theta(MU, 1), flip)

    ranges = {"theta": (1, 10, 20), "delta": (0.05, 0.5, 1), "mu_d": (0.1, 0.5, 0.99)}
    for name, (_, middle, high) in ranges.items():
        onset = jp.threshold(MODEL, name, (middle, high))
        claim_onset(experiment, f"Loss of stability as the {LABELS[name]} grows", onset)
    rising = jp.branch(MODEL, "mu_d", (0.5, 0.99))
    j = rising.j[rising.stable].values
    experiment.statement(
        "Better winter survival can mean fewer juveniles",
        "j falls",
        f"from {j[0]:.4g} at μd = 0.5 to {j[-1]:.4g} where stability ends",
        j[-1] < j[0],
    )

    caption = "Figure 4.2: the steady states of (4.7) along three parameters."
    with experiment.figure("branches", caption, 1, 3, panel=(3.9, 3.6)) as panels:
        for ax, (name, values) in zip(panels, ranges.items()):
            draw_branches(ax, MODEL, name, values)
        branch_key(panels[0])


def regimes(experiment: Experiment) -> None:
    """Extinction, rest and oscillation."""
    thresholds = jp.threshold(MODEL, "theta", (10, 1)), jp.threshold(MODEL, "theta", (10, 30))
    count = experiment.size(400, 60)
    axes = {"theta": np.linspace(0.5, 30, count), "delta": np.linspace(0.05, 1, count)}
    caption = (
        "Figure 4.3, over a scan from (j, a) = (1, 1). Oscillations fill only a thin band. "
        "Beyond it the consumers overdraw the resource, and the map makes j negative."
    )
    with experiment.figure("plane", caption, panel=(8, 5)) as ax:
        draw_plane(experiment, ax, "plane", MODEL, axes, thresholds)

    caption = "Figure 4.4: the orbit of (j, a) = (1, 1) on either side of the threshold."
    with experiment.figure("orbits", caption, 1, 2) as panels:
        claim_portraits(experiment, panels, MODEL, (15.5, 16.4))


def geometry(experiment: Experiment) -> None:
    """Where the steady state can lie."""
    ds = jp.branch(MODEL, "theta", (2.6, 200))
    share = MU * ds.theta / (1 - MU + MU * ds.theta)
    bounds = {
        "j < μd (δ − q)²/4α": ds.j / (MU * (DELTA - Q) * CAPACITY / 4),
        "a < x̄, from (4.12)": ds.a / (share * CAPACITY),
        "j + a < ρ − ρq/δ, so that nobody starves": (ds.j + ds.a) / CAPACITY,
    }
    for bound, ratio in bounds.items():
        most = ratio.max().item()
        what = "The steady state, for θ from 2.6 to 200"
        experiment.statement(what, bound, f"at most {most:.4f} of the bound", most < 1)

    @np.vectorize
    def next_year(j: float, a: float) -> tuple[float, float]:
        state = MODEL.advance({"j": j, "a": a}, {"theta": 5})
        return state["j"], state["a"]

    j, a = np.meshgrid(np.linspace(0, 12, 37), np.linspace(0, 40, 41))
    next_j, next_a = next_year(j, a)
    rest = jp.branch(MODEL, "theta", (5, 6)).isel(arc=0)
    caption = (
        "Figures 4.5 to 4.8, at θ = 5. Left and middle: next year's state as a function of this "
        "year's. Right: the curves on which j or a stays the same meet at zero and at one "
        "positive steady state. Above the dashed line the consumers starve."
    )
    with experiment.figure("geometry", caption, 1, 3, panel=(4.1, 3.9)) as panels:
        for ax, values, name in zip(panels, (next_j, next_a), "ja"):
            filled = ax.contourf(j, a, values, 12, cmap="cividis")
            ax.figure.colorbar(filled)
            ax.set_title(f"next year's {name}", fontsize="medium")
        ax = panels[2]
        ax.contour(j, a, next_j - j, [0], colors=BLUE)
        ax.contour(j, a, next_a - a, [0], colors=RED)
        handles = [
            Line2D([], [], color=BLUE, label="j stays the same"),
            Line2D([], [], color=RED, label="a stays the same"),
            *ax.plot(rest.j, rest.a, "o", color="black", label="steady state"),
        ]
        for each in panels:
            (limit,) = each.plot(j[0], CAPACITY - j[0], "--", color="black", linewidth=1)
            each.set(xlabel=LABELS["j"], ylabel=LABELS["a"])
        limit.set_label("j + a = ρ − ρq/δ")
        ax.legend(handles=[*handles, limit], loc="lower right", fontsize="small")
