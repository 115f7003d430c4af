"""An immature and a mature stage."""

import itertools
from typing import Any

import numpy as np
from common import Experiment, Finding

import jaxpop as jp
from life_histories_parts.tools import (
    COLOURS,
    FLIP,
    TOTAL,
    check_all,
    check_formula,
    draw,
    legend,
    values,
)

MODEL = jp.models.two_stage()
YOUNG, OLD = (0.5, 0.9), (0.1, 0.5, 0.9)  # the survivals μ₁ and μ₂
MATURING = "share p that matures each year"

DEPENDS_ON_THE_YOUNG = (
    "The paper gives no μ₁ for Figure 6, and its conclusion depends on it. If the young survive "
    "well, (48b) itself falls with p."
)
ENORMOUS_FECUNDITY = (
    "The doublings and the chaos do come, but only at fecundities F of about 600,000 and "
    "4 million. So the paper is right for any likely species."
)


def fecundity(p: Any) -> Any:
    """The F whose steady state has the total X, from the paper's (47)."""
    return np.e**p.X * (1 - p.mu2) * (1 - p.mu1 * (1 - p.p)) / (p.mu1 * p.p)


def flip_formula(mu1: float, mu2: float, p: Any) -> Any:
    """The paper's (48b)."""
    above = 2 * (mu1 + mu2 - mu1 * p) * (1 - mu2 + mu1 * p)
    return above / ((1 - mu2) * (1 + mu2 - mu1 * p) * (1 - mu1 * (1 - p)))


def threshold(mu1: float, mu2: float, p: float) -> jp.Threshold:
    return jp.threshold(
        MODEL, "X", (0.1, 40), params={"F": fecundity, "mu1": mu1, "mu2": mu2, "p": p}
    )


def stages(experiment: Experiment) -> None:
    """Stability by stage."""
    shares = np.linspace(0.025, 1, 40)
    curves = {mu: [threshold(*mu, p) for p in shares] for mu in itertools.product(YOUNG, OLD)}
    everything = list(itertools.chain(*curves.values()))
    formula = np.concatenate([flip_formula(*mu, shares) for mu in curves])
    check_formula(experiment, "The threshold (48b)", everything, FLIP, formula)
    rises = [found.sensitivity["mu2"] > 0 for found in everything]
    check_all(experiment, "X* rises with the adults' survival μ₂", rises)
    for mu1 in YOUNG:
        slopes = np.diff(values(curves[mu1, 0.9]))
        finding = Finding(DEPENDS_ON_THE_YOUNG, "at 0 of 39 points") if mu1 == 0.9 else None
        check_all(experiment, f"μ₁ = {mu1}, μ₂ = 0.9: X* rises with p", slopes > 0, finding)
        late, early = threshold(mu1, 0.1, 0.1).value, threshold(mu1, 0.1, 1).value
        what, ours = f"μ₁ = {mu1}, μ₂ = 0.1: X* at p = 0.1 and at 1", f"{late:.3f}, {early:.3f}"
        experiment.statement(what, "greater at the first", ours, late > early)

    caption = (
        "Figure 6, for two survivals μ₁ of the young. Below a curve the steady state is stable."
    )
    with experiment.figure("stages", caption, 1, 2) as axes:
        for ax, mu1 in zip(axes, YOUNG):
            for mu2, colour in zip(OLD, COLOURS):
                draw(ax, curves[mu1, mu2], colour, f"μ₂ = {mu2}", "p")
            ax.set(xlabel=MATURING, ylabel=TOTAL, title=f"μ₁ = {mu1}", ylim=0)
            legend(ax, {found.kind for found in everything})
    beyond(experiment)


def beyond(experiment: Experiment) -> None:
    """What follows the flip, in the four corners of the paper's life histories."""
    axes = {"mu2": [0.1, 0.9], "p": np.linspace(0.02, 1, 197), "X": np.geomspace(0.3, 60, 180)}
    ds = jp.scan(MODEL, axes, params={"F": fecundity}, store=experiment.store("stages")).compute()
    for mu2, p, paper in ((0.1, 0.2, True), (0.1, 1, True), (0.9, 0.2, True), (0.9, 1, False)):
        line = ds.sel(mu2=mu2, p=p, method="nearest")
        chaos, fours = line.X[line.kind == jp.Kind.CHAOTIC], line.X[line.period == 4]
        ours = ", ".join(
            f"{name} from X* = {where.min().item():.3g}" if where.size else f"no {name} up to 60"
            for name, where in (("4-cycle", fours), ("chaos", chaos))
        )
        what = f"μ₁ = 0.5, μ₂ = {mu2}, p = {p}: doublings and chaos"
        pinned = "4-cycle from X* = 14.9, chaos from X* = 16.8"
        finding = None if paper else Finding(ENORMOUS_FECUNDITY, pinned)
        agrees = bool(chaos.size) == bool(fours.size) == paper
        experiment.statement(what, "both" if paper else "neither", ours, agrees, finding)

    caption = "The two-stage model beyond its threshold, with μ₁ = 0.5."
    with experiment.figure("stage-maps", caption, 1, 2, panel=(6.2, 4.4)) as panels:
        for ax, mu2, name in zip(panels, axes["mu2"], ("Nearly semelparous", "Iteroparous")):
            jp.plot.tongues(ds.sel(mu2=mu2), ax, labels=0)
            ax.set(xlabel=MATURING, ylabel="X*", title=f"{name}: μ₂ = {mu2}")
            ax.set_yticks([0.5, 1, 2, 5, 10, 20, 50])
            ax.yaxis.set_major_formatter("{x:g}")
