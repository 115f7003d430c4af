"""The 3-cycle of case 3, and the attractors beside it."""

import numpy as np
from common import Experiment, Finding
from common.words import describe
from scipy.spatial.distance import cdist

import jaxpop as jp
from prey_predator_parts.tools import BETA, CASES, NAMES, stable_range

CURVE_ENDS_SOONER = (
    "The paper has the mechanism right, but the curve meets the unstable 3-cycle sooner. We follow "
    "it down from β_L in steps of 0.00005, each orbit starting where the last one ended."
)


def coexistence(experiment: Experiment) -> None:
    """Coexisting attractors in case 3."""
    model = CASES[3]
    fold = jp.threshold(model, "beta", (0.25, 0.5), period=3)
    experiment.number("The 3-cycle ends at β", "0.31", fold.value)
    experiment.number("Its multiplier there", 1.0, fold.multiplier.real)

    # The sweep starts on the steady state, since most other starts lead to the 3-cycle.
    low, _ = stable_range(3)
    betas = {"beta": np.linspace(0.26, 0.24, 401)}
    sweep = jp.sweep(model, betas, initial=low.state, store=experiment.store("case-3-sweep"))
    down = sweep.sel(direction="forward").compute()
    last = down.beta[down.period != 3].min()
    experiment.number(
        "The invariant curve ends at β", "0.244", last, finding=Finding(CURVE_ENDS_SOONER, "0.2483")
    )

    # A branch that starts at that β comes back to it, unstable, after rounding the fold.
    saddle = jp.branch(model, "beta", (last.item(), 0.36), period=3).isel(arc=-1)
    start = {name: down[f"final_{name}"].sel(beta=last).item() for name in NAMES}
    ring = jp.orbit(model, 20_000, params={"beta": last.item()}, initial=start)
    points, cycle = (ds[list(NAMES)].to_dataarray().values.T for ds in (ring, saddle))
    gap = cdist(points, cycle).min() / np.ptp(points, axis=0).max()
    ours = f"{gap:.1%} of its width away"
    experiment.statement("There it meets the unstable 3-cycle (to 5%)", "yes", ours, gap < 0.05)

    papers = {
        0.22: ["3-cycle"],
        0.255: ["3-cycle", "invariant curve"],
        0.28: ["3-cycle", "steady state"],
        0.33: ["steady state"],
    }
    box = dict.fromkeys(NAMES, (0.05, 3))
    found = jp.attractors(model, {"beta": list(papers)}, box, samples=512)
    for beta, paper in papers.items():
        here = found.sel(beta=beta)
        each = [here.isel(attractor=k) for k in range(int(here["count"]))]
        ours = ", ".join(f"{describe(one)} ({one.share.item():.0%})" for one in each)
        agrees = sorted(map(describe, each)) == paper
        experiment.statement(
            f"Attractors of 512 starts, β = {beta}", ", ".join(paper), ours, agrees
        )

    caption = (
        "Coexistence in case 3. Left: the steady state and the 3-cycle, dashed where unstable, and "
        "the extent of the invariant curve, which ends close to the unstable 3-cycle. Right: where "
        "each start of the prey leads at β = 0.28, with y₁ = 0.5 and y₂ = 0.3."
    )
    side = np.linspace(0.02, 6, experiment.size(300, 40))
    starts = jp.scan(
        model, {"x1": side, "x2": side}, params={"beta": 0.28}, store=experiment.store("basins")
    )
    with experiment.figure("coexistence", caption, 1, 2, panel=(6.2, 4.3)) as axes:
        left, right = axes
        three = jp.branch(model, "beta", (0.22, 0.36), period=3)
        steady = jp.branch(model, "beta", (0.36, 0.22))
        jp.plot.branch(three, "x1", left, label="3-cycle")
        jp.plot.branch(steady, "x1", left, events=False, label="steady state")
        left.plot(low.value, low.state["x1"], "kD", markersize=4, label=low.kind.label)
        curve = down.where(down.period != 3)
        style = {"color": "#C2A25A", "linewidth": 0, "label": "invariant curve"}
        left.fill_between(curve.beta, curve.min_x1, curve.max_x1, **style)
        left.set(xlabel=BETA, ylabel=NAMES["x1"], xlim=(0.22, 0.36), title="Branches")
        jp.plot.legend(left)
        jp.plot.basins(starts, right)
        right.set(xlabel="x₁ at the start", ylabel="x₂ at the start", title="Basins at β = 0.28")
