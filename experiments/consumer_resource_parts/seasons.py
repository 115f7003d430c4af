"""The variants with no closed form, whose growing season is solved as an ODE."""

import numpy as np
from common import Experiment, Finding

import jaxpop as jp
from consumer_resource_parts.diagrams import (
    BLUE,
    GREEN,
    GREY,
    LABELS,
    RED,
    branch_key,
    claim_extinction,
    claim_onset,
    claim_portraits,
    draw_branches,
    draw_plane,
    relabel,
)
from consumer_resource_parts.year_map import MODEL, MU, extinction_theta

NO_RETURN = (
    "Nobody starves at a steady state on a fast resource, so starvation cannot change its "
    "stability, and its multiplier stays outside the unit circle. It does so too when the resource "
    "has its own equation. On a fast resource, a 4-cycle takes over at high intake."
)


def starvation(experiment: Experiment) -> None:
    """Starvation."""
    model = jp.models.growing_season(fast_resource=True, starvation=True)
    lower, onset = jp.threshold(model, "theta", (10, 1)), jp.threshold(model, "theta", (10, 30))
    plain = jp.threshold(MODEL, "theta", (10, 30))
    experiment.number("Extinction is at the θ of (4.10)", extinction_theta(MU), lower.value)
    experiment.number("The Neimark–Sacker point is that of (4.7)", plain.value, onset.value)

    count = experiment.size(120, 24)
    axes = {"theta": np.linspace(0.5, 40, count), "delta": np.linspace(0.1, 1, count)}
    caption = (
        "The regimes with starvation (4.29), on a fast resource. The steady states and both "
        "thresholds are those of (4.7), and cycles fill the area where that map goes negative."
    )
    with experiment.figure("starvation-plane", caption, panel=(8, 5)) as ax:
        ds = draw_plane(experiment, ax, "starving", model, axes, (lower, onset))
    without = jp.scan(MODEL, axes, store=experiment.store("not-starving"))
    negative, before = (int((each.kind == jp.Kind.INFEASIBLE).sum()) for each in (ds, without))
    experiment.statement(
        "Points of that map at which a population goes negative",
        "none with starvation, some without",
        f"{negative} with, {before:,} without",
        negative == 0 < before,
    )

    caption = (
        "Left and middle: the attractor at δ = 0.5, without starvation and with it. Right: the "
        "steady state's largest multiplier never comes back inside the unit circle."
    )
    with experiment.figure("starvation", caption, 1, 3, panel=(4.6, 4)) as (left, middle, right):
        line = {"theta": np.linspace(14, 32, experiment.size(360, 36))}
        jp.plot.bifurcation(MODEL, line, "a", ax=left)
        jp.plot.bifurcation(model, line, "a", ax=middle)
        left.set_ylim(middle.get_ylim())
        relabel(left, "without starvation")
        relabel(middle, "with starvation")

        slow = jp.models.growing_season(starvation=True)
        for each, speed, colour in ((model, "fast", BLUE), (slow, "dynamic", RED)):
            for name, span in (("theta", (10, 1000)), ("delta", (0.5, 20))):
                ds = jp.branch(each, name, span, steps=40)
                regained = ds.stable & (ds.arc > (~ds.stable).argmax("arc"))
                stays_unstable = np.isclose(ds[name][-1], span[1]) and bool(ds.modulus[-1] > 1)
                experiment.statement(
                    f"A steady state returns at a higher {LABELS[name]}, {speed} resource",
                    "yes",
                    f"its multiplier has modulus {ds.modulus[-1]:.3g} at {ds[name][-1]:g}, and is "
                    + ("below 1 again on the way" if regained.any() else "above 1 all the way"),
                    regained.any(),
                    Finding(NO_RETURN, f"unstable up to {span[1]}", stays_unstable),
                )
                if name == "theta":
                    right.loglog(ds.theta, ds.modulus, color=colour, label=f"{speed} resource")
        right.axhline(1, color=GREY, linewidth=0.8, label="stable below this")
        right.set(xlabel=LABELS["theta"], ylabel="modulus of the largest multiplier")
        right.legend()


