"""Seasonal against continuous breeding.

Our copy of this study begins at its abstract, so its authors, title, date and journal are unknown
to us.

With a juvenile–adult model of an amphibian, it asks whether it pays to have all of a year's young
in one of its p seasons. Every adult has b young a season on average, so
the strategies differ in timing alone, and p = 1 is continuous breeding. Unless a row says
otherwise, the parameters are the paper's: γ = 0.75, a₁ = 0.1, k₁ = 0.01, a₂ = 0.8 and k₂ = 0.1.
"""

from typing import Any

import numpy as np
import xarray as xr
from common import Experiment, run
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy.optimize import brentq

import jaxpop as jp

MODELS = {seasons: jp.models.juvenile_adult(seasons) for seasons in range(1, 6)}
STRATEGIES = {1: "continuous", 2: "seasonal"}
COLOURS = {1: "#0072B2", 2: "#D55E00", 3: "#009E73", 4: "#CC79A7", 5: "#E69F00"}
GAMMA, A1, A2 = 0.75, 0.1, 0.8
BIRTH_RATE, MEAN_TOTAL = "birth rate b", "mean of J + A over a year"


def continuous_limit(gamma: Any, a1: Any = A1, a2: Any = A2) -> Any:
    """The paper's f: the birth rate at which R₀ is 1 under continuous breeding."""
    return (1 - a2) * (1 - (1 - gamma) * a1) / (gamma * a1)


def seasonal_limit(gamma: Any, a1: Any = A1, a2: Any = A2) -> Any:
    """The paper's g: the same for breeding in one season of two."""
    stay = (1 - gamma) * a1
    return (1 - a2**2) * (1 - stay**2) / (2 * gamma * a1 * (1 + stay * a2))


FORMULAS = {1: continuous_limit, 2: seasonal_limit}


def persistence(seasons: int, **params: float) -> jp.Threshold:
    """The birth rate at which extinction stops being stable."""
    return jp.threshold(MODELS[seasons], "b", (1e-3, 2000), params=params)


def settled_mean(seasons: int, b: float, gamma: float = GAMMA) -> float:
    """The mean population over the seasons of a year, long after the start."""
    params = {"b": b, "gamma": gamma}
    year = jp.orbit(MODELS[seasons], 1, params=params, discard=5000, within=True)
    return year.total.mean().item()


def break_even(gamma: float = GAMMA) -> float:
    """The birth rate at which both strategies keep the same mean population."""

    def lead(b: float) -> float:
        return settled_mean(2, b, gamma) - settled_mean(1, b, gamma)

    return brentq(lead, continuous_limit(gamma), 1000)


def mean_total(ds: xr.Dataset) -> xr.DataArray:
    return ds.mean_total.where(ds.kind != jp.Kind.EXTINCT, 0)


