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
MORTALITIES = (0.03, 0.035, 0.04, 0.045, 0.05, 0.055, 0.06, 0.07, 0.085, 0.1, 0.15, 0.2, 0.25, 0.3)

CELLS = (
    "Both values are those of a first-order scheme on 300 sizes, the paper's on points and ours on "
    "cells. The difference is smaller than what halving our cells changes."
)
HAIRPINS = (
    "We look along K at mortalities 0.005 apart, and take the first loss of stability, so narrower "
    "turns would be missed. There the Hopf curve dips to within a few cells' error of the "
    "existence curve, and its fine shape depends on the scheme."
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
    turns = int((np.diff(np.sign(np.diff(cycling))) != 0).sum())
    experiment.statement(
        "Turns of the Hopf curve near μ = 0.05",
        "two small hairpins",
        f"{turns}, with the least K at μ = {mu[cycling.argmin()]}",
        turns >= 2,
        HAIRPINS,
    )
    coarse, fine = damped_period(150), damped_period(300)
    experiment.statement(
        "Case A: damped period from the leading eigenvalue, days",
        "27.4",
        f"{fine:.2f}; with 150 cells, {coarse:.2f}",
        abs(fine - 27.4) <= 0.1,
        CELLS if abs(fine - 27.4) < abs(fine - coarse) else "",
    )

    caption = "Where the population exists and where it cycles (figure 1), and the cycle's period."
    with experiment.figure("unforced", caption, 1, 2, gallery=True) as (left, right):
        left.plot(mu, cycling, "o-.", color="#D55E00", markersize=3, label="Hopf: cycles above")
        left.plot(mu, exact, color="#0072B2", label="R₀ = 1: extinct below")
        left.plot(mu, existence, "s", color="#0072B2", markersize=3, label="invasion, 300 cells")
        for case, K in CAPACITY.items():
            left.plot(MODEL.params["mu"], K, "+", color="black")
            left.annotate(case, (MODEL.params["mu"], K), (5, 0), textcoords="offset points")
        left.set(
            xlabel="mortality μ (per day)", ylabel="capacity K (mgC per litre)", ylim=(0, None)
        )
        left.legend()
        right.plot(
            mu, [DAYS / each.rotation for each in hopfs], "o-", color="#D55E00", markersize=3
        )
        right.set(xlabel="mortality μ (per day)", ylabel="period on the Hopf curve (days)")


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