def chemostat(experiment: Experiment) -> None:
    """A resource in a chemostat."""
    model = jp.models.growing_season("chemostat", fast_resource=True)
    lower, onset = jp.threshold(model, "theta", (10, 1)), jp.threshold(model, "theta", (10, 1000))
    claim_extinction(experiment, "The population dies out as θ falls", lower)
    experiment.number("That θ, by (4.10)", extinction_theta(MU), lower.value)
    claim_onset(experiment, "Loss of stability as θ grows", onset)

    logistic = jp.threshold(MODEL, "theta", (10, 30))
    caption = (
        "A chemostat cannot be grazed to nothing, and its steady state lasts to a θ that is "
        f"{onset.value / logistic.value:.0f} times as high. That threshold hardly depends on δ: "
        f"its elasticity is {onset.elasticity['delta']:.2f}, against "
        f"{logistic.elasticity['delta']:.2f} on a logistic resource."
    )
    with experiment.figure("chemostat", caption, 1, 2) as (left, right):
        draw_branches(left, model, "theta", (1, 10, 600), title="chemostat, δ = 0.5")
        left.set_xscale("log")
        branch_key(left)
        for found, colour, label in (
            (lower, GREY, "transcritical, both resources"),
            (logistic, RED, "Neimark–Sacker, logistic"),
            (onset, GREEN, "Neimark–Sacker, chemostat"),
        ):
            curve = jp.follow(found, "delta", (0.1, 1), steps=30)
            style = {"color": colour, "linewidth": 1.6, "label": label}
            jp.plot.curve(curve, right, x="theta", y="delta", events=False, **style)
        right.set_xscale("log")
        right.legend(loc="upper center", bbox_to_anchor=(0.62, 1), fontsize="x-small")
        relabel(right, "thresholds")

    caption = (
        "Figure 4.19. The thesis does not give its parameters. The start is (j, a) = (3.5, 1300): "
        "at these θ, a small population overshoots and goes negative."
    )
    with experiment.figure("chemostat-orbits", caption, 1, 2) as panels:
        claim_portraits(experiment, panels, model, (400, 422), initial={"j": 3.5, "a": 1300})


def slow_resource(experiment: Experiment) -> None:
    """How fast the resource must be."""
    model = jp.models.growing_season()
    reduced = jp.threshold(MODEL, "theta", (10, 30))
    rhos = 5 * 2 ** np.arange(0, 9.1, 0.5)
    # The populations grow in proportion to ρ, so the start does too.
    onsets = [
        jp.threshold(model, "theta", (10, 30), params={"rho": rho}, initial={"a": rho / 2})
        for rho in rhos
    ]
    thetas = np.array([onset.value for onset in onsets])
    gaps = thetas - reduced.value
    usual = jp.threshold(model, "theta", (10, 30))
    claim_onset(experiment, "With the resource's own equation (3.10), at ρ = 40", usual)
    order = np.log(gaps[-1] / gaps[-3]) / np.log(rhos[-1] / rhos[-3])
    # A cubic in 1/ρ through the last four octaves, read off at 1/ρ = 0.
    limit = np.polynomial.Polynomial.fit(1 / rhos[-7::2], thetas[-7::2], 3)(0)
    experiment.number("That threshold as ρ → ∞ is the one of (4.7)", reduced.value, limit)

    full, fast = (jp.follow(found, "delta", (0.15, 1), steps=30) for found in (usual, reduced))
    caption = (
        "The Neimark–Sacker point of the full ODE (3.10) against that of the reduced map, which "
        f"does not depend on ρ. At the thesis's ρ = 40 it is {usual.value / reduced.value - 1:.1%} "
        f"higher. The gap falls as ρ to the power {order:.2f}. At ρ = 40 the full ODE also turns "
        f"more slowly: its rotation number is at most {full.rotation.max():.4f} up to δ = 1."
    )
    with experiment.figure("slow-resource", caption, 1, 3, panel=(4.1, 3.8)) as panels:
        left, middle, right = panels
        left.semilogx(rhos, thetas, "o-", color=BLUE, markersize=4, label="full ODE")
        left.axhline(reduced.value, color=RED, label="reduced map")
        left.set(xlabel=LABELS["rho"], ylabel="θ at the Neimark–Sacker point")
        middle.loglog(rhos[gaps > 0], gaps[gaps > 0], "o", color=BLUE, ms=4, label="full − reduced")
        slope = gaps[-1] * rhos[-1]
        middle.loglog(rhos[2:], slope / rhos[2:], color=GREY, label=f"{slope:.1f} / ρ")
        middle.set(xlabel=LABELS["rho"], ylabel="gap in θ, where it is positive")
        for curve, colour, label in ((full, BLUE, "full ODE"), (fast, RED, "reduced map")):
            style = {"color": colour, "linewidth": 1.6, "label": label}
            jp.plot.curve(curve, right, x="theta", y="delta", events="1:4", **style)
        relabel(right, "Neimark–Sacker curves at ρ = 40")
        for ax in panels:
            ax.legend()
