"""Where the unforced population exists and where it cycles: the paper's figure 1."""

import numpy as np
from common import Experiment
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxpop as jp
from daphnia_parts import CAPACITY, MODEL

#: Without forcing, any length of year has the same steady states. A short one is cheap.
DAYS = 0.1
SHORT_YEARS = jp.models.daphnia(cells=300, steps=4)
#: Upwind fluxes have a kink wherever growth changes sign at a cell's face, which stalls
#: `jp.follow`. So each mortality has its own thresholds.
LOW = (0.025, 0.03, 0.0325, 0.035, 0.0375, 0.04, 0.045, 0.05, 0.055, 0.06)
MORTALITIES = (*LOW, 0.07, 0.085, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3)
BLUE, RED = "#0072B2", "#D55E00"

CELLS = (
    "Both values come from a first-order scheme on 300 sizes, the paper's on points and ours on "
    "cells. They differ by less than our own change from 150 cells to 300."
)


def unforced(experiment: Experiment) -> None:
    """Without forcing."""
    mu = np.array(MORTALITIES)
    invasions = [invasion(value) for value in mu]
    hopfs = [hopf(found) for found in invasions]
    existence, cycling = (np.array([each.value for each in row]) for row in (invasions, hopfs))

    exact = np.array([least_capacity(value) for value in mu])
    error = np.abs(existence / exact - 1).max()
    cell = (
        (MODEL.params["xm"] - MODEL.params["x0"]) / 300 / (MODEL.params["xj"] - MODEL.params["x0"])
    )
    experiment.statement(
        "The population exists where a newborn replaces itself",
        "R₀ = 1",
        f"within {error:.1%} of the quadrature; a cell is {cell:.1%} of the way to maturity",
        error < cell,
    )
    count = sum(each.kind == jp.Bifurcation.NEIMARK_SACKER for each in hopfs)
    what = "The steady state is lost by a Hopf bifurcation"
    experiment.statement(what, "always", f"at {count} of {len(mu)} mortalities", count == len(mu))
    usual = hopfs[MORTALITIES.index(MODEL.params["mu"])]
    experiment.statement(
        "The Hopf point at μ = 0.25",
        "between cases A and B",
        f"K = {usual.value:.5g}, with a period of {DAYS / usual.rotation:.1f} days",
        CAPACITY["A"] < usual.value < CAPACITY["B"],
    )
    influence = usual.elasticity["alpha0"]
    experiment.statement(
        "The influence of α on it",
        "very little",
        f"elasticity {influence:.3f}, against {usual.elasticity['mu']:.2f} for μ",
        abs(influence) < 0.1,
    )
    turns = mu[1:-1][np.diff(np.sign(np.diff(cycling))) != 0]
    experiment.statement(
        "Turns of the Hopf curve",
        "two small hairpins, near μ = 0.05 ± 0.02",
        f"K turns at μ = {' and '.join(map(str, turns))}; samples cannot show a hairpin's shape",
        (np.abs(turns - 0.05) <= 0.02).sum() == 2,
    )
    coarse, fine = damped_period(150), damped_period(300)
    experiment.statement(
        "Case A: damped period from the leading eigenvalue, days",
        "27.4",
        f"{fine:.2f}; with 150 cells {coarse:.2f}, and extrapolated {2 * fine - coarse:.2f}",
        abs(fine - 27.4) <= 0.1,
        CELLS if abs(fine - 27.4) < abs(fine - coarse) else "",
    )

    caption = (
        "Where the population exists and where it cycles (figure 1), a detail at low mortality, "
        "and the period with which the cycles begin."
    )
    with experiment.figure("unforced", caption, 1, 3, panel=(4.2, 3.8), gallery=True) as panels:
        whole, detail, periods = panels
        for ax, shown in ((whole, slice(None)), (detail, slice(len(LOW)))):
            ax.plot(mu[shown], cycling[shown], ".-", color=RED, label="Hopf: cycles above")
            ax.plot(mu[shown], exact[shown], color=BLUE, label="R₀ = 1: extinct below")
            ax.plot(mu[shown], existence[shown], ".", color=BLUE, label="the same, on 300 cells")
            ax.set_ylabel("capacity K (mgC per litre)")
        for case, K in CAPACITY.items():
            whole.plot(MODEL.params["mu"], K, "+", color="black")
            whole.annotate(case, (MODEL.params["mu"], K), (5, 0), textcoords="offset points")
        whole.set_ylim(0, None)
        whole.legend()
        periods.plot(mu, [DAYS / each.rotation for each in hopfs], ".-", color=RED)
        periods.set_ylabel("period on the Hopf curve (days)")
        for ax in panels:
            ax.set_xlabel("mortality μ (per day)")


def invasion(mu: float) -> jp.Threshold:
    params, algae_alone = {"T_f": DAYS, "mu": mu}, {"n": 0, "F": 0.05}
    return jp.threshold(SHORT_YEARS, "K", (0.05, 0.5), params=params, initial=algae_alone, steps=12)


def hopf(invasion: jp.Threshold) -> jp.Threshold:
    """At low mortality the steady state is stable only in a thin strip above its birth."""
    mu, K = float(invasion.params["mu"]), 1.003 * float(invasion.value)
    start = steady_state(MODEL, {"K": K, "mu": mu})
    params = {"T_f": DAYS, "mu": mu}
    return jp.threshold(SHORT_YEARS, "K", (K, 3.5 * K), params=params, initial=start, steps=12)


def damped_period(cells: int) -> float:
    K, short = CAPACITY["A"], jp.models.daphnia(cells, steps=4)
    start = steady_state(jp.models.daphnia(cells), {"K": K})
    line = jp.branch(short, "K", (K, 1.001 * K), params={"T_f": DAYS}, initial=start, steps=1)
    return DAYS / float(line.rotation[0])


def steady_state(model: jp.Model, params: dict[str, float]) -> dict[str, np.ndarray]:
    """Short years would take too many to settle."""
    end = jp.orbit(model, 1, params=params, discard=600).isel(year=0)
    return {name: end[name].values for name in model.state}


def least_capacity(mu: float) -> float:
    """The food at which a newborn just replaces itself, by quadrature over its life."""
    p = MODEL.params

    def surplus(food: float) -> float:
        h = food / (p["Fh"] + food)
        longest, x0 = p["xm"] * h, p["x0"]
        maturity = np.log((longest - x0) / (longest - p["xj"])) / p["gamma"]

        def births(age: float) -> float:
            length = longest - (longest - x0) * np.exp(-p["gamma"] * age)
            return p["rm"] * h * length**2 * np.exp(-mu * age)

        return quad(births, maturity, np.inf)[0] - 1

    starving = p["Fh"] * p["xj"] / (p["xm"] - p["xj"])
    return brentq(surplus, starving * (1 + 1e-12), 10)
