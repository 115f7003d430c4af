"""Where the unforced population exists and where it cycles: the paper's figure 1."""

import numpy as np
import xarray as xr
from common import Experiment, Finding
from numpy.typing import NDArray

import jaxpop as jp
from daphnia_parts import CAPACITY, MODEL
from daphnia_parts.collocation import NODES, flow
from daphnia_parts.continuum import hopf_curves, least_capacity

MORTALITIES = (0.04, 0.3)
#: Where the paper's 300 cells are compared with the curve.
SAMPLES = (0.05, 0.15, 0.25)
#: Without forcing, any length of year has the same steady states. A short one is cheap.
DAYS, SHORT_YEARS = 1.0, jp.models.daphnia(cells=300, steps=32)
BLUE, RED, GREY = "#0072B2", "#D55E00", "#BBBBBB"

CELLS = (
    "Both values come from a first-order scheme on 300 sizes, the paper's on points and ours on "
    "cells. With finer sizes ours comes to the paper's, as the next row shows."
)
NO_CRITERION = "The paper takes its criterion from another study, and does not state it."


def unforced(experiment: Experiment) -> None:
    """Without forcing."""
    model = flow(mu=0.07, K=0.12)
    existence, cycling = (
        jp.follow(jp.threshold(model, "K", (0.12, stop), period=0), "mu", MORTALITIES)
        for stop in (0.1, 0.2)
    )
    (exact,) = hopf_curves(MORTALITIES)
    check_curves(experiment, existence, cycling, exact)

    what = "The steady state is lost by a Hopf bifurcation"
    is_first = cycling.attrs["kind"] == jp.Bifurcation.HOPF.label and cycling.stable.all()
    ours = f"at {int(cycling.stable.sum())} of {cycling.sizes['arc']} points of the curve"
    experiment.statement(what, "always", ours, is_first)
    turns = cycling.mu.values[1:-1][np.diff(np.sign(np.diff(cycling.mu))) != 0]
    experiment.statement(
        "The Hopf curve turns back in μ",
        "twice, near μ = 0.05 ± 0.01",
        f"at μ = {' and '.join(f'{mu:.4f}' for mu in turns)}",
        len(turns) == 2 and (abs(turns - 0.05) <= 0.01).all(),
    )
    experiment.not_checked(
        "The line between cohort and predator–prey cycles", "drawn", NO_CRITERION
    )

    on_cells = [hopf_on_cells(mu, cycling) for mu in SAMPLES]
    claim_cases(experiment, on_cells[-1])
    experiment.note(
        f"The curves are continued by `jp.follow` on {NODES} Chebyshev nodes that crowd towards "
        "the length of maturity. Equal cells cannot place the hairpins: at μ = 0.05 growth stops "
        "a fifth of one of 300 cells past maturity. The curves end at μ = 0.04, the limit of "
        "those nodes."
    )
    draw(experiment, existence, cycling, exact, on_cells)


def check_curves(
    experiment: Experiment, existence: xr.Dataset, cycling: xr.Dataset, exact: NDArray
) -> None:
    error = abs(existence.K / least_capacity(existence.mu.values) - 1).max().item()
    what = "The boundary of existence is where R₀ = 1"
    experiment.check(f"{what}, to 1e-5", f"within {error:.0e}", error < 1e-5)

    # The distance from each point to the nearest chord, in the logarithms of μ and K.
    points = np.log(cycling.mu.values) + 1j * np.log(cycling.K.values)
    corners = np.log(exact[0]) + 1j * np.log(exact[1])
    chords = np.diff(corners)
    along = (points[:, None] - corners[:-1]) / chords
    error = np.abs((along - along.real.clip(0, 1)) * chords).min(axis=1).max()
    what = "The Hopf curve solves the characteristic equation of the model without cells"
    experiment.check(f"{what}, to 1e-3", f"within {error:.0e}", error < 1e-3)


def claim_cases(experiment: Experiment, usual: jp.Threshold) -> None:
    experiment.statement(
        "The Hopf point at μ = 0.25",
        "between cases A and B",
        f"K = {usual.value:.4g}, with a period of {DAYS / usual.rotation:.1f} days",
        CAPACITY["A"] < usual.value < CAPACITY["B"],
    )
    influence = usual.elasticity["alpha0"]
    experiment.statement(
        "The influence of α on it",
        "very little, read as an elasticity below 0.1",
        f"{influence:.3f}, against {usual.elasticity['mu']:.2f} for μ",
        abs(influence) < 0.1,
    )
    K = CAPACITY["A"]
    span, start = (K, 1.001 * K), steady_state({"K": K})
    line = jp.branch(SHORT_YEARS, "K", span, params={"T_f": DAYS}, initial=start, steps=1)
    what = "Case A: the period of damped oscillations, in days"
    experiment.number(what, "27.4", DAYS / line.rotation[0], finding=Finding(CELLS, "27.24"))
    fine = jp.branch(flow(MODEL.params["mu"], K), "K", span, period=0, steps=1)
    experiment.number("The same on the Chebyshev nodes", "27.4", 2 * np.pi / fine.frequency[0])


def hopf_on_cells(mu: float, cycling: xr.Dataset) -> jp.Threshold:
    """The search starts halfway from the boundary of existence to the lowest Hopf point near μ."""
    (least,), guess = least_capacity(np.array([mu])), cycling.K[abs(cycling.mu - mu) < 0.002].min()
    K = (least + guess.item()) / 2
    start, params = steady_state({"K": K, "mu": mu}), {"T_f": DAYS, "mu": mu}
    return jp.threshold(SHORT_YEARS, "K", (K, 2 * K), params=params, initial=start, steps=4)


def steady_state(params: dict[str, float]) -> dict[str, NDArray]:
    """Short years would take too many to settle."""
    end = jp.orbit(MODEL, 1, params=params, discard=600).isel(year=0)
    return {name: end[name].values for name in MODEL.state}


def draw(
    experiment: Experiment,
    existence: xr.Dataset,
    cycling: xr.Dataset,
    exact: NDArray,
    on_cells: list[jp.Threshold],
) -> None:
    caption = (
        "Where the population exists and where it cycles (figure 1), the two hairpins, and the "
        "period with which the cycles begin."
    )
    cells = [SAMPLES, *np.transpose([(each.value, DAYS / each.rotation) for each in on_cells])]
    curve = [cycling.mu, cycling.K, 2 * np.pi / cycling.frequency]
    with experiment.figure("unforced", caption, 1, 3, panel=(3.9, 4)) as panels:
        whole, detail, periods = panels
        for ax, row in zip(panels, (1, 1, 2)):
            ax.plot(exact[0], exact[row], color=GREY, lw=4, label="characteristic equation")
            ax.plot(curve[0], curve[row], color=RED, label="Hopf curve: cycles above")
            ax.plot(cells[0], cells[row], "ko", mfc="none", label="Hopf points on 300 cells")
            ax.set_xlabel("mortality μ (per day)")
        for ax in (whole, detail):
            ax.plot(existence.mu, existence.K, color=BLUE, label="extinct below")
            ax.set_ylabel("capacity K (mgC per litre)")
        for case, K in CAPACITY.items():
            whole.plot(MODEL.params["mu"], K, "+", color="black")
            whole.annotate(case, (MODEL.params["mu"], K), (-12, 0), textcoords="offset points")
        whole.set(xlim=(0, None), ylim=(0, None))
        detail.set(xlim=(0.04, 0.07), ylim=(0.108, 0.13))
        periods.set(xlim=(0, None), ylabel="period on the Hopf curve (days)")
        handles = whole.get_legend_handles_labels()
        whole.figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
