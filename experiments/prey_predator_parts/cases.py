"""Each prey–predator model along the coupling β."""

import numpy as np
from common import Experiment, Finding

import jaxpop as jp
from prey_predator_parts.tools import (
    BETA,
    CASES,
    LOW_SURVIVAL,
    NAMES,
    check_attractor,
    check_multiplier,
    check_nature,
    check_route,
    conjugates,
    diagram,
    portrait,
    stable_range,
)

HOPF = "supercritical Neimark–Sacker"
PORTRAIT = (3.1, 3.3)  # inches
DIAGRAM = (9.0, 3.9)

LOCKED_PREY = (
    "With the paper's parameters the prey alone is not chaotic, but on a 5-cycle. That stays until "
    "the predator invades."
)
PAST_THE_CHAOS = (
    "At β = 0.08 the chaos has just given way to a cycle of 3·2³ years, whose points lie in the "
    "same three pieces. The next row shows the chaos at a slightly lower β."
)
STABLE_AFTER_ALL = (
    "The paper gives no parameters for (55), and we use those of case 4. There the steady state is "
    "stable over a short range of β. Many starts lead elsewhere. This rests on our "
    "reading of the damaged equation."
)


def check_ends(
    experiment: Experiment,
    name: str,
    ends: tuple[jp.Threshold, jp.Threshold],
    values: tuple[str, str],
    multipliers: tuple[complex, complex],
) -> None:
    for end, found, value, multiplier in zip(("β_L", "β_H"), ends, values, multipliers):
        experiment.number(f"{name}: {end}", value, found.value)
        check_multiplier(experiment, f"{name}: multiplier at {end}", multiplier, found)
    check_nature(experiment, f"{name}: the bifurcation at β_H", HOPF, ends[1])


def case_1(experiment: Experiment) -> None:
    """Case 1: the old of each species crowd its fecundity."""
    model, multipliers = CASES[1], (0.2486 + 0.9740j, 0.7332 + 0.6811j)
    check_ends(experiment, "Case 1", stable_range(1), ("0.42", "1.30"), multipliers)
    check_attractor(
        experiment, "Case 1 at β = 0.05", "chaos", model, Finding(LOCKED_PREY, "5-cycle"), beta=0.05
    )
    check_attractor(experiment, "Figure 2a: β = 0.40", "invariant curve", model, beta=0.4)
    check_attractor(experiment, "Figure 2b: β = 1.32", "invariant curve", model, beta=1.32)
    check_attractor(experiment, "Case 1 at β = 3.5", "chaos", model, beta=3.5)

    caption = "Figures 2a and 2b, between the attractors at a weaker and a stronger coupling."
    with experiment.figure("case-1-attractors", caption, 1, 4, panel=PORTRAIT) as axes:
        for ax, beta in zip(axes, (0.05, 0.4, 1.32, 3.5)):
            portrait(ax, model, f"Case 1, β = {beta}", beta=beta)
    caption = "Figure 3. The predator first calms the prey, and then drives cycles of its own."
    with experiment.figure("case-1-diagram", caption, panel=DIAGRAM) as ax:
        diagram(ax, 1, np.linspace(0, 2.6, 700), "Case 1", "x2")