def examples(experiment: Experiment) -> None:
    """Three birth rates, season by season."""
    caption = (
        "The total population from (J, A) = (0, 1). For seasonal breeding the bold line is each "
        "year's mean, and the faint one every season. The last two panels are Figures 1 and 2."
    )
    with experiment.figure("examples", caption, 1, 3, panel=(3.8, 3.4)) as panels:
        for ax, b, steps in zip(panels, (2.5, 3, 20), (400, 200, 60)):
            for seasons, name in STRATEGIES.items():
                path = jp.orbit(MODELS[seasons], steps // seasons, params={"b": b}, within=True)
                total, colour = path.total.values, COLOURS[seasons]
                yearly = total.reshape(-1, seasons).mean(axis=1)
                ax.plot(np.arange(0, steps, seasons), yearly, color=colour, lw=2, label=name)
                if seasons > 1:
                    ax.plot(total, color=colour, lw=0.4, alpha=0.35, label="seasonal, unaveraged")
            ax.set(title=f"b = {b:g}", xlabel="season", ylabel="J + A", ylim=(0, None))
        panels[0].figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")

    steady, pulsed = settled_mean(1, 2.5), settled_mean(2, 2.5)
    what = "Mean population at b = 2.5"
    experiment.statement(f"{what}, continuous", "dies out", f"{steady:.2g}", steady < 1e-9)
    experiment.statement(f"{what}, seasonal", "persists", f"{pulsed:.4g}", pulsed > 0.1)
    for b, expected in ((3, 2), (20, 1)):
        means = {seasons: settled_mean(seasons, b) for seasons in STRATEGIES}
        experiment.statement(
            f"The larger mean population at b = {b}",
            STRATEGIES[expected],
            f"continuous {means[1]:.5g}, seasonal {means[2]:.5g}",
            means[expected] > means[3 - expected] > 0.1,
        )
    experiment.number("Seasonal breeding loses its lead at b", "12", break_even())


def advantage(experiment: Experiment) -> None:
    """The interval of advantage."""
    limits = {seasons: persistence(seasons).value for seasons in STRATEGIES}
    for seasons, printed in ((1, "0.96"), (2, "1.06")):
        name, limit = STRATEGIES[seasons], limits[seasons]
        experiment.number(f"Least b that persists, {name}", FORMULAS[seasons](GAMMA), limit)
        # R₀ is proportional to b, and 1 at the threshold.
        experiment.number(f"R₀ at b = 2.5, {name}", printed, 2.5 / limit)
    experiment.number("Seasonal breeding takes the lead at b", "2.35", limits[2])

    b = np.linspace(2.01, 20.01, experiment.size(721, 73))
    means = {seasons: mean_total(jp.scan(MODELS[seasons], {"b": b})) for seasons in STRATEGIES}
    lead, end = (means[2] - means[1]).values, break_even()
    experiment.statement(
        "Seasonal breeding leads on one interval of b, and trails above it",
        "about [2.35, 12]",
        f"leads from {b[lead > 0].min():.3f} to {b[lead > 0].max():.3f} on the grid",
        np.array_equal(lead > 0, (limits[2] < b) & (b < end)) and (lead[b > end] < 0).all(),
    )

    caption = (
        "Figure 3, and the difference between its two curves. Seasonal breeders persist at a "
        f"lower birth rate, and are more numerous up to b = {end:.2f}."
    )
    with experiment.figure("advantage", caption, 1, 2) as (left, right):
        for seasons, name in STRATEGIES.items():
            left.plot(b, means[seasons], color=COLOURS[seasons], label=name)
        right.plot(b, lead, color="black")
        right.axhline(0, color="grey", linewidth=0.6)
        for ax in (left, right):
            ax.axvspan(limits[2], limits[1], color="#F0E442", lw=0, label="only seasonal persists")
            ax.axvspan(limits[1], end, color="#FBE6D4", lw=0, label="seasonal is more numerous")
        left.set(xlabel=BIRTH_RATE, ylabel=MEAN_TOTAL)
        right.set(xlabel=BIRTH_RATE, ylabel="seasonal mean − continuous mean")
        left.figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=4)


def global_stability(experiment: Experiment) -> None:
    """One attractor, from any start."""
    axes = {"b": np.geomspace(0.5, 200, 16), "gamma": np.linspace(0.1, 1, 10)}
    box, samples = {"J": (1e-3, 1e4), "A": (1e-3, 1e4)}, experiment.size(64, 8)
    for seasons, name in STRATEGIES.items():
        store = experiment.store(f"starts-{name}")
        ds = jp.attractors(
            MODELS[seasons], axes, starts=box, samples=samples, log=True, store=store
        ).load()
        first = ds.isel(attractor=0)
        # A cycle through the seasons of one year has period 1.
        as_stated = xr.where(
            ds.b > FORMULAS[seasons](ds.gamma),
            (first.kind == jp.Kind.PERIODIC) & (first.period == 1),
            first.kind == jp.Kind.EXTINCT,
        ) & (first.share == 1)
        experiment.statement(
            f"Theorem 2.{seasons}, {name}: extinction if R₀ < 1, and else one yearly state",
            "from every start",
            f"from all {samples} starts at {int(as_stated.sum())} of {as_stated.size} (b, γ)",
            as_stated.all(),
        )


