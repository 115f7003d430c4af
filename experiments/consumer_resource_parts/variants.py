"""Three other year maps: death through the season, late maturation, and a second resource."""

import numpy as np
from common import Experiment
from common.words import describe

import jaxpop as jp
from consumer_resource_parts.diagrams import (
    BLUE,
    branch_key,
    claim_extinction,
    claim_onset,
    claim_portraits,
    draw_branches,
    draw_plane,
    draw_portrait,
)
from consumer_resource_parts.year_map import MODEL, extinction_theta


def continuous_death(experiment: Experiment) -> None:
    """Death through the season, at the rate μc = 0.5."""
    model = jp.models.continuous_death()
    lower, onset = jp.threshold(model, "theta", (6, 0.5)), jp.threshold(model, "theta", (6, 30))
    claim_extinction(experiment, "The population dies out as θ falls", lower)
    what = "That θ, by (4.10) with e^−μc for μd"
    experiment.number(what, extinction_theta(np.exp(-0.5)), lower.value)
    claim_onset(experiment, "Loss of stability as θ grows", onset)
    along_delta = jp.threshold(model, "delta", (0.5, 1), params={"theta": 6})
    claim_onset(experiment, "Loss of stability as δ grows, at θ = 6", along_delta)

    caption = "Figure 4.13: the steady states of (4.22)."
    with experiment.figure("death-branches", caption, 1, 2) as (left, right):
        draw_branches(left, model, "delta", (0.05, 0.5, 1), {"theta": 6}, "θ = 6")
        draw_branches(right, model, "theta", (0.5, 6, 20), title="δ = 0.5")
        branch_key(left)

    count = experiment.size(240, 60)
    axes = {"theta": np.linspace(0.5, 20, count), "delta": np.linspace(0.05, 1, count)}
    caption = "Figure 4.14, over a scan from (j, a) = (1, 1)."
    with experiment.figure("death-plane", caption, panel=(8, 5)) as ax:
        draw_plane(experiment, ax, "death", model, axes, (lower, onset))

    caption = "Figure 4.15, from (j, a) = (1, 10). The thesis does not give its two values of θ."
    with experiment.figure("death-orbits", caption, 1, 2) as panels:
        claim_portraits(experiment, panels, model, (9.8, 10.5), initial={"j": 1, "a": 10})


def late_maturation(experiment: Experiment) -> None:
    """Maturation after two years or more, with μd = 0.75 and δ = 0.4."""
    models = {years: jp.models.consumer_resource(years) for years in (2, 3)}
    params = {"mu_d": 0.75, "delta": 0.4}
    thresholds = {}
    for years, model in models.items():
        lower, onset = (jp.threshold(model, "theta", (3, end), params=params) for end in (0.1, 40))
        claim_extinction(experiment, f"{years} years: the population dies out as θ falls", lower)
        claim_onset(experiment, f"{years} years: loss of stability as θ grows", onset)
        thresholds[years] = lower, onset
    at_six = {"mu_d": 0.75, "theta": 6}
    along_delta = jp.threshold(models[2], "delta", (0.4, 1), params=at_six)
    claim_onset(experiment, "2 years: loss of stability as δ grows, at θ = 6", along_delta)

    # The flip comes first beyond the point where the third multiplier crosses as well.
    for survival, start in ((0.5, 10), (0.75, 3), (0.99, 1)):
        values = params | {"mu_d": survival}
        onset = jp.threshold(models[2], "theta", (start, 100), params=values)
        curve = jp.follow(onset, "delta", (0.1, 2))
        corner = curve.isel(arc=curve.event == "double").squeeze()
        delta, theta = corner.delta.item(), corner.theta.item()
        beyond = values | {"delta": 1.05 * delta}
        first = jp.threshold(models[2], "theta", (theta / 2, 2 * theta), params=beyond)
        experiment.statement(
            f"2 years, μd = {survival}: the δ beyond which the period doubles first",
            "above 1",
            f"{delta:.6g}",
            delta > 1 and first.kind == jp.Bifurcation.FLIP,
        )

    caption = (
        "Figure 4.17, and the same for three years below it. The juveniles of all ages are summed."
    )
    with experiment.figure("maturation-branches", caption, 2, 2, panel=(5.6, 3.4)) as rows:
        for (left, right), (years, model) in zip(rows, models.items()):
            title = f"{years} years to mature"
            draw_branches(left, model, "theta", (0.2, 3, 12), params, f"{title}, δ = 0.4")
            draw_branches(right, model, "delta", (0.05, 0.3, 0.8), at_six, f"{title}, θ = 6")
        branch_key(left)

    count = experiment.size(240, 60)
    axes = {"theta": np.linspace(0.2, 15, count), "delta": np.linspace(0.05, 1, count)}
    caption = (
        "Two years to mature. Left: the regimes, from one juvenile in each class and one adult. At "
        "a high δ that start goes negative even where the steady state is stable. "
        "Right, Figure 4.18: an invariant curve, from (j₁, j₂, a) = (2, 2, 10)."
    )
    with experiment.figure("maturation-plane", caption, 1, 2, panel=(6, 4.6)) as (left, right):
        point = draw_portrait(
            right, models[2], params | {"theta": 8.3}, {"j": [2, 2], "a": 10}, "θ = 8.3, δ = 0.4"
        )
        survival = {"mu_d": params["mu_d"]}
        draw_plane(experiment, left, "maturation", models[2], axes, thresholds[2], params=survival)
        later = jp.follow(thresholds[3][1], "delta", (0.05, 1))
        style = {"color": BLUE, "label": "the same, 3 years"}
        jp.plot.curve(later, left, x="theta", y="delta", events=False, **style)
        jp.plot.legend(left)
    found, expected = describe(point), "invariant curve"
    experiment.statement("2 years: the attractor at θ = 8.3", expected, found, found == expected)


def niche_shift(experiment: Experiment) -> None:
    """A second resource for the adults."""
    model, shares = jp.models.niche_shift(), (0, 0.5, 1)
    thresholds = {}
    for eta in shares:
        params = {"eta": eta}
        lower, onset = (jp.threshold(model, "theta", (6, end), params=params) for end in (1, 30))
        claim_extinction(experiment, f"η = {eta}: the population dies out as θ falls", lower)
        claim_onset(experiment, f"η = {eta}: loss of stability as θ grows", onset)
        thresholds[eta] = lower, onset
    single = jp.threshold(MODEL, "theta", (10, 30)).value
    experiment.number("η = 1 has the threshold of (4.7)", single, thresholds[1][1].value)

    curve = jp.follow(thresholds[0.5][1], "eta", (0, 1))
    peak = curve.isel(arc=curve.theta.argmax("arc"))
    count = experiment.size(240, 60)
    axes = {"theta": np.linspace(1, 22, count), "eta": np.linspace(0, 1, count)}
    caption = (
        "Figure 4.21, over a scan from (j, a) = (1, 1), with two equal resources. The steady state "
        f"lasts longest at η = {peak.eta:.2f}, up to θ = {peak.theta:.2f}. It oscillates soonest "
        "at η = 0, where juveniles and adults do not compete at all."
    )
    with experiment.figure("niche-plane", caption, panel=(8, 5)) as ax:
        draw_plane(experiment, ax, "niche", model, axes, thresholds[0.5])

    caption = "The steady states of (4.31), from separate resources to a shared one."
    with experiment.figure("niche-branches", caption, 1, 3, panel=(3.9, 3.6)) as panels:
        for ax, eta in zip(panels, shares):
            draw_branches(ax, model, "theta", (1, 6, 20), {"eta": eta}, f"η = {eta}")
        branch_key(panels[0])
