"""What the parts share: the seven models, and the usual comparisons and pictures."""

from typing import Any

import numpy as np
import xarray as xr
from common import Experiment, Finding
from common.words import describe, route
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

import jaxpop as jp

CASES = {case: jp.models.prey_predator(case) for case in range(1, 8)}
#: The paper's second example of case 2, whose prey doubles its period.
LOW_SURVIVAL = {"F": 58.5, "P": 0.2}
#: Single points can afford to wait out chaotic transients, which here last up to 10⁵ years or so.
PATIENT = {"chaos_steps": 2**21, "max_steps": 2**23}
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"
BETA = "coupling β"
NAMES = {
    "x1": "young prey x₁",
    "x2": "old prey x₂",
    "y1": "young predators y₁",
    "y2": "old predators y₂",
}


def stable_range(case: int, **params: float) -> tuple[jp.Threshold, jp.Threshold]:
    """The paper's β_L and β_H, found from a value between them."""
    inside = 0.5 if case in (4, 5) else 1.2
    low, high = (jp.threshold(CASES[case], "beta", (inside, end), params=params) for end in (0, 10))
    return low, high


def nature(found: jp.Threshold) -> str:
    return f"{'super' if found.supercritical else 'sub'}critical {found.kind.label}"


def check_nature(experiment: Experiment, what: str, paper: str, found: jp.Threshold) -> None:
    experiment.statement(what, paper, nature(found), nature(found) == paper)


def conjugates(z: complex) -> str:
    return f"{z.real:.4f} ± {z.imag:.4f}i"


def check_multiplier(
    experiment: Experiment, what: str, paper: complex, found: jp.Threshold
) -> None:
    """Compare arguments, since a printed multiplier belongs to a point just off the threshold."""
    ours = complex(found.multiplier)
    agrees = abs(np.angle(ours / paper)) < 0.005
    experiment.statement(f"{what} (argument to 0.005)", conjugates(paper), conjugates(ours), agrees)


def check_attractor(
    experiment: Experiment,
    what: str,
    paper: str,
    model: jp.Model,
    finding: Finding | None = None,
    **params: float,
) -> None:
    ours = describe(jp.classify(model, params=params, criteria=PATIENT))
    experiment.statement(what, paper, ours, ours == paper, finding)


def check_route(experiment: Experiment, what: str, paper: list[str], line: xr.Dataset) -> None:
    """The scan should begin with chaos, and end with the attractors in `paper`."""
    steps = route(line)
    ours = [steps[0], "…", *steps[-len(paper) :]]
    agrees = steps[0].startswith("chaos") and ours[2:] == paper
    experiment.statement(what, ", ".join(["chaos", "…", *paper]), ", ".join(ours), agrees)


def portrait(ax: Axes, model: Any, title: str, species: str = "x", **params: Any) -> None:
    """Draw the attractor in the plane of one species' two classes, and name it in the title."""
    point = jp.classify(model, params=params, criteria=PATIENT)
    start = {name: point[f"final_{name}"].item() for name in model.state}
    path = jp.orbit(model, int(point.period) or 20_000, params=params, initial=start)
    young, old = f"{species}1", f"{species}2"
    colour, size = BLUE if species == "x" else ORANGE, 5 if point.period else 1.2
    jp.plot.orbit(path, old, against=young, ax=ax, color=colour, markersize=size)
    ax.set(xlabel=NAMES[young], ylabel=NAMES[old])
    ax.set_title(f"{title}\n{describe(point)}", fontsize="medium")


def plain_ticks(ax: Axes) -> None:
    """Write 0.1, 0.2, 0.5 and so on along a logarithmic axis of β."""
    if ax.get_xscale() == "log":
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")


def diagram(
    ax: Axes, case: int, betas: np.ndarray, title: str, variable: str, **params: float
) -> None:
    """Draw the attractor against β, with the ends of the stable range."""
    jp.plot.bifurcation(CASES[case], {"beta": betas}, variable, params=params, ax=ax)
    plain_ticks(ax)
    for end, name, dashes in zip(stable_range(case, **params), "LH", (":", "--")):
        label = rf"$\beta_{name}$ = {end.value:.4f}"
        ax.axvline(end.value, color="black", linewidth=0.7, linestyle=dashes, label=label)
    ax.set(xlabel=BETA, ylabel=NAMES[variable])
    ax.set_title(title, fontsize="medium")
    jp.plot.legend(ax)
