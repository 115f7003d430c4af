"""What to tell a user whose search found no threshold. Each function takes one row."""

import numpy as np

from jaxpop.bifurcation.corrector import Path
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.march import Walk
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import Problem
from jaxpop.bifurcation.settle import Settled


def cycle_name(family: Family, period: int) -> str:
    if family.is_field:
        return "equilibrium"
    if period == 1:
        return "limit cycle" if family.system.is_flow else "steady state"
    return f"{period}-cycle"


def no_stable_cycle(problem: Problem, path: Path, settled: Settled) -> str:
    family = problem.family
    last, period = np.asarray(settled.last), int(settled.period)
    populations = last[family.system.is_population]
    where = (
        f"no stable {cycle_name(family, int(path.period))} at {problem.name} = {path.start:.10g}"
    )
    remedy = "start the range elsewhere, or change the initial state"
    if not np.isfinite(last).all():
        return f"{where}: the orbit escapes, or the model returns NaN; {remedy}"
    if settled.is_negative:
        return f"{where}: a population goes below zero; {remedy}"
    if family.is_field and not (period == 1 and (populations == 0).any()):
        return f"{where}, and the orbit reaches no limit cycle; {remedy}"
    if period and period != path.period:
        return (
            f"{where}: the orbit settles on a {cycle_name(family, period)}; "
            f"set period={period}, or {remedy}"
        )
    if period and (populations == 0).any():
        return (
            f"{where}: a population that starts at zero can already invade; "
            "start it above zero, or start the range where it dies out"
        )
    if period:
        return f"{where}: the one found has a multiplier on or outside the unit circle; {remedy}"
    return f"{where}: the orbit does not settle on any short cycle; {remedy}"


def no_threshold(problem: Problem, path: Path, walk: Walk, outcome: Outcome) -> str:
    name = problem.name
    cycle = f"the {cycle_name(problem.family, int(path.period))}"
    place = f"{name} = {float(walk.point.place[-1]):.6g}"
    multipliers = np.asarray(walk.point.multipliers)
    leading = f"multiplier has modulus {abs(multipliers[0]):.4g}"
    if problem.family.is_field:
        leading = (
            f"eigenvalue has real part {problem.family.eigenvalues(multipliers).real.max():.4g}"
        )
    match outcome:
        case Outcome.LEFT_RANGE:
            return (
                f"no threshold in range: {cycle} is stable from {name} = {path.start:.10g} to "
                f"{path.stop:.10g}, where its leading {leading}; "
                "widen the range, or go the other way"
            )
        case Outcome.INFEASIBLE:
            return (
                f"no threshold: a population goes below zero by {place}, with {cycle} still "
                "stable; shorten the range, or leave that variable out of `populations`"
            )
        case Outcome.UNBOUNDED:
            return f"no threshold: {cycle} grows without bound near {place}; shorten the range"
        case Outcome.UNSOLVED:
            return (
                f"{cycle} loses stability near {place}, but the equations of a bifurcation did "
                "not converge there; the model may have a kink, or several multipliers may cross "
                "at once, which a small change in another parameter would undo"
            )
    return (
        f"Newton's method did not converge beyond {place}, where {cycle} is still stable; "
        "check that the model is defined and smooth there, or shorten the range"
    )
