"""The prey alone: the three theorems, and what lies beyond their thresholds.

Each theorem puts a threshold at (1 + γz)^(1/γ) for some z, and holds for γ > −1/z. So γ is given
here as a `share` of that limit: 0 is Ricker's function, and at 1 the threshold is infinite.
"""

import itertools
from typing import Any

import numpy as np
from common import Experiment, Finding
from common.words import route

import jaxpop as jp
from prey_predator_parts.tools import (
    BLUE,
    GREEN,
    NAMES,
    ORANGE,
    check_attractor,
    check_multiplier,
    check_route,
    nature,
    portrait,
)

BY_ADULTS = jp.models.prey_fecundity("adults")
BY_TOTAL = jp.models.prey_fecundity("total")
BY_SURVIVAL = jp.models.prey_survival()
SUPERCRITICAL = "supercritical Neimark–Sacker"
SHARES = {0: BLUE, 0.4: ORANGE, 0.8: GREEN}

NOT_ALWAYS_SUPERCRITICAL = (
    "The threshold of Theorem 1 is right, but where σP is large and γ is near its lower limit the "
    "bifurcation is subcritical. A plain orbit confirms it: at the threshold a small oscillation "
    "grows. The proof asserts, without a bound, that one term outweighs the other in this corner."
)
FIVE_CYCLES = (
    "The invariant curve of the prey locks, and a 5-cycle is stable over a wide range of F₁. The "
    "rotation number at the threshold is 0.199, so this 1:5 locking is to be expected."
)
NARROW_WINDOW = (
    "The caption gives no F₂. We take F₂ = F₁, which puts Figure 1a just past the threshold, as "
    "the text says. F₁ = 5 then falls in a narrow periodic window. Orbits look chaotic there "
    "too, often for 100,000 years, before they settle."
)
MORE_BANDS = (
    "F = 25 is just past the end of the period doublings, where each of the four pieces is still "
    "split in four. They merge at a slightly higher F, as the next row shows."
)


def power(z: Any, share: float) -> Any:
    """(1 + γz)^(1/γ) at γ = −share/z."""
    return (1 - share) ** (-z / share) if share else np.exp(z)


def first_theorem(sigma: float, P: float, share: float) -> tuple[jp.Threshold, float]:
    """Our threshold of F₁, and (11)."""
    z, least = (1 + 2 * sigma * P) / (1 + sigma * P), 1 / (1 + sigma * P)
    formula = least * power(z, share)
    params = {"F2": lambda p: p.sigma * p.F1, "sigma": sigma, "P": P, "gamma": -share / z}
    return jp.threshold(BY_ADULTS, "F1", (1.5 * least, 3 * formula), params=params), formula


def second_theorem(P: float, share: float) -> tuple[jp.Threshold, float]:
    """Our threshold of F, and (26) or (27)."""
    z = 2 / (1 - P) if P < 0.5 else (1 + 2 * P) / P
    formula = power(z, share) / (1 + P)
    params = {"F2": lambda p: p.F1, "P": P, "gamma": -share / z}
    return jp.threshold(BY_TOTAL, "F1", (1.5 / (1 + P), 3 * formula), params=params), formula


def third_theorem(F: float, alpha2: float, share: float) -> tuple[jp.Threshold, float]:
    """Our threshold of P, and (37), with α₁ = 1."""
    z = 2 * (F + alpha2) / F
    formula = power(z, share) / F
    params = {"F": F, "alpha2": alpha2, "gamma": -share / z}
    return jp.threshold(BY_SURVIVAL, "P", (1.5 / F, 3 * formula), params=params), formula


def check_theorem(
    experiment: Experiment,
    name: str,
    paper: str,
    pairs: list[tuple[jp.Threshold, float]],
    finding: Finding | None = None,
) -> None:
    error = max(abs(found.value / formula - 1) for found, formula in pairs)
    ours = f"within {error:.0e} of it at {len(pairs)} points"
    experiment.statement(f"{name}: the threshold", "a closed form", ours, error < 1e-7)
    count = sum(nature(found) == paper for found, _ in pairs)
    ours = f"at {count} of {len(pairs)} points"
    experiment.statement(f"{name}: {paper}", "always", ours, count == len(pairs), finding)