def case_2(experiment: Experiment) -> None:
    """Case 2: the whole of each species crowds its fecundity."""
    model, multipliers = CASES[2], (-0.5407 + 0.8462j, 0.4978 + 0.8655j)
    check_ends(experiment, "Case 2", stable_range(2), ("0.29", "2.38"), multipliers)
    for what, paper, beta, finding in (
        ("Figure 4a: β = 0", "chaos in 3 bands", 0, None),
        ("Figure 4b: β = 0.08", "chaos in 3 bands", 0.08, Finding(PAST_THE_CHAOS, "24-cycle")),
        ("The same at β = 0.05", "chaos in 3 bands", 0.05, None),
        ("Figure 5: β = 0.26", "3-cycle", 0.26, None),
        ("Figure 6: β = 2.45, just past β_H", "invariant curve", 2.45, None),
        ("Case 2 at β = 5", "chaos", 5, None),
    ):
        check_attractor(experiment, what, paper, model, finding, beta=beta)
    line = jp.scan(model, {"beta": np.linspace(0, 0.26, 27)})
    check_route(experiment, "Case 2 up to β = 0.26", [f"{n}-cycle" for n in (24, 12, 6, 3)], line)

    name, ends = "F = 58.5, P = 0.2", stable_range(2, **LOW_SURVIVAL)
    check_ends(experiment, name, ends, ("0.93", "2.41"), (-1, 0.2510 + 0.9673j))
    check_attractor(experiment, f"{name}: β = 0", "chaos in 4 bands", model, beta=0, **LOW_SURVIVAL)
    line = jp.scan(model, {"beta": np.linspace(0, 1, 51)}, params=LOW_SURVIVAL)
    stages = ["8-cycle", "4-cycle", "2-cycle", "steady state"]
    check_route(experiment, f"{name}: up to β = 1", stages, line)

    # At F = 8 the prey alone is below the threshold of Theorem 2.
    calm = jp.threshold(model, "beta", (1.2, 20), params={"F": 8})
    check_nature(experiment, "β_H with a prey that is stable alone (F = 8)", HOPF, calm)

    caption = "Figures 4a, 4b, 5a, 5b and 6, and the predator's chaos just below Figure 4b's β."
    panels = ((0, "x"), (0.26, "x"), (2.45, "x"), (0.05, "y"), (0.08, "y"), (0.26, "y"))
    with experiment.figure("case-2-attractors", caption, 2, 3, panel=PORTRAIT) as axes:
        for ax, (beta, species) in zip(axes.flat, panels):
            portrait(ax, model, f"Case 2, β = {beta}", species, beta=beta)
    caption = (
        "Case 2 with both sets of parameters. The predator undoes the prey's period doublings. "
        "Above, the 3-cycle outlasts β_L, so it coexists with the steady state as in case 3."
    )
    with experiment.figure("case-2-diagrams", caption, 2, panel=DIAGRAM) as (top, bottom):
        betas = np.geomspace(0.03, 4, 900)
        diagram(top, 2, betas, "Case 2, F = 18.5, P = 0.9", "x1")
        diagram(bottom, 2, betas, f"Case 2, {name}", "x1", **LOW_SURVIVAL)


def case_3(experiment: Experiment) -> None:
    """Case 3: as case 2, with a predator that is sooner sated."""
    model, multipliers = CASES[3], (-0.5625 + 0.8343j, 0.4253 + 0.9062j)
    low, high = stable_range(3)
    check_ends(experiment, "Case 3", (low, high), ("0.26", "1.86"), multipliers)
    steady = jp.branch(model, "beta", (0.5, high.value))
    falling = steady.beta[1:][np.diff(steady.modulus) < 0]
    experiment.number("Case 3: the β beyond which stability only weakens", "1.1", falling.max())
    check_attractor(experiment, "Case 3 at β = 0.02", "chaos in 3 bands", model, beta=0.02)
    check_attractor(experiment, "Case 3 at β = 1.9", "invariant curve", model, beta=1.9)
    check_attractor(experiment, "Case 3 at β = 3.5", "chaos", model, beta=3.5)

    low, high = stable_range(3, **LOW_SURVIVAL)
    name = "Case 3 at F = 58.5, P = 0.2"
    check_nature(experiment, f"{name}: β_L", "supercritical flip", low)
    real = high.multiplier.real
    agrees = high.kind == jp.Bifurcation.NEIMARK_SACKER and real > 0
    ours = conjugates(complex(high.multiplier))
    experiment.statement(f"{name}: multiplier at β_H", "complex, real part > 0", ours, agrees)

    with experiment.figure(
        "case-3-diagram",
        "Figure 7, from one start. The next section has the attractors that it misses.",
        panel=DIAGRAM,
    ) as ax:
        diagram(ax, 3, np.geomspace(0.03, 3.5, 900), "Case 3", "x1")