def maturation(experiment: Experiment) -> None:
    """The effect of the share γ that matures in a season."""
    curves = {seasons: jp.follow(persistence(seasons), "gamma", (0.1, 1)) for seasons in STRATEGIES}
    for seasons, name in STRATEGIES.items():
        curve = curves[seasons].sortby("gamma")
        error = abs(curve.b / FORMULAS[seasons](curve.gamma) - 1).max().item()
        experiment.statement(
            f"Least b that persists for γ from 0.1 to 1, {name}",
            f"{'fg'[seasons - 1]}(γ), which falls with γ",
            f"falls from {curve.b[0]:.4g} to {curve.b[-1]:.4g}, within {error:.0e} of the formula",
            error < 1e-7 and (curve.b.diff("arc") < 0).all(),
        )

    draws = np.random.default_rng(0).uniform(0.05, 0.95, (experiment.size(40, 5), 3))
    cases = [dict(zip(("gamma", "a1", "a2"), draw)) for draw in draws]
    ratios = [persistence(2, **case).value / persistence(1, **case).value for case in cases]
    experiment.statement(
        "Seasonal breeders persist at a lower b, whatever γ, a₁ and a₂",
        "g/f < 1",
        f"{min(ratios):.3f} to {max(ratios):.3f} in {len(cases)} random cases",
        max(ratios) < 1,
    )

    count = experiment.size(300, 40)
    axes = {"b": np.geomspace(1.5, 100, count), "gamma": np.linspace(0.1, 1, count)}
    steady, pulsed = (
        mean_total(jp.scan(MODELS[seasons], axes, store=experiment.store(f"gamma-{name}")).load())
        for seasons, name in STRATEGIES.items()
    )
    region = (pulsed > 0).astype(int) + (steady > 0) + (steady > pulsed)
    regions = {
        "both die out": "white",
        "only seasonal persists": "#F0E442",
        "seasonal is more numerous": "#FBE6D4",
        "continuous is more numerous": "#CFE2F3",
    }
    shares = np.geomspace(0.1, 1, 25)
    caption = (
        "Which strategy does better. Colours come from two scans, and the lines are computed apart "
        "from them. A longer juvenile stage (a smaller γ) moves every boundary to a higher b."
    )
    with experiment.figure("maturation", caption, panel=(8.4, 4.4)) as ax:
        colours = ListedColormap(list(regions.values()))
        ax.pcolormesh(region.b, region.gamma, region.T, cmap=colours, vmin=0, vmax=3)
        for seasons, name in STRATEGIES.items():
            style = {"color": COLOURS[seasons], "linewidth": 1.5, "label": f"R₀ = 1, {name}"}
            jp.plot.curve(curves[seasons], ax, x="b", y="gamma", **style)
        ax.plot([break_even(each) for each in shares], shares, color="black", label="equal means")
        ax.set(xscale="log", xlim=(1.5, 100), ylim=(0.1, 1), title="")
        ax.set(xlabel=BIRTH_RATE, ylabel="share γ of juveniles that mature in a season")
        ax.set_xticks([2, 5, 10, 20, 50, 100], [2, 5, 10, 20, 50, 100])
        patches = [Patch(fc=colour, ec="grey", label=text) for text, colour in regions.items()]
        lines = ax.get_legend_handles_labels()[0]
        ax.figure.legend(handles=patches + lines, loc="outside right upper", frameon=False)


def season_length(experiment: Experiment) -> None:
    """The number of seasons, with γ = 1."""
    survivals, b = np.linspace(0.3, 0.98, 35), np.linspace(1.51, 20.01, experiment.size(371, 38))
    limits = {
        seasons: np.array([persistence(seasons, gamma=1, a2=a2).value for a2 in survivals])
        for seasons in MODELS
    }
    caption = (
        "Breeding in one season of p, with γ = 1. Left: the least birth rate that persists, over "
        "that for continuous breeding; only p = 2 lies below 1. Right: the mean population at "
        "a₂ = 0.8."
    )
    with experiment.figure("seasons", caption, 1, 2) as (left, right):
        for p, model in MODELS.items():
            style = {"color": COLOURS[p], "label": f"p = {p}" if p > 1 else "continuous"}
            left.plot(survivals, limits[p] / limits[1], **style)
            right.plot(b, mean_total(jp.scan(model, {"b": b}, params={"gamma": 1})), **style)
        left.set(xlabel="adult survival a₂", ylabel="least b, relative to continuous breeding")
        left.set(ylim=(0.5, 2.5))
        right.set(xlabel=BIRTH_RATE, ylabel=MEAN_TOTAL)
        left.legend()
        right.legend()

    for p in list(MODELS)[1:]:
        formula = (1 - A2**p) / (p * A1 * A2 ** (p - 2))
        experiment.number(f"Least b that persists, p = {p}", formula, persistence(p, gamma=1).value)
        ratio = limits[p] / limits[1]
        experiment.statement(
            f"The same over that for continuous breeding, p = {p}, a₂ from 0.3 to 0.98",
            "below 1" if p == 2 else "above 1",
            f"{ratio.min():.5g} to {ratio.max():.5g}",
            (ratio < 1).all() if p == 2 else (ratio > 1).all(),
        )


if __name__ == "__main__":
    parts = [examples, advantage, global_stability, maturation, season_length]
    run(__doc__, parts, quick=[examples])