def swing(found: jp.Threshold) -> np.ndarray:
    """The size of a small oscillation at the threshold, in each thousand years, over its first."""
    params = {name: float(found.params[name]) for name in ("F1", "P", "gamma")}
    params["F2"] = float(found.params["sigma"] * found.value)
    start = {"x1": found.state["x1"], "x2": 1.02 * found.state["x2"]}
    path = jp.orbit(BY_ADULTS, 100_000, params=params, initial=start)
    sizes = np.ptp(path.x2.values.reshape(100, -1), axis=1)
    return sizes / sizes[0]


def theorem_1(experiment: Experiment) -> None:
    """Theorem 1: fecundity that falls with the adults."""
    P = 0.7
    sigmas = np.geomspace(0.5, 24, experiment.size(15, 6))
    shares = np.linspace(0, 0.96, experiment.size(17, 7))
    grid = list(itertools.product(sigmas, shares))
    pairs = [first_theorem(sigma, P, share) for sigma, share in grid]
    pinned = experiment.size("at 244 of 255 points", "at 39 of 42 points")
    finding = Finding(NOT_ALWAYS_SUPERCRITICAL, pinned)
    check_theorem(experiment, "Theorem 1", SUPERCRITICAL, pairs, finding)
    for sigma, name in ((1, "1"), (5 / 3, "5/3"), (2, "2")):
        found, _ = first_theorem(sigma, 0.6, 0)
        what = f"Real part of the multiplier (57) at σ = {name}, P = 0.6"
        experiment.number(what, 1 / (2 + 1.2 * sigma), found.multiplier.real)

    examples = {"supercritical": first_theorem(6, P, 0.8), "subcritical": first_theorem(6, P, 0.9)}
    caption = (
        f"Theorem 1 at P = {P}, with F₂ = σF₁. Left: the kind of each computed threshold. Right: "
        "plain orbits at two thresholds with σ = 6, started 2% from the steady state. The linear "
        "terms are neutral there, so growth shows a subcritical bifurcation."
    )
    with experiment.figure("theorem-1", caption, 1, 2) as (left, right):
        for (name, (example, _)), colour, marker in zip(examples.items(), (BLUE, ORANGE), "oX"):
            chosen = [at for at, (found, _) in zip(grid, pairs) if nature(found).startswith(name)]
            left.plot(*np.reshape(chosen, (-1, 2)).T, marker, color=colour, ms=5, label=name)
            sizes, gamma = swing(example), f"γ = {example.params['gamma']:.5f}"
            right.plot(np.arange(100), sizes, color=colour, label=f"{gamma}: {name}")
            what = f"A small oscillation at the threshold for σ = 6, P = {P}, {gamma}"
            ours = f"{sizes[-1]:.3f} times its size after 100,000 years"
            grows = Finding(NOT_ALWAYS_SUPERCRITICAL, "1.032 times its size after 100,000 years")
            known = grows if name == "subcritical" else None
            experiment.statement(what, "shrinks", ours, sizes[-1] < 1, known)
        left.set(xscale="log", xlabel="σ = F₂/F₁", ylabel="γ, as a share of its lower limit")
        left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        right.set(xlabel="thousands of years", ylabel="size of the oscillation, over its first")
        right.legend(frameon=False)


def theorem_2(experiment: Experiment) -> None:
    """Theorem 2: fecundity that falls with the whole population."""
    survivals = np.linspace(0.025, 0.975, 20)
    curves = {share: [second_theorem(P, share) for P in survivals] for share in SHARES}
    pairs = list(itertools.chain(*curves.values()))
    low = [pair for pair in pairs if pair[0].params["P"] < 0.5]
    high = [pair for pair in pairs if pair[0].params["P"] > 0.5]
    check_theorem(experiment, "Theorem 2, P < ½", "supercritical flip", low)
    check_theorem(experiment, "Theorem 2, P > ½", SUPERCRITICAL, high)
    found, _ = second_theorem(0.9, 0)
    check_multiplier(experiment, "Multiplier at P = 0.9", -0.555 + 0.831j, found)

    caption = "Theorem 2. The steady state is stable below each curve, which is (26) and (27)."
    with experiment.figure("theorem-2", caption, panel=(7.5, 4)) as ax:
        P = np.linspace(0.01, 0.99, 99)
        for share, colour in SHARES.items():
            formula = power(np.minimum(2 / (1 - P), (1 + 2 * P) / P), share) / (1 + P)
            ax.plot(P, formula, color=colour, label=f"γ at {share:.0%} of its limit")
        for group, marker, label in ((low, "s", "flip"), (high, "o", "Neimark–Sacker")):
            points = np.transpose([(found.params["P"], found.value) for found, _ in group])
            ax.plot(*points, marker, color="black", ms=3.5, label=f"jaxpop: {label}")
        ax.set(xlabel="survival P", ylabel="fecundity F at the threshold", yscale="log")
        jp.plot.legend(ax)