def cases_4_and_5(experiment: Experiment) -> None:
    """Cases 4 and 5: density acts on survival."""
    low, high = stable_range(4)
    check_multiplier(experiment, "Case 4: multiplier at β_L", -0.03058 + 0.99934j, low)
    check_multiplier(experiment, "Case 4: multiplier at β_H", 0.77621 + 0.63334j, high)
    beta, growth = 0.5, np.log(0.6 * 25)
    u, v = beta * growth + (1 - 0.6 * 12) * beta**2 - 1, growth + beta
    steady = jp.classify(CASES[4], params={"beta": beta})
    formula = (u + np.sqrt(u**2 + 4 * beta * v)) / (2 * beta)
    experiment.number("Case 4: steady prey (43), β = 0.5", formula, steady.mean_x1 + steady.mean_x2)
    check_attractor(experiment, "Figure 9: β = 0.2", "4-cycle", CASES[4], beta=0.2)
    stages = ["16-cycle", "8-cycle", "4-cycle", "invariant curve", "steady state"]
    for case in (4, 5):
        line = jp.scan(CASES[case], {"beta": np.linspace(0, 0.4, 41)})
        check_route(experiment, f"Case {case} up to β = 0.4", stages, line)
        for end, found in zip(("β_L", "β_H"), stable_range(case)):
            check_nature(experiment, f"Case {case}: {end} = {found.value:.4f}", HOPF, found)
        check_attractor(experiment, f"Case {case} at β = 2.5", "chaos", CASES[case], beta=2.5)

    caption = "Figure 9: prey and predators share a 4-cycle in case 4 at β = 0.2."
    with experiment.figure("case-4-cycle", caption, panel=(7.5, 3.2)) as ax:
        path = jp.orbit(CASES[4], 17, params={"beta": 0.2}, discard=20_000)
        totals = path.assign(prey=path.x1 + path.x2, predators=path.y1 + path.y2)
        jp.plot.orbit(totals.assign_coords(year=np.arange(17)), ["prey", "predators"], ax=ax)
        ax.set(ylabel="total population", ylim=0, title="Case 4, β = 0.2")
    caption = "Figure 10, and the same for the other form of the predator's survival."
    with experiment.figure("cases-4-5-diagrams", caption, 2, panel=DIAGRAM) as axes:
        for ax, case, stop in zip(axes, (4, 5), (1.5, 2.2)):
            diagram(ax, case, np.linspace(0, stop, 700), f"Case {case}", "x2")


def cases_6_and_7(experiment: Experiment) -> None:
    """Cases 6 and 7: a predator bounds a prey that grows without limit."""
    box = dict.fromkeys(NAMES, (0.05, 10))
    ranges = {6: np.linspace(0.35, 1.35, 201), 7: np.linspace(1, 6, 201)}
    for case, betas in ranges.items():
        store = experiment.store(f"case-{case}-attractors")
        found = jp.attractors(CASES[case], {"beta": betas}, box, samples=32, store=store).compute()
        # On the paper's cycle one class of prey is empty in each year.
        alternates = (found.period == 2) & (found.min_x1 < 1e-9) & (found.max_y1 > 1e-3)
        where = betas[alternates.any("attractor")]
        ours = f"for β from {where[0]:.3g} to {where[-1]:.3g}" if where.size else "none"
        what = f"Case {case}: a 2-cycle with one class of prey at a time"
        experiment.statement(what, "at large enough β", ours, where.size)
        where = betas[(found.period == 1).any("attractor")]
        ours = f"for β from {where[0]:.3g} to {where[-1]:.3g}" if where.size else "none"
        what = f"Case {case}: a stable steady state, reached from any of 32 starts"
        finding = Finding(STABLE_AFTER_ALL, "for β from 0.46 to 0.49") if case == 6 else None
        experiment.statement(what, "none", ours, not where.size, finding)

    caption = (
        "Cases 6 and 7, which the paper does not draw. Divergent means that a population passes "
        "10⁵⁰. The scale leaves out values near zero, such as every other year of a 2-cycle."
    )
    with experiment.figure("cases-6-7-diagrams", caption, 2, panel=DIAGRAM) as axes:
        for ax, (case, betas) in zip(axes, ranges.items()):
            axis = {"beta": np.linspace(betas[0], betas[-1], 700)}
            jp.plot.bifurcation(CASES[case], axis, "x2", ax=ax)
            ax.set(xlabel=BETA, ylabel=NAMES["x2"], ylim=(1e-3, 1e3), yscale="log")
            ax.set_title(f"Case {case}", fontsize="medium")