def theorem_3(experiment: Experiment) -> None:
    """Theorem 3: survival that falls with density."""
    grid = itertools.product((8, 25, 100, 400), (0.01, 1, 3, 7), SHARES)
    check_theorem(experiment, "Theorem 3", SUPERCRITICAL, [third_theorem(*at) for at in grid])
    found, _ = third_theorem(25, 1, 0)
    experiment.number("Real part of the multiplier (40), F = 25", -1 / 25, found.multiplier.real)
    found, _ = third_theorem(25, 12.4, 0)
    what = "Rotation number near F = 2α₂/α₁ (F = 25, α₂ = 12.4)"
    experiment.number(what, "0.333", found.rotation)


def prey_alone(experiment: Experiment) -> None:
    """The prey alone, beyond its thresholds."""
    for what, paper, F, finding in (
        ("Figure 1a: map (14) at F₁ = F₂ = 2.5", "invariant curve", 2.5, None),
        ("Figure 1b: at F₁ = F₂ = 5", "chaos", 5, Finding(NARROW_WINDOW, "23-cycle")),
        ("The same at 5.01", "chaos", 5.01, None),
    ):
        check_attractor(experiment, what, paper, BY_ADULTS, finding, F1=F, F2=F)
    equal, fecundities = {"F2": lambda p: p.F1}, {"F1": np.linspace(2, 6, 801)}
    line = jp.scan(BY_ADULTS, fecundities, params=equal)
    locked = line.F1[line.period == 5].values
    ours = f"a 5-cycle for F₁ from {locked[0]:.2f} to {locked[-1]:.2f}" if locked.size else "none"
    finding = Finding(FIVE_CYCLES, "a 5-cycle for F₁ from 3.67 to 4.41")
    experiment.statement("Cycles of map (14)", "none", ours, not (line.period > 1).any(), finding)

    line = jp.scan(BY_SURVIVAL, {"F": np.linspace(27, 12, 61)})
    stages = ["16-cycle", "8-cycle", "4-cycle", "invariant curve", "steady state"]
    check_route(experiment, "Map (38) as F falls from 27", stages, line)
    bands, finding = "chaos in 4 bands", Finding(MORE_BANDS, "chaos in 16 bands")
    check_attractor(experiment, "Figure 8: (38) at F = 25", bands, BY_SURVIVAL, finding, F=25)
    check_attractor(experiment, "The same at F = 26", bands, BY_SURVIVAL, F=26)

    line = jp.scan(BY_SURVIVAL, {"F": np.geomspace(2, 100, 20)}, params={"alpha1": 0})
    ours = ", ".join(route(line))
    experiment.statement("Map (50), for F from 2 to 100", "divergent", ours, ours == "divergent")

    caption = (
        "Figures 1a and 1b, of map (14) with F₂ = F₁, the chaos beside 1b, and Figure 8, of map "
        "(38). P = 0.6 in all."
    )
    with experiment.figure("prey-attractors", caption, 1, 4, panel=(3.1, 3.3)) as axes:
        for ax, F in zip(axes, (2.5, 5, 5.01)):
            portrait(ax, BY_ADULTS, f"Map (14), F₁ = {F}", F1=F, F2=F)
        portrait(axes[3], BY_SURVIVAL, "Map (38), F = 25", F=25)

    caption = "The two routes to chaos of the prey alone, at P = 0.6."
    with experiment.figure("prey-diagrams", caption, 2, panel=(9, 3.3)) as (top, bottom):
        jp.plot.bifurcation(BY_ADULTS, fecundities, "x2", params=equal, ax=top)
        jp.plot.bifurcation(BY_SURVIVAL, {"F": np.linspace(12, 32, 801)}, "x2", ax=bottom)
        top.set(xlabel="fecundity F₁ = F₂", ylabel=NAMES["x2"], title="Map (14)")
        bottom.set(xlabel="fecundity F", ylabel=NAMES["x2"], title="Map (38)")
